"""The stream's kernel under `alarms.first_rule`. Checkpoints' scores depend on it, so it may not change."""

import math

from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.scores import ALARM_LINE
from detectors.alarms.first_rule.noise import note_noise, renew_limits
from detectors.alarms.first_rule.reaches import is_gross, running_reach
from detectors.alarms.judge import in_units
from detectors.alarms.noise import OFFSET_ROWS, persistence, spread_slot
from detectors.alarms.repeats import is_suspect
from detectors.alarms.tolerances import Tolerances
from detectors.numerics.kernels import Kernel, State
from detectors.numerics.scales import to_scale
from detectors.seasonal.bands import clock_of, cycles_at, growth_until, holiday_reach, level_at
from detectors.seasonal.online_steps import (
    Results,
    Rows,
    crosses_zero,
    is_in_order,
    judge_repeat,
    level_rows,
    memory_rows,
    move_to,
    score_row,
)
from detectors.seasonal.regimes import OTHER_SERIES, WIDENED, change_regime, note_run, return_to_former
from detectors.seasonal.rounds import note_round

# A gross alarm is held: nothing is learned until the values return. So is a fall to this share of what was expected.
_COLLAPSE = 0.1


@Kernel
def judge_and_update(
    records: State,
    tolerances: Tolerances,
    rows: Rows,
    start: int,
    most: int,
    keeps_rounds: bool,
    results: Results,
) -> tuple[int, bool]:
    state = records[0]
    for at in range(start, len(rows.values)):
        value, instant, holiday = rows.values[at], rows.instants[at], rows.holidays[at]
        clock, is_finite = clock_of(state, rows.local[at]), math.isfinite(value)
        is_new = is_finite and is_in_order(state, instant)
        value = min(max(value, -SQUARE_CAP), SQUARE_CAP) if is_finite else value
        scaled = to_scale(state, value if is_finite else 0.0)
        cycles, slot = cycles_at(state, instant, clock, holiday), spread_slot(state, clock)
        if is_new:
            fading = 1.0 + (instant - state["latest"]) / state["horizon"]
            move_to(state, instant)
            state["slope"] /= fading * fading
            return_to_former(state, scaled, cycles, slot)
        base = level_at(state, instant) + growth_until(state, instant) + state["gain"] * cycles
        shared = state["recent"] * persistence(state) if instant > state["before_latest"] else 0.0
        below, above = running_reach(state, slot, shared)
        if holiday:
            below, above = holiday_reach(state, clock, below, above)
        expected, lower, upper = in_units(state, base + shared, below, above)
        is_outside = value > upper or value < lower
        score_row(state, tolerances, value, expected, lower, upper, results, at)
        if not is_new:
            continue
        results.taken[at], most = True, most - 1
        if not holiday:
            stuck = judge_repeat(state, tolerances, value, scaled, base, results, at)
            is_far = (value < _COLLAPSE * expected and state["never_negative"]) or is_gross(
                state, slot, scaled - base, shared
            )
            was_held = state["held"]
            state["held"] = stuck or (is_outside and (was_held or is_far))
            if keeps_rounds:
                note_round(state, clock, scaled - state["gain"] * cycles)
            if not was_held and state["repeats"] == 0:
                note_noise(state, slot, scaled - base, scaled - base - shared)
            if not state["held"] and not is_suspect(state):
                _follow_level(state, scaled - base, shared, below, above, is_outside, memory_rows(state))
            if crosses_zero(state, value, lower):
                return at + 1, True
            if note_run(state, is_outside or stuck, cycles, scaled):
                results.regime_change[at] = results.score[at] >= ALARM_LINE
                change = change_regime(state)
                if change == OTHER_SERIES:
                    return at + 1, True
                if change == WIDENED:
                    renew_limits(state)
        if most == 0:
            return at + 1, False
    return len(rows.values), False


def _follow_level(
    state: State, residual: float, shared: float, below: float, above: float, is_alarm: bool, memory: float
) -> None:
    """A value counts as no further out than the band."""
    calm = shared + min(max(residual - shared, -below), above)
    if not is_alarm:
        state["recent_product"] += (calm * state["recent"] - state["recent_product"]) / memory
        state["recent_square"] += (state["recent"] * state["recent"] - state["recent_square"]) / memory
    state["recent"] += (calm - state["recent"]) / OFFSET_ROWS
    state["level"] += calm / level_rows(state)
