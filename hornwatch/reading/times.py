"""Dates and times as people write them."""

import re

import numpy as np
import polars as pl

from anomaly_protocols.data.columns import Coded, Column
from anomaly_protocols.errors import DataError, quoted
from hornwatch.reading.form import DateOrder
from hornwatch.reading.spellings import names_a_time

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = (
    r"(?:(?:t|,? +)(?<hour>\d\d?)(?::(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,](?<fraction>\d+))?)?)? ?(?<half>am|pm)?"
    r" ?(?:z|utc|gmt)?(?:(?<sign>[+-])(?<zone_hour>\d\d):?(?<zone_minute>\d\d)?)?)?$"
)
_WEEKDAY = r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DATES = (
    r"^(?<year>\d{4})[-/.](?<month>\d\d?)[-/.](?<day>\d\d?)",
    r"^(?<year>\d{4})-(?<month>\d\d)(?<day>)",
    r"^(?<first>\d\d?)[-/.](?<next>\d\d?)[-/.](?<year>\d{4}|\d\d)",
    _WEEKDAY + r"(?<day>\d\d?)\.?[- ](?<month>[a-z]{3})[a-z]*\.?,?[- ](?<year>\d{4}|\d\d)",
    _WEEKDAY + r"(?<month>[a-z]{3})[a-z]*\.? (?<day>\d\d?),? (?<year>\d{4})",
)
# From 1990 to 2100, and from 1970 to 2100.
_EPOCH_SECONDS = (631_152_000, 4_102_444_800)
_EXCEL_DAYS = (25_569, 73_051)
_PLAIN_FORMATS = ("%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%d %H:%M", "%Y-%m-%d")


def looks_like_times(text: pl.Series) -> bool:
    """Whether most of the first known cells are written as dates."""
    sample = text.drop_nulls().head(200).str.to_lowercase()
    return 2 * int(
        sample.str.contains("|".join(f"(?:{_unnamed(date + _CLOCK)})" for date in _DATES)).sum()
    ) > len(sample)


def _unnamed(pattern: str) -> str:
    return "(?:".join(part.partition(">")[2] if at else part for at, part in enumerate(pattern.split("(?<")))


def parse_times(text: pl.Series, order: DateOrder | None = None) -> pl.Series:
    """Times without a zone; null where a cell is none.

    Offsets are applied, which gives UTC, unless every time is a midnight: those name days.
    """
    first = text.drop_nulls().head(1)
    for form in _PLAIN_FORMATS:
        if first.str.contains(r"^\d{4}-").all() and first.str.to_datetime(form, strict=False).count():
            times = text.str.to_datetime(form, strict=False, time_unit="us")
            if times.count() == text.count():
                return times
    lowered = text.str.to_lowercase()
    parts = pl.concat(
        [_parts(lowered, date, order).with_row_index().drop_nulls("year") for date in _DATES],
        how="diagonal_relaxed",
    )
    hour = pl.col("hour").fill_null(0)
    hour = pl.when(pl.col("half").is_null()).then(hour).otherwise(hour % 12 + 12 * (pl.col("half") == "pm"))
    day = pl.format("{}-{}-{}", "year", "month", pl.col("day").fill_null(1)).str.to_datetime(
        "%Y-%m-%d", strict=False, time_unit="us"
    )
    minute, second = pl.col("minute").fill_null(0), pl.col("second").fill_null(0)
    micros = pl.col("fraction").str.pad_end(6, "0").str.head(6).cast(pl.Int64).fill_null(0)
    clock = pl.when((hour <= 24) & (minute < 60) & (second <= 60)).then(
        ((hour * 60 + minute) * 60 + second) * 10**6 + micros
    )
    offset = (pl.col("zone_hour") * 60 + pl.col("zone_minute").fill_null(0)) * (
        1 - 2 * (pl.col("sign") == "-")
    )
    shift = pl.when((clock == 0).all()).then(0).otherwise(offset.fill_null(0) * 60 * 10**6)
    found = parts.select("index", time=day + pl.duration(microseconds=clock - shift))
    return pl.repeat(None, len(text), dtype=pl.Datetime("us"), eager=True).scatter(
        found["index"], found["time"]
    )


