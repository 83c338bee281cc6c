"""Which rows may judge which. Every held-out statistic obeys this one splitter."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from anomaly_protocols.frozen import Integers, Mask

RowOrder = Literal["auto", "any", "time"]

BLOCKS = 5
# A block is cut in so many parts. The nearest part on each side of it is the gap, and does not judge it.
PARTS_A_BLOCK = 10
ALONE = -1
_SHUFFLED_FOLDS = 10


class Fold(NamedTuple):
    judges: Integers
    held_out: Integers


@dataclass(frozen=True)
class Splitter:
    """Rows of one part are held out together.

    In time, the parts are equal stretches, numbered in order. Otherwise a part is a row's copies, or is `ALONE`.
    """

    parts: Integers
    in_time: bool = False

    @classmethod
    def of_lone_rows(cls, count: int) -> Self:
        return cls(np.full(count, ALONE))

    @property
    def blocks(self) -> Integers:
        return self.parts // PARTS_A_BLOCK

    @property
    def leaves_one_out(self) -> bool:
        return not self.in_time and self.parts.max(initial=ALONE) == ALONE

    def take(self, rows: Integers | Mask | slice) -> Self:
        return replace(self, parts=self.parts[rows])

    def barred(self) -> Integers:
        """For each row, the first part that may not judge it, and the one after the last."""
        if not self.in_time:
            return np.column_stack([self.parts, self.parts + (self.parts != ALONE)])
        starts = self.blocks * PARTS_A_BLOCK
        return np.column_stack([starts - 1, starts + PARTS_A_BLOCK + 1])

    def leaders(self) -> Integers:
        """For each row, the first of its part."""
        shared, leaders = np.flatnonzero(self.parts != ALONE), np.arange(len(self.parts))
        _, first, part = np.unique(self.parts[shared], return_index=True, return_inverse=True)
        leaders[shared] = shared[first[part]]
        return leaders

    def with_copies(self, rows: Integers) -> Integers:
        """Some rows, and the others of their parts."""
        parts = self.parts[rows]
        if not len(shared := parts[parts != ALONE]):
            return rows
        return np.append(rows[parts == ALONE], np.flatnonzero(np.isin(self.parts, shared)))

    def is_new(self, codes: Integers) -> Mask:
        """For each row, whether no row that may judge it has its code."""
        counts, (first, after) = np.bincount(codes), self.barred().T
        least, most = np.full(len(counts), self.parts.max()), np.full(len(counts), ALONE)
        np.minimum.at(least, codes, self.parts)
        np.maximum.at(most, codes, self.parts)
        new: Mask = (counts[codes] == 1) | ((first <= least[codes]) & (most[codes] < after))
        return new

    def folds(self, wanted: int) -> list[Fold]:
        """Folds that hold out all rows, or about `wanted` of them. Blocks come in order of time."""
        folds = self._blocks(wanted) if self.in_time else self._shuffled(wanted)
        return [fold for fold in folds if len(fold.judges) and len(fold.held_out)]

    def _blocks(self, wanted: int) -> list[Fold]:
        # Each block needs a fit of its own, so the judges are thinned too.
        rows = np.arange(len(self.parts))
        if len(rows) > wanted:
            rows = np.sort(np.random.default_rng(0).choice(rows, wanted, replace=False))
        thinned, folds = self.take(rows), []
        blocks, barred = thinned.blocks, thinned.barred()
        for block in np.unique(blocks):
            first, after = barred[np.argmax(blocks == block)]
            folds.append(
                Fold(rows[(thinned.parts < first) | (thinned.parts >= after)], rows[blocks == block])
            )
        return folds

    def _shuffled(self, wanted: int) -> list[Fold]:
        count, leaders = len(self.parts), self.leaders()
        distinct = np.flatnonzero(leaders == np.arange(count))
        folds = []
        for chosen in shuffled_folds(len(distinct), math.ceil(wanted * len(distinct) / count)):
            is_held_out = np.zeros(count, dtype=bool)
            is_held_out[distinct[chosen]] = True
            is_held_out = is_held_out[leaders]
            held_out = np.flatnonzero(is_held_out) if len(distinct) < count else chosen
            folds.append(Fold(np.flatnonzero(~is_held_out), held_out))
        return folds


def shuffled_folds(row_count: int, wanted: int) -> list[Integers]:
    """Independent rows in the sets that are held out together, larger ones first."""
    wanted = min(row_count, wanted)
    chosen = np.random.default_rng(0).permutation(row_count)[:wanted]
    return np.array_split(chosen, min(wanted, math.ceil(_SHUFFLED_FOLDS * wanted / row_count)))
