"""The `lsq` method: the cuts that minimise squared error over noise, plus a penalty for each segment."""

import math

import numpy as np

from anomaly_protocols.frozen import Floats, Integers
from detectors.numerics.kernels import Kernel
from detectors.numerics.statistics import MAD_TO_DEVIATION, NEGLIGIBLE, normal_mad

# Up to this many points, every cut is tried. The search is quadratic where there are few changes.
_EXACT_POINTS = 4000
_WINDOW = 1000
_MOST_LIMITED_STEPS = 1e9


def without_spikes(x: Floats, y: Floats, along_slope: bool) -> tuple[Floats, float]:
    """The values to fit, with each spike replaced by its 7-point median; and the noise, which is 0 if negligible.

    Unless the medians are taken `along_slope`, the ends of a steep series can pass for spikes.
    """
    # A gap in a sloping series is neither noise nor a spike.
    steps = x - x[0] if along_slope else x - np.median(np.diff(x)) * np.arange(len(x))
    growth = np.median(np.diff(y) / np.diff(x)) * steps
    level, negligible = y - growth, NEGLIGIBLE * np.abs(y).max()
    noise = normal_mad(np.diff(level)) / math.sqrt(2)
    if noise <= negligible and (noise := float(np.diff(level).std()) / math.sqrt(2)) <= negligible:
        return y, 0.0
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(level, 3, mode="reflect"), 7)
    medians = np.sort(windows, axis=1)[:, 3]
    # Half the local deviation: estimated from 7 points, the whole of it often hides a spike from this test.
    local_noise = MAD_TO_DEVIATION / 2 * np.sort(np.abs(windows - medians[:, None]), axis=1)[:, 3]
    return np.where(np.abs(level - medians) > 4 * np.maximum(noise, local_noise), medians + growth, y), noise


def best_starts(x: Floats, y: Floats, cost: float, shortest: int, most: int | None) -> Integers:
    """Where each segment starts, for y in units of its noise and this cost for each segment."""
    count = len(y)
    if count <= _EXACT_POINTS:
        cuts = np.arange(count)
    else:
        # A coarse grid finds slow changes and exact windows find short ones; then each cut is refined.
        stride = math.ceil(2 * count / _EXACT_POINTS)
        found = [np.arange(0, count, stride)]
        for start in range(0, count, _WINDOW - 2 * min(shortest, 100)):
            window = slice(start, start + _WINDOW)
            found.append(start + _search(x[window], y[window], np.arange(len(y[window])), cost, shortest))
        cuts = np.unique(np.concatenate(found))
        for _ in range(2):
            near = _search(x, y, cuts, cost, shortest)[:, None] + np.arange(-stride, stride + 1)
            cuts = np.union1d(cuts, near.clip(0, count - 1))
    starts = _search(x, y, cuts, cost, shortest)
    if most is None or len(starts) <= most:
        return starts
    return _search(
        x, y, cuts if len(cuts) ** 2 * most < 2 * _MOST_LIMITED_STEPS else starts, cost, shortest, most
    )


def _search(x: Floats, y: Floats, cuts: Integers, cost: float, shortest: int, most: int = 0) -> Integers:
    bounds = np.append(cuts, len(y))
    totals, previous = (
        np.full((most + 1, len(bounds)), math.inf),
        np.zeros((most + 1, len(bounds)), dtype=np.int64),
    )
    _partition.sized(len(cuts), 2 * len(cuts) ** 2 * (most + 1))(
        np.array(x), np.array(y), bounds, cost, shortest, totals, previous
    )
    layer, end, starts = int(np.argmin(totals[:, -1])), len(cuts), []
    while end:
        end, layer = previous[layer, end], max(0, layer - 1)
        starts.append(bounds[end])
    return np.array(starts[::-1], dtype=np.int64)


_Line = tuple[float, float, float, float, float, float]


