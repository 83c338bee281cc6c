"""Holidays: dates, or a country's, which need the `holidays` extra only while a model is learned."""

import datetime
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.data.cells import folded
from anomaly_protocols.data.times.cycles import civil_date
from anomaly_protocols.data.times.units import DAY
from anomaly_protocols.errors import OptionError, quoted, suggestion
from anomaly_protocols.extras import require_extra
from anomaly_protocols.frozen import Integers, require

Holidays = str | tuple[str, ...] | dict[str, tuple[str, ...]] | None

# A day's kind is 0 if it is ordinary, and this if it is a holiday with no name. Each name has a higher one.
UNNAMED, KINDS = 1, 64

# A model holds a country's holidays for this many years after its history.
YEARS_AHEAD = 10
_COUNTRY = re.compile(r"([A-Za-z]{2,3})(?:[-_](\w.{0,99}))?")


class HolidayList(NamedTuple):
    """ISO dates in order, and the kind of each. With no kinds, none has a name."""

    dates: tuple[str, ...] = ()
    kinds: tuple[int, ...] = ()

    @classmethod
    def of_names(cls, names: Mapping[str, str]) -> "HolidayList":
        """From each date's name."""
        dates = sorted(names)
        kinds = dict(zip(dict.fromkeys(map(names.get, dates)), range(UNNAMED + 1, KINDS), strict=False))
        return cls(tuple(dates), tuple(kinds.get(names[date], UNNAMED) for date in dates))

    def as_arrays(self) -> tuple[Integers, Integers]:
        """Days since 1970, and their kinds."""
        days = np.array(self.dates, dtype="datetime64[D]").astype(np.int64)
        return days, np.array(self.kinds or [UNNAMED] * len(days), dtype=np.int64)


def checked_holidays(given: Any) -> Holidays:
    """A country's code, sorted ISO dates, or such dates by name. Raises ValueError for anything else."""
    if given is None or (isinstance(given, str) and _COUNTRY.fullmatch(given)):
        return given
    if type(given) is dict and given and all(isinstance(dates, list | tuple) for dates in given.values()):
        return {str(name): _iso_dates(dates) for name, dates in given.items()}
    return _iso_dates(given)


def _iso_dates(given: Any) -> tuple[str, ...]:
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


def holiday_dates(holidays: Holidays, first: int, last: int) -> HolidayList:
    """The dates that a model of a history between these wall-clock times keeps."""
    if isinstance(holidays, dict):
        return HolidayList.of_names({date: name for name, dates in holidays.items() for date in dates})
    if not isinstance(holidays, str):
        return HolidayList(holidays or ())
    first_year, last_year = (min(max(civil_date(time // DAY)[0], 1900), 2200) for time in (first, last))
    return _of_country(holidays, first_year, last_year + YEARS_AHEAD)


@lru_cache(maxsize=32)
def _of_country(code: str, first_year: int, last_year: int) -> HolidayList:
    require_extra("holidays", "holidays")
    import holidays

    country, _, region = code.replace("_", "-").partition("-")
    regions: list[str] = []
    try:
        whole = holidays.country_holidays(country.upper())
        regions = [*whole.subdivisions, *whole.subdivisions_aliases]
        # The package wants its own letter case, as in BY and Augsburg.
        own = next((name for name in regions if folded(name) == folded(region)), region.upper())
        found = holidays.country_holidays(
            country.upper(), subdiv=own or None, years=range(first_year, last_year + 1)
        )
    except NotImplementedError:
        remedy = suggestion(region, regions) if regions else "write it as 'DE' or 'US-CA'"
        raise OptionError(
            "invalid_option", f"holidays: there is no country or region {quoted(code)}; {remedy}"
        ) from None
    return HolidayList.of_names({day.isoformat(): name for day, name in found.items()})
