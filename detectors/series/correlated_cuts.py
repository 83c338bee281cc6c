"""Cuts where noise is correlated: neither its wandering nor a smooth bend is a change of trend."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from anomaly_protocols.frozen import Floats, Integers
from detectors.series.least_squares import best_starts

# The noise is settled once a new estimate is at most this many times the last.
_SETTLED = 1.2
# Inside a smooth bend, this share of the whole series' variance stands in for the noise.
_VISIBLE_SHARE = 0.5


class Cuts(NamedTuple):
    """Where each segment starts, and each of the shorter lines that follow its bends."""

    segments: Integers
    pieces: Integers


def lasting_cuts(x: Floats, y: Floats, cost: float, shortest: int, most: int | None) -> Cuts:
    """Like `best_starts`, for y in units of its noise from step to step, which understates noise that wanders.

    Too many cuts hide some of the wandering, so the cost rises until the residuals bear it out.
    """
    variance = 1.0
    while True:
        starts = best_starts(x, y, cost * variance, shortest, None)
        if len(starts) == 1 or (seen := long_run_variance(x, y, starts)) <= _SETTLED * variance:
            break
        variance = seen
    bend_cost = cost * max(variance, _VISIBLE_SHARE * float(y.var()))
    segments = _with_bends_recut(x, y, starts, bend_cost, shortest)
    if most is None or max(len(segments), len(starts)) <= most:
        return Cuts(segments, starts)
    if len(segments) > most:
        segments = best_starts(x, y, cost * variance, shortest, most)
    return Cuts(segments, segments)


def long_run_variance(x: Floats, y: Floats, starts: Integers) -> float:
    """The variance of white noise whose long averages stray as far as those of the residuals, taken as AR(1)."""
    errors = np.concatenate([_errors(x[a:b], y[a:b], 1) for a, b in pairwise([*starts, len(y)])])
    squares, fitted_share = float(errors @ errors), 2 * len(starts) / len(y)
    if squares == 0 or fitted_share >= 1:
        return 0.0
    correlation = max(float(errors[1:] @ errors[:-1]) / squares, 0)
    # Each fitted parameter takes up some of the variance, and some of the correlation.
    correlation = min(correlation + fitted_share * (1 + correlation), 1 - 1 / len(y))
    return squares / len(y) / (1 - fitted_share) * (1 + correlation) / (1 - correlation)


def _with_bends_recut(x: Floats, y: Floats, starts: Integers, cost: float, shortest: int) -> Integers:
    """Sharp cuts stay. A stretch between two of them that only bends is cut anew at this cost."""
    edges = [*starts, len(y)]
    sharp = [
        cut
        for a, cut, b in zip(edges, edges[1:], edges[2:], strict=False)
        if _is_sharp(x[a:b], y[a:b], cut - a)
    ]
    following = dict(pairwise(edges))
    return np.concatenate(
        [
            a + best_starts(x[a:b], y[a:b], cost, shortest, None) if b > following[a] else [a]
            for a, b in pairwise([0, *sharp, len(y)])
        ]
    )


def _is_sharp(x: Floats, y: Floats, cut: int) -> bool:
    """Whether two lines fit better than one cubic, which has as many parameters."""
    broken = np.r_[_errors(x[:cut], y[:cut], 1), _errors(x[cut:], y[cut:], 1)]
    return bool(np.linalg.norm(broken) <= np.linalg.norm(_errors(x, y, 3)))


def _errors(x: Floats, y: Floats, degree: int) -> Floats:
    powers, centred = np.vander((x - x.mean()) / (x[-1] - x[0]), degree + 1), y - y.mean()
    errors: Floats = centred - powers @ np.linalg.lstsq(powers, centred)[0]
    return errors
