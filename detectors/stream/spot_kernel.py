"""A calibrated SPOT as arrays, and its step. The lower tail is held as the upper tail of the negated values."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from anomaly_protocols.caps import FLOAT_CAP
from anomaly_protocols.frozen import Floats, Mask
from anomaly_protocols.scores import ALARM_LINE, is_beyond, score_of_non_finite, score_within
from detectors.gpd import most_likely_tail, tail_distance
from detectors.kernels import Kernel
from detectors.stream.readings import record, tame

if TYPE_CHECKING:
    from detectors.stream.spot import Calibration, Spot

SIDES = ("lower", "upper")
FEWEST_PEAKS = 5

_SIGNS = (-1.0, 1.0)
_THRESHOLD, _LIMIT, _GAMMA, _SIGMA, _PEAK_COUNT = range(5)
_ANCHOR, _TOTAL, _SLOT = range(3)


class RunningTails:
    """The arrays that the kernel changes. A side that is not watched has an infinite threshold."""

    def __init__(self, calibration: "Calibration", options: "Spot") -> None:
        self._options, self._median, self._n = options, calibration.median, calibration.n
        self._tails = np.array([[math.inf, math.inf, 0.0, 0.0, 0.0]] * 2)
        self._peaks = np.zeros((2, max(len(tail.peaks) for tail in calibration.tails)))
        for tail in calibration.tails:
            side = SIDES.index(tail.side)
            limit = math.inf if tail.z_q is None else _SIGNS[side] * tail.z_q
            self._tails[side] = (
                _SIGNS[side] * tail.threshold,
                limit,
                tail.gamma or 0,
                tail.sigma or 0,
                tail.peak_count,
            )
            self._peaks[side, : len(tail.peaks)] = tail.peaks
        self._sums = calibration.drift_sums.copy()
        self._drift = np.roll(calibration.drift, int(self._sums[_SLOT]))
        self._most_peaks = options.max_peaks or 2**62
        clips = options.drift_on_alarm == "clip"
        self._settings = (self._median, options.q, options.gamma_min, options.learn_alarms, clips)

    def advance(self, values: Floats, start: int, numbers: Floats, flags: Mask) -> None:
        room = self._peaks.shape[1]
        if room < self._most_peaks and room < (
            needed := int(self._tails[:, _PEAK_COUNT].max()) + len(values)
        ):
            self._peaks = np.pad(self._peaks, ((0, 0), (0, min(2 * needed, self._most_peaks) - room)))
        self._n = _run.sized(len(values), len(values) * room)(
            values,
            start,
            self._n,
            self._tails,
            self._peaks,
            self._drift,
            self._sums,
            self._settings,
            numbers,
            flags,
        )

    def pack(self) -> dict[str, Any]:
        """The fields of a `Calibration`."""
        tails = []
        for name in self._options.watched_sides:
            side = SIDES.index(name)
            threshold, limit, gamma, sigma, count = self._tails[side].tolist()
            fit = {"gamma": gamma, "sigma": sigma, "z_q": _SIGNS[side] * limit}
            tail = {"side": name, "threshold": _SIGNS[side] * threshold, "peak_count": int(count)}
            tail |= fit if count >= FEWEST_PEAKS else dict.fromkeys(fit)
            tails.append(tail | {"peaks": self._peaks[side, : int(count)]})
        drift = np.roll(self._drift, -int(self._sums[_SLOT]))
        return {
            "median": self._median,
            "n": self._n,
            "tails": tails,
            "drift": drift,
            "drift_sums": self._sums,
        }


def extreme_quantile(threshold: float, gamma: float, sigma: float, share: float) -> float:
    return min(threshold + tail_distance(gamma, sigma, share), FLOAT_CAP)


def fresh_sums(drift: Floats) -> Floats:
    sums = np.zeros(3)
    if len(drift):
        _sum_afresh(drift, sums)
    return sums


def _sum_afresh(drift: Floats, sums: Floats) -> None:
    """Done once a lap, so rounding cannot build up. The anchor keeps the mean of equal values exact."""
    sums[_ANCHOR], sums[_TOTAL], sums[_SLOT] = drift[-1], 0.0, 0.0
    for slot in range(len(drift)):
        sums[_TOTAL] += drift[slot] - sums[_ANCHOR]


def _push_drift(drift: Floats, sums: Floats, value: float) -> None:
    slot = int(sums[_SLOT])
    sums[_TOTAL] += value - drift[slot]
    sums[_SLOT] += 1
    drift[slot] = value
    if slot + 1 == len(drift):
        _sum_afresh(drift, sums)


def _add_peak(tail: Floats, peaks: Floats, excess: float, expected_alarms: float, gamma_min: float) -> None:
    tail[_PEAK_COUNT] += 1
    kept = min(int(tail[_PEAK_COUNT]), len(peaks))
    if tail[_PEAK_COUNT] > kept:
        for at in range(kept - 1):
            peaks[at] = peaks[at + 1]
    peaks[kept - 1] = excess
    if kept >= FEWEST_PEAKS:
        gamma, sigma = most_likely_tail(peaks[:kept], gamma_min)
        tail[_GAMMA], tail[_SIGMA] = gamma, sigma
        tail[_LIMIT] = extreme_quantile(tail[_THRESHOLD], gamma, sigma, expected_alarms / tail[_PEAK_COUNT])


@Kernel
def _run(
    values: Floats,
    start: int,
    n: int,
    tails: Floats,
    peaks: Floats,
    drift: Floats,
    sums: Floats,
    settings: tuple[float, float, float, bool, bool],
    numbers: Floats,
    flags: Mask,
) -> int:
    median, q, gamma_min, learns_alarms, clips = settings
    for at in range(start, len(values)):
        level = sums[_ANCHOR] + sums[_TOTAL] / len(drift) if len(drift) else 0.0
        expected, lower, upper = level + median, level - tails[0, _LIMIT], level + tails[1, _LIMIT]
        if not math.isfinite(values[at]):
            record(numbers, flags, at, score_of_non_finite(values[at]), expected, lower, upper, True)
            continue
        value = tame(values[at])
        score = score_within(value, expected, lower, upper)
        record(numbers, flags, at, score, expected, lower, upper, True)
        if score >= ALARM_LINE and not learns_alarms:
            if clips and len(drift):
                _push_drift(drift, sums, tame(upper if value > upper else lower))
            continue
        n += 1
        if len(drift):
            _push_drift(drift, sums, value)
        for side in range(2):
            residual = _SIGNS[side] * (value - level)
            if is_beyond(residual, level, tails[side, _THRESHOLD]):
                _add_peak(tails[side], peaks[side], residual - tails[side, _THRESHOLD], q * n, gamma_min)
    return n
