"""The judge: how far from the expected value a normal one may lie. A value's score is its place in that band.

A distance is weighed by two ratios: to the noise at that hour, and to the room that the series' usual range leaves
on that side. It alarms when their weighted geometric mean passes a margin. So a move must be both clear and large
enough to be seen. Both ratios grow with the distance, which gives the band in closed form.
"""

from typing import Any

import numpy as np

from detectors.alarms.noise import (
    ABOVE,
    BELOW,
    BLOCKS,
    EXTREMES_A_LIMIT,
    FEWEST_BLOCK_ROWS,
    SLOW,
    blocks_seen,
    entry,
    is_still,
)
from detectors.numerics.kernels import State
from detectors.numerics.scales import from_scale, to_scale

# The share of a table's entry, and of a value, that rounding may cost.
TABLE_ROUNDING, VALUE_ROUNDING = 1e-5, 1e-12
# Values within this share of each other look alike, so the band of a nearly constant series is at least this wide.
ALIKE = 0.05


def margin_of(state: State) -> float:
    return doubted_margin(state) * block_factor(state)


def doubted_margin(state: State) -> float:
    """Wider while the blocks are few."""
    return float(state["margin"] * (1.0 + EXTREMES_A_LIMIT / min(blocks_seen(state), 1.0 * BLOCKS)))


def block_factor(state: State) -> float:
    """The margin's part that goes by the rows of a block, and that no value changes."""
    return float((state["block_rows"] / FEWEST_BLOCK_ROWS) ** state["block_power"])


def _weighed(state: State, noise: float, room: float, span: float) -> float:
    """The distance at which the two ratios have a mean of 1."""
    if noise <= 0.0:
        return 0.0
    room = min(
        max(room, state["range_share"] * span, state["least_room"] * noise), state["most_room"] * noise
    )
    return float(noise * (room / noise) ** state["room_weight"])


def reaches(
    state: State,
    level: float,
    middle: float,
    kind: int,
    spread: float,
    margin_below: float,
    margin_above: float,
) -> tuple[float, float]:
    """How far below and above `middle` a normal value may lie, on the scale, given this `kind` of noise.

    A fall is weighed on the scale, so that a collapse to nothing stands out. A rise is weighed in the series' own
    units, so that a logarithm cannot blow the band up. A series that keeps well clear of zero may never fall to it.
    """
    limits, ranges = state["limits"][kind], state["range"]
    if state["keeps_a_rate"]:
        return limits[BELOW] * spread, limits[ABOVE] * spread
    top, bottom = max(level + ranges[ABOVE], middle), min(level - ranges[BELOW], middle)
    expected, high, low = from_scale(state, middle), from_scale(state, top), from_scale(state, bottom)
    fall = margin_below * _weighed(state, limits[BELOW] * spread, middle - bottom, top - bottom)
    if state["never_negative"] and low > ALIKE * abs(high) and from_scale(state, middle - fall) <= 0.0:
        fall = middle - to_scale(state, ALIKE * low * (low / expected))
    noise = min(
        from_scale(state, middle + limits[ABOVE] * spread) - expected, state["most_noise"] * (high - low)
    )
    rise = margin_above * _weighed(state, noise, high - expected, high - low)
    return fall, to_scale(state, expected + rise) - middle


def frozen_reach(state: State, level: float, middle: float, slot: int) -> tuple[float, float]:
    """With no recent row in view."""
    margin = margin_of(state)
    return reaches(state, level, middle, SLOW, entry(state["spreads"][SLOW], slot), margin, margin)


def quiet_share(state: State) -> float:
    """The least reach, as a share of the expected value."""
    return ALIKE if state["margin"] > 0 and is_still(state) else 0.0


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
    least = max(least, quiet_share(state) * abs(expected))
    lower = min(from_scale(state, middle - max(below, rounding)), expected - least)
    upper = max(from_scale(state, middle + max(above, rounding)), expected + least)
    if state["count_deviations"] > 0 and expected >= 0:
        fewest, most = count_limits(state, expected, max(expected, state["count_rate"]))
        lower, upper = min(lower, float(fewest)), max(upper, float(most))
    return expected, max(lower, 0.0) if state["never_negative"] else lower, upper
