"""Sensors that stop agreeing, though each stays within its own range."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.alarms.episodes import episodes
from detectors.alarms.joint import leniency_of
from detectors.alarms.noise import EXTREMES_A_LIMIT
from detectors.incidents.spans import Span, rows_at
from detectors.numerics.medians import moving_median
from detectors.numerics.scales import quantile
from detectors.seasonal.hindsight import Expectation

# In one relation.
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


class _Relation(NamedTuple):
    """How far a channel lies from what its partners predict, in its own units and in limits, at these rows."""

    channel: Expectation
    partner: int
    rows: Integers
    errors: Floats
    ratios: Floats


class Relations:
    """Each channel that moves, predicted from the others. `trusted` is over the `count` rows of the series.

    `unrelated` are the channels that share too few rows with any other.
    """

    def __init__(self, channels: Sequence[Expectation], count: int, trusted: Mask | None) -> None:
        self.unrelated: list[int] = []
        self._found: list[_Relation] = []
        channels = [channel for channel in channels if channel.moving.mean() > 0.5]
        if len(channels) < 2:
            return
        known = np.zeros((len(channels), count), dtype=bool)
        for own, channel in zip(known, channels, strict=True):
            own[channel.rows] = True
        targets: dict[tuple[int, ...], list[int]] = {}
        for at, group in enumerate(_groups(channels, known if trusted is None else known & trusted)):
            targets.setdefault(group, []).append(at)
        for group, own_targets in targets.items():
            if len(group) == 1:
                self.unrelated.append(channels[group[0]].channel)
            else:
                rows = np.flatnonzero(known[list(group)].all(axis=0))
                members = [channels[at] for at in group]
                self._found += _relations(members, map(group.index, own_targets), rows, trusted)

    def find(self, line: float) -> Iterator[Span]:
        """The more relations there are, the further out one must be. Channels that have none do not count."""
        leniency = leniency_of(len(self._found))
        for channel, partner, rows, errors, own_ratios in self._found:
            ratios = own_ratios / leniency
            for first, stop in zip(*episodes(ratios >= line / 2, _SMOOTHING), strict=True):
                if ratios[worst := first + int(np.argmax(ratios[first:stop]))] >= line:
                    values = _values_at(channel, rows[first:stop])
                    expected = values - errors[first:stop]
                    yield Span(
                        "relation",
                        channel.channel,
                        *rows_at(rows, first, stop - 1, worst),
                        value=float(values[worst - first]),
                        expected=float(expected[worst - first]),
                        ratio=float(ratios[worst]),
                        weight=channel.weight(values, expected),
                        partner=partner,
                    )


def _groups(channels: Sequence[Expectation], learned: Mask) -> Iterator[tuple[int, ...]]:
    """Each channel with its partners: all, if the rows suffice; or else those whose surprises are most like its own.

    A partner may not cost a channel half of its rows.
    """
    counts, shared, likeness = learned.sum(axis=1), learned.all(axis=0).sum(), None
    for at, count in enumerate(counts):
        if len(channels) <= _MOST_CHANNELS and shared >= max(count / 2, _ROWS_A_CHANNEL * len(channels)):
            yield tuple(range(len(channels)))
            continue
        likeness = _likeness(channels, learned.shape[1]) if likeness is None else likeness
        group, rows = {at}, learned[at]
        for other in np.argsort(-likeness[at], kind="stable")[: 2 * _MOST_CHANNELS].tolist():
            both = rows & learned[other]
            is_enough = np.count_nonzero(both) >= max(count / 2, _ROWS_A_CHANNEL * (len(group) + 1))
            if is_enough and len(group) < _MOST_CHANNELS:
                group, rows = group | {other}, both
        yield tuple(sorted(group))


def _likeness(channels: Sequence[Expectation], count: int) -> Floats:
    """How far two channels stray to the same or to opposite sides. Cycles that they merely share do not count."""
    stride = count // _ROWS_TO_FIT_ON + 1
    signs = np.zeros((len(channels), count // stride + 1), dtype=np.float32)
    for own, channel in zip(signs, channels, strict=True):
        taken = channel.rows % stride == 0
        own[channel.rows[taken] // stride] = np.sign(channel.residuals[taken])
    return np.asarray(np.abs(signs @ signs.T))


def _values_at(channel: Expectation, rows: Integers) -> Floats:
    return (
        channel.values
        if len(rows) == len(channel.rows)
        else channel.values[np.searchsorted(channel.rows, rows)]
    )


def _relations(
    channels: Sequence[Expectation], targets: Iterable[int], rows: Integers, trusted: Mask | None
) -> Iterator[_Relation]:
    """Those of the targets that the other channels predict well, at the rows that all have."""
    learned = np.arange(len(rows)) if trusted is None else np.flatnonzero(trusted[rows])
    values = np.array([_values_at(channel, rows) for channel in channels])
    low, middle, high = np.quantile(values[:, learned], [0.1, 0.5, 0.9], axis=1)[:, :, None]
    sizes = np.where(high > low, high - low, 1.0)
    even = np.clip((values - middle) / sizes, -1e3, 1e3)
    sample = _Sample(even[:, learned[:: len(learned) // _ROWS_TO_FIT_ON + 1]])
    for at in targets:
        channel, weights = channels[at], sample.weights_for(at)
        errors = even[at] - weights[:-1] @ even - weights[-1]
        own = (channel.values - channel.in_units(channel.usual)) / sizes[at]
        if _TIGHTER * _typical(errors[learned]) > _typical(own):
            continue
        smooth = np.abs(moving_median(errors, _SMOOTHING))
        size = max(4 * _SMOOTHING, channel.block_rows)
        extremes = np.maximum.reduceat(smooth[learned], np.arange(0, len(learned), size))
        limit = max(EXTREMES_A_LIMIT * np.median(extremes), 0.0 if trusted is None else extremes.max())
        partner = channels[int(np.argmax(np.abs(weights[:-1])))].channel
        yield _Relation(channel, partner, rows, errors * sizes[at], smooth / max(_MARGIN * limit, 1e-6))


def _typical(errors: Floats) -> float:
    return quantile(np.sort(np.abs(errors)), 0.5)


class _Sample:
    """Rows of the channels and a constant. The products of most rows are those of all, less those of the few others."""

    def __init__(self, channels: Floats) -> None:
        self._rows = np.ones((channels.shape[1], len(channels) + 1))
        self._rows[:, :-1] = channels.T
        self._products, furthest = self._rows.T @ self._rows, np.abs(channels).max(axis=0)
        self._of_usual_rows = self._products_without(furthest > max(3.0, quantile(np.sort(furthest), _KEPT)))

    def _products_without(self, is_left_out: Mask) -> Floats:
        others = self._rows.compress(is_left_out, axis=0)
        return np.asarray(self._products - others.T @ others)

    def weights_for(self, target: int) -> Floats:
        """The other channels' weights, and a constant, that give this one on the rows that agree best."""
        weights = _solved(self._of_usual_rows, target)
        for _ in range(2):
            errors = np.abs(self._rows[:, target] - self._rows @ weights)
            weights = _solved(self._products_without(errors > quantile(np.sort(errors), _KEPT)), target)
        return weights


def _solved(products: Floats, target: int) -> Floats:
    is_other = np.arange(len(products)) != target
    gram = products * np.outer(is_other, is_other) + _RIDGE * np.eye(len(products))
    return np.asarray(np.linalg.solve(gram, products[target] * is_other))
