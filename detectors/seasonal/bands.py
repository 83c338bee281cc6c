"""The band at one time. Each function takes a channel's state: its record, or a mapping of the same fields."""

import math
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.data.times.cycles import (
    SUNDAY,
    slot_of_day,
    slot_of_month,
    slot_of_week,
    slot_of_year,
    weekday,
    with_jitter_margin,
)
from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.numerics.kernels import Kernel
from detectors.seasonal.noise import ABOVE, BELOW, SLOW, entry
from detectors.seasonal.scales import from_scale
from detectors.seasonal.state import State

# The share of a table's entry, and of a value, that rounding may cost.
TABLE_ROUNDING, VALUE_ROUNDING = 1e-5, 1e-12
# The band widens by this share of the growth that it has extended.
GROWTH_DOUBT = 0.5
# Where neighbouring values stray together, whole days do too, as with the weather. The band widens by up to this.
_PERSISTENCE = 1.1


class Tolerances(NamedTuple):
    """The options that widen a band."""

    watches_upper: bool
    watches_lower: bool
    min_change: float
    min_relative_change: float


def clock_of(state: State, local: int) -> int:
    clock: int = with_jitter_margin(local, state["step"], state["day_slots"])
    return clock


def spread_slot(state: State, clock: int) -> int:
    """The hour, or with daily steps the weekday."""
    if state["day_slots"] == 1:
        return int(weekday(clock) % state["spread_slots"])
    return int(slot_of_day(clock, state["day_length"], state["spread_slots"]))


def cycles_at(state: State, clock: int, is_holiday: bool) -> float:
    total = entry(state["day"], slot_of_day(clock, state["day_length"], state["day_slots"]))
    slot, each_day = slot_of_week(clock, state["week_slots"]), state["week_slots"] // 7
    if is_holiday and state["knows_holidays"] and each_day > 0:
        total += entry(state["holiday"], slot % each_day)
        slot = SUNDAY * each_day + slot % each_day
    total += entry(state["week"], slot)
    if state["has_dates"]:
        total += entry(state["month"], slot_of_month(clock))
        total += entry(state["year"], slot_of_year(clock, state["year_slots"]))
    return total


def growth_until(state: State, instant: int) -> float:
    ahead = max(0.0, float(instant - state["latest"]))
    return float(state["slope"] * ahead / (1.0 + ahead / state["horizon"]))


def persistence(state: State) -> float:
    """The share of the recent offset that the next value is likely to have too."""
    if state["recent_square"] <= 0:
        return 0.0
    return float(min(max(state["recent_product"] / state["recent_square"], 0.0), 1.0))


def widening(state: State) -> float:
    """The factor on a frozen band's spread."""
    share = 0.0 if state["keeps_a_rate"] else persistence(state)
    return 1.0 + _PERSISTENCE * share * share


def level_at(state: State, instant: int) -> float:
    """Within the history, the level that it had; after it, the last one."""
    if instant >= state["latest"]:
        return float(state["level"])
    time, level = float(state["latest"]), float(state["level"])
    for at in range(state["knots"] - 1, -1, -1):
        earlier_time, earlier = entry(state["knot_times"], at), entry(state["knot_levels"], at)
        if earlier_time <= instant and earlier_time < time:
            return earlier + (level - earlier) * (instant - earlier_time) / (time - earlier_time)
        time, level = earlier_time, earlier
    return level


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


def holiday_reach(state: State, clock: int, below: float, above: float) -> tuple[float, float]:
    """Until the history has shown a holiday, one may be as low as it likes, and as high as a Sunday."""
    each_day = state["week_slots"] // 7
    if state["knows_holidays"] or each_day == 0:
        return below, above
    slot = slot_of_week(clock, state["week_slots"])
    sunday = entry(state["week"], SUNDAY * each_day + slot % each_day) - entry(state["week"], slot)
    return math.inf, above + max(0.0, state["gain"] * sunday)


def widened(
    tolerances: Tolerances, expected: float, lower: float, upper: float, floor: float
) -> tuple[float, float]:
    least = max(tolerances.min_change, tolerances.min_relative_change * abs(expected))
    return (
        max(min(lower, expected - least), floor) if tolerances.watches_lower else -math.inf,
        max(upper, expected + least) if tolerances.watches_upper else math.inf,
    )


def floor_of(state: State) -> float:
    return 0.0 if state["never_negative"] else -math.inf


def frozen_band(
    state: State, tolerances: Tolerances, instant: int, local: int, is_holiday: bool
) -> tuple[float, float, float]:
    clock = clock_of(state, local)
    growth = growth_until(state, instant)
    middle = level_at(state, instant) + growth + state["gain"] * cycles_at(state, clock, is_holiday)
    spread = entry(state["spreads"][SLOW], spread_slot(state, clock))
    doubt, limits = GROWTH_DOUBT * abs(growth), state["limits"][SLOW]
    spread *= widening(state)
    below, above = limits[BELOW] * spread + doubt, limits[ABOVE] * spread + doubt
    if is_holiday:
        below, above = holiday_reach(state, clock, below, above)
    expected, lower, upper = in_units(state, middle, below, above)
    lower, upper = widened(tolerances, expected, lower, upper, floor_of(state))
    return expected, lower, upper


@Kernel
def frozen_bands(
    records: State, tolerances: Tolerances, instants: Integers, local: Integers, holidays: Mask, bands: Floats
) -> None:
    state = records[0]
    for at in range(len(instants)):
        bands[0, at], bands[1, at], bands[2, at] = frozen_band(
            state, tolerances, instants[at], local[at], holidays[at]
        )
