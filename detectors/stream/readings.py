"""What the stream kernels share: the treatment of awkward values, and the layout of their output."""

from anomaly_protocols.caps import SUM_CAP
from anomaly_protocols.frozen import Floats, Mask

# The most values that an option may ask a stream to keep.
LONGEST_MEMORY = 1_000_000


def clip_magnitude(value: float) -> float:
    return SUM_CAP if value > SUM_CAP else -SUM_CAP if value < -SUM_CAP else value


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
