"""The stream's kernel: judge each value, then follow the level, the cycles and the noise."""

import math

from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.scores import ALARM_LINE
from detectors.alarms.evidence import follow_offset, is_followed, note_lean, running_reach
from detectors.alarms.judge import block_factor, doubted_margin, in_units
from detectors.alarms.noise import note_extremes, note_squares, persistence, renew_limits, spread_slot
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

# Until two days have passed, the values may only be climbing a cycle that is not known yet. The band is wider by this.
_YOUNG = 3.0
# In a slot's spread, a residual counts as no more than this share of the limit.
_SPREAD_CLIP = 0.5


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
    """Go on until `most` rows are taken. Returns the next row, and whether the series must be learned anew."""
    state = records[0]
    factor = block_factor(state)
    for at in range(start, len(rows.values)):
        value, instant, holiday = rows.values[at], rows.instants[at], rows.holidays[at]
        clock, is_finite = clock_of(state, rows.local[at]), math.isfinite(value)
        is_new = is_finite and is_in_order(state, instant)
        scaled = to_scale(state, value if is_finite else 0.0)
        cycles, slot = cycles_at(state, instant, clock, holiday), spread_slot(state, clock)
        if is_new:
            state["grown"] += growth_until(state, instant)
            move_to(state, instant)
            return_to_former(state, scaled, cycles, slot)
        level = level_at(state, instant) + growth_until(state, instant)
        usual = level + state["gain"] * cycles
        offset = state["recent"] * persistence(state) if instant > state["before_latest"] else 0.0
        below, above = running_reach(state, level, usual, offset, slot, _margin(state, factor))
        if holiday:
            below, above = holiday_reach(state, clock, below, above)
        expected, lower, upper = in_units(state, usual + offset, below, above)
        value = min(max(value, -SQUARE_CAP), SQUARE_CAP) if is_finite else value
        score_row(state, tolerances, value, expected, lower, upper, results, at)
        if not is_new:
            continue
        results.taken[at], most = True, most - 1
        if not holiday:
            is_odd = judge_repeat(state, tolerances, value, scaled, usual, results, at)
            is_odd |= value > upper or value < lower
            note_lean(state, value, expected, lower, upper)
            if keeps_rounds:
                note_round(state, clock, scaled - state["gain"] * cycles - state["grown"])
            _learn(state, slot, scaled - usual, offset, scaled - level, is_odd)
            if crosses_zero(state, value, lower):
                return at + 1, True
            if note_run(state, is_odd, cycles, scaled):
                results.regime_change[at] = results.score[at] >= ALARM_LINE
                change = change_regime(state)
                if change == OTHER_SERIES:
                    return at + 1, True
                if change == WIDENED:
                    renew_limits(state, True)
        if most == 0:
            return at + 1, False
    return len(rows.values), False


def _margin(state: State, factor: float) -> float:
    margin = doubted_margin(state) * factor
    is_young = state["day_slots"] > 1 and state["latest"] - state["earliest"] < 2 * state["day_length"]
    return _YOUNG * margin if is_young else margin


def _learn(state: State, slot: int, residual: float, offset: float, height: float, is_odd: bool) -> None:
    note_extremes(state, slot, residual, residual - offset, height)
    if is_suspect(state) or not is_followed(state, residual, slot, is_odd):
        return
    recent = state["recent"]
    follow_offset(state, residual)
    if is_odd:
        return
    if state["repeats"] == 0:
        note_squares(state, slot, residual, residual - offset, _SPREAD_CLIP)
    memory, rows = memory_rows(state), level_rows(state)
    state["recent_product"] += (residual * recent - state["recent_product"]) / memory
    state["recent_square"] += (recent * recent - state["recent_square"]) / memory
    # Holt's method, at the gain with which it follows growth soonest without swinging.
    state["level"] += residual / rows
    state["slope"] += residual / (4.0 * rows * rows * state["step"])
