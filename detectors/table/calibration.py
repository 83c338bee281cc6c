"""The limit that gives a chosen false-alarm rate, from statistics of rows that the model did not see."""

import math
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from anomaly_protocols.caps import FLOAT_CAP
from anomaly_protocols.frozen import Floats, Integers
from anomaly_protocols.splitter import shuffled_folds
from detectors.numerics.tails import fit_tail, tail_distance

_ENOUGH_ROWS = 20_000
_ENOUGH_ALARMS = 200
# With fewer expected alarms than this, a plain quantile is too noisy, and a fitted tail takes over.
_RESOLVABLE_ALARMS = 10
_FEWEST_EXCESSES_FOR_A_SHAPE = 30
# Baseline rows that tie at the limit, and their rounding errors, stay normal.
_MARGIN = 1 + 1e-9


def rows_wanted(rate: float) -> int:
    """More held-out rows than this would hardly change the limit."""
    return max(_ENOUGH_ROWS, int(min(_ENOUGH_ALARMS / rate, 2**62)))


def stacked_folds(row_count: int, rate: float) -> Iterator[tuple[Integers, Integers]]:
    """For each size of fold, the rows learned from and the rows held out, with one line a fold."""
    for _, alike in groupby(shuffled_folds(row_count, rows_wanted(rate)), len):
        held_out = np.array(list(alike))
        learned_from = np.ones((len(held_out), row_count), dtype=bool)
        np.put_along_axis(learned_from, held_out, False, axis=1)
        yield np.nonzero(learned_from)[1].reshape(len(held_out), -1), held_out


def limit_for_rate(held_out: Floats, rate: float) -> float:
    """The statistic that this share of fresh rows exceeds.

    >>> round(limit_for_rate(np.arange(1.0, 1000.0), 0.1))
    900
    """
    ordered = np.sort(held_out[np.isfinite(held_out)])
    count = len(ordered)
    if count == 0:
        return 0.0
    if count * rate >= _RESOLVABLE_ALARMS:
        return min(float(ordered[math.ceil((1 - rate) * (count + 1)) - 1]) * _MARGIN, FLOAT_CAP)
    # The tail is the top tenth or so, and always wide enough to hold the limit.
    tail_size = min(count - 1, max(min(count // 10, 250), min(count // 2, 10), math.ceil(2 * rate * count)))
    threshold = float(ordered[count - 1 - tail_size])
    excesses = ordered[ordered > threshold] - threshold
    if len(excesses) == 0:
        return min(threshold * _MARGIN, FLOAT_CAP)
    shaped = len(excesses) >= _FEWEST_EXCESSES_FOR_A_SHAPE
    gamma, sigma = fit_tail(excesses) if shaped else (0.0, float((excesses / len(excesses)).sum()))
    return min((threshold + tail_distance(gamma, sigma, rate * count / len(excesses))) * _MARGIN, FLOAT_CAP)