def _parts(text: pl.Series, date: str, order: DateOrder | None) -> pl.DataFrame:
    parts = text.str.extract_groups(date + _CLOCK).struct.unnest()
    if "[a-z]{3}" in date:
        parts = parts.with_columns(pl.col("month").replace_strict(_MONTHS, range(1, 13), default=None))
    parts = parts.with_columns(pl.exclude("half", "sign", "fraction").cast(pl.Int64, strict=False))
    year = pl.col("year")
    parts = parts.with_columns(
        year=pl.when(year < 69).then(year + 2000).when(year < 100).then(year + 1900).otherwise(year)
    )
    if "first" not in parts.columns:
        return parts
    day_first = (order or evident_order(text)) == "dmy"
    return parts.rename({"first": "day", "next": "month"} if day_first else {"first": "month", "next": "day"})


def evident_order(text: pl.Series, *, required: bool = True) -> DateOrder:
    """Whether dates such as 13/01/2026 have the day or the month first. If no date tells, either will do or none."""
    dates = text.filter(text.str.contains(r"^\d\d?[-/.]\d\d?[-/.]"))
    first, second = (
        dates.str.extract(r"^(\d+).(\d+)", group).cast(pl.Int64, strict=False) for group in (1, 2)
    )
    if (second > 12).sum() > (first > 12).sum():
        return "mdy"
    unclear = dates.filter(first != second)
    # Dates written with dots put the day first wherever they are used.
    if (first > 12).any() or unclear.str.contains(r"^\d+\.").all() or not required:
        return "dmy"
    raise DataError(
        "ambiguous_format",
        f"the date {quoted(unclear[0])} in column {text.name!r} may have the day or the month first; "
        "say which with --date-order dmy or mdy",
    )


def from_numbers(name: str, column: Column, *, is_first: bool = False) -> Column:
    """Times, where a column's name and range say that it holds epochs, dates as 20260131, or Excel's day numbers."""
    if isinstance(column, Coded) or column.dtype.kind == "M" or not (is_first or names_a_time(name)):
        return column
    known = column[column == column]
    if len(known) == 0 or (is_first and (len(known) < 3 or (np.diff(known) <= 0).any())):
        return column
    low, high, numbers = (
        known.min(),
        known.max(),
        pl.Series(column).fill_nan(None) if column.dtype.kind == "f" else pl.Series(column),
    )
    for per_second in (1, 10**3, 10**6, 10**9):
        if _EPOCH_SECONDS[0] * per_second <= low and high <= _EPOCH_SECONDS[1] * per_second:
            return (numbers * (1e6 / per_second)).round().cast(pl.Int64).cast(pl.Datetime("us")).to_numpy()
    if low >= 19_000_101 and high <= 21_001_231 and (known % 1 == 0).all():
        days = numbers.cast(pl.Int64).cast(pl.String).str.to_datetime("%Y%m%d", strict=False, time_unit="us")
        return days.to_numpy() if days.count() == len(known) else column
    if re.search("(?i)date|day|stamp", name) and _EXCEL_DAYS[0] <= low and high <= _EXCEL_DAYS[1]:
        seconds = ((numbers - _EXCEL_DAYS[0]) * 86_400).round().cast(pl.Int64)
        return (seconds * 10**6).cast(pl.Datetime("us")).to_numpy()
    return column


def one_time(time: object) -> np.datetime64:
    """A date or time given as an option: an object, or text."""
    parsed = parse_times(pl.Series("time", [str(time).strip()])).to_numpy()
    if np.isnat(parsed[0]):
        raise DataError("unparsable_time", f"{quoted(time)} is not a time; write it as 2026-03-01 12:00")
    return np.datetime64(parsed[0])
