"""Smoothing and scaling a curve of evidence, which has one number for each point of a series."""

import numpy as np

from anomaly_protocols.frozen import Floats
from detectors.numerics.statistics import normal_mad

# A curve that varies less than this is flat, and is not stretched.
FLAT = 0.003

# Usual peaks are the maxima of at most so many blocks, of at least so many rows.
_MOST_BLOCKS, _FEWEST_BLOCK_ROWS = 16, 8
# The unit is their median's height, plus this many of their deviations.
_PEAK_DEVIATIONS = 1.5


def above_usual_peaks(curve: Floats, rows: int, floor: float) -> Floats:
    """A curve measured by the peaks that its first rows reach in any case: a bursty series needs more to alarm."""
    median = np.median(curve[:rows])
    blocks = np.array_split(curve[:rows], max(1, min(_MOST_BLOCKS, rows // _FEWEST_BLOCK_ROWS)))
    peaks = np.array([block.max() for block in blocks])
    unit = np.median(peaks) - median + floor + _PEAK_DEVIATIONS * normal_mad(peaks)
    scaled: Floats = (curve - median) / unit
    return scaled


def standardised(curve: Floats) -> Floats:
    result: Floats = (curve - curve.mean()) / (curve.std() + FLAT)
    return result


def moving_mean(curve: Floats, length: int) -> Floats:
    sums = np.cumsum(np.pad(curve, (length // 2 + 1, (length - 1) // 2), mode="symmetric"))
    return (sums[length:] - sums[:-length]) / length
