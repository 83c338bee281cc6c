"""What a stream's kernel takes and gives, and its steps that do not depend on the alarm rule."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.scores import ALARM_LINE, score_from_raw, score_of_non_finite, score_within
from anomaly_protocols.verdicts import Finding
from detectors.alarms.noise import BLOCKS, OFFSET_ROWS
from detectors.alarms.repeats import is_stuck, note_repeat, surprise_limit
from detectors.alarms.tolerances import Tolerances, tolerated
from detectors.numerics.kernels import State
from detectors.numerics.scales import from_scale
from detectors.seasonal.bands import growth_until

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


def is_in_order(state: State, instant: int) -> bool:
    if state["before_latest"] < instant < state["latest"] - state["span"]:
        # The latest time was a glitch, far in the future.
        state["latest"] = state["before_latest"]
    return bool(instant > state["latest"])


def move_to(state: State, instant: int) -> None:
    state["level"] += growth_until(state, instant)
    state["before_latest"], state["latest"] = state["latest"], instant
    state["learned"] += 1


def memory_rows(state: State) -> float:
    """Over how many rows what is known of the series' habits fades."""
    return float(min(state["learned"] + 1.0, 1.0 * BLOCKS * state["block_rows"]))


def level_rows(state: State) -> float:
    return float(max(2 * OFFSET_ROWS, min(_LEVEL_SHARE * state["span"] / state["step"], memory_rows(state))))


def score_row(
    state: State,
    tolerances: Tolerances,
    value: float,
    expected: float,
    lower: float,
    upper: float,
    results: Results,
    at: int,
) -> None:
    band = tolerated(tolerances, expected, lower, upper, state["never_negative"])
    results.expected[at], results.lower[at], results.upper[at] = band
    score = score_of_non_finite(value)
    if math.isfinite(value):
        score = score_within(value, band[0], band[1], band[2])
    results.score[at], results.finding[at] = score, OUTSIDE if score >= ALARM_LINE else 0


def judge_repeat(
    state: State, tolerances: Tolerances, value: float, scaled: float, usual: float, results: Results, at: int
) -> bool:
    """Whether the value is stuck, in which case it alarms even inside its band."""
    note_repeat(state, value, from_scale(state, usual), scaled - usual, memory_rows(state))
    stuck = is_stuck(state)
    if stuck and results.score[at] < ALARM_LINE and (value != 0 or tolerances.watches_lower):
        results.score[at] = score_from_raw(state["surprise"], surprise_limit(state["usual_surprise"]))
        results.finding[at] = ZEROS if value == 0 else STUCK
    return stuck


def crosses_zero(state: State, value: float, lower: float) -> bool:
    """Whether a series that never was negative keeps going below zero, from near it."""
    state["negatives"] *= 1.0 - 1.0 / memory_rows(state)
    state["negatives"] += 1.0 if value < 0 and lower == 0 and state["never_negative"] else 0.0
    return bool(state["negatives"] > _MOST_NEGATIVES)
