"""Holidays: dates, or a country's, which need the `holidays` extra only while a model is learned."""

import datetime
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from anomaly_protocols.data.times.cycles import civil_date
from anomaly_protocols.data.times.units import DAY
from anomaly_protocols.errors import OptionError, quoted
from anomaly_protocols.extras import require_extra
from anomaly_protocols.frozen import Integers, require

Holidays = str | tuple[str, ...] | None

# A model holds a country's holidays for this many years after its history.
YEARS_AHEAD = 10
_COUNTRY = re.compile(r"([A-Za-z]{2,3})(?:[-_]([A-Za-z0-9 ]{1,30}))?")


def checked_holidays(given: Any) -> Holidays:
    """A country's code, or sorted ISO dates. Raises ValueError for anything else."""
    if given is None or (isinstance(given, str) and _COUNTRY.fullmatch(given)):
        return given
    if isinstance(given, str | datetime.date):
        given = given.split(",") if isinstance(given, str) else [given]
    is_list = isinstance(given, Iterable) and not isinstance(given, bytes) and type(given) is not dict
    require(is_list, "expected a list of dates, or a country such as 'DE' or 'US-CA'")
    return tuple(sorted(set(map(_iso_date, given))))


def _iso_date(day: object) -> str:
    try:
        return datetime.date.fromisoformat(str(day).strip()[:10]).isoformat()
    except ValueError:
        raise ValueError(f"{quoted(day)} is no date such as 2026-12-25, or country such as 'DE'") from None


def holiday_dates(holidays: Holidays, first: int, last: int) -> tuple[str, ...]:
    """The dates that a model of a history between these wall-clock times keeps."""
    if not isinstance(holidays, str):
        return holidays or ()
    first_year, last_year = (min(max(civil_date(time // DAY)[0], 1900), 2200) for time in (first, last))
    return _of_country(holidays, first_year, last_year + YEARS_AHEAD)


@lru_cache(maxsize=32)
def _of_country(code: str, first_year: int, last_year: int) -> tuple[str, ...]:
    require_extra("holidays", "holidays")
    import holidays

    country, _, region = code.replace("_", "-").upper().partition("-")
    try:
        found = holidays.country_holidays(
            country, subdiv=region or None, years=range(first_year, last_year + 1)
        )
    except NotImplementedError:
        raise OptionError(
            "invalid_option",
            f"holidays: there is no country or region {quoted(code)}; write it as 'DE' or 'US-CA'",
        ) from None
    return tuple(sorted(day.isoformat() for day in found))


def day_numbers(dates: Iterable[str]) -> Integers:
    return np.array(list(dates), dtype="datetime64[D]").astype(np.int64)
