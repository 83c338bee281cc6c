"""Sums over every segment of the leaves, and the segment whose sums gain most."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from anomaly_protocols.frozen import Floats, Integers, Mask

# Pairs of a measure's position and its value's code. The total fixes none.
Segment = tuple[tuple[int, int], ...]
# From rows of sums, one gain a column.
Gain = Callable[[Floats], Floats]

# All segments of so many measures are summed, while they fit these budgets. Others are reached by narrowing.
_DEPTH, _MOST_CELLS, _MOST_WORK, _FEWEST_TABLES = 3, 1 << 17, 150_000_000, 100
_NARROWED = 3
# Each further measure costs a segment this share of its gain, so the wider of two like ones wins.
_PRICE = 0.04


class Measures(NamedTuple):
    """For each measure, a row of the leaves' codes, and how many codes it has."""

    codes: Integers
    sizes: tuple[int, ...]

    def leaves_of(self, segment: Segment) -> Mask:
        inside = np.ones(self.codes.shape[1], dtype=bool)
        for measure, code in segment:
            inside &= self.codes[measure] == code
        return inside

    def rivals(self, segment: Segment) -> float:
        """About how many segments of as many measures were searched for this one."""
        alike = min(math.prod(self.sizes[measure] for measure, _ in segment), self.codes.shape[1])
        return math.comb(len(self.sizes), len(segment)) * alike


class SegmentSums:
    """`amounts` has a row for each quantity, with a column for each leaf."""

    def __init__(self, measures: Measures, amounts: Floats) -> None:
        self._measures, self._amounts = measures, amounts.copy()
        self._tables = {fixed: self._sums(fixed, slice(None)) for fixed in self._affordable()}

    def _affordable(self) -> Iterator[tuple[int, ...]]:
        sizes, leaves = self._measures.sizes, self._amounts.shape[1]
        most = max(_FEWEST_TABLES, _MOST_WORK // max(leaves, _MOST_CELLS))
        for depth in range(_DEPTH + 1):
            if depth <= 1 or math.comb(len(sizes), depth) <= most:
                for fixed in combinations(range(len(sizes)), depth):
                    if depth <= 1 or math.prod(sizes[measure] for measure in fixed) <= _MOST_CELLS:
                        yield fixed

    def _sums(self, fixed: Sequence[int], leaves: Integers | slice) -> Floats:
        amounts, count = self._amounts[:, leaves], 1
        cells = np.zeros(amounts.shape[1], dtype=np.int64)
        for measure in fixed:
            cells *= self._measures.sizes[measure]
            cells += self._measures.codes[measure, leaves]
            count *= self._measures.sizes[measure]
        return np.array([np.bincount(cells, amount, count) for amount in amounts])

    def remove(self, leaves: Mask) -> None:
        rows = np.flatnonzero(leaves)
        for fixed, table in self._tables.items():
            table -= self._sums(fixed, rows)
        self._amounts[:, rows] = 0.0

    def best(self, gain: Gain) -> tuple[float, Segment]:
        leaders = [self._leader(gain(table), fixed, ()) for fixed, table in self._tables.items()]
        leaders.sort(key=lambda leader: -leader[0])
        return max((self._narrowed(leader, gain) for leader in leaders[:_NARROWED]), key=lambda each: each[0])

    def _leader(self, gains: Floats, fixed: Sequence[int], within: Segment) -> tuple[float, Segment]:
        cell = int(np.argmax(gains))
        codes = np.unravel_index(cell, [self._measures.sizes[measure] for measure in fixed])
        segment = tuple(sorted((*within, *zip(fixed, map(int, codes), strict=True))))
        return float(gains[cell]) * (1 - _PRICE) ** len(segment), segment

    def _narrowed(self, leader: tuple[float, Segment], gain: Gain) -> tuple[float, Segment]:
        """Fix one more measure for as long as that pays."""
        while segment := leader[1]:
            fixed = [measure for measure, _ in segment]
            free = [
                measure
                for measure in range(len(self._measures.sizes))
                if measure not in fixed and tuple(sorted([*fixed, measure])) not in self._tables
            ]
            if not free:
                break
            rows = np.flatnonzero(self._measures.leaves_of(segment))
            options = [
                self._leader(gain(self._sums([measure], rows)), [measure], segment) for measure in free
            ]
            if (option := max(options))[0] <= leader[0]:
                break
            leader = option
        return leader
