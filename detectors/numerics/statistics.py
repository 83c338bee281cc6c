"""Centres and spreads of columns. Missing values are skipped, and huge or tiny ones do not overflow."""

from collections.abc import Callable

import numpy as np

from anomaly_protocols.caps import FLOAT_CAP
from anomaly_protocols.frozen import Floats
from detectors.numerics.kernels import for_each_block

# A share of a series' largest value that is only rounding noise.
NEGLIGIBLE = 1e-9
# A Gaussian's median absolute deviation, and its inverse. Each is rounded as published, and scores depend on that.
MAD_OF_STANDARD_NORMAL, MAD_TO_DEVIATION = 0.6745, 1.4826
# From this many cells, columns are summarised on several threads.
_CELLS_WORTH_THREADS = 1 << 20


def usable_spread(spread: float) -> float:
    """A spread to divide by: zero becomes 1."""
    return min(spread, FLOAT_CAP) if spread > 0 else 1.0


def per_column(statistic: Callable[[Floats], tuple[float, float]], values: Floats) -> tuple[Floats, Floats]:
    """A pair of statistics for each column. `statistic` gets a copy of the known values, to use as scratch."""
    results = np.zeros((2, values.shape[1]))

    def summarise(columns: slice) -> None:
        for position in range(columns.start, columns.stop):
            column = values[:, position].copy()
            missing = np.isnan(column)
            known = column[~missing] if missing.any() else column
            if len(known):
                results[:, position] = statistic(known)

    columns_at_once = 1 if values.size >= _CELLS_WORTH_THREADS else values.shape[1]
    for_each_block(summarise, values.shape[1], columns_at_once, "learning")
    return results[0], results[1]


def _moments(known: Floats) -> tuple[Floats, Floats]:
    """`mean_and_deviation` along the last axis. Overwrites `known`."""
    low, high, count = known.min(axis=-1), known.max(axis=-1), known.shape[-1]
    # Scaling by a power of two is exact, and keeps the squares in range.
    unit = np.ldexp(1.0, np.frexp(np.fmax(-low, high))[1] - 1)
    known /= unit[..., None]
    mean = known.sum(axis=-1) / count
    known -= mean[..., None]
    deviation = np.sqrt(np.square(known, out=known).sum(axis=-1) / count)
    varies = low != high
    return np.where(varies, mean * unit, low), deviation * varies * unit


def mean_and_deviation(known: Floats) -> tuple[float, float]:
    """The mean and the population standard deviation, which is exactly 0 for equal values."""
    mean, deviation = _moments(known)
    return float(mean), float(deviation)


def column_moments(values: Floats) -> tuple[Floats, Floats]:
    """`per_column(mean_and_deviation, ...)`, to the last bit, for a matrix or a stack of them."""
    if values.ndim == 2 and not 0 < values.size < _CELLS_WORTH_THREADS:
        return per_column(mean_and_deviation, values)
    columns = values.swapaxes(-1, -2)
    with np.errstate(all="ignore"):
        means, deviations = _moments(columns.copy())
    if (gappy := np.isnan(means)).any():
        means[gappy], deviations[gappy] = per_column(mean_and_deviation, columns[gappy].T)
    return means, deviations


def _median_of_ranks(known: Floats, first: int, count: int) -> float:
    """The median of the `count` values from rank `first` on. Reorders `known`."""
    upper_rank = first + count // 2
    known.partition(upper_rank)
    upper = float(known[upper_rank])
    lower = upper if count % 2 else float(known[:upper_rank].max())
    return upper if lower == upper else lower / 2 + upper / 2


def median_and_mad(known: Floats) -> tuple[float, float]:
    """The median and the unscaled median absolute deviation."""
    median = _median_of_ranks(known, 0, len(known))
    with np.errstate(over="ignore"):
        known -= median
    return median, _median_of_ranks(np.abs(known, out=known), 0, len(known))


def normal_mad(values: Floats) -> float:
    """The median absolute deviation, scaled to estimate a Gaussian's standard deviation."""
    return MAD_TO_DEVIATION * median_and_mad(values.copy())[1]


def hinges(known: Floats) -> tuple[float, float]:
    """The medians of the lowest and the highest half; the middle value of an odd count is in neither."""
    half = max(1, len(known) // 2)
    return _median_of_ranks(known, 0, half), _median_of_ranks(known, len(known) - half, half)


def median_of_three(values: Floats, before: float, after: float) -> Floats:
    """Of each value and its two neighbours, with these beyond the ends."""
    earlier, later = np.append(before, values[:-1]), np.append(values[1:], after)
    return np.asarray(np.clip(values, np.minimum(earlier, later), np.maximum(earlier, later)))
