"""A workbook's cells as typed columns. Excel holds dates, times of day and durations all as numbers of days."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

import polars as pl

from hornwatch.reading.records import series_of

_DAY = dt.timedelta(days=1)
# From 24:00 on, a time of day arrives as a date just after the start of one of Excel's two calendars.
_DAY_ZERO = {1900: dt.datetime(1899, 12, 31), 1904: dt.datetime(1904, 1, 1)}
_CLOCK_NAME = re.compile(r"(?i)time|hour|clock|zeit")
_MOSTLY = 0.9


def typed_frame(columns: dict[str, Sequence[Any]]) -> pl.DataFrame:
    typed = [_typed(name, cells) for name, cells in columns.items()]
    days = next((column for column in typed if column.dtype == pl.Date), None)
    return pl.DataFrame(
        [_clock_text(each) if days is not None and _tells_the_time(each, days) else each for each in typed]
    )


def _typed(name: str, cells: Sequence[Any]) -> pl.Series:
    """A column that mixes kinds is text, in which a stray cell can be named."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds in ({dt.date}, {dt.time}, {dt.timedelta}):
        return pl.Series(name, cells)
    if kinds and kinds <= {dt.date, dt.datetime}:
        return pl.Series(name, [cell and _moment(cell) for cell in cells], pl.Datetime("us"))
    if kinds & {dt.time, dt.timedelta}:
        spans = list(map(_elapsed, cells))
        if spans.count(None) == cells.count(None):
            column = pl.Series(name, spans, pl.Duration("us"))
            return _clock_text(column) if dt.timedelta not in kinds and _fits_a_day(column) else column
    return series_of(name, [str(c) if isinstance(c, dt.date | dt.time | dt.timedelta) else c for c in cells])


def _moment(day: dt.date) -> dt.datetime:
    return day if isinstance(day, dt.datetime) else dt.datetime.combine(day, dt.time())


def _elapsed(cell: Any) -> dt.timedelta | None:
    if isinstance(cell, dt.time):
        return dt.datetime.combine(dt.date.min, cell) - dt.datetime.min
    if isinstance(cell, dt.date) and cell.year in _DAY_ZERO:
        return _moment(cell) - _DAY_ZERO[cell.year]
    return cell if isinstance(cell, dt.timedelta) else None


def _fits_a_day(spans: pl.Series) -> bool:
    return bool(spans.is_between(dt.timedelta(0), _DAY).all())


def _tells_the_time(column: pl.Series, days: pl.Series) -> bool:
    """Only the format of a duration shows 24:00. Unlike durations, times of day run one way through each day."""
    if column.dtype != pl.Duration or not _CLOCK_NAME.search(column.name) or not _fits_a_day(column):
        return False
    steps = column.to_physical().diff().filter(days == days.shift()).drop_nulls()
    rising, falling = int((steps > 0).sum()), int((steps < 0).sum())
    return max(rising, falling) > max(1, _MOSTLY * (rising + falling))


def _clock_text(spans: pl.Series) -> pl.Series:
    """No type of time holds 24:00."""
    clocks = [
        "24:00:00" if s == _DAY else None if s is None else str((dt.datetime.min + s).time()) for s in spans
    ]
    return pl.Series(spans.name, clocks, pl.String)
