"""The calendar as inputs."""

from typing import Any

from anomaly_protocols.data.times.cycles import (
    YEAR,
    YEAR_DAYS,
    slot_of_day,
    slot_of_month,
    slot_of_year,
    weekday,
)
from anomaly_protocols.data.times.units import DAY, MINUTE, WEEK

# Each part, and how long a history must last to show it. A little under a year will do, as the last row has a length.
PARTS = {
    "time of day": 2 * DAY,
    "day of week": 2 * WEEK - DAY,
    "day of month": YEAR // 4,
    "time of year": YEAR - 2 * WEEK,
}
TIME_OF_DAY, DAY_OF_WEEK, DAY_OF_MONTH, TIME_OF_YEAR = range(len(PARTS))


def calendar_part(part: int, local: Any) -> Any:
    """A whole number, for one wall-clock time, an array of them, or their SQL."""
    if part == TIME_OF_DAY:
        return slot_of_day(local, DAY, DAY // MINUTE)
    if part == DAY_OF_WEEK:
        return weekday(local)
    if part == DAY_OF_MONTH:
        return slot_of_month(local)
    return slot_of_year(local, YEAR_DAYS)
