"""Lasting changes: a long run of alarms becomes the new normal, and the old one stays welcome for a while."""

import math

from anomaly_protocols.caps import SINGLE_SQUARE_CAP
from anomaly_protocols.data.times.units import DAY, HOUR
from detectors.alarms.noise import ABOVE, BELOW, BLOCKS, SLOW, SUDDEN, entry
from detectors.numerics.kernels import State
from detectors.numerics.scales import from_scale

# The places in `run_moments`: the rows, and the sums of cycles c, values v and their products.
_ROWS, _C, _V, _CC, _CV, _VV = range(6)
# What a change of regime did: it moved the level; it also widened the extremes; or it could not describe the run.
MOVED, WIDENED, OTHER_SERIES = range(3)
# Noise this many times the old one makes another series, which is learned anew.
_OTHER_NOISE = 10.0
# A limit is about this many deviations of the noise.
_DEVIATIONS = 4.0
_LARGEST_GAIN, _LARGEST_WIDENING = 100.0, 4.0
_ROWS_TO_SETTLE, _HOURS_TO_SETTLE = 36, 12
_COUNTED_ROWS_TO_SETTLE, _DAYS_TO_SETTLE = 72, 7


def settling_rows(step: int | None) -> int:
    """How many alarms in a row make a new normal, at this step or where rows are counted.

    >>> [settling_rows(step) for step in (HOUR // 60, HOUR, DAY)]
    [720, 36, 7]
    """
    if step is None:
        return _COUNTED_ROWS_TO_SETTLE
    return max(_HOURS_TO_SETTLE * HOUR // step, min(_ROWS_TO_SETTLE, max(_DAYS_TO_SETTLE, 2 * DAY // step)))


def note_run(state: State, is_alarm: bool, cycles: float, scaled: float) -> bool:
    """Count an alarm up and a calm row down. Returns whether the run has lasted."""
    state["run"] = state["run"] + 1 if is_alarm else max(0, state["run"] - 1)
    moments = state["run_moments"]
    if state["run"] == 0:
        for at in range(len(moments)):
            moments[at] = 0.0
        return False
    value = scaled - state["level"] - state["gain"] * cycles
    moments[_ROWS] += 1.0
    for at, term in (
        (_C, cycles),
        (_V, value),
        (_CC, cycles * cycles),
        (_CV, cycles * value),
        (_VV, value * value),
    ):
        moments[at] += (min(max(term, -SINGLE_SQUARE_CAP), SINGLE_SQUARE_CAP) - moments[at]) / moments[_ROWS]
    # A constant has no cycle to wait for.
    is_constant = state["limits"][SLOW, ABOVE] == 0
    return bool(
        state["run"]
        >= (min(state["settling_rows"], _ROWS_TO_SETTLE) if is_constant else state["settling_rows"])
    )


def change_regime(state: State) -> int:
    """Fit the level, and the size of the cycles, to the run."""
    moments = state["run_moments"]
    variance = max(0.0, moments[_CC] - moments[_C] * moments[_C])
    covariance = moments[_CV] - moments[_C] * moments[_V]
    scatter = max(0.0, moments[_VV] - moments[_V] * moments[_V])
    # The cycles grow only as far as they stand out of the run's own scatter.
    stands_out = covariance * covariance * moments[_ROWS] > _DEVIATIONS**2 / 2 * variance * scatter
    growth = covariance / variance if variance > 0 and stands_out else 0.0
    growth = min(max(state["gain"] + growth, 0.0), _LARGEST_GAIN) - state["gain"]
    needed = _DEVIATIONS * math.sqrt(max(0.0, scatter - 2 * growth * covariance + growth * growth * variance))
    limit = max(state["limits"][SLOW, ABOVE], state["limits"][SLOW, BELOW])
    if needed > _OTHER_NOISE * limit and needed > 1e-6 * abs(moments[_V]):
        return OTHER_SERIES
    if state["latest"] > state["former_until"]:
        state["former_level"], state["former_gain"] = state["level"], state["gain"]
    before = abs(from_scale(state, state["level"]))
    state["level"] += moments[_V] - growth * moments[_C]
    state["gain"] += growth
    # Noise that has grown with the level widens the limits at once, but by no more than the level grew.
    widens = needed > limit > 0 and before > 0
    if widens:
        factor = min(needed / limit, abs(from_scale(state, state["level"])) / before, _LARGEST_WIDENING)
        for kind in (SLOW, SUDDEN):
            # The first rule keeps extremes by side.
            for extremes in (
                state["block_extremes"][kind],
                state["extremes"][kind, ABOVE],
                state["extremes"][kind, BELOW],
            ):
                for at in range(BLOCKS):
                    extremes[at] = min(entry(extremes, at) * max(1.0, factor), SINGLE_SQUARE_CAP)
    _settle_into_regime(state)
    state["former_until"] = state["changed_until"]
    # A value that has stayed stuck for so long is the new normal too, until it moves.
    state["surprise"] = -SINGLE_SQUARE_CAP if state["repeats"] > 0 else 0.0
    return WIDENED if widens else MOVED


def return_to_former(state: State, scaled: float, cycles: float, slot: int) -> None:
    """When an outage that outlasted the settling time ends, that is no alarm."""
    if state["latest"] > state["former_until"]:
        return
    limit = max(state["limits"][SLOW, ABOVE], state["limits"][SLOW, BELOW]) * entry(
        state["spreads"][SLOW], slot
    )
    now = abs(scaled - state["level"] - state["gain"] * cycles)
    if (
        abs(scaled - state["former_level"] - state["former_gain"] * cycles) <= min(limit, now / 3)
        and now > limit / 2
    ):
        state["level"], state["gain"] = state["former_level"], state["former_gain"]
        state["former_until"] = state["latest"] - 1
        _settle_into_regime(state)


def _settle_into_regime(state: State) -> None:
    state["run"], state["held"], state["recent"] = 0, False, 0.0
    state["changed_until"] = min(state["latest"] + state["span"], 2**61)
    # The last days were of another regime, and say nothing of the cycle.
    state["past_days"][:] = 0.0
    state["run_moments"][:] = 0.0
