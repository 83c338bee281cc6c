"""Trees as plain arrays, which a model file holds and a kernel walks. scikit-learn only grows them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from anomaly_protocols.caps import SINGLE_SQUARE_CAP
from anomaly_protocols.frozen import Floats, Frozen, IndexVector, Integers, Vector, require
from detectors.numerics.kernels import Kernel


class Trees(Frozen):
    """Full trees, one after the other. In each, the children of split n are 2n + 1 and, above its threshold, 2n + 2."""

    depth: int = Field(ge=1, le=12)
    columns: IndexVector
    thresholds: Vector
    leaves: Vector

    @property
    def count(self) -> int:
        return len(self.leaves) >> self.depth

    @model_validator(mode="after")
    def _check(self) -> Self:
        splits = self.count * (2**self.depth - 1)
        require(len(self.leaves) == self.count + splits, "the trees' leaves do not fill whole trees")
        require(
            len(self.columns) == len(self.thresholds) == splits, "the trees' splits do not match their leaves"
        )
        require((np.abs(self.leaves) <= SINGLE_SQUARE_CAP).all(), "a leaf is out of range")
        return self


class Nodes(NamedTuple):
    """A grown tree, with its root first. A leaf has no `left` child above 0."""

    left: Any
    right: Any
    column: Any
    threshold: Any
    value: Any


def laid_out(grown: Sequence[Nodes], depth: int) -> tuple[Integers, Floats, Floats]:
    """The columns, thresholds and leaves of full trees, a row for each. An early leaf stands in every place below."""
    if not grown:
        return (
            np.zeros((0, 2**depth - 1), dtype=np.int64),
            np.zeros((0, 2**depth - 1)),
            np.zeros((0, 2**depth)),
        )
    sizes = [len(each.left) for each in grown]
    roots = np.cumsum([0, *sizes[:-1]])
    left, right, column, threshold, value = map(np.concatenate, zip(*grown, strict=True))
    is_leaf, own = left <= 0, np.arange(len(left))
    children = np.where(is_leaf, own, np.array([left, right], dtype=np.int64) + np.repeat(roots, sizes)).T
    levels = [roots[:, None]]
    for _ in range(depth):
        levels.append(children[levels[-1]].reshape(len(grown), -1))
    splits = np.hstack(levels[:-1])
    return (
        np.where(is_leaf, 0, column).astype(np.int64)[splits],
        np.where(is_leaf, 0.0, threshold)[splits],
        value[levels[-1]],
    )


def sum_of_leaves(depth: int, columns: Integers, thresholds: Floats, leaves: Floats, seen: Floats) -> float:
    """Every walk has the same length and no branch, so the processor overlaps many."""
    total, splits = 0.0, (1 << depth) - 1
    for tree in range(len(leaves) >> depth):
        first, node = np.uint64(tree * splits), np.uint64(0)
        for _ in range(depth):
            is_above = seen[np.uint64(columns[first + node])] > thresholds[first + node]
            node = node + node + np.uint64(1) + np.uint64(is_above)
        total += leaves[first + node + np.uint64(tree) - np.uint64(splits)]
    return total


@Kernel
def sums_of_leaves(
    depth: int, columns: Integers, thresholds: Floats, leaves: Floats, rows: Floats, sums: Floats
) -> None:
    for row in range(len(rows)):
        sums[row] = sum_of_leaves(depth, columns, thresholds, leaves, rows[row])


def leaves_reached(depth: int, columns: Integers, thresholds: Floats, leaves: Floats, rows: Floats) -> Floats:
    """A row for each tree, and a column for each of the rows."""
    trees, splits = np.arange(len(leaves) >> depth)[:, None], (1 << depth) - 1
    nodes, cells, starts = (
        np.zeros((len(trees), len(rows)), dtype=np.int64),
        rows.ravel(),
        np.arange(len(rows)) * rows.shape[1],
    )
    for _ in range(depth):
        places = trees * splits + nodes
        nodes += nodes + 1 + (cells.take(starts + columns.take(places)) > thresholds.take(places))
    reached: Floats = leaves.take(trees * (splits + 1) + nodes - splits)
    return reached


@sums_of_leaves.in_numpy(advantage=100)
def _sums_of_leaves_at_once(
    depth: int, columns: Integers, thresholds: Floats, leaves: Floats, rows: Floats, sums: Floats
) -> None:
    for first in range(0, len(rows), 1024):
        # Unlike a sum, this adds in the kernel's order.
        sums[first : first + 1024] = leaves_reached(
            depth, columns, thresholds, leaves, rows[first : first + 1024]
        ).cumsum(axis=0)[-1]
