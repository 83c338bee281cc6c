"""Numbers that stand for times: epochs, dates as 20260131, and Excel's day numbers."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.data.times.instants import with_zone
from anomaly_protocols.data.times.spellings import names_a_time
from anomaly_protocols.data.times.units import DAY, MINUTE, NO_TIME, SECOND, TIME, Times
from anomaly_protocols.data.times.zones import UTC

# From 1990 to 2100, so that its size tells an epoch's unit: (lowest, highest, microseconds in one).
_EPOCHS = tuple(
    (631_152_000 * per_second, 4_102_444_800 * per_second, SECOND / per_second)
    for per_second in (1, 10**3, 10**6, 10**9)
)
_COMPACT_DATES = (19_000_101, 21_001_231)
# From 1970 to 2100.
_EXCEL_DAYS = (25_569, 73_051)
_DATE_NAME = r"(?i)date|datum|day|stamp|^ds$"
# In minutes. A whole day is not among them, since any counter goes up by 1.
_CLOCK_STEPS = (1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 240, 300, 360, 480)


def one_epoch(number: float) -> int | None:
    """`from_epochs` for one number."""
    for low, high, unit in _EPOCHS:
        if low <= number <= high:
            return round(number * unit)
    return None


def from_epochs(numbers: NDArray[Any]) -> Times:
    """Times in UTC from seconds, or thousandths of them down to nanoseconds; NaT for any other number."""
    numbers, counts = numbers.astype(np.float64, copy=False), np.full(len(numbers), NO_TIME)
    for low, high, unit in _EPOCHS:
        rows = (low <= numbers) & (numbers <= high)
        counts[rows] = np.rint(numbers[rows] * unit)
    return with_zone(counts.view(TIME), UTC)


def from_compact_dates(numbers: NDArray[Any]) -> Times:
    """Days from numbers such as 20260131; NaT for any other."""
    fits = (_COMPACT_DATES[0] <= numbers) & (numbers <= _COMPACT_DATES[1]) & (np.floor(numbers) == numbers)
    digits = np.where(fits, numbers, 0).astype(np.int64)
    year, month, day = digits // 10_000, digits // 100 % 100, digits % 100
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype(TIME) + ((day - 1) * DAY).view("timedelta64[us]")
    fits &= (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(fits, days, np.datetime64("NaT", "us"))


def from_numbers(name: str, numbers: NDArray[Any], *, is_first: bool = False) -> Times | None:
    """Times, if a column's name and range say that it holds them. `is_first` is for a file with no header."""
    if numbers.dtype.kind not in "fiu" or not (is_first or names_a_time(name)):
        return None
    known = numbers[numbers == numbers]
    if len(known) == 0 or (is_first and (len(known) < 3 or (np.diff(known) <= 0).any())):
        return None
    least, most = float(known.min()), float(known.max())
    if any(low <= least and most <= high for low, high, _ in _EPOCHS):
        return from_epochs(numbers)
    if _COMPACT_DATES[0] <= least and most <= _COMPACT_DATES[1]:
        days = from_compact_dates(numbers)
        return days if np.count_nonzero(days == days) == len(known) else None
    return from_excel_days(numbers) if re.search(_DATE_NAME, name) or _steps_like_a_clock(known) else None


def _steps_like_a_clock(days: NDArray[Any]) -> bool:
    """Whether numbers, taken as days, mostly go up by one round step. A duration under the name `time` does not."""
    minutes = np.diff(np.unique(days[:1000][np.isfinite(days[:1000])])) * (DAY // MINUTE)
    return len(minutes) > 1 and any(np.mean(np.abs(minutes - step) < 0.2) > 0.7 for step in _CLOCK_STEPS)


def from_excel_days(numbers: NDArray[Any]) -> Times | None:
    """Times from Excel's count of days, if all the numbers are in its range."""
    known = numbers[numbers == numbers]
    if len(known) == 0 or known.min() < _EXCEL_DAYS[0] or known.max() > _EXCEL_DAYS[1]:
        return None
    seconds = np.rint((numbers.astype(np.float64) - _EXCEL_DAYS[0]) * (DAY // SECOND))
    return np.where(seconds == seconds, seconds * SECOND, NO_TIME).astype(np.int64).view(TIME)
