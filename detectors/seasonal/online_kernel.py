"""The stream's kernel: judge each value, then follow the level, the cycles and the noise."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.scores import ALARM_LINE, score_from_raw, score_of_non_finite, score_within
from anomaly_protocols.verdicts import Finding
from detectors.alarms.evidence import is_gross
from detectors.alarms.judge import in_units, running_reach
from detectors.alarms.noise import BLOCKS, OFFSET_ROWS, note_noise, persistence, spread_slot
from detectors.alarms.repeats import is_stuck, is_suspect, note_repeat, surprise_limit
from detectors.alarms.tolerances import Tolerances, tolerated
from detectors.numerics.kernels import Kernel, State
from detectors.numerics.scales import from_scale, to_scale
from detectors.seasonal.bands import clock_of, cycles_at, growth_until, holiday_reach, level_at
from detectors.seasonal.regimes import change_regime, note_run, return_to_former
from detectors.seasonal.rounds import note_round

# A gross alarm is held: nothing is learned until the values return. So is a fall to this share of what was expected.
_COLLAPSE = 0.1
# The level follows over this share of the span that a fit averages.
_LEVEL_SHARE = 0.25
# A series that keeps going below zero, from near it, is learned anew after this many times.
_MOST_NEGATIVES = 6.0

OUTSIDE, STUCK, ZEROS = int(Finding.OUTSIDE), int(Finding.STUCK), int(Finding.ZEROS)


class Rows(NamedTuple):
    values: Floats
    instants: Integers
    local: Integers
    holidays: Integers


class Results(NamedTuple):
    """One place a row. `taken` marks the rows that were learned from."""

    score: Floats
    expected: Floats
    lower: Floats
    upper: Floats
    regime_change: Mask
    finding: NDArray[np.int8]
    taken: Mask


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
    never_negative = state["never_negative"]
    for at in range(start, len(rows.values)):
        value, instant, holiday = rows.values[at], rows.instants[at], rows.holidays[at]
        clock, is_finite = clock_of(state, rows.local[at]), math.isfinite(value)
        if is_finite and state["before_latest"] < instant < state["latest"] - state["span"]:
            # The latest time was a glitch, far in the future.
            state["latest"] = state["before_latest"]
        is_new = is_finite and instant > state["latest"]
        value = min(max(value, -SQUARE_CAP), SQUARE_CAP) if is_finite else value
        scaled, cycles = (
            to_scale(state, value if is_finite else 0.0),
            cycles_at(state, instant, clock, holiday),
        )
        slot = spread_slot(state, clock)
        if is_new:
            _move_to(state, instant)
            return_to_former(state, scaled, cycles, slot)
        base = level_at(state, instant) + growth_until(state, instant) + state["gain"] * cycles
        shared = state["recent"] * persistence(state) if instant > state["before_latest"] else 0.0
        below, above = running_reach(state, slot, shared)
        if holiday:
            below, above = holiday_reach(state, clock, below, above)
        expected, lower, upper = in_units(state, base + shared, below, above)
        is_outside = value > upper or value < lower
        band = tolerated(tolerances, expected, lower, upper, never_negative)
        results.expected[at], results.lower[at], results.upper[at] = band
        score = score_of_non_finite(value)
        if is_finite:
            score = score_within(value, band[0], band[1], band[2])
        results.score[at], results.finding[at] = score, OUTSIDE if score >= ALARM_LINE else 0
        if not is_new:
            continue
        results.taken[at], most = True, most - 1
        if not holiday:
            memory = min(state["learned"] + 1.0, 1.0 * BLOCKS * state["block_rows"])
            note_repeat(state, value, from_scale(state, base), scaled - base, memory)
            stuck = is_stuck(state)
            if stuck and score < ALARM_LINE and (value != 0 or tolerances.watches_lower):
                results.score[at] = score_from_raw(state["surprise"], surprise_limit(state["usual_surprise"]))
                results.finding[at] = ZEROS if value == 0 else STUCK
            is_far = (value < _COLLAPSE * expected and never_negative) or is_gross(
                state, slot, scaled - base, shared
            )
            was_held = state["held"]
            state["held"] = stuck or (is_outside and (was_held or is_far))
            if keeps_rounds:
                note_round(state, clock, scaled - state["gain"] * cycles)
            if not was_held and state["repeats"] == 0:
                note_noise(state, slot, scaled - base, scaled - base - shared)
            if not state["held"] and not is_suspect(state):
                _follow_level(state, scaled - base, shared, below, above, is_outside, memory)
            if _crosses_zero(state, value, lower, memory):
                return at + 1, True
            if note_run(state, is_outside or stuck, cycles, scaled):
                results.regime_change[at] = results.score[at] >= ALARM_LINE
                if not change_regime(state):
                    return at + 1, True
        if most == 0:
            return at + 1, False
    return len(rows.values), False


def _move_to(state: State, instant: int) -> None:
    elapsed = instant - state["latest"]
    state["level"] += growth_until(state, instant)
    fading = 1.0 + elapsed / state["horizon"]
    state["slope"] /= fading * fading
    state["before_latest"], state["latest"] = state["latest"], instant
    state["learned"] += 1


def _crosses_zero(state: State, value: float, lower: float, memory: float) -> bool:
    """Whether a series that never was negative keeps going below zero, from near it."""
    state["negatives"] *= 1.0 - 1.0 / memory
    state["negatives"] += 1.0 if value < 0 and lower == 0 and state["never_negative"] else 0.0
    return bool(state["negatives"] > _MOST_NEGATIVES)


def _follow_level(
    state: State, residual: float, shared: float, below: float, above: float, is_alarm: bool, memory: float
) -> None:
    """A value counts as no further out than the band."""
    calm = shared + min(max(residual - shared, -below), above)
    if not is_alarm:
        state["recent_product"] += (calm * state["recent"] - state["recent_product"]) / memory
        state["recent_square"] += (state["recent"] * state["recent"] - state["recent_square"]) / memory
    state["recent"] += (calm - state["recent"]) / OFFSET_ROWS
    state["level"] += calm / max(2 * OFFSET_ROWS, min(_LEVEL_SHARE * state["span"] / state["step"], memory))
