"""What one cluster's fit says happened: lasting changes, passing episodes and anomalies."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from anomaly_protocols.frozen import Floats, Mask
from anomaly_protocols.scores import ALARM_LINE
from detectors.numerics.statistics import normal_mad
from detectors.series.residuals import ResidualSearch
from hornwatch.trends.clusters import FittedCluster

Kind = Literal["shift", "turn", "episode", "anomaly"]

# A segment of fewer steps is an episode, or part of one. So many points beside a cut bound the level there.
_EPISODE_STEPS = 10
# A longer segment can be a ramp or an episode too, if its neighbours last this many times as long.
_OUTLASTED = 2
# After an episode or at a bend, the level has changed if it is this many deviations of the noise away.
_CLEAR = 3
# The score of a point half way to the limit.
_HALF_WAY = 1 / 3
# So many points give a segment a noise of its own.
_POINTS_FOR_NOISE = 30


class Movement(NamedTuple):
    """From position `start` up to `end`. A shift's ramp takes `ramp` steps, and its start may be `slack` off.

    `actual` and `expected` are levels. `rate` is the usual difference a step, and `effect` its sum while it lasted.
    """

    kind: Kind
    start: int
    end: int
    actual: float
    expected: float
    rate: float
    effect: float
    slopes: tuple[float, float] | None = None
    ramp: int = 0
    slack: int = 0


def movements(cluster: FittedCluster, search: ResidualSearch) -> list[Movement]:
    segments, scores = _Segments(cluster), cluster.scores(search)
    changes = list(segments.changes())
    scores = np.where(segments.within_own_noise(search.min_z), np.minimum(scores, _HALF_WAY), scores)
    for change in changes:
        # A line fits a ramp or an episode roughly, and its misses there are no news.
        end = change.end if change.kind == "episode" else change.start + change.ramp
        scores[slice(*np.searchsorted(cluster.positions, (change.start, end)))] = 0.0
    return [*changes, *_anomalies(cluster, scores)]


def _anomalies(cluster: FittedCluster, scores: Floats) -> Iterator[Movement]:
    """Anomalies on one side of the trend are one, unless the series comes half way back between them."""
    values, positions = cluster.values, cluster.positions
    trend = cluster.trend.clip(values.min(), values.max())
    sides = np.sign(values - trend) * (scores >= _HALF_WAY)
    runs = np.cumsum(np.r_[False, (np.diff(sides) != 0) | (np.diff(positions) > 1)])
    flagged = np.flatnonzero((scores >= ALARM_LINE) & (sides != 0))
    for run in np.split(flagged, np.flatnonzero(np.diff(runs[flagged])) + 1) if len(flagged) else ():
        points = slice(run[0], run[-1] + 1)
        actual, expected = float(values[points].mean()), float(trend[points].mean())
        start, end, miss = int(positions[run[0]]), int(positions[run[-1]]) + 1, actual - expected
        yield Movement("anomaly", start, end, actual, expected, miss, miss * (end - start))


class _Segments:
    """A cluster's segments, each with the levels at which the data entered and left it."""

    def __init__(self, cluster: FittedCluster) -> None:
        self.cluster, self.slopes = cluster, cluster.lines.slopes
        self.bounds = np.append(cluster.lines.starts, cluster.positions[-1] + 1).astype(np.int64)
        self.firsts, self.lengths = np.searchsorted(cluster.positions, self.bounds), np.diff(self.bounds)
        self.adjusted, self.straight = cluster.adjusted, cluster.straight
        self.noise = normal_mad(self.adjusted - self.straight)
        # The growth that the series shows most of the time.
        self.drift = float(np.median(np.repeat(self.slopes, np.diff(self.firsts))))
        spans = list(pairwise(self.firsts.tolist()))
        lines = cluster.lines.line_at(cluster.positions.astype(np.float64))
        self.entered = [self._level(lines[a], a, min(b, a + _EPISODE_STEPS), a, b) for a, b in spans]
        self.left = [self._level(lines[b - 1], max(a, b - _EPISODE_STEPS), b, a, b) for a, b in spans]

    def _level(self, fitted: float, near: int, far: int, first: int, stop: int) -> float:
        """A line can end where the data never was, so it is held to the points nearby and to its own values."""
        nearby, own = self.adjusted[near:far], self.cluster.values[first:stop]
        return float(np.clip(np.clip(fitted, nearby.min(), nearby.max()), own.min(), own.max()))

    def within_own_noise(self, deviations: float) -> Mask:
        """A high level is noisier than a low one, so a point must also stand out in its own segment."""
        parts = np.split(self.adjusted - self.straight, self.firsts[1:-1])
        limits = [deviations * normal_mad(part) * (len(part) >= _POINTS_FOR_NOISE) for part in parts]
        return np.concatenate([np.abs(part) < limit for part, limit in zip(parts, limits, strict=True)])

    def changes(self) -> Iterator[Movement]:
        count, settled = len(self.lengths), list[int]()
        shortest = min(_EPISODE_STEPS, self.lengths.sum() / 10, self.lengths.max())
        for at in range(count):
            if self.lengths[at] >= shortest and not (settled[-1:] == [at - 1] and self._is_passing(at)):
                settled.append(at)
        for before, after in pairwise([-1, *settled, count]):
            is_inner = before >= 0 and after < count
            episode = self._episode(before, after) if after > before + 1 else None
            if episode and is_inner and self._is_on_the_way(episode.actual, before, after):
                yield from self._change(before, after, before + 1)
                continue
            if episode and episode.rate:
                yield episode
            for change in self._change(before, after, after) if is_inner else ():
                if not episode or abs(change.rate) > _CLEAR * self.noise:
                    yield change

    def _is_passing(self, at: int) -> bool:
        """Whether a segment only leads from one level to the next, or away and back."""
        if (
            at + 1 == len(self.lengths)
            or _OUTLASTED * self.lengths[at] > self.lengths[[at - 1, at + 1]].min()
        ):
            return False
        across = self.entered[at + 1] - self.left[at - 1]
        away = (self.entered[at] + self.left[at]) / 2 - self.left[at - 1]
        own = (self.left[at] - self.entered[at]) * np.sign(across)
        return bool(2 * own > abs(across) or abs(away) > 4 * abs(across))

    def _is_on_the_way(self, level: float, before: int, after: int) -> bool:
        low, high = sorted((self.left[before], self.entered[after]))
        return low < level < high

    def _episode(self, before: int, after: int) -> Movement:
        points = slice(self.firsts[before + 1], self.firsts[after])
        start, end = int(self.bounds[before + 1]), int(self.bounds[after])
        usual = self.left[before] if before >= 0 else self.entered[after]
        values = self.cluster.values
        actual = float(values[points].mean())
        # What is usual on these very days, which may be a weekend.
        levels = self.cluster.with_cycles(np.full(len(values), usual))
        expected = float(np.clip(levels[points].mean(), values.min(), values.max()))
        rate = actual - expected
        return Movement("episode", start, end, actual, expected, rate, rate * len(values[points]))

    def _change(self, before: int, after: int, first: int) -> Iterator[Movement]:
        """From one settled segment to the next, starting with segment `first`."""
        old, new = self.left[before], self.entered[after]
        slopes = float(self.slopes[before]), float(self.slopes[after])
        # One step of the old slope is no jump.
        jump = new - old - slopes[0] * (first == after)
        bent = (slopes[1] - slopes[0]) * self.lengths[[before, after]].min()
        is_shift = jump * (new - old) > 0 and abs(jump) >= min(
            abs(bent), max(abs(bent) / 4, _CLEAR * self.noise)
        )
        rate = jump if is_shift else bent / 2
        if rate:
            start, end = int(self.bounds[first]), int(self.bounds[after + 1])
            points = np.diff(self.firsts)[[before, after]].min()
            effect = float(rate * (self._duration(first, after, old, new) if is_shift else points))
            turned = None if is_shift and abs(bent) <= abs(jump) else slopes
            ramp = int(self.bounds[after]) - start
            kind: Kind = "shift" if is_shift else "turn"
            yield Movement(kind, start, end, new, old, float(rate), effect, turned, ramp)

    def _duration(self, first: int, after: int, old: float, new: float) -> int:
        """For how many points a shift held. One that only ends an earlier shift counts no longer than that did."""
        start, settled, stop = self.firsts[[first, after, after + 1]]
        positions, middle = self.cluster.positions, (old + new) / 2
        growth = self.drift * (positions - self.bounds[first])
        is_new = (self.straight - growth - middle) * (new - old) > 0
        undone, earlier = np.flatnonzero(~is_new[stop:]), np.flatnonzero(is_new[:start])
        held = (stop + undone[0] if len(undone) else len(positions)) - (start + settled) // 2
        return int(min(held, start - earlier[-1]) if len(earlier) else held)
