"""Whatever stands for a time, read as one: alone and quickly, or many at a time."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from anomaly_protocols.data.cells import Absent, is_missing, is_missing_text, is_number, to_float
from anomaly_protocols.data.times.epochs import from_compact_dates, one_epoch
from anomaly_protocols.data.times.instants import Instants, with_offsets, with_zone
from anomaly_protocols.data.times.units import DAY, HOUR, NO_TIME, SECOND, TIME, Times
from anomaly_protocols.data.times.zone_names import name_of
from anomaly_protocols.data.times.zones import one_to_local, one_to_utc
from anomaly_protocols.errors import DataError, quoted

PlaceOf = Callable[[int], str]

_EPOCH_DAY = datetime.date(1970, 1, 1).toordinal()
_ISO = r"[1-9][0-9]{3}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,6})?+)?+"
_OFFSET = r"(Z|[-+][0-9]{2}:[0-9]{2}|)"
_UNREAD = (NO_TIME, None)


def is_time(cell: Any) -> bool:
    """Whether a cell is a date, a time or a pandas Period, as opposed to text or a number that spells one."""
    return isinstance(cell, datetime.date | np.datetime64) or type(cell).__name__ == "Period"


def is_blank(cell: Any) -> bool:
    return is_missing_text(cell) if isinstance(cell, str) else cell is Absent.KEY or is_missing(cell)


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
        if is_blank(cell):
            raise DataError("missing_time", "the row has no time")
        if np.isnat(column := times_from_cells([cell]))[0]:
            raise unparsable(cell)
        instants = Instants.of(column).in_zone(zone)
        return int(instants.values.view(np.int64)[0]), int(instants.local().view(np.int64)[0])
    if zone is not None:
        instant = one_to_utc(clock, zone) if offset is None else clock - offset
        return instant, one_to_local(instant, zone)
    if offset is not None and (own := _own_zone([cell])) is not None:
        clock = one_to_local(clock - offset, own)
    return clock, clock


def unparsable(cell: Any, name: str | None = None) -> DataError:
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


def plain_iso_times(cells: Sequence[Any]) -> Times | None:
    """`times_from_cells`, several times faster, if all are ISO text with the same offset or none."""
    if len(cells) < 2 or type(cells[0]) is not str or not (first := re.fullmatch(_ISO + _OFFSET, cells[0])):
        return None
    offset = first[1]
    try:
        text = "\n".join([*cells, ""])
        if text.count("\n") > len(cells) or not re.fullmatch(f"(?:{_ISO}{re.escape(offset)}\n)++", text):
            return None
        clocks = np.array(text.split(offset + "\n")[:-1], dtype=TIME).view(np.int64)
    except (TypeError, ValueError):
        return None
    clock, own = _clock_and_offset(cells[0])
    offsets = np.full(len(cells), own, dtype=np.float64)
    return None if clock == NO_TIME else times_from_clocks(clocks, offsets, is_text=True)


def times_from_cells(cells: Sequence[Any], name: str | None = None) -> Times:
    """A column with its zone; NaT where a cell is no time. Among times with an offset, one without is in UTC."""
    if (plain := plain_iso_times(cells)) is not None:
        return plain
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
    if np.isnan(offsets).all() or (is_text and _end_intervals(clocks, offsets)):
        return local
    utc = local - np.nan_to_num(offsets).astype(np.int64).view("timedelta64[us]")
    return with_offsets(utc, local, is_text=is_text) if zone is None else with_zone(utc, zone)


def _end_intervals(clocks: Any, offsets: Any) -> bool:
    """In 2026-03-01 13:00-14:00, what looks like an offset is an end, if it keeps pace with the clock."""
    known = clocks != NO_TIME
    ends = -offsets[known]
    return bool(len(ends) and np.ptp(ends) > 2 * HOUR and np.ptp((ends - clocks[known] % DAY) % DAY) == 0)


def require_times(times: Times, place_of: PlaceOf) -> Times:
    if (missing := np.isnat(times)).any():
        raise DataError("missing_time", f"{place_of(int(np.argmax(missing)))} has no time")
    return times
