"""How far each window of a series lies from the windows most like it."""

from collections.abc import Callable

import numpy as np

from anomaly_protocols.frozen import Floats, Integers

Description = Callable[[Integers], Floats]

# Comparing with a bounded sample of windows is what keeps the cost linear.
_MOST_REFERENCES = 3000
_NEIGHBOURS = 3
_SEGMENTS = 16
_QUERY_BLOCK = 128
_FLAT = 0.01


def _running(extreme: np.ufunc, series: Floats, length: int) -> Floats:
    """The least or greatest value of every window, by doubling the span covered."""
    covered = 1
    while covered < length:
        shift = min(covered, length - covered)
        series, covered = extreme(series[:-shift], series[shift:]), covered + shift
    return series


def _sample(starts: Integers) -> Integers:
    # Steps of the golden ratio spread evenly over a cycle's phases, whatever its length.
    if len(starts) <= _MOST_REFERENCES:
        return starts
    shares = np.arange(_MOST_REFERENCES) * (5**0.5 - 1) / 2 % 1
    return starts.take(np.unique((shares * len(starts)).astype(np.int64)))


class Windows:
    """The windows of one length in a standardised series, and three ways to describe them."""

    def __init__(self, series: Floats, length: int) -> None:
        self.length = length
        self._sums, self._squares, self._steps = (
            np.append(0.0, np.cumsum(terms)) for terms in (series, series * series, np.abs(np.diff(series)))
        )
        self._low, self._high = _running(np.minimum, series, length), _running(np.maximum, series, length)

    def statistics(self, starts: Integers) -> Floats:
        """Mean, deviation, least, greatest and roughness."""
        roughness = (self._steps[starts + self.length - 1] - self._steps[starts]) / (self.length - 1)
        return np.column_stack([*self._moments(starts), self._low[starts], self._high[starts], roughness])

    def values(self, starts: Integers) -> Floats:
        """The means of equal segments."""
        edges = np.linspace(0, self.length, min(self.length, _SEGMENTS) + 1).astype(int)
        means: Floats = np.diff(self._sums[starts[:, None] + edges], axis=1) / np.diff(edges)
        return means

    def shape(self, starts: Integers) -> Floats:
        """The values, without their level and scale."""
        mean, deviation = self._moments(starts)
        return (self.values(starts) - mean[:, None]) / (deviation[:, None] + _FLAT)

    def _moments(self, starts: Integers) -> tuple[Floats, Floats]:
        mean, square = (
            (sums[starts + self.length] - sums[starts]) / self.length for sums in (self._sums, self._squares)
        )
        return mean, np.sqrt(np.maximum(square - mean * mean, 0))

    def distances(
        self, starts: Integers, candidates: Integers, describe: Description, *, rescale: bool = False
    ) -> Floats:
        """Each window's mean distance to its nearest candidates, which overlap neither it nor each other."""
        candidates = _sample(candidates)
        references = describe(candidates)
        center, spread = references.mean(axis=0), references.std(axis=0)
        scale = spread + 0.05 * spread.mean() + 1e-3 if rescale else 1.0
        references = (references - center) / scale
        # The nearest reference has the least |r|² - 2 q·r, which one matrix product gives.
        lifted = np.vstack([-2 * references.T, (references**2).sum(axis=1)]).astype(np.float32)
        overlaps = np.searchsorted(candidates, [candidates - self.length + 1, candidates + self.length])
        totals, found = np.zeros(len(starts)), np.zeros(len(starts))
        for at in range(0, len(starts), _QUERY_BLOCK):
            block = slice(at, at + _QUERY_BLOCK)
            queries = (describe(starts[block]) - center) / scale
            ranks = np.column_stack([queries, np.ones(len(queries))]).astype(np.float32) @ lifted
            excluded = np.searchsorted(
                candidates, [starts[block] - self.length + 1, starts[block] + self.length]
            )
            for _ in range(_NEIGHBOURS):
                for row, first, stop in zip(ranks, *excluded.tolist(), strict=True):
                    row[first:stop] = np.inf
                best = ranks.argmin(axis=1)
                exists, excluded = np.isfinite(ranks[np.arange(len(best)), best]), overlaps[:, best]
                totals[block] += exists * np.linalg.norm(queries - references[best], axis=1)
                found[block] += exists
        return totals / np.maximum(found, 1)
