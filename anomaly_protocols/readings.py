"""What a stream says of a value, or of many."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from anomaly_protocols.frozen import Floats, Mask

# The fields for a value that no model judges.
UNKNOWN_READING = (math.nan, False, False, math.nan, -math.inf, math.inf, False)


# A named tuple, or an __init__, would take as long as the rest of the simplest stream's update.
@dataclass(slots=True, init=False)
class Reading:
    """The verdict on one value, and what it was judged against, in the data's units.

    Attributes:
        score: From 0 up to 1, or NaN for a missing value.
        is_anomaly: Whether the score reaches the threshold.
        ready: Whether the stream had warmed up.
        expected: The value that was expected; NaN until there is one.
        lower: The lower limit, which is infinite if there is none.
        upper: The upper limit, likewise.
        regime_change: Whether the stream took this value as the sign of a lasting change.

    >>> import hornwatch as hw
    >>> stream = hw.learn([9, 11] * 20, "adaptive_ewma").stream()
    >>> reading = stream.update(30)
    >>> reading.is_anomaly, round(reading.expected)
    (True, 10)
    """

    score: float
    is_anomaly: bool
    ready: bool
    expected: float
    lower: float
    upper: float
    regime_change: bool

    @classmethod
    def of(cls, *fields: Any) -> Self:
        new = cls()
        new.score, new.is_anomaly, new.ready, new.expected, new.lower, new.upper, new.regime_change = fields
        return new

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, field) for field in Readings._fields)


class Readings(NamedTuple):
    """The verdicts on many values: each field of `Reading`, as an array.

    Attributes:
        score: Each value's score.
        is_anomaly: Whether it reaches the threshold.
        ready: Whether the stream had warmed up.
        expected: The values that were expected.
        lower: The lower limits.
        upper: The upper limits.
        regime_change: Where the stream saw a lasting change.

    >>> import hornwatch as hw
    >>> stream = hw.learn([9, 11] * 20, "adaptive_ewma").stream()
    >>> stream.update_many([10, 30]).is_anomaly.tolist()
    [False, True]
    """

    score: Floats
    is_anomaly: Mask
    ready: Mask
    expected: Floats
    lower: Floats
    upper: Floats
    regime_change: Mask

    def to_frame(self, library: str | None = None) -> Any:
        """Make a frame with a row for each value, and a column for each field.

        Args:
            library: "polars" (the default), "pandas" or "pyarrow".

        >>> import hornwatch as hw
        >>> stream = hw.learn([9, 11] * 20, "adaptive_ewma").stream()
        >>> stream.update_many([10, 30]).to_frame().shape
        (2, 7)
        """
        from anomaly_protocols.data.new_frames import new_frame

        return new_frame({name: np.array(field) for name, field in self._asdict().items()}, library)


def unknown_readings(count: int) -> Readings:
    return Readings._make(np.full(count, blank) for blank in UNKNOWN_READING)
