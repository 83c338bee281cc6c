"""A series' level and its growth, once its cycles are set aside."""

from typing import NamedTuple

import numpy as np

from anomaly_protocols.frozen import Floats
from detectors.numerics.medians import moving_median
from detectors.numerics.scales import quantile

# Growth is measured between this many stretches of the history, each against the third before it.
_STRETCHES, _LAG = 16, 3
# It counts if this share of those comparisons agree on its sign.
_AGREEMENT = 0.84


class Growth(NamedTuple):
    """Slopes per unit of time: over the whole history, and the part of that which also holds at its end."""

    overall: float = 0.0
    lasting: float = 0.0


def growth_of(times: Floats, values: Floats) -> Growth:
    """The times are in order. A jump spoils only a few of the comparisons, so it is no growth."""
    count = min(_STRETCHES, len(values))
    size = len(values) // count
    when = times[len(times) - count * size + size // 2 :: size]
    level = np.partition(values[-count * size :].reshape(count, size), size // 2)[:, size // 2]
    elapsed = when[_LAG:] - when[:-_LAG]
    if len(elapsed) == 0 or not (elapsed > 0).all():
        return Growth()
    slopes = (level[_LAG:] - level[:-_LAG]) / elapsed
    overall, recent = quantile(np.sort(slopes), 0.5), quantile(np.sort(slopes[-_LAG:]), 0.5)
    if np.count_nonzero(slopes * np.sign(overall) > 0) / len(slopes) < _AGREEMENT:
        return Growth()
    return Growth(overall, float(np.clip(0.0, min(overall, recent), max(overall, recent))))


def rough_level(values: Floats, rows: int) -> Floats:
    """A moving mean, which whole cycles cancel out of. Wild values are clipped, and the ends are held."""
    count, level = len(values), np.sort(values)
    low, high, rows = quantile(level, 0.06), quantile(level, 0.94), min(rows, count)
    sums = np.zeros(count + 1)
    values.clip(1.5 * low - high / 2, 1.5 * high - low / 2).cumsum(out=sums[1:])
    first, stop = rows // 2, rows // 2 + count - rows + 1
    level[first:stop] = (sums[rows:] - sums[:-rows]) / rows
    level[:first], level[stop:] = level[first], level[stop - 1]
    return level


def robust_level(values: Floats, rows: int, slope: float, times: Floats) -> Floats:
    """A moving median around a straight trend, which follows a lasting jump and ignores a short one."""
    width = (min(rows, len(values)) - 1) | 1
    if slope == 0:
        return moving_median(values, width)
    return slope * times + moving_median(values - slope * times, width)
