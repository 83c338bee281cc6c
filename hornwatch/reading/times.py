"""Dates and times as people write them."""

from typing import Literal

import numpy as np
import polars as pl

from anomaly_protocols.errors import DataError, quoted

DateOrder = Literal["dmy", "mdy"]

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
_PLAIN_FORMATS = ("%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%d")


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
    day_first = (order or _evident_order(parts, text)) == "dmy"
    return parts.rename({"first": "day", "next": "month"} if day_first else {"first": "month", "next": "day"})


def _evident_order(parts: pl.DataFrame, text: pl.Series) -> DateOrder:
    if (parts["next"] > 12).sum() > (parts["first"] > 12).sum():
        return "mdy"
    unclear = text.filter(parts["first"] != parts["next"])
    # Dates written with dots put the day first wherever they are used.
    if (parts["first"] > 12).any() or unclear.str.contains(r"^\d+\.").all():
        return "dmy"
    raise DataError(
        "ambiguous_format",
        f"the date {quoted(unclear[0])} in column {text.name!r} may have the day or the month first; "
        "say which with --date-order dmy or mdy",
    )


def one_time(time: object) -> np.datetime64:
    """A date or time given as an option: an object, or text."""
    parsed = parse_times(pl.Series("time", [str(time).strip()])).to_numpy()
    if np.isnat(parsed[0]):
        raise DataError("unparsable_time", f"{quoted(time)} is not a time; write it as 2026-03-01 12:00")
    return np.datetime64(parsed[0])