def _merged(a: _Line, b: _Line) -> _Line:
    """Two runs as one. A run is (count, mean x, mean y, spread of x, slope, squared error).

    Prefix sums would lose the error to cancellation where a jump is many times the noise; this form cannot.
    """
    count = a[0] + b[0]
    share, dx, dy = b[0] / count, b[1] - a[1], b[2] - a[2]
    weight = a[0] * share
    spread = a[3] + b[3] + weight * dx * dx
    slope = (a[3] * a[4] + b[3] * b[4] + weight * dx * dy) / spread
    bend_a, bend_b, miss = a[4] - slope, b[4] - slope, dy - slope * dx
    error = a[5] + b[5] + a[3] * bend_a * bend_a + b[3] * bend_b * bend_b + weight * miss * miss
    return count, a[1] + share * dx, a[2] + share * dy, spread, slope, error


@Kernel
def _partition(
    x: Floats, y: Floats, bounds: Integers, cost: float, shortest: int, totals: Floats, previous: Integers
) -> None:
    """Dynamic programming with PELT's pruning. With several layers, layer k holds partitions into k segments."""
    layers = len(totals) - 1
    totals[0, 0] = 0.0
    lines, origins = np.empty((len(bounds), 6)), np.empty(len(bounds), np.int64)
    expiries, alive = np.empty(len(bounds), np.int64), 0
    for end in range(1, len(bounds)):
        block = (1.0, x[bounds[end - 1]], y[bounds[end - 1]], 0.0, 0.0, 0.0)
        for point in range(bounds[end - 1] + 1, bounds[end]):
            block = _merged(block, (1.0, x[point], y[point], 0.0, 0.0, 0.0))
        origins[alive], expiries[alive], kept = end - 1, bounds[-1] + 1, 0
        for at in range(alive + 1):
            origin = origins[at]
            if expiries[at] <= bounds[end]:
                continue
            line = block
            if at < alive:
                line = _merged(
                    (lines[at, 0], lines[at, 1], lines[at, 2], lines[at, 3], lines[at, 4], lines[at, 5]),
                    block,
                )
            lines[kept, 0], lines[kept, 1], lines[kept, 2], lines[kept, 3], lines[kept, 4], lines[kept, 5] = (
                line
            )
            origins[kept], expiries[kept], kept = origin, expiries[at], kept + 1
            if line[0] >= shortest:
                for layer in range(max(1, layers)):
                    total, target = totals[layer, origin] + line[5] + cost, min(layer + 1, layers)
                    if total < totals[target, end]:
                        totals[target, end], previous[target, end] = total, origin
        alive = kept
        for at in range(alive if layers == 0 else 0):
            # A beaten start may still be needed until a segment from here would be long enough.
            if totals[0, origins[at]] + lines[at, 5] > totals[0, end]:
                expiries[at] = min(expiries[at], bounds[end] + shortest)


@_partition.in_numpy(advantage=50)
def _partition_in_numpy(
    x: Floats, y: Floats, bounds: Integers, cost: float, shortest: int, totals: Floats, previous: Integers
) -> None:
    layers = len(totals) - 1
    totals[0, 0] = 0.0
    lines, origins, expiries = np.empty((6, 0)), np.empty(0, np.int64), np.empty(0, np.int64)
    for end in range(1, len(bounds)):
        block = (1.0, x[bounds[end - 1]], y[bounds[end - 1]], 0.0, 0.0, 0.0)
        for point in range(bounds[end - 1] + 1, bounds[end]):
            block = _merged(block, (1.0, x[point], y[point], 0.0, 0.0, 0.0))
        alive = expiries > bounds[end]
        lines = np.column_stack([np.array(_merged(tuple(lines[:, alive]), block)), block])
        origins, expiries = np.append(origins[alive], end - 1), np.append(expiries[alive], bounds[-1] + 1)
        for layer in range(max(1, layers)):
            sums, target = totals[layer, origins] + lines[5] + cost, min(layer + 1, layers)
            best = np.argmin(np.where((lines[0] >= shortest) & (sums == sums), sums, math.inf))
            if lines[0, best] >= shortest and sums[best] < totals[target, end]:
                totals[target, end], previous[target, end] = sums[best], origins[best]
        if layers == 0:
            beaten = totals[0, origins] + lines[5] > totals[0, end]
            expiries[beaten] = np.minimum(expiries[beaten], bounds[end] + shortest)
