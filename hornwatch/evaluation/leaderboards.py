"""The measures of two public leaderboards: the NAB score for streams, and VUS-PR for whole series."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from anomaly_protocols.errors import DataError
from anomaly_protocols.frozen import Floats, Integers
from detectors.numerics.runs import runs
from hornwatch.evaluation.metrics import checked_pair

Windows = Sequence[tuple[int, int]]

_FALSE_ALARM_COST = 0.11
_THRESHOLDS = 250


def _scaled_sigmoid(position: Any) -> Any:
    return np.where(position > 3, -1.0, 2 / (1 + np.exp(5 * np.minimum(position, 3))) - 1)


def _nab_gains(scores: Floats, windows: Windows) -> tuple[Floats, Floats]:
    """Scores, and what lowering the threshold to each one adds to the total."""
    rows = np.arange(min(int(0.15 * len(scores)), 750), len(scores))
    gains, counted = np.full(len(rows), -_FALSE_ALARM_COST), np.ones(len(rows), dtype=bool)
    levels, steps = [], []
    for first, last in sorted(windows):
        inside, after = (rows >= first) & (rows <= last), rows > last
        gains[after] = _FALSE_ALARM_COST * _scaled_sigmoid((rows[after] - last) / max(1, last - first))
        counted &= ~inside
        # Only the earliest alarm counts, and the first of all also cancels the miss.
        order = rows[inside][np.argsort(-scores[rows[inside]], kind="stable")]
        earned = _scaled_sigmoid(
            (np.minimum.accumulate(order) - last - 1) / (last - first + 1)
        ) / _scaled_sigmoid(-1.0)
        levels.append(scores[order])
        steps.append(np.diff(earned, prepend=-1.0))
    return np.concatenate([scores[rows[counted]], *levels]), np.concatenate([gains[counted], *steps])


def nab_score(files: Iterable[tuple[Any, Windows]], threshold: float | None = None) -> float:
    """The score of the Numenta Anomaly Benchmark's standard profile: 0 for silence, and 100 for perfection.

    Args:
        files: A (scores, windows) pair for each series. A window is the (first row, last row) of an anomaly.
        threshold: The score from which a row is an alarm, in all the series. By default, the best one.

    >>> import hornwatch as hw
    >>> hw.nab_score([([0] * 50 + [1] + [0] * 49, [(50, 59)])])
    100.0
    """
    files = [(checked_pair(np.zeros(len(scores)), scores)[1], windows) for scores, windows in files]
    window_count = sum(len(windows) for _, windows in files)
    if window_count == 0:
        raise DataError("no_anomalies", "the NAB score needs at least one anomaly window")
    levels, gains = map(np.concatenate, zip(*(_nab_gains(*file) for file in files), strict=True))
    if threshold is None:
        total = np.cumsum(np.bincount(np.unique(-levels, return_inverse=True)[1], weights=gains)).max(
            initial=0
        )
    else:
        total = gains[levels >= threshold].sum()
    return float(100 * total / (2 * window_count))


def vus_buffer(values: Any) -> int:
    """The `max_buffer` that the TSB-AD benchmark gives to `vus_pr` for a series.

    Args:
        values: The series.

    Returns:
        The lag of the highest peak of the autocorrelation, or 125 if there is none from 6 to 303.

    >>> import hornwatch as hw
    >>> hw.vus_buffer([0, 1, 2, 3, 4, 3, 2, 1] * 50)
    8
    """
    centred = np.asarray(values, dtype=np.float64)[:20_000]
    centred = centred - centred.mean()
    products = np.array([centred[:-lag] @ centred[lag:] for lag in range(3, min(401, len(centred)))])
    peaks = np.flatnonzero((products[1:-1] > products[:-2]) & (products[1:-1] > products[2:])) + 1
    lag = int(peaks[np.argmax(products[peaks])]) + 3 if len(peaks) else 0
    return lag if 6 <= lag <= 303 else 125


def vus_pr(labels: Any, scores: Any, max_buffer: int) -> float:
    """The volume under the precision-recall surface (Paparrizos et al., 2022), from 0 to 1.

    Args:
        labels: True or 1 for each anomalous point.
        scores: A score for each point.
        max_buffer: The widest buffer around an anomaly in which an alarm gets part of the credit. The result is the
            mean over all widths from 0 to this.

    >>> import hornwatch as hw
    >>> hw.vus_pr([0, 0, 1, 0], [0.1, 0.2, 0.9, 0.3], max_buffer=0)
    1.0
    """
    truth, ranked = checked_pair(labels, scores)
    if not truth.any():
        raise DataError("no_anomalies", "VUS-PR needs at least one anomaly")
    thresholds = np.sort(ranked)[::-1][np.linspace(0, len(ranked) - 1, _THRESHOLDS).astype(int)]
    # The first threshold at which each point is predicted.
    entry = np.searchsorted(-thresholds, -ranked)

    def by_threshold(entries: Integers, weights: Floats | None = None) -> Floats:
        return np.cumsum(np.bincount(entries, weights, minlength=_THRESHOLDS), dtype=np.float64)

    predicted, hits = by_threshold(entry), by_threshold(entry[truth])
    starts, stops = runs(truth)
    padded, areas = np.append(entry, _THRESHOLDS), []
    for buffer in range(max_buffer + 1):
        half = buffer // 2
        distances = np.arange(1, half + 1)
        near = np.concatenate([starts[:, None] - distances, stops[:, None] - 1 + distances])
        weights = np.broadcast_to(np.sqrt(1 - distances / max(buffer, 1)), near.shape)
        usable = (near >= 0) & (near < len(truth)) & ~truth[near.clip(0, len(truth) - 1)]
        points, slot = np.unique(near[usable], return_inverse=True)
        buffered = by_threshold(entry[points], np.minimum(np.bincount(slot, weights[usable]), 1.0))
        apart = stops[:-1] - 1 + half < starts[1:] - half
        zones = np.column_stack([starts[np.append(True, apart)] - half, stops[np.append(apart, True)] + half])
        reached = by_threshold(np.minimum.reduceat(padded, zones.clip(0, len(truth)).ravel())[::2]) / len(
            zones
        )
        recall = np.minimum(1, (hits + buffered) / (truth.sum() + buffered / 2)) * reached
        areas.append(np.diff(recall, prepend=0) @ ((hits + buffered) / predicted))
    return math.fsum(areas) / len(areas)
