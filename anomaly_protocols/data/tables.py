"""Arrays, records, mappings and data frames, all seen as named columns."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import PurePath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.caps import EXACT_INTEGERS
from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.data.cells import Absent, folded
from anomaly_protocols.data.columns import Coded, Column, column_from_array, column_from_cells, encode_column
from anomaly_protocols.errors import DataError, listing, quoted, suggestion
from anomaly_protocols.frozen import Floats, Integers

LONE_COLUMN = "value"
# Columns are copied into rows a cache-sized block at a time.
_BLOCK_CELLS = 1 << 16
# So many rows show what kind of cells a column holds.
SAMPLE_ROWS = 50


def row_number(row: int) -> str:
    return f"row {row}"


@dataclass(frozen=True)
class Table:
    """Columns are converted on request, so those that a model ignores cost nothing and cannot fail."""

    names: tuple[str, ...]
    row_count: int
    column: Callable[[str], Column]
    by_position: bool = False
    numbers: NDArray[Any] | None = None
    index: NDArray[Any] | None = None
    place_of: Callable[[int], str] = row_number
    # A column's first rows, where converting all of it is costly.
    head: Callable[[str], Column] | None = None

    def __post_init__(self) -> None:
        check_distinct(self.names)

    def sample(self, name: str) -> Column:
        """Enough of a column to tell its kind."""
        if self.head is None:
            return self.column(name)
        head = self.head(name)
        known = [cell is not Absent.KEY for cell in head.levels] if isinstance(head, Coded) else head == head
        return head if np.any(known) else self.column(name)

    def encode(self, attributes: Sequence[Attribute], rows: Integers | None = None) -> Floats:
        """A C-ordered matrix with one column an attribute. It may share memory with the input."""
        row_count = self.row_count if rows is None else len(rows)
        if self.row_count == 0:
            return np.empty((0, len(attributes)))
        names = self.sources_of(attributes)
        if self.numbers is not None and names == self.names and all(a.is_continuous for a in attributes):
            numbers = self.numbers if rows is None else self.numbers[rows]
            return np.ascontiguousarray(numbers, dtype=np.float64)
        place_of = self.place_of if rows is None else lambda row: self.place_of(int(rows[row]))

        def encoded(attribute: Attribute, name: str | None) -> Floats:
            if name is None:
                return np.broadcast_to(np.nan, row_count)
            column = self.column(name)
            return encode_column(attribute, column if rows is None else column[rows], place_of)

        columns = list(map(encoded, attributes, names))
        matrix = np.empty((row_count, len(columns)))
        step = max(1024, _BLOCK_CELLS // max(1, len(columns)))
        for start in range(0, row_count, step):
            for position, column in enumerate(columns):
                matrix[start : start + step, position] = column[start : start + step]
        return matrix

    def require_column(self, name: str) -> str:
        return require_name(name, self.names)

    def named(self, name: str) -> Column:
        """The column that a user names, in any spelling."""
        return self.column(self.require_column(name))

    def spelled_as(self, wanted: Sequence[str]) -> "Table":
        """Just these columns, under these spellings of their names."""
        own = {name: self.require_column(name) for name in wanted}
        return self.derived(tuple(own), lambda name: self.column(own[name]))

    def derived(self, names: tuple[str, ...], column: Callable[[str], Column]) -> "Table":
        """Other columns for the same rows."""
        return Table(names, self.row_count, column, index=self.index, place_of=self.place_of)

    def sources_of(self, attributes: Sequence[Attribute]) -> tuple[str | None, ...]:
        """The column to read for each attribute. An unweighted one needs none."""
        weighted = [attribute.name for attribute in attributes if attribute.has_weight]
        if self.by_position and len(self.names) != len(weighted):
            names = self.names_for([attribute.name for attribute in attributes])
            return tuple(name if a.has_weight else None for a, name in zip(attributes, names, strict=True))
        found = iter(self.names_for(weighted))
        return tuple(next(found) if attribute.has_weight else None for attribute in attributes)

    def names_for(self, wanted: Sequence[str]) -> tuple[str, ...]:
        """The columns that hold the wanted attributes."""
        if self.by_position:
            check_width(len(self.names), wanted)
            return self.names
        present = set(self.names)
        unclaimed = present.difference(wanted)
        found = {name: name if name in present else matching_name(name, unclaimed) for name in wanted}
        if absent := [name for name, column in found.items() if column is None]:
            raise DataError(
                "missing_attribute",
                f"the data has no column {listing(absent)}; its columns are {listing(self.names)}",
            )
        return tuple(str(found[name]) for name in wanted)


def matching_name(wanted: str, names: Collection[str]) -> str | None:
    """The name itself, or else the only one that differs just in case, spaces around it or Unicode form."""
    if wanted in names:
        return wanted
    key = folded(str(wanted))
    similar = [name for name in names if folded(name) == key]
    return similar[0] if len(similar) == 1 else None


def as_names(names: str | Iterable[str]) -> list[str]:
    """A lone name is not taken for a list of its letters."""
    return [names] if isinstance(names, str) else list(names)


def require_name(wanted: str, names: Collection[str]) -> str:
    """The column's own spelling of the name."""
    if (found := matching_name(wanted, names)) is None:
        raise DataError(
            "missing_attribute", f"there is no column {wanted!r}; {suggestion(str(wanted), names)}"
        )
    return found


