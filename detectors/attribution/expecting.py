"""What each leaf should be next, from a few earlier samples of it. Samples are rows, oldest first."""

import numpy as np

from anomaly_protocols.frozen import Floats, Mask

# A sample further than so many typical misses from the fit is an earlier incident.
_INCIDENT = 5.0
# A line or a step replaces the plain level if it leaves less than this share of the level's misses.
_BETTER = 0.25
# A sum of many leaves is steadier, so there this share is enough.
_CLEARLY = 0.85
# Fewer samples cannot tell growth or a step from an incident.
_FEWEST_FOR_SHAPE = 4
# A new level has held for at least so many samples.
_HELD = 2
# A change stands out at so many standard deviations of the earlier samples.
_STANDS_OUT = 3.0


def expected_sums(samples: Floats, ahead: float, grain: Floats) -> Floats:
    """`ahead` counts samples from the last one. `grain` is the size of one of a leaf's rows."""
    growth = _common_growth(samples.sum(axis=1), ahead)
    grown = samples * growth[:, None]
    # The total also grows when only one segment does. Then growth fits most leaves clearly worse than none.
    plain, with_growth = _misses(samples, _level(samples)), _misses(grown, _level(grown)) / growth.mean()
    if 2 * np.count_nonzero(plain < _CLEARLY * with_growth) > np.count_nonzero(with_growth):
        grown = samples
    expected = _projected(grown, ahead, grain, np.abs(np.median(samples, axis=0)))
    return np.where(samples.min(axis=0) >= 0, np.maximum(expected, 0.0), expected)


def expected_ratios(samples: Floats, ahead: float, grains: Floats) -> Floats:
    """Numerators and denominators. The rate is followed by itself, so that a change of volume does not bend it."""
    hits, volumes = samples
    volume = expected_sums(volumes, ahead, grains[1])
    hits = hits * _common_growth(_safe_divide(hits.sum(axis=1), volumes.sum(axis=1)), ahead)[:, None]
    pooled, usual_volume = _safe_divide(hits.sum(axis=0), volumes.sum(axis=0)), volumes.mean(axis=0)
    usual = np.median(np.where(volumes > 0, _safe_divide(hits, volumes), pooled), axis=0)
    excess = _projected(hits - usual * volumes, ahead, grains[0], np.zeros(len(usual)))
    expected = volume * (usual + _safe_divide(excess, usual_volume))
    return np.array([np.where(hits.min(axis=0) >= 0, np.maximum(expected, 0.0), expected), volume])


def stands_out(samples: Floats, change: float) -> bool:
    """Whether a change is beyond how one series strayed before. With too few samples to tell, it is."""
    if len(samples) < _FEWEST_FOR_SHAPE:
        return True
    residuals = samples - _fit(samples[:, None], 1.0, _CLEARLY)[:-1, 0]
    usual = residuals[_are_usual(residuals, np.zeros(1))]
    return bool(abs(change) > _STANDS_OUT * np.sqrt(usual @ usual / max(1, len(usual) - 1)))


def _safe_divide(numerator: Floats, denominator: Floats) -> Floats:
    return np.asarray(np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=denominator > 0))


def _common_growth(totals: Floats, ahead: float) -> Floats:
    """The factor that brings each sample up to date. The total shows growth that is lost in one leaf's noise."""
    count = len(totals)
    if count < _FEWEST_FOR_SHAPE or totals.min() <= 0:
        return np.ones(count)
    column = totals[:, None]
    line = _line(column, ahead)
    misses = _misses(column, line)[0]
    is_growth = misses < _CLEARLY * _misses(column, _level(column))[0]
    if not is_growth or line.min() <= 0 or _misses(column, _step(column))[0] < _BETTER * misses:
        return np.ones(count)
    return np.asarray(line[-1, 0] / line[:-1, 0])


def _projected(samples: Floats, ahead: float, grain: Floats, size: Floats) -> Floats:
    """The fit, moved by the mean miss, since a median of sparse counts is too low."""
    fit = _fit(samples, ahead, _BETTER)
    residuals = samples - fit[:-1]
    # What chance alone does to a sum of so many rows.
    is_usual = _are_usual(residuals, np.sqrt(grain * (size + grain)))
    return np.asarray(fit[-1] + (residuals * is_usual).sum(axis=0) / is_usual.sum(axis=0))


def _are_usual(residuals: Floats, chance: Floats) -> Mask:
    typical = np.median(np.abs(residuals), axis=0)
    return np.asarray(np.abs(residuals) <= _INCIDENT * np.where(typical > 0, typical, chance / 2))


def _fit(samples: Floats, ahead: float, better: float) -> Floats:
    """The best of a level, a line and a step."""
    fit = _level(samples)
    if len(samples) >= _FEWEST_FOR_SHAPE:
        least = better * _misses(samples, fit)
        for rival in (_line(samples, ahead), _step(samples)):
            misses = _misses(samples, rival)
            fit, least = np.where(misses < least, rival, fit), np.minimum(misses, least)
    return fit


def _misses(samples: Floats, fit: Floats) -> Floats:
    """Without the largest, which may be an incident. A fit has a row for each sample, and then the forecast."""
    misses = np.abs(samples - fit[:-1])
    return np.asarray(misses.sum(axis=0) - misses.max(axis=0))


def _level(samples: Floats) -> Floats:
    return np.broadcast_to(np.median(samples, axis=0), (len(samples) + 1, samples.shape[1]))


def _line(samples: Floats, ahead: float) -> Floats:
    """Theil and Sen's."""
    count = len(samples)
    early, late = np.triu_indices(count, 1)
    slopes = np.median((samples[late] - samples[early]) / (late - early)[:, None], axis=0)
    rises = np.append(np.arange(count), count - 1 + ahead)[:, None] * slopes
    return np.asarray(np.median(samples - rises[:-1], axis=0) + rises)


def _step(samples: Floats) -> Floats:
    best, least = _level(samples), np.full(samples.shape[1], np.inf)
    for cut in range(_HELD, len(samples) - _HELD + 1):
        fit = np.concatenate([_level(samples[:cut])[:-1], _level(samples[cut:])])
        misses = np.abs(samples - fit[:-1]).sum(axis=0)
        best, least = np.where(misses < least, fit, best), np.minimum(misses, least)
    return best
