"""Path lengths of many complete rows through axis-parallel trees, by passing all rows over every split.

That is ten times the comparisons of a walk, but nothing is looked up, and a vector instruction makes up to 64 at once.
To fit so many, a value is replaced by its rank among its column's thresholds, which decides every split just as the
value does. A rank is spread over *lanes* of one byte, each for 255 consecutive thresholds.

A tree's leaves are numbered from the left, and a row holds the first leaf under the node that it has reached. Parents
come before their children, so a row is at a split just when it holds that split's first leaf.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.frozen import Floats, Integers
from detectors.numerics.kernels import Kernel
from detectors.table.forest_growth import LEAF

_ROWS_A_SWEEP = 1024
_LANE = 255
# A row's leaf stays in a register for this many splits, which `_pass_splits` spells out.
_SPLITS_A_PASS = 4
# With so many cells in a column's grid, few hold a threshold.
_CELLS_A_THRESHOLD = 16

_COLUMN = np.dtype(
    [(name, np.int64) for name in ("first_cut", "first_cell", "cells", "first_lane", "lanes")]
    + [("low", np.float64), ("cells_a_unit", np.float64)]
)


class Splits(NamedTuple):
    """A forest as the sweep reads it. Each array joins the parts of all columns, or of all trees."""

    # For each column: its distinct thresholds in order, closed by infinity, and an even grid over them that says
    # how many lie before each cell.
    columns: NDArray[np.void]
    cuts: NDArray[np.float32]
    cuts_before: NDArray[np.uint32]
    # For each split: a row that holds leaf `here`, and whose byte in `lane` exceeds `rank`, moves to leaf `there`.
    lane: NDArray[np.uint32]
    rank: NDArray[np.uint8]
    here: NDArray[Any]
    there: NDArray[Any]
    # For each leaf, and where each tree's splits and leaves begin.
    paths: Floats
    first_split: Integers
    first_leaf: Integers


def splits_of(
    bounds: Integers, children: Integers, tested: Integers, thresholds: Floats, paths: Floats, width: int
) -> Splits:
    """From a forest's nodes, of which tree t has those from `bounds[t]` up to `bounds[t + 1]`."""
    inner, leaves = np.flatnonzero(children != LEAF), np.flatnonzero(children == LEAF)
    trees = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    leftmost = _leftmost_leaves(bounds[:-1], children)
    first_leaf, ordered_paths = np.searchsorted(leaves, bounds), np.empty(len(leaves))
    ordered_paths[first_leaf[trees[leaves]] + leftmost[leaves]] = paths[leaves]
    columns, cuts, cuts_before, ranks = _ranked(tested[inner], thresholds[inner].astype(np.float32), width)

    # Splits that move no row fill up each tree's last pass.
    unpadded = np.searchsorted(inner, bounds)
    first_split = np.append(0, np.cumsum(-(-np.diff(unpadded) // _SPLITS_A_PASS) * _SPLITS_A_PASS))
    places = np.arange(len(inner)) + (first_split - unpadded)[trees[inner]]

    def padded(values: Integers, kind: Any) -> Any:
        spread = np.zeros(first_split[-1], kind)
        spread[places] = values
        return spread

    leaf_kind = np.min_scalar_type(leftmost.max())
    return Splits(
        columns,
        cuts,
        cuts_before,
        lane=padded(columns["first_lane"][tested[inner]] + ranks // _LANE, np.uint32),
        rank=padded(ranks % _LANE, np.uint8),
        here=padded(leftmost[inner], leaf_kind),
        there=padded(leftmost[children[inner] + 1], leaf_kind),
        paths=ordered_paths,
        first_split=first_split,
        first_leaf=first_leaf,
    )


def _leftmost_leaves(roots: Integers, children: Integers) -> Integers:
    """The number, in its tree, of the first leaf under each node."""
    levels = [roots[children[roots] != LEAF]]
    while len(levels[-1]):
        below = np.append(children[levels[-1]], children[levels[-1]] + 1)
        levels.append(below[children[below] != LEAF])
    counts, leftmost = np.ones_like(children), np.zeros_like(children)
    for parents in reversed(levels):
        counts[parents] = counts[children[parents]] + counts[children[parents] + 1]
    for parents in levels:
        left = children[parents]
        leftmost[left], leftmost[left + 1] = leftmost[parents], leftmost[parents] + counts[left]
    return leftmost


def _ranked(tested: Integers, thresholds: Any, width: int) -> tuple[Any, Any, Any, Integers]:
    """The first three fields of `Splits`, and each threshold's rank in its column."""
    columns, ranks = np.zeros(width, _COLUMN), np.empty(len(tested), np.int64)
    all_cuts, grids, first_cut, first_cell, first_lane = [], [], 0, 0, 0
    for at in range(width):
        own = np.flatnonzero(tested == at)
        cuts, ranks[own] = np.unique(thresholds[own], return_inverse=True)
        low, high = (float(cuts[0]), float(cuts[-1])) if len(cuts) else (0.0, 0.0)
        cells, lanes = 1 + _CELLS_A_THRESHOLD * len(cuts), -(-len(cuts) // _LANE)
        cells_a_unit = cells / (high - low or 1.0)
        # The kernel finds a value's cell in the same way, so a cut in an earlier cell is below the value.
        homes = np.minimum((cuts.astype(np.float64) - low) * cells_a_unit, cells - 1).astype(np.int64)
        grids.append(np.searchsorted(homes, np.arange(cells + 1)).astype(np.uint32))
        all_cuts.append(np.append(cuts, np.float32(np.inf)))
        columns[at] = first_cut, first_cell, cells, first_lane, lanes, low, cells_a_unit
        first_cut, first_cell, first_lane = (
            first_cut + len(cuts) + 1,
            first_cell + cells + 1,
            first_lane + lanes,
        )
    return columns, np.concatenate(all_cuts), np.concatenate(grids), ranks


def _find_ranks(values: Any, column: Any, splits: Splits, ranks: Any) -> None:
    """How many of the column's thresholds lie below each value. A missing value gets 0."""
    cuts, before = splits.cuts[column["first_cut"] :], splits.cuts_before[column["first_cell"] :]
    low, cells_a_unit, last = column["low"], column["cells_a_unit"], float(column["cells"] - 1)
    for row in range(len(values)):
        place = (np.float64(values[row]) - low) * cells_a_unit
        ranks[row] = np.int32(min(place, last) if place > 0 else 0.0)
    for row in range(len(values)):
        value, cell = values[row], np.uint32(ranks[row])
        rank = np.uintp(before[cell])
        rank += np.uintp(cuts[rank] < value)
        if cuts[rank] < value:  # Seldom: the cell holds several cuts below the value.
            beyond = np.uintp(before[cell + 1])
            while rank < beyond:
                middle = (rank + beyond) >> np.uintp(1)
                rank, beyond = (middle + np.uintp(1), beyond) if cuts[middle] < value else (rank, middle)
        ranks[row] = rank


def _pass_splits(lanes: Any, splits: Splits, at: int, leaves: Any) -> None:
    lane, rank, here, there = splits.lane, splits.rank, splits.here, splits.there
    lane0, rank0, here0, there0 = lane[at], rank[at], here[at], there[at]
    lane1, rank1, here1, there1 = lane[at + 1], rank[at + 1], here[at + 1], there[at + 1]
    lane2, rank2, here2, there2 = lane[at + 2], rank[at + 2], here[at + 2], there[at + 2]
    lane3, rank3, here3, there3 = lane[at + 3], rank[at + 3], here[at + 3], there[at + 3]
    for row in range(len(leaves)):
        leaf = leaves[row]
        leaf = there0 if (leaf == here0) & (lanes[lane0, row] > rank0) else leaf
        leaf = there1 if (leaf == here1) & (lanes[lane1, row] > rank1) else leaf
        leaf = there2 if (leaf == here2) & (lanes[lane2, row] > rank2) else leaf
        leaf = there3 if (leaf == here3) & (lanes[lane3, row] > rank3) else leaf
        leaves[row] = leaf


@Kernel
def sweep(columns: Floats, splits: Splits, totals: Floats) -> None:
    """Fill `totals` with each row's sum of path lengths. That of a row with gaps means nothing."""
    room, last = min(len(columns), _ROWS_A_SWEEP), splits.columns[-1]
    lanes = np.empty((last["first_lane"] + last["lanes"], room), np.uint8)
    values, ranks, leaves = (
        np.empty(room, np.float32),
        np.empty(room, np.int32),
        np.empty(room, splits.here.dtype),
    )
    for start in range(0, len(columns), _ROWS_A_SWEEP):
        rows, sums = columns[start : start + room], totals[start : start + room]
        count = len(rows)
        for at in range(len(splits.columns)):
            column = splits.columns[at]
            for row in range(count):
                values[row] = rows[row, at]
            _find_ranks(values[:count], column, splits, ranks)
            for part in range(column["lanes"]):
                lane, below = lanes[column["first_lane"] + part], part * _LANE
                for row in range(count):
                    lane[row] = min(max(ranks[row] - below, 0), _LANE)
        sums[:] = 0.0
        reached = leaves[:count]
        for tree in range(len(splits.first_leaf) - 1):
            reached[:] = 0
            for at in range(splits.first_split[tree], splits.first_split[tree + 1], _SPLITS_A_PASS):
                _pass_splits(lanes, splits, at, reached)
            paths = splits.paths[splits.first_leaf[tree] :]
            for row in range(count):
                sums[row] += paths[reached[row]]
