"""Dates and times as people write them, read with polars. Imported only when such text is met."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from anomaly_protocols import remedies
from anomaly_protocols.data.times.spellings import ANY_DATE, CLOCK, DATES, MONTH_NAMES, DateOrder
from anomaly_protocols.data.times.units import DAY, MINUTE, NO_TIME
from anomaly_protocols.errors import DataError, quoted, warn
from anomaly_protocols.frozen import Floats, Integers

_PLAIN_FORMATS = ("%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%d %H:%M", "%Y-%m-%d")


def looks_like_times(text: pl.Series) -> bool:
    """Whether most of the first known cells are written as dates."""
    sample = text.drop_nulls().head(200).str.to_lowercase()
    return 2 * int(sample.str.contains(ANY_DATE).sum()) > len(sample)


def text_column(name: str | None, cells: Sequence[str]) -> pl.Series:
    return pl.Series(name or "time", [cell.strip().encode(errors="replace").decode() for cell in cells])


def clocks_and_offsets(text: pl.Series, order: DateOrder | None = None) -> tuple[Integers, Floats]:
    """In microseconds, each cell's wall clock (`NO_TIME` if it is no time) and offset (NaN if it has none)."""
    clocks, offsets = np.full(len(text), NO_TIME), np.full(len(text), np.nan)
    first = text.drop_nulls().head(1)
    for form in _PLAIN_FORMATS:
        if first.str.contains(r"^\d{4}-").all() and first.str.to_datetime(form, strict=False).count():
            times = text.str.to_datetime(form, strict=False, time_unit="us")
            if times.count() == text.count():
                return times.cast(pl.Int64).fill_null(NO_TIME).to_numpy(), offsets
    lowered = text.str.to_lowercase()
    used = [date for date in DATES if lowered.str.contains(date).any()] or DATES[:1]
    parts = pl.concat(
        [_parts(lowered, date, order).with_row_index().drop_nulls("year") for date in used],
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
    offset = offset.fill_null(pl.when(pl.col("utc").is_not_null()).then(0)) * MINUTE
    found = parts.select("index", clock=day.cast(pl.Int64) + clock, offset=offset.cast(pl.Float64))
    found = found.filter(pl.col("clock").is_not_null() & (pl.col("offset").abs() < DAY).fill_null(True))
    rows = found["index"].to_numpy()
    clocks[rows], offsets[rows] = found["clock"].to_numpy(), found["offset"].to_numpy()
    return clocks, offsets


def _parts(text: pl.Series, date: str, order: DateOrder | None) -> pl.DataFrame:
    parts = text.str.extract_groups(date + CLOCK).struct.unnest()
    if "[a-z]{3}" in date:
        parts = parts.with_columns(pl.col("month").replace_strict(MONTH_NAMES, range(1, 13), default=None))
    parts = parts.with_columns(pl.exclude("half", "utc", "sign", "fraction").cast(pl.Int64, strict=False))
    year = pl.col("year")
    parts = parts.with_columns(
        year=pl.when(year < 69).then(year + 2000).when(year < 100).then(year + 1900).otherwise(year)
    )
    if "first" not in parts.columns:
        return parts
    day_first = (order or evident_order(text)) == "dmy"
    return parts.rename({"first": "day", "next": "month"} if day_first else {"first": "month", "next": "day"})


def evident_order(text: pl.Series, *, required: bool = True) -> DateOrder:
    """Whether dates such as 13/01/2026 have the day or the month first.

    If no date tells, that is an error where the order is `required`, and elsewhere a guess with a warning.
    """
    dates = text.filter(text.str.contains(r"^\d\d?[-/. ]\d\d?[-/. ]"))
    first, second = (
        dates.str.extract(r"^(\d+).(\d+)", group).cast(pl.Int64, strict=False) for group in (1, 2)
    )
    if (second > 12).sum() > (first > 12).sum():
        return "mdy"
    unclear = dates.filter(first != second)
    # Dates written with dots put the day first wherever they are used.
    if (first > 12).any() or unclear.str.contains(r"^\d+\.").all():
        return "dmy"
    doubt = f"the date {quoted(unclear[0])} in column {text.name!r} may have the day or the month first"
    if required:
        raise DataError("ambiguous_format", f"{doubt}; {remedies.SET_DATE_ORDER}")
    warn(f"{doubt}, and is read with the day first; {remedies.SET_DATE_ORDER}")
    return "dmy"
