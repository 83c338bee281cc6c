"""Path lengths through a forest, found by sweeping many rows over every split, or by walking one row down."""

import math
from typing import Any

import numpy as np

from anomaly_protocols.frozen import Floats, Integers
from detectors.kernels import Kernel
from detectors.table.forest_growth import LEAF, project

_ROWS_A_SWEEP = 512
# A sweep pays from this many rows, and up to this many nodes a tree.
_FEWEST_ROWS_TO_SWEEP = 32
_MOST_NODES_TO_SWEEP = 1000

# The node tables' columns. Two tables make a call cheaper than seven arrays would.
_CHILD, _SIZE, _COLUMN = range(3)
_THRESHOLD, _PATH = range(2)


class Forest:
    """Axis-parallel splits compare in single precision, so that a sweep and a walk agree to the bit."""

    def __init__(
        self,
        roots: Integers,
        children: Integers,
        sizes: Integers,
        picks: Integers,
        weights: Floats,
        thresholds: Floats,
        paths: Floats,
        low: Floats,
        high: Floats,
        usual_path: float,
    ) -> None:
        self._bounds, self._usual_path = np.append(roots, len(children)), usual_path
        self._oblique = picks.shape[1] > 1
        self._sweeps = not self._oblique and len(children) <= _MOST_NODES_TO_SWEEP * len(roots)
        self._tables: tuple[Integers, Floats, Floats] = (
            np.column_stack([children, sizes, picks[:, 0]]),
            np.column_stack([thresholds if self._oblique else thresholds.astype(np.float32), paths]),
            np.array([low, high, 1 / np.maximum(high - low, 1.0)]),
        )
        self._directions = (picks.copy(), weights.copy()) if self._oblique else None

    def _paths(self, columns: Floats, bounds: Integers) -> Floats:
        """Rows: the sum of path lengths over the trees between `bounds`, the box factor, and the statistic."""
        count, results = len(columns), np.empty((3, len(columns)))
        kernel = _measure.sized(count, count * len(bounds) * 10)
        sweeps = self._sweeps and count >= _FEWEST_ROWS_TO_SWEEP
        kernel(columns, bounds, *self._tables, self._directions, sweeps, self._usual_path, results)
        return results

    def statistic(self, columns: Floats) -> Floats:
        raw: Floats = self._paths(columns, self._bounds)[2]
        return raw

    def out_of_bag(self, columns: Floats, samples: Integers) -> Floats:
        paths, factors, _ = self._paths(columns, self._bounds)
        trees = len(samples) - np.bincount(samples.ravel(), minlength=len(columns))
        for tree, rows in enumerate(samples):
            paths[rows] -= self._paths(columns[rows], self._bounds[tree : tree + 2])[0]
        raw: Floats = _statistic(
            np.where(trees > 0, paths / np.maximum(trees, 1), math.nan), self._usual_path, factors
        )
        return raw


def _statistic(mean_path: Any, usual_path: float, factor: Any) -> Any:
    return factor * 2.0 ** (-mean_path / usual_path)


def _sweep(columns: Floats, bounds: Integers, links: Integers, numbers: Floats, totals: Floats) -> None:
    """Children follow their parents, so one pass over a tree's splits moves every row to its leaf.

    That is ten times the comparisons of a walk, but they are vectorised and nothing is looked up.
    """
    count = len(columns)
    across, nodes = np.empty((columns.shape[1], count), np.float32), np.empty(count, np.int32)
    for row in range(count):
        for column in range(columns.shape[1]):
            across[column, row] = columns[row, column]
    for tree in range(len(bounds) - 1):
        nodes[:] = bounds[tree]
        for node in range(bounds[tree], bounds[tree + 1]):
            if links[node, _CHILD] != LEAF:
                here, step = np.int32(node), np.int32(links[node, _CHILD] - node)
                tested, threshold = np.uintp(links[node, _COLUMN]), np.float32(numbers[node, _THRESHOLD])
                for row in range(count):
                    at_node = -np.int32(nodes[row] == here)  # All ones or all zeros.
                    nodes[row] += at_node & (step + np.int32(across[tested, row] > threshold))
        for row in range(count):
            totals[row] += numbers[np.uintp(nodes[row]), _PATH]


def _walk(
    columns: Floats, row: int, bounds: Integers, links: Integers, numbers: Floats, directions: Any, queue: Any
) -> float:
    """All trees advance together, so that their reads overlap. A row that a split cannot place takes both branches.

    `queue` has room for every node, with its tree and the row's share in it, and for each tree's total.
    """
    nodes, trees, shares, totals = queue
    taken, count = 0, len(totals)
    for tree in range(count):
        nodes[tree], trees[tree], shares[tree], totals[tree] = bounds[tree], tree, 1.0, 0.0
    while taken < count:
        at, free = np.uintp(taken), np.uintp(count)
        node, tree, share = nodes[at], trees[at], shares[at]
        first = links[node, _CHILD]
        taken += 1
        if first == LEAF:
            totals[tree] += share * numbers[node, _PATH]
            continue
        if directions is None:
            position = float(np.float32(columns[row, np.uintp(links[node, _COLUMN])]))
        else:
            position = project(columns, row, directions[0], directions[1], node)
        nodes[free], trees[free], shares[free] = (
            first + int(position > numbers[node, _THRESHOLD]),
            tree,
            share,
        )
        count += 1
        if math.isnan(position):
            shares[free] = share * links[first, _SIZE] / (links[first, _SIZE] + links[first + 1, _SIZE])
            nodes[count], trees[count], shares[count] = first + 1, tree, share - shares[free]
            count += 1
    total = 0.0
    for tree in range(len(totals)):
        total += totals[tree]
    return total


@Kernel
def _measure(
    columns: Floats,
    bounds: Integers,
    links: Integers,
    numbers: Floats,
    box: Floats,
    directions: tuple[Integers, Floats] | None,
    sweeps: bool,
    usual_path: float,
    results: Floats,
) -> None:
    if sweeps:
        results[0] = 0.0
        for start in range(0, len(columns), _ROWS_A_SWEEP):
            stop = start + _ROWS_A_SWEEP
            _sweep(columns[start:stop], bounds, links, numbers, results[0, start:stop])
    room = bounds[-1] - bounds[0]
    queue = (np.empty(room, np.uint32), np.empty(room, np.uint32), np.empty(room), np.empty(len(bounds) - 1))
    for row in range(len(columns)):
        factor, gaps = 1.0, False
        for at in range(columns.shape[1]):
            value = columns[row, at]
            gaps |= math.isnan(value)
            factor += max(0.0, max(box[0, at] - value, value - box[1, at])) * box[2, at]
        if gaps or not sweeps:
            results[0, row] = _walk(columns, row, bounds, links, numbers, directions, queue)
        results[1, row] = factor
        results[2, row] = _statistic(results[0, row] / (len(bounds) - 1), usual_path, factor)
