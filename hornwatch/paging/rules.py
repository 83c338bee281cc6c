"""When alarms become an incident, when that is over, and when a key is silent."""

from datetime import timedelta
from numbers import Integral
from typing import NamedTuple

from anomaly_protocols.errors import OptionError, quoted
from hornwatch.durations import milliseconds

# A count of rows, or a duration.
Given = int | str | timedelta | None

# `python -m benchmarks.paging defaults` chooses them.
ALARM_AFTER, CLEAR_AFTER = 6, 3
_MOST_ROWS = 10**9


class Length(NamedTuple):
    """So many rows, or so many microseconds. `text` is for people."""

    amount: int
    is_time: bool
    text: str

    @classmethod
    def of(cls, given: Given, name: str) -> "Length":
        """
        >>> Length.of("3", "alarm_after").text, Length.of("1m", "alarm_after").amount
        ('3 rows', 60000000)
        """
        count = int(given) if isinstance(given, str) and given.isdecimal() and len(given) < 99 else given
        if isinstance(count, Integral) and not isinstance(count, bool) and 1 <= int(count) <= _MOST_ROWS:
            return cls(int(count), False, f"{count:,} row" + "s" * (count != 1))
        # A bare number would be taken for seconds.
        if isinstance(count, timedelta) or (isinstance(count, str) and count[-1:].isalpha()):
            return cls(1000 * milliseconds(count, name), True, str(count))
        raise OptionError(
            "invalid_option",
            f"{name} must be a count of rows from 1, or a duration such as 15m, not {quoted(given)}",
        )


class Rules(NamedTuple):
    alarm_after: Length
    clear_after: Length
    silent_after: Length | None

    @classmethod
    def of(cls, alarm_after: Given, clear_after: Given, silent_after: Given) -> "Rules":
        return cls(
            Length.of(ALARM_AFTER if alarm_after is None else alarm_after, "alarm_after"),
            Length.of(CLEAR_AFTER if clear_after is None else clear_after, "clear_after"),
            None if silent_after is None else Length.of(silent_after, "silent_after"),
        )

    @property
    def durations(self) -> list[str]:
        """The names of those that need times."""
        return [name for name, length in self._asdict().items() if length is not None and length.is_time]
