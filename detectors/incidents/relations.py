"""Sensors that stop agreeing, though each stays within its own range."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import median_filter

from anomaly_protocols.frozen import Floats, Mask
from detectors.alarms.episodes import episodes
from detectors.alarms.noise import EXTREMES_A_LIMIT
from detectors.incidents.spans import Span, rows_at
from detectors.numerics.scales import quantile
from detectors.seasonal.hindsight import Expectation

_MOST_CHANNELS = 64
_ROWS_A_CHANNEL = 30
_ROWS_TO_FIT_ON = 20_000
# A relation counts if it predicts a channel this many times better than the channel's own past does.
_TIGHTER = 2.0
# A disagreement must last about half this many rows, and be this many limits wide.
_SMOOTHING, _MARGIN = 7, 2.0
_RIDGE = 1e-3
# The share of the rows, those that fit best, that the relation is fitted on again.
_KEPT = 0.75


def find_relations(channels: Sequence[Expectation], line: float, trusted: Mask | None) -> Iterator[Span]:
    """`trusted` is over the rows of the series."""
    channels = [channel for channel in channels if channel.moving.mean() > 0.5][:_MOST_CHANNELS]
    if len(channels) < 2:
        return
    rows = np.flatnonzero(
        np.bincount(np.concatenate([channel.rows for channel in channels])) == len(channels)
    )
    learned = np.arange(len(rows)) if trusted is None else np.flatnonzero(trusted[rows])
    if len(learned) < _ROWS_A_CHANNEL * len(channels):
        return
    values = np.array([channel.values[np.searchsorted(channel.rows, rows)] for channel in channels])
    low, middle, high = np.quantile(values[:, learned], [0.1, 0.5, 0.9], axis=1)[:, :, None]
    sizes = np.where(high > low, high - low, 1.0)
    even = np.clip((values - middle) / sizes, -1e3, 1e3)
    sample = even[:, learned[:: len(learned) // _ROWS_TO_FIT_ON + 1]]
    for at, channel in enumerate(channels):
        weights = _fit(sample, at)
        errors = even[at] - weights[:-1] @ even - weights[-1]
        own = (channel.values - channel.in_units(channel.usual)) / sizes[at]
        if _TIGHTER * _typical(errors[learned]) > _typical(own):
            continue
        smooth = np.abs(median_filter(errors, _SMOOTHING))
        size = max(4 * _SMOOTHING, channel.block_rows)
        extremes = np.maximum.reduceat(smooth[learned], np.arange(0, len(learned), size))
        limit = max(EXTREMES_A_LIMIT * np.median(extremes), 0.0 if trusted is None else extremes.max())
        ratios = smooth / max(_MARGIN * limit, 1e-6)
        for first, stop in zip(*episodes(ratios >= line / 2, _SMOOTHING), strict=True):
            part = slice(first, stop)
            if ratios[worst := first + int(np.argmax(ratios[part]))] >= line:
                expected = values[at, part] - errors[part] * sizes[at]
                yield Span(
                    "relation",
                    channel.channel,
                    *rows_at(rows, first, stop - 1, worst),
                    value=float(values[at, worst]),
                    expected=float(expected[worst - first]),
                    ratio=float(ratios[worst]),
                    weight=channel.weight(values[at, part], expected),
                    partner=channels[int(np.argmax(np.abs(weights[:-1])))].channel,
                )


def _typical(errors: Floats) -> float:
    return quantile(np.sort(np.abs(errors)), 0.5)


def _fit(sample: Floats, target: int) -> Floats:
    """The weights of the other channels, and a constant, that give this one on the rows that agree best."""
    others = np.vstack([sample, np.ones(sample.shape[1])])
    others[target] = 0.0
    kept = np.abs(sample).max(axis=0) <= max(3.0, quantile(np.sort(np.abs(sample).max(axis=0)), _KEPT))
    for _ in range(3):
        part = others[:, kept]
        gram = part @ part.T + _RIDGE * np.eye(len(others))
        weights = np.linalg.solve(gram, part @ sample[target, kept])
        errors = np.abs(sample[target] - weights @ others)
        kept = errors <= quantile(np.sort(errors), _KEPT)
    return np.asarray(weights)
