"""Runs of equal values: a stuck reading, or more zeros than a count leaves to chance."""

import math

import numpy as np

from anomaly_protocols.frozen import Floats
from detectors.alarms.noise import BELOW, SLOW
from detectors.numerics.kernels import State

# A run alarms when chance gives it once in e^16 (nine million) tries,
_IMPROBABLE = 16.0
# it is this many times as surprising as the series' usual long runs,
_BEYOND_USUAL = 2.0
# and it has this many repeats.
FEWEST_REPEATS = 4
# Of the history's runs, the third most surprising counts as usual.
HABIT = 3
# A zero within this share of the limit of what was expected is no surprise, however often it comes.
_AS_EXPECTED = 0.25
# From this expected count, a zero has the chance that a Poisson law gives it.
_DUE = 1.5


def _as_expected(state: State) -> float:
    return float(_AS_EXPECTED * state["limits"][SLOW, BELOW])


def surprise_of(state: State, value: float, expected: float, residual: float) -> float:
    """Minus the logarithm of the chance that this value repeats the one before."""
    if value == 0 and state["count_deviations"] > 0 and expected >= _DUE:
        return expected
    if value == 0 and abs(residual) <= _as_expected(state):
        return 0.0
    return -math.log(max(state["repeat_rate"], 1.0 / (state["learned"] + 2.0)))


def surprises(state: State, values: Floats, expected: Floats, residuals: Floats) -> Floats:
    """`surprise_of` for a whole series, with 0 where a value is neither zero nor a repeat."""
    each = np.full(len(values), surprise_of(state, 1.0, 0.0, 0.0))
    zeros = values == 0
    each[zeros & (np.abs(residuals) <= _as_expected(state))] = 0.0
    each = np.where(zeros & (expected >= _DUE) & (state["count_deviations"] > 0), expected, each)
    return np.where(zeros | (np.diff(values, prepend=np.nan) == 0), np.maximum(each, 0.0), 0.0)


def usual_surprise(totals: Floats, habit: int = HABIT) -> float:
    """From the total of each run in the history."""
    return float(np.sort(totals)[-habit]) if len(totals) >= habit else 0.0


def surprise_limit(usual: float) -> float:
    return float(max(_IMPROBABLE, _BEYOND_USUAL * usual))


def is_stuck(state: State) -> bool:
    return bool(
        state["repeats"] >= FEWEST_REPEATS and state["surprise"] > surprise_limit(state["usual_surprise"])
    )


def is_suspect(state: State) -> bool:
    """A run that may yet alarm must not draw the level to itself."""
    return bool(state["surprise"] > surprise_limit(state["usual_surprise"]) / 5)


def note_repeat(state: State, value: float, expected: float, residual: float, memory: float) -> None:
    """`memory` is the number of rows over which the rate of repeats and the usual surprise fade."""
    is_repeat = value == state["last_value"]
    if is_repeat:
        state["surprise"] += min(surprise_of(state, value, expected, residual), 1e6)
        state["repeats"] += 1
    else:
        if state["repeats"] > 0:
            # A run that ended teaches how often values repeat, unless it alarmed.
            taught = 1 if is_stuck(state) or state["surprise"] < 0 else state["repeats"]
            state["repeat_rate"] += (1.0 - state["repeat_rate"]) * taught / (taught + memory)
            ended = min(state["surprise"], surprise_limit(state["usual_surprise"]))
            state["usual_surprise"] = max(state["usual_surprise"], ended)
        state["repeat_rate"] *= 1.0 - 1.0 / memory
        state["usual_surprise"] *= 1.0 - 1.0 / memory
        state["repeats"], state["surprise"], state["last_value"] = 0, 0.0, value
        # Any other value is as likely as the next, but a run of zeros is improbable from its first.
        if value == 0:
            state["surprise"] = min(surprise_of(state, value, expected, residual), 1e6)
