"""A time or a period that a user names, as steps of a frame."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from anomaly_protocols.data.calendars import Calendar
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.errors import DataError
from anomaly_protocols.frozen import Integers

# From one position up to, but not including, another.
Span = tuple[int, int]

_STEPS = {"day": "datetime64[D]", "hour": "datetime64[h]", "minute": "datetime64[m]"}


def span_of(when: Any, calendar: Calendar, positions: Integers) -> Span:
    """The steps that start in a period, or the one that holds a time, as far as `positions` reach."""
    first, beyond = (int(positions[0]), int(positions[-1]) + 1) if len(positions) else (0, 0)
    if not calendar.axis.is_calendar and (day := _day(when)) is not None:
        when = str(day), str(day + np.timedelta64(1, "D"))
    if not isinstance(when, tuple | list):
        start = calendar.position_of(when)
        end, words = start + 1, f"at {when}"
    else:
        start, end = calendar.span(when, first, beyond)
        words = f"in the period from {when[0]} to {when[1]}"
    if max(start, first) >= min(end, beyond):
        known = f"; the finished steps run from {calendar.label(first)} to {calendar.label(beyond - 1)}"
        raise DataError("empty_period", f"no step lies {words}{known if beyond else ''}")
    return max(start, first), min(end, beyond)


def fitting_step(named: Sequence[Any], calendar: Calendar) -> str:
    """For raw event times: the longest step on whose start every named time falls."""
    times = [time for when in named for time in (when if isinstance(when, tuple | list) else [when])]
    clock = np.array([calendar.local_time_of(time) for time in times if time is not None], dtype=TIME)
    return next((step for step, unit in _STEPS.items() if (clock == clock.astype(unit)).all()), "second")


def _day(when: Any) -> np.datetime64 | None:
    """The day, of a date that has no time of day."""
    if isinstance(when, str | datetime.date | np.datetime64) and re.fullmatch(r"\d{4}-\d\d-\d\d", str(when)):
        try:
            return np.datetime64(str(when))
        except ValueError:
            return None
    return None
