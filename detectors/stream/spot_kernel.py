"""The step of a calibrated SPOT. The lower tail is held as the upper tail of the negated values."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.caps import FLOAT_CAP
from anomaly_protocols.frozen import Floats, Mask
from anomaly_protocols.scores import ALARM_LINE, is_beyond, score_of_non_finite, score_within
from detectors.numerics.kernels import Kernel
from detectors.numerics.tails import most_likely_tail, tail_distance
from detectors.stream.readings import clip_magnitude, record

SIDES = ("lower", "upper")
LOWER, UPPER = range(2)
SIGNS = (-1.0, 1.0)
FEWEST_PEAKS = 5
# The entries of `State.sums`.
ANCHOR, TOTAL, SLOT = range(3)
# A side that is not watched has an infinite threshold, and one with no fit an infinite limit.
# It is a record, since each further array adds to the cost of a call.
TAIL = np.dtype([(name, "f8") for name in ("threshold", "limit", "gamma", "sigma", "peak_count")])


class State(NamedTuple):
    """What a step changes: each side's `TAIL` and latest peaks, and the moving mean's ring and sums."""

    tails: NDArray[np.void]
    peaks: Floats
    window: Floats
    sums: Floats


class Settings(NamedTuple):
    median: float
    q: float
    gamma_min: float
    learns_alarms: bool
    clips_alarms: bool


def extreme_quantile(threshold: float, gamma: float, sigma: float, share: float) -> float:
    return min(threshold + tail_distance(gamma, sigma, share), FLOAT_CAP)


def fresh_sums(window: Floats) -> Floats:
    sums = np.zeros(3)
    if len(window):
        _sum_afresh(window, sums)
    return sums


def _sum_afresh(window: Floats, sums: Floats) -> None:
    """Done once a lap, so rounding cannot build up. The anchor keeps the mean of equal values exact."""
    sums[ANCHOR], sums[TOTAL], sums[SLOT] = window[-1], 0.0, 0.0
    for slot in range(len(window)):
        sums[TOTAL] += window[slot] - sums[ANCHOR]


def _push_drift(window: Floats, sums: Floats, value: float) -> None:
    slot = int(sums[SLOT])
    sums[TOTAL] += value - window[slot]
    sums[SLOT] += 1
    window[slot] = value
    if slot + 1 == len(window):
        _sum_afresh(window, sums)


def _add_peak(tail: Any, peaks: Floats, excess: float, expected_alarms: float, gamma_min: float) -> None:
    count = tail["peak_count"] = tail["peak_count"] + 1
    kept = min(int(count), len(peaks))
    if count > kept:
        for at in range(kept - 1):
            peaks[at] = peaks[at + 1]
    peaks[kept - 1] = excess
    if kept >= FEWEST_PEAKS:
        gamma, sigma = most_likely_tail(peaks[:kept], gamma_min)
        tail["gamma"], tail["sigma"] = gamma, sigma
        tail["limit"] = extreme_quantile(tail["threshold"], gamma, sigma, expected_alarms / count)


@Kernel
def run(
    values: Floats, start: int, n: int, state: State, settings: Settings, numbers: Floats, flags: Mask
) -> int:
    """Take the values from `start` on. `n` counts those learned so far; returns the new count."""
    tails, peaks, window, sums = state
    for at in range(start, len(values)):
        level = sums[ANCHOR] + sums[TOTAL] / len(window) if len(window) else 0.0
        expected = level + settings.median
        lower, upper = level - tails[LOWER]["limit"], level + tails[UPPER]["limit"]
        if not math.isfinite(values[at]):
            record(numbers, flags, at, score_of_non_finite(values[at]), expected, lower, upper, True)
            continue
        value = clip_magnitude(values[at])
        score = score_within(value, expected, lower, upper)
        record(numbers, flags, at, score, expected, lower, upper, True)
        if score >= ALARM_LINE and not settings.learns_alarms:
            if settings.clips_alarms and len(window):
                _push_drift(window, sums, clip_magnitude(upper if value > upper else lower))
            continue
        n += 1
        if len(window):
            _push_drift(window, sums, value)
        for side in range(len(SIGNS)):
            residual, threshold = SIGNS[side] * (value - level), tails[side]["threshold"]
            if is_beyond(residual, level, threshold):
                _add_peak(tails[side], peaks[side], residual - threshold, settings.q * n, settings.gamma_min)
    return n
