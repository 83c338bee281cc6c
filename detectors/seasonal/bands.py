"""The forecast at one time, and the frozen band around it."""

import math

from anomaly_protocols.data.times.cycles import (
    SUNDAY,
    slot_of_day,
    slot_of_month,
    slot_of_week,
    slot_of_year,
    with_jitter_margin,
)
from anomaly_protocols.frozen import Floats, Integers
from detectors.alarms.first_rule.reaches import frozen_reach as first_frozen_reach
from detectors.alarms.judge import frozen_reach, in_units
from detectors.alarms.noise import entry, spread_slot
from detectors.alarms.tolerances import Tolerances, tolerated
from detectors.numerics.kernels import Kernel, State
from detectors.seasonal.periods import follows_the_wall_clock

# The band widens by this share of the growth that it has extended.
GROWTH_DOUBT = 0.5


def clock_of(state: State, local: int) -> int:
    clock: int = with_jitter_margin(local, state["step"], state["day_slots"])
    return clock


def cycles_at(state: State, instant: int, clock: int, holiday: int) -> float:
    total = entry(state["day"], slot_of_day(clock, state["day_length"], state["day_slots"]))
    slot, each_day = slot_of_week(clock, state["week_slots"]), state["week_slots"] // 7
    if holiday > 0 and state["knows_holidays"] and each_day > 0:
        total += entry(state["holiday"], slot % each_day) + entry(state["named_holiday"], holiday)
        slot = SUNDAY * each_day + slot % each_day
    total += entry(state["week"], slot)
    if state["has_dates"]:
        total += entry(state["month"], slot_of_month(clock))
        total += entry(state["year"], slot_of_year(clock, state["year_slots"]))
    if state["period_layout"][0][0] > 0:
        total += _periods_at(state, clock_of(state, instant), clock)
    return total


def _periods_at(state: State, elapsed: int, clock: int) -> float:
    total = 0.0
    for length, slots, first in state["period_layout"]:
        if length > 0:
            time = clock if follows_the_wall_clock(int(length)) else elapsed
            total += entry(state["periods"], int(first) + slot_of_day(time, int(length), int(slots)))
    return total


def growth_until(state: State, instant: int) -> float:
    ahead = max(0.0, float(instant - state["latest"]))
    return float(state["slope"] * ahead / (1.0 + ahead / state["horizon"]))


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


def holiday_reach(state: State, clock: int, below: float, above: float) -> tuple[float, float]:
    """Until the history has shown a holiday, one may be as low as it likes, and as high as a Sunday."""
    each_day = state["week_slots"] // 7
    if state["knows_holidays"] or each_day == 0:
        return below, above
    slot = slot_of_week(clock, state["week_slots"])
    sunday = entry(state["week"], SUNDAY * each_day + slot % each_day) - entry(state["week"], slot)
    return math.inf, above + max(0.0, state["gain"] * sunday)


def frozen_band(
    state: State, tolerances: Tolerances, instant: int, local: int, holiday: int
) -> tuple[float, float, float]:
    clock = clock_of(state, local)
    growth = growth_until(state, instant)
    level, slot = level_at(state, instant) + growth, spread_slot(state, clock)
    middle = level + state["gain"] * cycles_at(state, instant, clock, holiday)
    if state["margin"] > 0:
        below, above = frozen_reach(state, level, middle, slot)
        # The growth that is expected fades, but the real one may not.
        faded = growth * float(instant - state["latest"]) / state["horizon"]
        below, above = below + max(-faded, 0.0), above + max(faded, 0.0)
    else:
        below, above = first_frozen_reach(state, slot)
    below, above = below + GROWTH_DOUBT * abs(growth), above + GROWTH_DOUBT * abs(growth)
    if holiday:
        below, above = holiday_reach(state, clock, below, above)
    expected, lower, upper = in_units(state, middle, below, above)
    return tolerated(tolerances, expected, lower, upper, state["never_negative"])


@Kernel
def frozen_bands(
    records: State,
    tolerances: Tolerances,
    instants: Integers,
    local: Integers,
    holidays: Integers,
    bands: Floats,
) -> None:
    state = records[0]
    for at in range(len(instants)):
        bands[0, at], bands[1, at], bands[2, at] = frozen_band(
            state, tolerances, instants[at], local[at], holidays[at]
        )
