"""What is kept of rows that pass by. None of it grows with their number, or depends on how they were cut."""

import math
from collections import Counter
from statistics import NormalDist

import numpy as np

from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.alarms.episodes import EpisodeMachine

_MOST_BLOCKS = 256
# The interval takes so many stretches for independent of each other.
_STRETCHES = 20
_DEVIATIONS = NormalDist().inv_cdf(0.975)
# 2⁶⁴ over the golden ratio. Its multiples spread evenly, and fall in with no cycle.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Blocks:
    """The judged rows and the alarms in each of a few equal blocks, which double as rows come."""

    def __init__(self) -> None:
        self.rows, self.width = 0, 1
        self.counts = np.zeros((2, 0), dtype=np.int64)

    def add(self, is_judged: Mask, alarms: Mask) -> None:
        while self.rows + len(alarms) > self.width * _MOST_BLOCKS:
            self.width *= 2
            if self.rows:
                self.counts = np.add.reduceat(self.counts, np.arange(0, self.counts.shape[1], 2), axis=1)
        starts = np.arange(-(self.rows % self.width), len(alarms), self.width).clip(0)
        sizes = np.diff(starts, append=len(alarms))
        unjudged, alarmed = (
            np.diff(np.searchsorted(np.flatnonzero(flags), starts), append=flags.sum())
            for flags in (~is_judged, alarms)
        )
        first = self.rows // self.width
        new = np.array([sizes - unjudged, alarmed])
        new[:, :1] += self.counts[:, first:].sum(axis=1, keepdims=True)
        self.counts, self.rows = np.hstack([self.counts[:, :first], new]), self.rows + len(alarms)

    @property
    def judged(self) -> int:
        return int(self.counts[0].sum())

    @property
    def alarms(self) -> int:
        return int(self.counts[1].sum())

    @property
    def rate(self) -> float:
        return self.alarms / self.judged if self.judged else math.nan

    def stretches(self, most: int) -> tuple[Integers, Integers, Integers]:
        """The first row, the judged rows and the alarms of at most so many equal stretches."""
        starts = np.arange(0, self.counts.shape[1], math.ceil(self.counts.shape[1] / most))
        judged, alarms = np.add.reduceat(self.counts, starts, axis=1)
        return starts * self.width, judged, alarms

    def interval(self) -> tuple[float, float]:
        """Wilson's 95% interval, for as many independent rows as would make stretches differ as much as these do."""
        if not self.judged:
            return math.nan, math.nan
        rate, count, (_, judged, alarms) = self.rate, float(self.judged), self.stretches(_STRETCHES)
        if len(judged) > 1 and (scatter := float(((alarms - rate * judged) ** 2).sum())):
            count = min(count, rate * (1 - rate) * count**2 / scatter * (len(judged) - 1) / len(judged))
        pull = _DEVIATIONS**2 / count
        reach = math.sqrt(pull * rate * (1 - rate) + pull**2 / 4)
        return max(0.0, (rate + pull / 2 - reach) / (1 + pull)), min(
            1.0, (rate + pull / 2 + reach) / (1 + pull)
        )


class Sample:
    """At most so many rows, spread over all that came. A row's first number is its position."""

    def __init__(self, most: int) -> None:
        self._most, self._halvings, self.count = most, 0, 0
        self._parts: list[Floats] = []

    def _are_kept(self, positions: Integers) -> Mask:
        kept: Mask = positions.view(np.uint64) * _GOLDEN <= np.uint64(2 ** (64 - self._halvings) - 1)
        return kept

    def choose(self, count: int) -> Integers:
        """Which of the next rows to `keep`."""
        first, self.count = self.count, self.count + count
        if self.count > self._most << self._halvings:
            self._halvings = math.ceil(math.log2(self.count / self._most))
            self._parts = [part[self._are_kept(part[:, 0].astype(np.int64))] for part in self._parts]
        return np.flatnonzero(self._are_kept(np.arange(first, self.count)))

    def keep(self, rows: Floats) -> None:
        self._parts = [np.concatenate([*self._parts, rows])]

    @property
    def rows(self) -> Floats:
        return self._parts[0]


class Episodes:
    """Counts the episodes of alarms by who raised them: each alarm is a set of bits, one for each model."""

    def __init__(self, gap: int) -> None:
        self._machine, self._rows, self._current = EpisodeMachine(gap), 0, 0
        self._ended = Counter[int]()

    def add(self, bits: np.ndarray[tuple[int, ...], np.dtype[np.uint8]]) -> None:
        rows = np.flatnonzero(bits)
        first, self._rows = self._rows, self._rows + len(bits)
        if len(rows):
            stops = self._machine.extend(first + rows, first + rows + 1)[1]
            raised = np.zeros(len(stops) + 1, dtype=np.uint8)
            raised[0] = self._current
            np.bitwise_or.at(raised, np.searchsorted(stops, first + rows, "right"), bits[rows])
            self._ended.update(dict(enumerate(np.bincount(raised[:-1]).tolist())))
            self._current = int(raised[-1])

    def count(self, bits: int) -> int:
        return self._ended[bits] + (self._current == bits)
