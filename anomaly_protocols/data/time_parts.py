"""Columns that hold a part of a time, such as the year or the hour, and the times that they make together."""

import datetime
import re
from dataclasses import replace

import numpy as np

from anomaly_protocols.data.columns import Coded, Column
from anomaly_protocols.data.tables import SAMPLE_ROWS, Table
from anomaly_protocols.data.times.epochs import from_compact_dates
from anomaly_protocols.data.times.instants import Instants, with_zone
from anomaly_protocols.data.times.spellings import MONTH_NAMES
from anomaly_protocols.data.times.units import DAY, HOUR, MINUTE, SECOND, TIME, Times
from anomaly_protocols.data.times.zones import to_utc
from anomaly_protocols.frozen import Floats

# Each part's names, without spaces or underscores, and the range of its numbers.
_PARTS = {
    "year": ("year|yr|jahr", 0, 2200),
    "quarter": ("quarter|qtr|season", 0, 4),
    "month": ("month|mnth|monthofyear|monthname|monat", 0, 12),
    "week": ("week|weekofyear|weeknumber|isoweek", 0, 53),
    "day": ("day|dayofmonth|dom", 0, 31),
    "day of the year": ("dayofyear|doy|yday", 0, 366),
    "weekday": ("weekday|dayofweek|dow|wday|dayname|wochentag", 0, 7),
    "kind of day": ("(is)?(weekend|holiday|workingday|workday|businessday)", 0, 1),
    "hour": ("hour|hr|hh|hourofday|hourending|stunde", 0, 25),
    "minute": ("minute", 0, 59),
}
_CLOCK = re.compile(r"\s*([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d))?(?: ?[-\u2013] ?\d\d?:[\d:]+)?\s*")
_SPRING_MONTHS = (3, 4, 9, 10)


def _named_part(name: str) -> str | None:
    bare = re.sub(r"[\W_]", "", name.lower())
    return next((part for part, (names, *_) in _PARTS.items() if re.fullmatch(names, bare)), None)


def calendar_part(table: Table, name: str) -> str | None:
    """The part of a time that a column holds, if both its name and its values say so."""
    if (part := _named_part(name)) is None or isinstance(column := table.column(name), Coded):
        return part
    if column.dtype.kind == "M":
        return None
    known, (_, low, high) = column[column == column], _PARTS[part]
    return part if ((low <= known) & (known <= high) & (known == np.round(known))).all() else None


def _numbers(table: Table, part: str) -> tuple[str, Floats] | None:
    """The column that gives this part for every row."""
    for name in table.names:
        if _named_part(name) == part and calendar_part(table, name):
            if isinstance(column := table.column(name), Coded):
                column = column.spread(list(map(_as_number, column.levels)), np.nan, np.float64)
            if not np.isnan(column).any():
                return name, column.astype(np.float64)
    return None


def _as_number(cell: object) -> float:
    text = str(cell).strip().lower()
    if text[:3] in MONTH_NAMES:
        return MONTH_NAMES.index(text[:3]) + 1
    return float(text) if text.isdecimal() else np.nan


def year_column(table: Table) -> str | None:
    """The column of years, if one of months stands beside it."""
    return year[0] if (year := _numbers(table, "year")) and _numbers(table, "month") else None


def from_parts(table: Table, name: str) -> Times | None:
    """Days from the named column of years, and from any of months and days. None unless all rows make a date."""
    if _named_part(name) != "year" or (year := _numbers(table, "year")) is None:
        return None
    month, day = (found[1] if (found := _numbers(table, part)) else 1 for part in ("month", "day"))
    days = from_compact_dates(year[1] * 10_000 + month * 100 + day)
    return None if np.isnat(days).any() else days


def _since_midnight(cell: object) -> float:
    text = cell.isoformat("seconds") if isinstance(cell, datetime.time) else cell
    if not isinstance(text, str) or (found := _CLOCK.fullmatch(text)) is None:
        return np.nan
    return int(found[1]) * HOUR + int(found[2]) * MINUTE + int(found[3] or 0) * SECOND


def holds_clocks(column: Column) -> bool:
    """Whether a column holds times of day, such as 09:30."""
    cells = column.levels[:SAMPLE_ROWS] if isinstance(column, Coded) else ()
    return bool(cells) and not any(np.isnan(_since_midnight(cell)) for cell in cells)


def with_time_of_day(table: Table, days: Times) -> tuple[Times, list[str]]:
    """Dates joined with the hour or the clock beside them, and the columns used. Other times stay as they are."""
    instants = Instants.of(days)
    if not len(days) or any((some.local().view(np.int64) % DAY).any() for some in (instants[:2], instants)):
        return days, []
    if (hour := _numbers(table, "hour")) is not None:
        minute = _numbers(table, "minute")
        # The 25th hour of the day on which clocks go back also ends at midnight.
        since = np.minimum(hour[1], 24) * HOUR + (minute[1] * MINUTE if minute else 0)
        names = [found[0] for found in (hour, minute) if found]
    else:
        named = (name for name in table.names if re.search("(?i)time|hour|clock|zeit", name))
        names = [name for name in named if holds_clocks(table.sample(name))]
        if not names or not isinstance(clocks := table.column(names[0]), Coded):
            return days, []
        since = clocks.spread(list(map(_since_midnight, clocks.levels)), np.nan, np.float64)
    local = instants.local() + np.nan_to_num(since).astype(np.int64).view("timedelta64[us]")
    local[np.isnan(since)] = np.datetime64("NaT", "us")
    return with_zone(to_utc(local, instants.zone), instants.zone), names


def with_counted_hours(table: Table, instants: Instants) -> Instants:
    """Markets count a day's hours from 1, so that they end at 23 or 25 when clocks change, and leave the clock.

    It takes the whole day to see that. Without a zone, clocks are taken to change at the end of the second hour.
    """
    if (found := _numbers(table, "hour")) is None or (hour := found[1].astype(np.int64)).min(initial=1) < 1:
        return instants
    midnights = instants.local().view(np.int64) - np.minimum(hour, 24) * HOUR
    # The hour that clocks skip has moved on by one.
    if hour.max(initial=0) < 24 or (midnights % DAY > HOUR).any():
        return instants
    days, day_of = np.unique(midnights // DAY, return_inverse=True)
    last = np.zeros(len(days), np.int64)
    np.maximum.at(last, day_of, hour)
    dates = days.view("datetime64[D]")
    if instants.zone is None:
        months = dates.astype("datetime64[M]").view(np.int64) % 12 + 1
        may_skip = np.is_busday(dates, weekmask="Sun") & np.isin(months, _SPRING_MONTHS) & (days < days[-1])
        is_short, is_long = (may_skip & (last == 23))[day_of], (last == 25)[day_of]
        shift = (is_short & (hour >= 2)).astype(np.int64) - (is_long & (hour >= 3) & (hour < 25))
        return replace(instants, values=instants.values + shift * np.timedelta64(1, "h"))
    starts, ends = (to_utc((dates + later).astype(TIME), instants.zone) for later in (0, 1))
    is_counted = ((last != 24) & ((ends - starts).view(np.int64) == last * HOUR))[day_of]
    counted = starts[day_of] + (hour * HOUR + midnights % HOUR).view("timedelta64[us]")
    return replace(instants, values=np.where(is_counted, counted, instants.values))
