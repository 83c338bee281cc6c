"""Whatever stands for a time, read as one: alone and quickly, or a column at a time."""

import datetime
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from anomaly_protocols.data.cells import Absent, is_missing, is_missing_text, is_number, to_float
from anomaly_protocols.data.times.epochs import from_compact_dates, from_epochs, from_numbers, one_epoch
from anomaly_protocols.data.times.instants import Instants, with_offsets, with_zone
from anomaly_protocols.data.times.units import DAY, NO_TIME, SECOND, TIME, Times
from anomaly_protocols.data.times.zone_names import name_of
from anomaly_protocols.data.times.zones import one_to_local, one_to_utc
from anomaly_protocols.errors import DataError, quoted

if TYPE_CHECKING:
    from anomaly_protocols.data.columns import Column

PlaceOf = Callable[[int], str]

_EPOCH_DAY = datetime.date(1970, 1, 1).toordinal()
_UNREAD = (NO_TIME, None)


def is_time(cell: Any) -> bool:
    """Whether a cell is a date, a time or a pandas Period, as opposed to text or a number that spells one."""
    return isinstance(cell, datetime.date | np.datetime64) or type(cell).__name__ == "Period"


def _is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return is_missing_text(cell)
    return (
        cell is Absent.KEY or is_missing(cell) or (isinstance(cell, np.datetime64) and bool(np.isnat(cell)))
    )


def _clock_and_offset(cell: Any) -> tuple[int, int | None]:
    """A cell's wall clock, and its offset if it has one. Of text, only ISO times and numbers are read."""
    if isinstance(cell, str):
        text = cell.strip()
        is_iso = text[4:5] == "-" and text[10:11] in "Tt "
        try:
            cell = datetime.datetime.fromisoformat(text) if is_iso else float(text)
        except ValueError:
            return _UNREAD
    if isinstance(cell, datetime.datetime):
        if cell != cell:
            return _UNREAD
        seconds, offset = (cell.hour * 60 + cell.minute) * 60 + cell.second, cell.utcoffset()
        clock = (cell.toordinal() - _EPOCH_DAY) * DAY + seconds * SECOND + cell.microsecond
        return clock, None if offset is None else offset.days * DAY + offset.seconds * SECOND
    if isinstance(cell, datetime.date):
        return (cell.toordinal() - _EPOCH_DAY) * DAY, None
    if isinstance(cell, np.datetime64):
        return int(cell.astype(TIME).view(np.int64)), None
    if isinstance(cell, float) or is_number(cell):
        if (epoch := one_epoch(number := to_float(cell))) is not None:
            return epoch, 0
        return int(from_compact_dates(np.array([number])).view(np.int64)[0]), None
    return _clock_and_offset(cell.start_time) if is_time(cell) else _UNREAD


def read_time(cell: Any, zone: str | None) -> tuple[int, int]:
    """(instant, wall clock) in microseconds: `as_instants([cell]).in_zone(zone)` and its `local()`, but quickly.

    >>> read_time("1970-01-01 01:00:02", "+01:00")
    (2000000, 3602000000)
    """
    clock, offset = _clock_and_offset(cell)
    if clock == NO_TIME:
        if _is_blank(cell):
            raise DataError("missing_time", "the row has no time")
        if np.isnat(column := times_from_cells([cell]))[0]:
            raise _unparsable(cell)
        instants = Instants.of(column).in_zone(zone)
        return int(instants.values.view(np.int64)[0]), int(instants.local().view(np.int64)[0])
    if zone is not None:
        instant = one_to_utc(clock, zone) if offset is None else clock - offset
        return instant, one_to_local(instant, zone)
    if offset is not None and (own := _own_zone([cell])) is not None:
        clock = one_to_local(clock - offset, own)
    return clock, clock


def _unparsable(cell: Any, name: str | None = None) -> DataError:
    where = "" if name is None else f" in column {name!r}"
    return DataError("unparsable_time", f"{quoted(cell)}{where} is not a time; write it as 2026-03-01 12:00")


def _own_zone(cells: Sequence[Any]) -> str | None:
    """The zone that all the aware datetimes name, unless it is a bare offset of `datetime`."""
    # Some zone objects cannot be hashed.
    zones = {id(zone): zone for cell in cells if (zone := getattr(cell, "tzinfo", None)) is not None}
    if all(type(zone) is datetime.timezone for zone in zones.values()):
        return None
    names = set(map(name_of, zones.values()))
    return names.pop() if len(names) == 1 else None


def times_from_cells(cells: Sequence[Any], name: str | None = None) -> Times:
    """A column with its zone; NaT where a cell is no time. Among times with an offset, one without is in UTC."""
    read = list(map(_clock_and_offset, cells))
    clocks = np.array([clock for clock, _ in read], dtype=np.int64)
    offsets = np.array([offset for _, offset in read], dtype=np.float64)
    unread = np.flatnonzero(clocks == NO_TIME).tolist()
    if spelled := [at for at in unread if isinstance(cells[at], str) and not is_missing_text(cells[at])]:
        from anomaly_protocols.data.times.text import clocks_and_offsets, text_column

        clocks[spelled], offsets[spelled] = clocks_and_offsets(
            text_column(name, [cells[at] for at in spelled])
        )
    return times_from_clocks(clocks, offsets, _own_zone(cells), is_text=str in set(map(type, cells)))


def times_from_clocks(clocks: Any, offsets: Any, zone: str | None = None, *, is_text: bool) -> Times:
    """A column from counts of microseconds. An offset is NaN where a row has none."""
    local: Times = clocks.view(TIME)
    if np.isnan(offsets).all():
        return local
    utc = local - np.nan_to_num(offsets).astype(np.int64).view("timedelta64[us]")
    return with_offsets(utc, local, is_text=is_text) if zone is None else with_zone(utc, zone)


def times_from_column(column: "Column", place_of: PlaceOf, name: str | None = None) -> Times:
    """A column of any kind as one of times. A missing cell is NaT, and an unreadable one is refused."""
    if not isinstance(column, np.ndarray):
        # A level that no row uses must not decide the zone.
        used = column.used_codes()
        cells = [column.levels[code] for code in used]
        read = times_from_cells(cells, name)
        for at in np.flatnonzero(np.isnat(read)).tolist():
            if not _is_blank(cells[at]):
                raise _unparsable(cells[at], name).at(place_of(int(np.argmax(column.codes == used[at]))))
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
        raise _unparsable(column[row].item(), name).at(place_of(row))
    return times


def require_times(times: Times, place_of: PlaceOf) -> Times:
    if (missing := np.isnat(times)).any():
        raise DataError("missing_time", f"{place_of(int(np.argmax(missing)))} has no time")
    return times


def as_instants(times: Any) -> Instants:
    """A list, array, index or series of datetimes, dates, Periods, text or epoch numbers, of which none is missing.

    >>> as_instants(["2026-01-15T12:00+01:00", "2026-07-15T12:00+02:00"]).zone
    'Europe/Berlin'
    """
    # Tables are built on this package.
    from anomaly_protocols.data.tables import as_table, row_number

    if isinstance(times, Instants):
        require_times(times.values, row_number)
        return times
    table = as_table(times)
    if len(table.names) != 1:
        raise DataError("invalid_dataset", f"expected one column of times, but got {len(table.names)}")
    column = times_from_column(table.column(table.names[0]), table.place_of)
    return Instants.of(require_times(column, table.place_of))
