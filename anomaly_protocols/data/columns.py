"""One column of the user's data, held without a Python object per row."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols import limits, remedies
from anomaly_protocols.data.attributes import CONTINUOUS, Attribute
from anomaly_protocols.data.cells import (
    Absent,
    is_duration,
    is_missing,
    is_quantity,
    to_category,
    to_float,
    to_seconds,
)
from anomaly_protocols.data.times.epochs import from_compact_dates, from_epochs, from_numbers
from anomaly_protocols.data.times.reading import PlaceOf, is_blank, is_time, times_from_cells, unparsable
from anomaly_protocols.data.times.spellings import spells_a_date
from anomaly_protocols.data.times.units import NO_TIME, Times
from anomaly_protocols.errors import DataError
from anomaly_protocols.frozen import Floats, Integers

MISSING_CODE = -1
# Durations are numbers of seconds. The mark rides on the dtype, so that as keys they are durations again.
_SECONDS = np.dtype(np.float64, metadata={"durations": True})


@dataclass(frozen=True)
class Coded:
    """Cells as positions in a list of the distinct ones."""

    codes: Integers
    levels: tuple[Any, ...]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> "Coded":
        return Coded(self.codes[rows], self.levels)

    def used_codes(self) -> list[int]:
        """The codes that occur, in order, without the missing one."""
        counts = np.bincount(self.codes + 1, minlength=1)
        return list(np.flatnonzero(counts[1:]).tolist())

    def first_row(self, code: int) -> int:
        return int(np.argmax(self.codes == code))

    def spread(self, per_level: Sequence[Any], missing: Any, dtype: Any) -> NDArray[Any]:
        """One result a row, from one result a level."""
        results: NDArray[Any] = np.fromiter([*per_level, missing], dtype=dtype)[self.codes]
        return results


# An array holds numbers or datetime64 times (in UTC, if they carry a zone); everything else is coded.
Column = NDArray[Any] | Coded


def column_from_cells(cells: Sequence[Any]) -> Column:
    kinds = set(map(type, cells))
    if kinds <= {float, np.float64, type(None)}:
        return np.array(cells, dtype=np.float64)
    if kinds == {int} and max(map(abs, cells)) < 2**63:
        return np.array(cells, dtype=np.int64)
    if all(issubclass(kind, datetime.date | np.datetime64 | None) for kind in kinds):
        return times_from_cells(cells)
    if all(issubclass(kind, datetime.timedelta | None) for kind in kinds):
        return as_durations(np.array([np.nan if cell is None else to_float(cell) for cell in cells]))
    positions: dict[object, int] = {}
    levels: list[object] = []
    codes = np.full(len(cells), MISSING_CODE)
    for row, cell in enumerate(cells):
        if not is_missing(cell):
            # The type keeps True apart from 1.
            key = (type(cell), cell if cell.__hash__ else repr(cell))
            codes[row] = code = positions.setdefault(key, len(levels))
            if code == len(levels):
                levels.append(cell)
    return Coded(codes, tuple(levels))


def as_durations(seconds: Floats) -> Floats:
    return seconds.view(_SECONDS)


def column_from_array(array: NDArray[Any]) -> Column:
    if array.dtype.kind == "m" and is_duration(np.zeros((), array.dtype)[()]):
        return as_durations(to_seconds(array))
    if array.dtype.kind in "fiuM":
        return array
    return column_from_cells(array.tolist()) if array.dtype.kind == "O" else as_coded(array)


def as_coded(column: Column) -> Coded:
    if isinstance(column, Coded):
        return column
    known = column == column
    levels, known_codes = np.unique(column[known], return_inverse=True)
    codes = np.full(len(column), MISSING_CODE)
    codes[known] = known_codes
    if column.dtype.metadata == _SECONDS.metadata:
        return Coded(codes, tuple(datetime.timedelta(seconds=level) for level in levels.tolist()))
    if levels.dtype.kind == "M":
        levels = levels.astype("datetime64[us]")
    return Coded(codes, tuple(levels.tolist()))


def as_array(column: Column) -> NDArray[Any]:
    return column.spread(column.levels, None, object) if isinstance(column, Coded) else column


def holds_times(column: Column) -> bool:
    if not isinstance(column, Coded):
        return column.dtype.kind == "M"
    kinds = datetime.date | datetime.time | np.datetime64
    return bool(column.levels) and all(isinstance(level, kinds) for level in column.levels)


def holds_instants(column: Column) -> bool:
    """Whether a column can place its rows in time. Times of day cannot, and Periods can."""
    if not isinstance(column, Coded):
        return column.dtype.kind == "M"
    levels = column.levels
    return all(is_time(level) or level is Absent.KEY for level in levels) and any(map(is_time, levels))


def time_level(index: NDArray[Any] | None) -> NDArray[Any] | None:
    """Of an index with several levels, the first that holds times, or else dates as text. Any other as it is."""
    if index is None or index.dtype.kind != "O" or not len(index) or type(first := index[0]) is not tuple:
        return index
    levels = [at for at, cell in enumerate(first) if is_time(cell)]
    levels += [at for at, cell in enumerate(first) if isinstance(cell, str) and spells_a_date(cell)]
    if not levels or any(type(row) is not tuple or len(row) != len(first) for row in index):
        return index
    return np.fromiter((row[levels[0]] for row in index), object, len(index))


def infer_attribute(name: str, column: Column) -> Attribute:
    """Any number makes a column continuous, so that a stray word is reported, not learned as a category."""
    if isinstance(column, Coded):
        levels = [level for level in column.levels if level is not Absent.KEY]
        if levels and not any(map(is_quantity, levels)):
            limits.check_size(
                len(levels), limits.CATEGORIES, f"column {name!r}", "categories", remedies.IGNORE_COLUMN
            )
            return Attribute(name=name, values=tuple(sorted(set(map(to_category, levels)), key=str)))
    return Attribute(name=name, values=CONTINUOUS)


def encode_column(attribute: Attribute, column: Column, place_of: PlaceOf) -> Floats:
    """`Attribute.encode` for a whole column; `place_of` names a row in errors."""
    if attribute.is_continuous and not isinstance(column, Coded) and column.dtype.kind != "M":
        return column.astype(np.float64, copy=False).view(np.float64)
    coded = as_coded(column)
    numbers = [np.nan] * len(coded.levels)
    for code in coded.used_codes():
        try:
            numbers[code] = attribute.encode(coded.levels[code])
        except DataError as error:
            raise error.at(place_of(coded.first_row(code))) from None
    return coded.spread(numbers, np.nan, np.float64)


def times_from_column(column: Column, place_of: PlaceOf, name: str | None = None) -> Times:
    """A column of any kind as one of times. A missing cell is NaT, and an unreadable one is refused."""
    if isinstance(column, Coded):
        # A level that no row uses must not decide the zone.
        used = column.used_codes()
        cells = [column.levels[code] for code in used]
        read = times_from_cells(cells, name)
        for at in np.flatnonzero(np.isnat(read)).tolist():
            if not is_blank(cells[at]):
                raise unparsable(cells[at], name).at(place_of(column.first_row(used[at])))
        counts = np.full(len(column.levels) + 1, NO_TIME)
        counts[used] = read.view(np.int64)
        return counts[column.codes].view(read.dtype)
    if column.dtype.kind == "M":
        return column
    if name is not None and (named := from_numbers(name, column)) is not None:
        return named
    times = from_epochs(column)
    if np.isnat(times).all():
        times = from_compact_dates(column)
    if (unread := np.isnat(times) & (column == column)).any():
        row = int(np.argmax(unread))
        raise unparsable(column[row].item(), name).at(place_of(row))
    return times
