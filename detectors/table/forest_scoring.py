"""Path lengths through a forest, by walking rows down its trees, or for a big batch by a sweep."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from anomaly_protocols.frozen import Floats, Integers
from detectors.numerics.kernels import Kernel
from detectors.table.forest_growth import LEAF
from detectors.table.forest_sweep import Splits, splits_of, sweep

# A sweep pays from this many rows (the first, which prepares the tables, from more), and up to so many nodes a tree.
_FEWEST_ROWS_TO_PREPARE = 512
_FEWEST_ROWS_TO_SWEEP = 32
_MOST_NODES_TO_SWEEP = 2000
# One row's walk down one tree in inner steps, and how many times as quick it is in numpy.
_STEPS_A_TREE = 30
_NUMPY_ADVANTAGE = 80
# So many walks at a time keep numpy's arrays in the cache.
_WALKS_AT_ONCE = 1 << 15
_LOG_OF_2 = math.log(2)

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

    @cached_property
    def _splits(self) -> Splits:
        links, numbers, box = self._tables
        return splits_of(
            self._bounds,
            links[:, _CHILD],
            links[:, _COLUMN],
            numbers[:, _THRESHOLD],
            numbers[:, _PATH],
            box.shape[1],
        )

    def _paths(self, columns: Floats, bounds: Integers) -> Floats:
        """Rows: the sum of path lengths over the trees between `bounds`, the box factor, and the statistic."""
        count, results, swept = len(columns), np.empty((3, len(columns))), False
        steps = count * (len(bounds) - 1) * _STEPS_A_TREE
        if (
            count >= (_FEWEST_ROWS_TO_SWEEP if "_splits" in vars(self) else _FEWEST_ROWS_TO_PREPARE)
            and self._sweeps
            and bounds is self._bounds
            and (compiled := sweep.compiled_if_worth_it(0, steps // _NUMPY_ADVANTAGE))
        ):
            compiled(columns, self._splits, results[0])
            swept = True
        measure = _measure.sized(count, steps)
        measure(columns, bounds, *self._tables, self._directions, swept, self._usual_path, results)
        return results

    def statistic(self, columns: Floats) -> Floats:
        raw: Floats = self._paths(columns, self._bounds)[2]
        return raw

    def out_of_bag(self, columns: Floats, samples: Sequence[Integers]) -> Floats:
        paths, factors, _ = self._paths(columns, self._bounds)
        trees = len(samples) - np.bincount(np.concatenate(list(samples)), minlength=len(columns))
        for tree, rows in enumerate(samples):
            paths[rows] -= self._paths(columns[rows], self._bounds[tree : tree + 2])[0]
        means = np.where(trees > 0, paths / np.maximum(trees, 1), math.nan)
        return _statistics(means, self._usual_path, factors)


def _statistic(mean_path: float, usual_path: float, factor: float) -> float:
    """factor × 2^(-mean / usual). Of the ways to write it, only `math.exp` rounds alike compiled and uncompiled."""
    return factor * math.exp(-_LOG_OF_2 * mean_path / usual_path)


def _statistics(mean_paths: Floats, usual_path: float, factors: Floats) -> Floats:
    return np.asarray(factors * [_statistic(mean, usual_path, 1.0) for mean in mean_paths.tolist()])


def _project(columns: Floats, row: int, picks: Integers, weights: Floats, node: int) -> float:
    """A row's position along a node's direction: NaN if it knows none of the columns."""
    total, known = 0.0, False
    for term in range(picks.shape[1]):
        value = columns[row, picks[node, term]]
        if not math.isnan(value) and weights[node, term] != 0:
            total, known = total + weights[node, term] * value, True
    return total if known else math.nan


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
            position = _project(columns, row, directions[0], directions[1], node)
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
    swept: bool,
    usual_path: float,
    results: Floats,
) -> None:
    """After a sweep, only rows with gaps are walked."""
    room = bounds[-1] - bounds[0]
    queue = (np.empty(room, np.uint32), np.empty(room, np.uint32), np.empty(room), np.empty(len(bounds) - 1))
    for row in range(len(columns)):
        factor, gaps = 1.0, False
        for at in range(columns.shape[1]):
            value = columns[row, at]
            gaps |= math.isnan(value)
            factor += max(0.0, max(box[0, at] - value, value - box[1, at])) * box[2, at]
        if gaps or not swept:
            results[0, row] = _walk(columns, row, bounds, links, numbers, directions, queue)
        results[1, row] = factor
        results[2, row] = _statistic(results[0, row] / (len(bounds) - 1), usual_path, factor)


def _walk_at_once(
    columns: Floats, bounds: Integers, links: Integers, numbers: Floats, directions: Any
) -> Floats:
    """`_walk` for many rows, a level at a time, which adds the same numbers in the same order."""
    (count, width), trees = columns.shape, len(bounds) - 1
    own = slice(bounds[0], bounds[-1])
    children, sizes, tested = links[own].T.copy()
    thresholds, paths = numbers[own].T.copy()
    cells, totals = columns.ravel(), np.zeros(count * trees)
    singles = cells.astype(np.float32)
    walks, nodes = np.arange(count * trees), np.repeat(bounds[:-1] - bounds[0], count)
    starts, shares = np.tile(np.arange(count) * width, trees), np.ones(count * trees)
    while len(walks):
        first = children.take(nodes)
        if len(ended := np.flatnonzero(first == LEAF)):
            np.add.at(totals, walks.take(ended), shares.take(ended) * paths.take(nodes.take(ended)))
            going = np.flatnonzero(first != LEAF)
            walks, nodes, starts, shares, first = (
                a.take(going) for a in (walks, nodes, starts, shares, first)
            )
        first -= bounds[0]
        if directions is None:
            positions = singles.take(starts + tested.take(nodes))
        else:
            positions = np.full(len(nodes), math.nan)
            for picks, weights in zip(*(each[nodes + bounds[0]].T for each in directions), strict=True):
                part = np.where(weights, weights * cells[starts + picks], math.nan)
                positions = np.where(np.isnan(positions), part, positions + np.nan_to_num(part))
        nodes = first + (positions > thresholds.take(nodes))
        if (unplaced := np.isnan(positions)).any():
            first, whole = first[unplaced], shares[unplaced]
            shares[unplaced] = left = whole * sizes[first] / (sizes[first] + sizes[first + 1])
            walks, nodes, starts, shares = (a.repeat(1 + unplaced) for a in (walks, nodes, starts, shares))
            second = np.flatnonzero(unplaced) + np.arange(1, len(first) + 1)
            nodes[second], shares[second] = first + 1, whole - left
    in_order: Floats = totals.reshape(trees, count).cumsum(axis=0)[-1]
    return in_order


@_measure.in_numpy(advantage=_NUMPY_ADVANTAGE)
def _measure_at_once(
    columns: Floats,
    bounds: Integers,
    links: Integers,
    numbers: Floats,
    box: Floats,
    directions: tuple[Integers, Floats] | None,
    swept: bool,
    usual_path: float,
    results: Floats,
) -> None:
    paths, factors, statistics = results
    walked = np.flatnonzero(np.isnan(columns).any(axis=1) | (not swept))
    step = max(1, _WALKS_AT_ONCE // (len(bounds) - 1))
    for rows in (walked[start : start + step] for start in range(0, len(walked), step)):
        paths[rows] = _walk_at_once(columns[rows], bounds, links, numbers, directions)
    factors[:] = 1.0
    for values, (low, high, per_width) in zip(columns.T, box.T, strict=True):
        factors += np.fmax(0.0, np.maximum(low - values, values - high)) * per_width
    statistics[:] = _statistics(paths / (len(bounds) - 1), usual_path, factors)
