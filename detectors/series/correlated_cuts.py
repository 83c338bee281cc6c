"""Cuts where noise is correlated: each must explain a fair part of the series' whole variation, or be a clear jump."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from anomaly_protocols.frozen import Floats, Integers
from detectors.series.least_squares import best_starts

# The noise is settled once a new estimate is at most this many times the last.
_SETTLED = 1.2
# The noise counts as at least this share of the series' variance, so the default price is 2 ln n variances.
_VISIBLE_SHARE = 0.5
# However the noise wanders, it does not excuse this share of the whole variation; and a jump of so many deviations of
# the noise is a cut, however small beside the growth. `benchmarks/cuts.py` chooses both.
SURE_SHARE, CLEAR_JUMP = 0.1, 2.0


class Cuts(NamedTuple):
    """Where each segment starts, and each of the shorter lines that follow its bends."""

    segments: Integers
    pieces: Integers


def lasting_cuts(x: Floats, y: Floats, cost: float, shortest: int, most: int | None) -> Cuts:
    """Like `best_starts`, for y in units of its noise from step to step, which understates noise that wanders."""
    pieces, noise = _close_fit(x, y, cost, shortest)
    variance = float(y.var())
    price = max(cost, cost * _VISIBLE_SHARE * variance, min(cost * noise, SURE_SHARE * variance * len(y)))
    clear = _breaks(x, y, pieces, CLEAR_JUMP * math.sqrt(noise))
    segments = np.concatenate(
        [a + best_starts(x[a:b], y[a:b], price, shortest, None) for a, b in pairwise([0, *clear, len(y)])]
    )
    if most is not None and len(segments) > most:
        segments = best_starts(x, y, min(price, cost * noise), shortest, most)
    return Cuts(segments, pieces if len(segments) < len(pieces) <= (most or len(y)) else segments)


def _close_fit(x: Floats, y: Floats, cost: float, shortest: int) -> tuple[Integers, float]:
    """And its noise. Too many cuts hide some of the wandering, so the cost rises until the residuals bear it out."""
    noise = 1.0
    while True:
        starts = best_starts(x, y, cost * noise, shortest, None)
        if len(starts) == 1 or (seen := long_run_variance(x, y, starts)) <= _SETTLED * noise:
            return starts, noise
        noise = seen


def long_run_variance(x: Floats, y: Floats, starts: Integers) -> float:
    """The variance of white noise whose long averages stray as far as those of the residuals, taken as AR(1)."""
    errors = np.concatenate([_errors(x[a:b], y[a:b]) for a, b in pairwise([*starts, len(y)])])
    squares, fitted_share = float(errors @ errors), 2 * len(starts) / len(y)
    if squares == 0 or fitted_share >= 1:
        return 0.0
    correlation = max(float(errors[1:] @ errors[:-1]) / squares, 0)
    # Each fitted parameter takes up some of the variance, and some of the correlation.
    correlation = min(correlation + fitted_share * (1 + correlation), 1 - 1 / len(y))
    return squares / len(y) / (1 - fitted_share) * (1 + correlation) / (1 - correlation)


def _breaks(x: Floats, y: Floats, starts: Integers, least: float) -> Integers:
    """The cuts at which the level jumps: at once, or along a line under half as long as each of its neighbours."""
    bounds = np.append(starts, len(y))
    fits = np.concatenate([y[a:b] - _errors(x[a:b], y[a:b]) for a, b in pairwise(bounds)])
    slopes, lengths = np.diff(fits) / np.diff(x), np.diff(bounds)
    ramps = np.flatnonzero(2 * lengths[1:-1] <= np.minimum(lengths[:-2], lengths[2:])) + 1
    firsts, lasts = np.r_[starts[1:], starts[ramps]], np.r_[starts[1:], starts[ramps + 1]]
    # What either neighbour's slope accounts for is only a turn.
    rises = (
        fits[lasts] - fits[firsts - 1] - slopes[np.array([firsts - 2, lasts])] * (x[lasts] - x[firsts - 1])
    )
    is_clear = (rises.min(axis=0) > least) | (rises.max(axis=0) < -least)
    return np.union1d(firsts[is_clear], lasts[is_clear])


def _errors(x: Floats, y: Floats) -> Floats:
    dx, dy = x - x.mean(), y - y.mean()
    errors: Floats = dy - dx * (dx @ dy / (dx @ dx))
    return errors
