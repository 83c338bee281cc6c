"""Ranking a series' points by how far the windows around them lie from all others, at several lengths."""

import numpy as np

from anomaly_protocols.frozen import Floats, Integers
from detectors.numerics.kernels import for_each_block
from detectors.series.curves import moving_mean, standardised
from detectors.series.windows import Windows

# These are empirical, and follow from no formula. Saved models' scores depend on every one.
SMOOTHING = 32
# Windows have these lengths, and those of one and two cycles. The baseline must hold a few of each.
_LENGTHS, _USUAL_PERIOD = (16, 64, 128, 256), 48
_SHORTEST_WINDOW, _WINDOWS_IN_BASELINE = 4, 3
# So many windows overlap at a point. In a long series fewer do, to keep near this count of windows.
_OVERLAP, _LEAST_OVERLAP, _ENOUGH_WINDOWS = 6, 3, 15_000
# Lengths are blended: mostly the one that sees the most, and a little of them all.
_WEIGHT_OF_BEST, _WEIGHT_OF_MEAN = 0.8, 0.2
# A value far from the median ranks by itself, at this weight.
_WEIGHT_OF_EXTREMES = 0.5
# Within an odd window, a spike gains by each of its deviations past the first few, up to a cap.
_SPIKE_GAIN, _SPIKE_FROM, _SPIKE_CAP = 0.15, 4, 10

# Statistics, shape and values.
_CURVES_A_LENGTH = 3
_POINTS_FOR_THREADS = 5000


def rank_points(series: Floats, spikes: Floats, known: int, period: int, seam: int) -> Floats:
    """The first `known` points are the baseline. Another recording starts at `seam`, unless that is the end."""
    cycle = period or _USUAL_PERIOD
    longest = known // _WINDOWS_IN_BASELINE
    lengths = sorted(
        {max(_SHORTEST_WINDOW, min(length, longest)) for length in (*_LENGTHS, cycle, 2 * cycle)}
    )
    curves = np.empty((len(lengths), _CURVES_A_LENGTH, len(series)), dtype=np.float32)

    def measure(block: slice) -> None:
        for at in range(block.start, block.stop):
            curves[at] = _window_curves(series, lengths[at], known, seam)

    for_each_block(measure, len(lengths), 1 if len(series) > _POINTS_FOR_THREADS else len(lengths))
    blend = _WEIGHT_OF_BEST * curves.max(axis=0) + _WEIGHT_OF_MEAN * curves.mean(axis=0)
    windows = moving_mean(blend.mean(axis=0, dtype=np.float64), SMOOTHING)
    extremes = _WEIGHT_OF_EXTREMES * standardised(np.abs(series - np.median(series)))
    sharpening = (
        _SPIKE_GAIN * np.maximum(windows, 0) * np.clip(standardised(spikes) - _SPIKE_FROM, 0, _SPIKE_CAP)
    )
    ranking: Floats = np.maximum(windows, extremes) + sharpening
    return ranking


def _window_curves(series: Floats, length: int, known: int, seam: int) -> Floats:
    """Statistics against the baseline's windows; shape and values against those of the whole series."""
    windows, count = Windows(series, length), len(series)
    stride = max(1, length // _OVERLAP, min(length // _LEAST_OVERLAP, count // _ENOUGH_WINDOWS))
    starts = _starts(count, length, stride, seam)
    everywhere = _starts(count, length, 1, seam)
    distances = (
        windows.distances(starts, np.arange(known - length + 1), windows.statistics, rescale=True),
        windows.distances(starts, everywhere, windows.shape),
        windows.distances(starts, everywhere, windows.values),
    )
    curves = (np.interp(np.arange(count), starts + (length - 1) / 2, each) for each in distances)
    return np.array([standardised(moving_mean(curve, length // 2)) for curve in curves])


def _starts(count: int, length: int, stride: int, seam: int) -> Integers:
    """Window starts at a stride, without those that straddle the seam if both sides can do without them."""
    last = count - length
    chosen = np.zeros(last + 1, dtype=bool)
    chosen[::stride] = chosen[[last, max(0, seam - length), min(seam, last)]] = True
    if seam <= last:
        chosen[seam - length + 1 : seam] = False
    return np.flatnonzero(chosen)
