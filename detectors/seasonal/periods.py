"""Cycles that the calendar does not have, such as a job every five hours. The user names them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.data.times.axis import fixed_duration
from anomaly_protocols.data.times.cycles import MOST_DAY_SLOTS, YEAR
from anomaly_protocols.data.times.units import DAY
from anomaly_protocols.errors import DataError, quoted
from anomaly_protocols.frozen import Floats, require

MOST_PERIODS = 3
# The periods share one table evenly.
SLOTS = MOST_DAY_SLOTS
# Times this many slots stay within 64 bits.
LONGEST = 100 * YEAR

# Each is a duration as text, or where rows are counted, a number of rows.
Periods = tuple[str | int, ...]


class Period(NamedTuple):
    """Its place in the shared table starts at `first`."""

    length: int
    slots: int
    first: int


def checked_periods(given: Any) -> Periods:
    """
    >>> checked_periods("5h"), checked_periods([24, 168])
    (('5h',), (24, 168))
    """
    listed = given.tolist() if hasattr(given, "tolist") else given
    periods = tuple(listed) if isinstance(listed, list | tuple) else (listed,)
    require(len(periods) <= MOST_PERIODS, f"give at most {MOST_PERIODS}")
    for period in periods:
        length = _length(period) if type(period) in (str, int) else None
        fault = 'is no period; give a duration such as "5h" or "14d", or without times a number of rows'
        require(length is not None and 2 <= length <= LONGEST, f"{quoted(period)} {fault}")
    require(len(set(map(_length, periods))) == len(periods), "two periods are the same")
    return periods


def _length(period: str | int) -> int | None:
    return fixed_duration(period) if isinstance(period, str) else period


def lengths_of(periods: Periods) -> tuple[int, ...]:
    """Shortest first, so that a longer one need only learn how it differs."""
    return tuple(sorted(filter(None, map(_length, periods))))


def check_clock(periods: Periods, is_timed: bool) -> None:
    for period in periods:
        if isinstance(period, str) and not is_timed:
            raise DataError("missing_time", f"the period {period!r} needs times; or give a number of rows")
        if isinstance(period, int) and is_timed:
            raise DataError(
                "invalid_dataset", f'the data has times, so the period {period} needs a unit, as in "5h"'
            )


def laid_out(lengths: Sequence[int], step: int) -> list[Period]:
    share = SLOTS // max(1, len(lengths))
    return [
        Period(length, min(max(1, round(length / step)), share), at * share)
        for at, length in enumerate(lengths)
    ]


def is_valid_layout(layout: Floats) -> bool:
    """Whether a kernel that follows these rows of `Period` stays inside the table."""
    length, slots, first = layout[layout[:, 0] != 0].T
    in_range = (length >= 1) & (length <= LONGEST) & (slots >= 1) & (first >= 0) & (first + slots <= SLOTS)
    return bool(in_range.all() and (layout == np.floor(layout)).all())


def follows_the_wall_clock(length: int) -> bool:
    """A payday does, and so does a job at set hours. A job every five hours knows nothing of daylight saving."""
    return length % DAY == 0 or DAY % length == 0
