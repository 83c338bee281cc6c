"""What the stream kernels share: the treatment of awkward values, and the layout of their output."""

import math

from anomaly_protocols.frozen import Floats, Mask
from anomaly_protocols.scores import HIGHEST_SCORE

# Larger values count as this one, so that sums and differences stay finite.
HUGE = 1e300
# The most values that an option may ask a stream to keep.
LONGEST_MEMORY = 1_000_000


def tame(value: float) -> float:
    return HUGE if value > HUGE else -HUGE if value < -HUGE else value


def score_of_non_finite(value: float) -> float:
    return math.nan if math.isnan(value) else HIGHEST_SCORE


def record(
    numbers: Floats,
    flags: Mask,
    at: int,
    score: float,
    expected: float,
    lower: float,
    upper: float,
    ready: bool,
) -> None:
    numbers[0, at], numbers[1, at], numbers[2, at], numbers[3, at] = score, expected, lower, upper
    flags[0, at] = ready
