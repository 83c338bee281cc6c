"""Lengths of time as Prometheus spells them, in the milliseconds that it counts."""

import re
from datetime import timedelta
from numbers import Real

from anomaly_protocols.errors import OptionError, quoted

Duration = str | float | timedelta

_DAY = 86_400_000
_UNITS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": _DAY, "w": 7 * _DAY, "y": 365 * _DAY}
_NUMBER = r"\d+(?:\.\d+)?"
_PART = rf"({_NUMBER})({'|'.join(_UNITS)})"
_LONGEST = 50 * _UNITS["y"]


def milliseconds(duration: Duration, name: str, least: int = 1) -> int:
    """A bare number is in seconds.

    >>> milliseconds("1h30m", "step"), milliseconds(1.5, "step")
    (5400000, 1500)
    """
    count = -1.0
    if isinstance(duration, timedelta):
        count = duration.total_seconds() * 1000
    elif isinstance(duration, str):
        text = duration + "s" if re.fullmatch(_NUMBER, duration) else duration
        if re.fullmatch(f"(?:{_PART})+", text):
            count = sum(float(number) * _UNITS[unit] for number, unit in re.findall(_PART, text))
    elif isinstance(duration, Real) and not isinstance(duration, bool):
        count = duration * 1000
    if not least <= count <= _LONGEST:
        raise OptionError(
            "invalid_option",
            f"{name} must be a duration from {least}ms to 50y, such as 30s, 1h30m or 14d, not {quoted(duration)}",
        )
    return round(count)
