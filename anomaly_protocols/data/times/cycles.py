"""Where a wall-clock time falls in the day, the week, the month and the year.

The functions are plain integer arithmetic, so one formula serves a number, an array and a compiled kernel.
"""

from typing import Any, NamedTuple, Self

from anomaly_protocols.data.times.units import DAY, MINUTE, WEEK

MOST_DAY_SLOTS = 1440
MOST_WEEK_SLOTS = 672
# The days of the month, with the last one apart whatever its number.
MONTH_SLOTS = 32
MONTHS = 12
YEAR_DAYS = 366
YEAR = 31_556_952 * 1_000_000
SATURDAY, SUNDAY = 5, 6

# Slot widths, in minutes, that divide a day and start on round times.
_WIDTHS = (1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440)
# A step may fall short of a round one by this share, since clocks jitter.
_JITTER = 0.05
# 1 January 1970 was a Thursday.
_FIRST_WEEKDAY = 3


class Slots(NamedTuple):
    """How many slots each cycle has at one step of time; a cycle that the step cannot show has one.

    Where rows are counted, a time is a row's number, and the "day" is the period found in the values.
    """

    step: int
    day_length: int
    day_slots: int
    week_slots: int
    month_slots: int
    year_slots: int

    @classmethod
    def for_step(cls, step: int) -> Self:
        """
        >>> Slots.for_step(60 * MINUTE)[2:], Slots.for_step(31 * DAY)[2:]
        ((24, 168, 32, 366), (1, 1, 1, 12))
        """
        reach = step * (1 + _JITTER)
        day_slots = DAY // MINUTE // max(width for width in _WIDTHS if width == 1 or width * MINUTE <= reach)
        if step < 4 * DAY:
            week_slots = 7 * max(n for n in range(1, MOST_WEEK_SLOTS // 7 + 1) if day_slots % n == 0)
            return cls(step, DAY, day_slots, week_slots, MONTH_SLOTS, YEAR_DAYS)
        year_slots = YEAR_DAYS if step < 20 * DAY else MONTHS if step < YEAR // 2 + WEEK else 1
        return cls(step, DAY, 1, 1, 1, year_slots)

    @classmethod
    def for_rows(cls, period: int) -> Self:
        return cls(1, max(1, period), min(max(1, period), MOST_DAY_SLOTS), 1, 1, 1)


def with_jitter_margin(local: Any, step: int, day_slots: int) -> Any:
    """A little later, so that 09:59:58 falls in the slot of 10:00."""
    return local + min(step, DAY // day_slots) // 4


def slot_of_day(local: Any, day_length: int, slots: int) -> Any:
    return local % day_length * slots // day_length


def weekday(local: Any) -> Any:
    """Monday is 0."""
    return (local // DAY + _FIRST_WEEKDAY) % 7


def week_number(local: Any) -> Any:
    return (local // DAY + _FIRST_WEEKDAY) // 7


def slot_of_week(local: Any, slots: int) -> Any:
    return (local + _FIRST_WEEKDAY * DAY) % WEEK * slots // WEEK


def civil_date(days: Any) -> tuple[Any, Any, Any]:
    """The year, the month from 0 and the day from 0, of a day counted from 1970.

    >>> civil_date(19_782)
    (2024, 1, 28)
    """
    # Years are counted from March in eras of 400, which puts the leap day last.
    era, day_of_era = (days + 719_468) // 146_097, (days + 719_468) % 146_097
    year = (day_of_era - day_of_era // 1460 + day_of_era // 36_524 - day_of_era // 146_096) // 365
    day_of_year = day_of_era - (365 * year + year // 4 - year // 100)
    from_march = (5 * day_of_year + 2) // 153
    day = day_of_year - (153 * from_march + 2) // 5
    return 400 * era + year + (from_march + 2) // 12, (from_march + 2) % 12, day


def slot_of_month(local: Any) -> Any:
    day, is_last = civil_date(local // DAY)[2], civil_date(local // DAY + 1)[2] == 0
    return day + is_last * (MONTH_SLOTS - 1 - day)


def slot_of_year(local: Any, slots: int) -> Any:
    """The month, or the date's place in a leap year, so that 25 December always has the same slot."""
    _, month, day = civil_date(local // DAY)
    if slots != YEAR_DAYS:
        return month % slots
    return ((153 * ((month + 10) % 12) + 2) // 5 + 60) % YEAR_DAYS + day