def check_distinct(names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(
            "duplicate_attribute", f"more than one column is named {listing(repeated)}; rename them"
        )


def check_width(width: int, names: Sequence[str]) -> None:
    if width != len(names):
        raise DataError(
            "attribute_count", f"expected {len(names)} values a row ({listing(names)}), but got {width}"
        )


def as_table(data: Any) -> Table:
    """Whatever holds many rows, as a table."""
    if isinstance(data, Table):
        return data
    if isinstance(data, np.ndarray):
        return _from_array(data)
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, list | tuple):
        return _from_rows(data)
    if (table := _from_frame(data)) is not None:
        return table
    if isinstance(data, str | bytes | PurePath) or not isinstance(data, Iterable):
        raise DataError(
            "invalid_dataset",
            f"expected a dataset, data frame, array or list of rows, but got {quoted(data)}; "
            "to read a file, call hornwatch.read_dataset",
        )
    return _from_rows(list(data))


def table_from_columns(columns: Mapping[str, Column], row_count: int = 0, **details: Any) -> Table:
    """`row_count` is for a table with no columns."""
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise DataError("invalid_dataset", f"the columns differ in length: {quoted(lengths, 200)}")
    return Table(tuple(columns), max(lengths.values(), default=row_count), columns.__getitem__, **details)


def _from_array(array: NDArray[Any]) -> Table:
    if array.dtype.names:
        return _from_mapping({name: array[name] for name in array.dtype.names})
    if isinstance(array, np.ma.MaskedArray):
        array = _unmasked(array)
    if array.ndim not in (1, 2):
        raise DataError(
            "invalid_dataset", f"expected an array of 1 or 2 dimensions, but its shape is {array.shape}"
        )
    matrix = np.asarray(array[:, None] if array.ndim == 1 else array)
    names = (
        (LONE_COLUMN,) if array.ndim == 1 else tuple(f"x{position}" for position in range(matrix.shape[1]))
    )
    positions = {name: position for position, name in enumerate(names)}
    return Table(
        names,
        len(matrix),
        lambda name: column_from_array(matrix[:, positions[name]]),
        by_position=True,
        numbers=matrix if matrix.dtype.kind in "fiu" else None,
    )


def _unmasked(array: "np.ma.MaskedArray[Any, Any]") -> NDArray[Any]:
    kind, filled = array.dtype.kind, array.filled
    if kind in "mM":
        return np.asarray(filled(array.dtype.type("NaT")))
    fits = kind == "f" or (kind in "iu" and bool((np.abs(filled(0).astype(float)) < EXACT_INTEGERS).all()))
    return np.asarray(np.ma.filled(array.astype(np.float64 if fits else object), np.nan))


def _from_mapping(data: Mapping[Any, Any]) -> Table:
    columns = {}
    for name, cells in data.items():
        is_column = isinstance(cells, Iterable) and not isinstance(cells, str | bytes | Mapping)
        if not is_column or len((table := as_table(cells)).names) != 1:
            raise DataError(
                "invalid_dataset",
                f"a mapping must hold one column a name, but {quoted(name)} holds {quoted(cells)}; "
                "put a single row in a list",
            )
        columns[str(name)] = table.column(table.names[0])
    return table_from_columns(columns)


def _from_rows(rows: Sequence[Any]) -> Table:
    kinds = set(map(type, rows))
    if rows and all(issubclass(kind, Mapping) for kind in kinds):
        keys = dict.fromkeys(key for row in rows for key in row)
        by_name = {str(key): key for key in keys}

        def column(name: str, some: Sequence[Any] = rows) -> Column:
            return column_from_cells([row.get(by_name[name], Absent.KEY) for row in some])

        return Table(tuple(map(str, keys)), len(rows), column, head=partial(column, some=rows[:SAMPLE_ROWS]))
    if not any(issubclass(kind, list | tuple | np.ndarray | Mapping) for kind in kinds):
        return table_from_columns({LONE_COLUMN: column_from_cells(rows)}, by_position=True)
    for number, row in enumerate(rows):
        if not isinstance(row, list | tuple | np.ndarray) or len(row) != len(rows[0]):
            raise DataError(
                "invalid_dataset",
                f"row {number} is {quoted(row)}; rows must be all mappings, or all sequences of one length",
            )
    columns = {
        f"x{position}": column_from_cells(cells) for position, cells in enumerate(zip(*rows, strict=True))
    }
    return table_from_columns(columns, by_position=True)


def _from_frame(data: Any) -> Table | None:
    from anomaly_protocols.data import frames

    if (series := frames.lone_series(data)) is not None:
        name = LONE_COLUMN if series.name in (None, "") else str(series.name)
        columns = {name: frames.column_from_series(series)}
        return table_from_columns(columns, by_position=True, index=frames.row_index(data))
    if (found := frames.named_series(data)) is None:
        return None
    pairs, row_count = found
    by_name = dict(pairs)
    return Table(
        tuple(name for name, _ in pairs),
        row_count,
        lambda name: frames.column_from_series(by_name[name]),
        index=frames.row_index(data),
        head=cache(lambda name: frames.column_from_series(by_name[name][:SAMPLE_ROWS])),
    )
