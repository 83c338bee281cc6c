"""The `vae` method, after anomeda: greedy cuts that lower the variance of the absolute errors."""

import math

import numpy as np

from anomaly_protocols.errors import DataError
from anomaly_protocols.frozen import Floats, Integers
from detectors.numerics.kernels import Kernel
from detectors.numerics.statistics import NEGLIGIBLE

_MOST_POINTS = 20_000


def greedy_starts(x: Floats, y: Floats, reduction: float | None, most: int | None) -> Integers:
    """Where each segment starts. Cutting stops at `most`, or once the variance is down by the share `reduction`."""
    if len(y) > _MOST_POINTS:
        raise DataError(
            "too_large",
            f"the vae method is quadratic, and takes {_MOST_POINTS:,} points, not {len(y):,}; use lsq",
        )
    negligible, starts = NEGLIGIBLE * np.abs(y).max(), [0]
    errors = _absolute_errors(x, y)
    target = -math.inf if reduction is None else (1 - reduction) * errors.var()
    proposals = dict(_proposal(x, y, 0, len(y)))
    while proposals and len(starts) != most and errors.var() > target and errors.max() > negligible:
        trials = {
            cut: np.concatenate([errors[:start], changed, errors[stop:]])
            for cut, (start, stop, changed) in proposals.items()
        }
        cut = min(trials, key=lambda cut: _roughness(trials[cut]))
        if _roughness(trials[cut]) >= _roughness(errors):
            break
        errors, (start, stop, _) = trials[cut], proposals.pop(cut)
        starts.append(cut)
        proposals.update(_proposal(x, y, start, cut) + _proposal(x, y, cut, stop))
    return np.sort(starts)


def _proposal(x: Floats, y: Floats, start: int, stop: int) -> list[tuple[int, tuple[int, int, Floats]]]:
    """A segment's best cut, with its bounds and its errors after the cut; nothing if it is too short."""
    if stop - start < 4:
        return []
    cut = start + _best_cut.sized(0, 100 * (stop - start))(x[start:stop].copy(), y[start:stop].copy())
    halves = [_absolute_errors(x[part], y[part]) for part in (slice(start, cut), slice(cut, stop))]
    return [(cut, (start, stop, np.concatenate(halves)))]


def _absolute_errors(x: Floats, y: Floats) -> Floats:
    dx, dy = x - x.mean(), y - y.mean()
    spread = (dx * dx).sum()
    errors: Floats = np.abs(dy - dx * ((dx * dy).sum() / spread if spread > 0 else 0.0))
    return errors


def _roughness(errors: Floats) -> float:
    return float(errors.var() * np.percentile(errors, 90))


def _end_penalty(share: float) -> float:
    """The Beta(0.3, 0.6) density, up to a factor."""
    return math.pow(share, -0.7) * math.pow(1 - share, -0.4)


@Kernel
def _best_cut(x: Floats, y: Floats) -> int:
    best, lowest = 2, math.inf
    for cut in range(2, len(y) - 1):
        left, right = (
            _roughness(_absolute_errors(x[:cut], y[:cut])),
            _roughness(_absolute_errors(x[cut:], y[cut:])),
        )
        score = _end_penalty(cut / len(y)) * left + _end_penalty(1 - cut / len(y)) * right
        if score < lowest:
            best, lowest = cut, score
    return best
