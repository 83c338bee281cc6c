"""What the user allows, whichever detector drew the band."""

import math
from typing import NamedTuple


class Tolerances(NamedTuple):
    """The options that widen a band."""

    watches_upper: bool
    watches_lower: bool
    min_change: float
    min_relative_change: float


def widened(
    tolerances: Tolerances, expected: float, lower: float, upper: float, never_negative: bool
) -> tuple[float, float]:
    least = max(tolerances.min_change, tolerances.min_relative_change * abs(expected))
    floor = 0.0 if never_negative else -math.inf
    return (
        max(min(lower, expected - least), floor) if tolerances.watches_lower else -math.inf,
        max(upper, expected + least) if tolerances.watches_upper else math.inf,
    )
