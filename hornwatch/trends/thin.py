"""What happened in a thin cluster, whose few rows make it all spikes and swings. Lines say little there."""

import math
from collections.abc import Iterator

import numpy as np

from anomaly_protocols.frozen import Floats
from detectors.numerics.statistics import normal_mad
from hornwatch.trends.clusters import FittedCluster
from hornwatch.trends.movements import Movement

# A steady cluster's level lies so many deviations of its noise from 0.
_STEADY = 3
# Other dates of a shift are as plausible while z² falls by less than this: Siegmund's 95% region (1988).
_PLAUSIBLE = 7.35


def is_thin(cluster: FittedCluster) -> bool:
    """Whether it has no steady level: most steps lack rows, or its noise reaches to 0."""
    if 2 * len(cluster.values) <= cluster.positions[-1] - cluster.positions[0]:
        return True
    # Not the median miss: it overlooks the large orders that make most of such noise.
    deviation = math.sqrt(math.pi / 2) * np.abs(cluster.values - cluster.trend).mean()
    return bool(np.abs(cluster.values).mean() < _STEADY * deviation)


def noise_by_segment(total: FittedCluster) -> Floats:
    """A high level is noisier than a low one, but a short segment is not trusted to be calm."""
    misses, firsts = total.adjusted - total.straight, np.searchsorted(total.positions, total.lines.starts)
    return np.maximum([normal_mad(part) for part in np.split(misses, firsts[1:])], normal_mad(misses))


def worth_telling(
    fitted: list[Movement],
    cluster: FittedCluster,
    weight: float,
    total: FittedCluster,
    noises: Floats,
    least_z: float,
) -> list[Movement]:
    """Its shifts by rank, and the `fitted` movements that are large beside the `noises` of the total's segments."""
    shifts = list(_shifts(cluster, total, least_z))
    told = [shift for shift, is_own in shifts if is_own]
    for each in fitted:
        segment = max(int(np.searchsorted(total.lines.starts, each.end)) - 1, 0)
        is_visible = math.sqrt(abs(each.effect * each.rate)) * weight >= least_z * noises[segment]
        if is_visible and (each.kind == "anomaly" or not shifts):
            told.append(each)
    return told


def _shifts(cluster: FittedCluster, total: FittedCluster, least_z: float) -> Iterator[tuple[Movement, bool]]:
    """Each with whether it is the cluster's own: it shows in its share of the total too."""
    values, positions = cluster.adjusted, cluster.positions
    if not (cuts := dict(_cuts(values, 0, least_z))):
        return
    whole = total.lines.straight_at(positions.astype(np.float64))
    shares = values / whole if whole.min() > 0 else values
    bounds, times = [0, *sorted(cuts), len(values)], np.append(positions, positions[-1] + 1).tolist()
    for first, cut, stop in zip(bounds, bounds[1:], bounds[2:], strict=False):
        old, new = float(values[first:cut].mean()), float(values[cut:stop].mean())
        slack, rate = max(abs(times[other] - times[cut]) for other in cuts[cut]), new - old
        shift = Movement("shift", times[cut], times[stop], new, old, rate, rate * (stop - cut), slack=slack)
        yield shift, _rises(shares[first:stop])[cut - first - 1] * np.sign(rate) >= least_z


def _cuts(values: Floats, first: int, least_z: float) -> Iterator[tuple[int, list[int]]]:
    """Binary segmentation; each cut with its plausible places."""
    # Fewer points cannot reach it.
    if 0.75 * len(values) >= least_z**2 and (squares := _rises(values) ** 2).max() >= least_z**2:
        cut = int(np.argmax(squares)) + 1
        yield first + cut, (first + 1 + np.flatnonzero(squares >= squares.max() - _PLAUSIBLE)).tolist()
        yield from _cuts(values[:cut], first, least_z)
        yield from _cuts(values[cut:], first + cut, least_z)


def _rises(values: Floats) -> Floats:
    """Mann and Whitney's z for a cut after each value but the last."""
    from scipy.stats import rankdata

    count = len(values)
    ranks, before = rankdata(values) - (count + 1) / 2, np.arange(1, count)
    variances = (float(ranks @ ranks) or 1.0) / count * before * (count - before) / (count - 1)
    return np.asarray(-ranks.cumsum()[:-1] / np.sqrt(variances))
