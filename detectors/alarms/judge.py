"""From the evidence's limits to a band. A value's score is its place in that band."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from anomaly_protocols.frozen import Floats
from detectors.alarms.evidence import GROSS, limit_at
from detectors.alarms.noise import ABOVE, BELOW, SLOW, SUDDEN, entry, persistence
from detectors.numerics.kernels import State
from detectors.numerics.scales import from_scale

# The share of a table's entry, and of a value, that rounding may cost.
TABLE_ROUNDING, VALUE_ROUNDING = 1e-5, 1e-12
# Where neighbouring values stray together, whole days do too, as with the weather. The band widens by up to this.
_PERSISTENCE = 1.1
# A slow drift alarms at its own limit. With more rows than this to a block, where a series wanders for hundreds
# of rows at a time, it must be gross.
_FINE_BLOCK_ROWS = 24
# A day's table and scale drawn from a few rounds are often off. The band starts twice as wide, and narrows to its
# own width over this many rows: a week of hours.
_YOUNG_ROWS = 168


def widening(state: State) -> float:
    """The factor on a frozen band's spread."""
    share = 0.0 if state["keeps_a_rate"] else persistence(state)
    return 1.0 + _PERSISTENCE * share * share


def frozen_reach(state: State, slot: int, doubt: float) -> tuple[float, float]:
    """How far below and above the expected value a normal one may lie, with no recent row in view."""
    spread, limits = entry(state["spreads"][SLOW], slot) * widening(state), state["limits"][SLOW]
    return limits[BELOW] * spread + doubt, limits[ABOVE] * spread + doubt


def running_reach(state: State, slot: int, offset: float) -> tuple[float, float]:
    """The same after rows that leave this offset: the nearer of the sudden limit and the slow one."""
    doubt = 1.0 + (max(0.0, 1.0 - state["learned"] / _YOUNG_ROWS) if state["day_slots"] > 1 else 0.0)
    below = min(limit_at(state, SUDDEN, BELOW, slot), max(_drift_limit(state, slot, BELOW) + offset, 0.0))
    above = min(limit_at(state, SUDDEN, ABOVE, slot), max(_drift_limit(state, slot, ABOVE) - offset, 0.0))
    return doubt * below, doubt * above


def _drift_limit(state: State, slot: int, side: int) -> float:
    # The first two days may only be climbing a cycle that is not known yet.
    if state["latest"] - state["earliest"] < 2 * state["day_length"]:
        return math.inf
    return float(
        (GROSS if state["block_rows"] > _FINE_BLOCK_ROWS or state["keeps_a_rate"] else 1.0)
        * state["limits"][SLOW, side]
        * entry(state["spreads"][SLOW], slot)
    )


def whole_reaches(limits: Floats, line: float, offsets: Floats) -> Iterator[Floats]:
    """The same for a whole series, from the usual value to the expected one, the lower limit and the upper."""
    yield offsets
    for side, sign in ((BELOW, -1), (ABOVE, 1)):
        sudden, slow = sign * offsets + line * limits[SUDDEN, side], line * limits[SLOW, side]
        yield sign * np.minimum(sudden, np.maximum(slow, sign * offsets))


def count_limits(state: State, expected: Any, rate: Any) -> tuple[Any, Any]:
    """Poisson quantiles, by their first correction for skew. It takes numbers or arrays."""
    deviations = state["count_deviations"]
    skew = (deviations * deviations - 1.0) / 6.0
    return expected - deviations * np.sqrt(expected), rate + deviations * np.sqrt(rate) + skew


def in_units(state: State, middle: float, below: float, above: float) -> tuple[float, float, float]:
    """From a place on the scale and the reach to either side, to the expected value and its limits."""
    rounding = TABLE_ROUNDING * abs(middle) + VALUE_ROUNDING
    expected = from_scale(state, middle)
    if state["never_negative"]:
        expected = max(expected, 0.0)
    least = max(VALUE_ROUNDING * (abs(expected) + state["offset"]), 1.5 * state["resolution"])
    lower = min(from_scale(state, middle - max(below, rounding)), expected - least)
    upper = max(from_scale(state, middle + max(above, rounding)), expected + least)
    if state["count_deviations"] > 0 and expected >= 0:
        fewest, most = count_limits(state, expected, max(expected, state["count_rate"]))
        lower, upper = min(lower, float(fewest)), max(upper, float(most))
    return expected, max(lower, 0.0) if state["never_negative"] else lower, upper
