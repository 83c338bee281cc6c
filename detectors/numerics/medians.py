"""Moving medians, whose cost for each value does not grow with a long window."""

import math

import numpy as np

from anomaly_protocols.frozen import Floats
from detectors.numerics.kernels import Kernel

# Up to this width, rebuilding the sorted window without a branch is quicker than scipy's heaps.
_NARROW = 100
# A wider window than this is sampled. Streams that earlier releases saved refit up to so many rows, and keep their scores.
EXACT_ROWS = 3200
# The median of so many values is off by a twenty-fifth of their deviation.
_SAMPLED = 1000
_GOLDEN = (math.sqrt(5) - 1) / 2


def moving_median(values: Floats, width: int) -> Floats:
    """Of finite values, over an odd `width`. They are mirrored at the ends.

    >>> moving_median(np.array([5.0, 1, 2, 9, 3]), 3).tolist()
    [5.0, 2.0, 2.0, 3.0, 3.0]
    """
    if width > EXACT_ROWS:
        return _of_a_sample(values, width)
    if width > min(_NARROW, len(values)):
        return _by_heaps(values, width)
    return _by_sorted_window.sized(len(values), len(values) * width)(np.ascontiguousarray(values), width)


def _of_a_sample(values: Floats, width: int) -> Floats:
    stride = width // _SAMPLED
    # One row of each stride, at a place that keeps step with no cycle.
    turns = np.arange(len(values) // stride)
    rows = turns * stride + (turns * _GOLDEN % 1 * stride).astype(np.int64)
    medians = np.pad(_by_heaps(values[rows], width // stride | 1), (1, 2), mode="edge")
    # Those before and after a stride hardly differ, except at a jump. There each row shows which side it is on.
    low, high = (np.repeat(pick(medians[:-2], medians[2:]), stride) for pick in (np.minimum, np.maximum))
    return np.asarray(np.clip(values, low[: len(values)], high[: len(values)]))


@Kernel
def _by_sorted_window(values: Floats, width: int) -> Floats:
    count, half = len(values), width // 2
    window, rest, medians = np.full(width + 1, math.inf), np.full(width + 1, math.inf), np.empty(count)
    rest[0] = -math.inf
    for last in range(-half, count + half):
        leaving = _mirrored(values, last - width) if last > half else math.inf
        coming = _mirrored(values, last)
        for at in range(width - 1):
            own, after = window[at], window[at + 1]
            rest[at + 1] = own if own < leaving else after
        for at in range(width):
            window[at] = min(max(rest[at], coming), rest[at + 1])
        if last >= half:
            medians[last - half] = window[half]
    return medians


def _mirrored(values: Floats, at: int) -> float:
    return float(values[-1 - at if at < 0 else min(at, 2 * len(values) - 1 - at)])


@_by_sorted_window.in_numpy(advantage=150)
def _by_heaps(values: Floats, width: int) -> Floats:
    from scipy.ndimage import median_filter

    return np.asarray(median_filter(values, width, mode="reflect"))
