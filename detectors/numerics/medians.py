"""Moving medians, whose cost for each value does not grow with a long window."""

import math

import numpy as np

from anomaly_protocols.frozen import Floats, Integers
from detectors.numerics.kernels import Kernel

# Up to this width, rebuilding the sorted window without a branch is quicker than scipy's heaps.
_NARROW = 100
# In a series of up to so many windows, the next median is a short walk through its sorted values.
_FEW_WINDOWS = 16
# A wider window than this is sampled. A saved stream refits up to so many rows, and must keep its scores.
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
    count, values = len(values), np.ascontiguousarray(values)
    if width <= count <= _FEW_WINDOWS * width and (walk := _by_ranks.compiled_if_worth_it(0, count // 3)):
        return walk(values, np.argsort(values), width)
    if width <= min(_NARROW, count):
        return _by_sorted_window.sized(count, count * width)(values, width)
    return _by_heaps(values, width)


def _of_a_sample(values: Floats, width: int) -> Floats:
    stride = width // _SAMPLED
    # One row of each stride, at a place that keeps step with no cycle.
    turns = np.arange(len(values) // stride)
    rows = turns * stride + (turns * _GOLDEN % 1 * stride).astype(np.int64)
    medians = np.pad(moving_median(values[rows], width // stride | 1), (1, 2), mode="edge")
    # Those before and after a stride hardly differ, except at a jump. There each row shows which side it is on.
    low, high = (pick(medians[:-2], medians[2:])[:, None] for pick in (np.minimum, np.maximum))
    strides = np.append(values, np.zeros(len(low) * stride - len(values))).reshape(-1, stride)
    return np.asarray(np.clip(strides, low, high, out=strides).ravel()[: len(values)])


@Kernel
def _by_ranks(values: Floats, order: Integers, width: int) -> Floats:
    count, half = len(values), width // 2
    ranks, held, medians = np.empty(count, np.int64), np.zeros(count, np.int64), np.empty(count)
    for rank in range(count):
        ranks[order[rank]] = rank
    # The window holds `below` values of a lower rank than `middle`.
    middle, below = 0, 0
    for last in range(-half, count + half):
        for at, change in ((last, 1), (max(last - width, -half), -1 if last > half else 0)):
            rank = ranks[_mirrored(at, count)]
            held[rank] += change
            below += change * (rank < middle)
        if last >= half:
            while below > half:
                middle -= 1
                below -= held[middle]
            while below + held[middle] <= half:
                below += held[middle]
                middle += 1
            medians[last - half] = values[order[middle]]
    return medians


@Kernel
def _by_sorted_window(values: Floats, width: int) -> Floats:
    count, half = len(values), width // 2
    window, rest, medians = np.full(width + 1, math.inf), np.full(width + 1, math.inf), np.empty(count)
    rest[0] = -math.inf
    for last in range(-half, count + half):
        leaving = values[_mirrored(last - width, count)] if last > half else math.inf
        coming = values[_mirrored(last, count)]
        for at in range(width - 1):
            own, after = window[at], window[at + 1]
            rest[at + 1] = own if own < leaving else after
        for at in range(width):
            window[at] = min(max(rest[at], coming), rest[at + 1])
        if last >= half:
            medians[last - half] = window[half]
    return medians


def _mirrored(at: int, count: int) -> int:
    return -1 - at if at < 0 else min(at, 2 * count - 1 - at)


@_by_sorted_window.in_numpy(advantage=150)
def _by_heaps(values: Floats, width: int) -> Floats:
    from scipy.ndimage import median_filter

    return np.asarray(median_filter(values, width, mode="reflect"))
