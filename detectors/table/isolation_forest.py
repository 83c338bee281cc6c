"""The isolation forest (Liu et al., 2008), and its extension to oblique splits (Hariri et al., 2019).

The statistic is 2^(-mean path length / c(subsample size)). Trees cannot tell the edge of the baseline from anything
beyond it, so that is multiplied by 1 + how far the row lies outside the baseline's box, in widths of the box.
"""

import math
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.errors import OptionError
from anomaly_protocols.frozen import Floats, IndexVector, Integers, Vector, require
from anomaly_protocols.options import Search
from detectors.kernels import Kernel
from detectors.registry import register
from detectors.table.calibration import cross_fitted_raw, rows_wanted
from detectors.table.encoding import encoded_baseline
from detectors.table.forest_growth import LEAF, depth_limit, grow_forest, project
from detectors.table.multivariate import MultivariateDetector, MultivariateModel, Seed, sampled

_MOST_SPLIT_TERMS = 20_000_000
# The box leaves out this share at each end, so that fresh rows leave it as often as baseline rows do.
_BOX_QUANTILE = 0.001
_ROWS_AT_ONCE = 64

Unsigned = NDArray[np.uint32]
# By node: the first child (a leaf's is itself), first column, threshold, path length; then columns, weights and size.
_Walkable = tuple[Unsigned, Unsigned, Floats, Floats, Integers, Floats, Integers]


class IsolationForest(MultivariateDetector):
    """Random splits isolate an odd row sooner: the fastest to score, and a small model for any baseline."""

    name: ClassVar[str] = "isolation_forest"

    number_of_trees: int = Field(default=100, ge=1, le=10_000, description="How many trees.")
    subsample_size: Annotated[int, Search(32, 2048, log=True)] = Field(
        default=256,
        ge=2,
        le=1_000_000,
        description="How many rows grow each tree; capped at the rows available.",
    )
    extension_level: int = Field(
        default=0, ge=0, description="How many more attributes than one each split mixes."
    )
    seed: Seed = 0

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        terms = self.number_of_trees * self.subsample_size * (self.extension_level + 1)
        fault = (
            f"number_of_trees × subsample_size × (extension_level + 1) must not exceed {_MOST_SPLIT_TERMS:,}"
        )
        require(terms <= _MOST_SPLIT_TERMS, fault)
        return self

    def check_baseline(self, baseline: Baseline) -> None:
        if self.extension_level >= len(baseline.schema):
            raise OptionError(
                "invalid_option",
                f"extension_level must be below the number of attributes, {len(baseline.schema)}",
            )
        super().check_baseline(baseline)

    def fit(self, baseline: Baseline) -> "IsolationForestModel":
        return self._grow(baseline)[0]

    def _grow(self, baseline: Baseline) -> tuple["IsolationForestModel", Floats, Integers]:
        """The model, the rows that it drew from, in the common scale, and each tree's sample of them."""
        most = max(rows_wanted(self.false_alarm_rate), 4 * self.subsample_size)
        scalers, encoding, z = encoded_baseline(sampled(baseline, most, self.seed))
        columns, random = encoding.indicators(z), np.random.default_rng(self.seed)
        size = min(self.subsample_size, len(z))
        samples = np.array([random.choice(len(z), size, replace=False) for _ in range(self.number_of_trees)])
        low, high = np.quantile(np.nan_to_num(columns), [_BOX_QUANTILE, 1 - _BOX_QUANTILE], axis=0)
        trees = grow_forest(columns, encoding.owners, samples, self.extension_level + 1, random)
        model = IsolationForestModel.learned(
            self, baseline, limit=1.0, scalers=scalers, low=low, high=high, **trees
        )
        return model, z, samples

    def fit_with_held_out(self, baseline: Baseline, rate: float) -> tuple["IsolationForestModel", Floats]:
        model, z, samples = self._grow(baseline)
        if len(z) < 3 * self.subsample_size:
            return model, cross_fitted_raw(self, baseline, rate)
        surprise = model.encoding.surprise(z, held_out=True)
        return model, model.out_of_bag(z, samples) * (1.0 if surprise is None else surprise)


def average_path(sizes: Any) -> Any:
    """c(n): the mean depth at which a binary search among n values fails."""
    many = 2 * (np.log(np.maximum(sizes - 1, 1)) + np.euler_gamma) - 2 * (sizes - 1) / sizes
    return np.where(sizes > 2, many, sizes - 1.0)


@register
class IsolationForestModel(MultivariateModel[IsolationForest]):
    """All trees' nodes in flat arrays. A node's children are `children[node]` and the next; -1 marks a leaf.

    A row goes to the second if its weighted sum over the node's columns exceeds the threshold. Axis-parallel trees
    have one column a node, and no weights.
    """

    roots: IndexVector
    children: IndexVector
    sizes: IndexVector
    columns: IndexVector
    weights: Vector
    thresholds: Vector
    low: Vector
    high: Vector

    def check_state(self) -> None:
        super().check_state()
        count, width, terms = len(self.children), len(self.encoding.owners), self.options.extension_level + 1
        require(len(self.roots) == self.options.number_of_trees, "roots must have one node a tree")
        require(
            len(self.sizes) == len(self.thresholds) == count,
            "sizes and thresholds must have one value a node",
        )
        require(len(self.columns) == count * terms, "columns has the wrong length")
        require(len(self.weights) == (count * terms if terms > 1 else 0), "weights has the wrong length")
        require(len(self.low) == len(self.high) == width, "low and high must have one value a column")
        require(
            (np.abs(np.r_[self.low, self.high, self.weights]) < 1e6).all(),
            "a weight or bound is out of range",
        )
        require(((self.columns >= 0) & (self.columns < width)).all(), "a column index is out of range")
        require(
            ((self.sizes >= 1) & (self.sizes <= self.options.subsample_size)).all(), "a size is out of range"
        )
        require(((self.roots >= 0) & (self.roots < count)).all(), "a root index is out of range")
        parents = np.flatnonzero(self.children != LEAF)
        first = self.children[parents]
        require(((first >= 0) & (first < count - 1)).all(), "a child index is out of range")
        require((first > parents).all(), "a tree has a cycle: a child must follow its parent")
        visits = np.bincount(np.concatenate([self.roots, first, first + 1]), minlength=count)
        require((visits == 1).all(), "every node must have one parent or be a root")
        require((self._depths >= 0).all(), "a tree is too deep")

    @cached_property
    def _depths(self) -> Integers:
        depths, level = np.full(len(self.children), -1), self.roots
        for depth in range(depth_limit(self.options.subsample_size) + 1):
            depths[level] = depth
            first = self.children[level][self.children[level] != LEAF]
            level = np.concatenate([first, first + 1])
        return depths

    @cached_property
    def _walkable(self) -> _Walkable:
        leaf, picks = self.children == LEAF, self.columns.reshape(len(self.children), -1).copy()
        return (
            np.where(leaf, np.arange(len(leaf)), self.children).astype(np.uint32),
            picks[:, 0].astype(np.uint32),
            np.where(leaf, math.inf, self.thresholds),
            self._depths + average_path(self.sizes),
            picks,
            self.weights.reshape(picks.shape).copy() if len(self.weights) else np.ones(picks.shape),
            self.sizes.copy(),
        )

    @cached_property
    def _constants(self) -> tuple[int, Floats, float]:
        """The trees' depth, the box as (low, high, 1 / width), and the path length of an average row."""
        box = np.array([self.low, self.high, 1 / np.maximum(self.high - self.low, 1.0)])
        return int(self._depths.max()), box, max(1.0, float(average_path(self.sizes[self.roots[0]])))

    def block_rows(self) -> int:
        return 4096

    def _walk(self, columns: Floats, roots: Integers) -> Floats:
        """Rows: the sum of path lengths, the factor for leaving the box, and the statistic."""
        depth, box, usual = self._constants
        results = np.empty((3, len(columns)))
        walk = _walk_trees.sized(len(columns), len(columns) * len(roots) * depth)
        walk(columns, roots, *self._walkable, depth, box, usual, results)
        return results

    def statistic(self, z: Floats) -> Floats:
        raw: Floats = self._walk(self.encoding.indicators(z), self.roots)[2]
        return raw

    def out_of_bag(self, z: Floats, samples: Integers) -> Floats:
        """Each row's statistic from only the trees that were grown without it."""
        columns = self.encoding.indicators(z)
        paths, factors, _ = self._walk(columns, self.roots)
        trees = len(self.roots) - np.bincount(samples.ravel(), minlength=len(z))
        for tree, rows in enumerate(samples):
            paths[rows] -= self._walk(columns[rows], self.roots[tree : tree + 1])[0]
        mean_paths = np.where(trees > 0, paths / np.maximum(trees, 1), math.nan)
        raw: Floats = _statistic(mean_paths, self._constants[2], factors)
        return raw


def _statistic(mean_path: Any, usual_path: float, factor: Any) -> Any:
    return factor * 2.0 ** (-mean_path / usual_path)


def _weighted_path(
    columns: Floats, row: int, root: int, tree: _Walkable, nodes: Integers, shares: Floats
) -> float:
    """A row that cannot be placed goes down both branches, by their sizes. `nodes` and `shares` are a stack."""
    child, _, thresholds, paths, picks, weights, sizes = tree
    nodes[0], shares[0], height, total = root, 1.0, 1, 0.0
    while height:
        height -= 1
        node, share = nodes[height], shares[height]
        while child[node] != node:
            position, first = project(columns, row, picks, weights, node), np.int64(child[node])
            if math.isnan(position):
                nodes[height], shares[height] = (
                    first + 1,
                    share * sizes[first + 1] / (sizes[first] + sizes[first + 1]),
                )
                share -= shares[height]
                height += 1
            node = first + (position > thresholds[node])
        total += share * paths[node]
    return total


@Kernel
def _walk_trees(
    columns: Floats,
    roots: Integers,
    child: Unsigned,
    column: Unsigned,
    thresholds: Floats,
    paths: Floats,
    picks: Integers,
    weights: Floats,
    sizes: Integers,
    depth: int,
    box: Floats,
    usual_path: float,
    results: Floats,
) -> None:
    tree = (child, column, thresholds, paths, picks, weights, sizes)
    nodes, stack, shares = (
        np.empty(_ROWS_AT_ONCE, np.uint32),
        np.empty(depth + 1, np.int64),
        np.empty(depth + 1),
    )
    results[0] = 0.0
    for start in range(0, len(columns) if picks.shape[1] == 1 else 0, _ROWS_AT_ONCE):
        # Many rows go down a tree a level at a time, with no branch, so their memory reads overlap.
        rows, totals = columns[start : start + _ROWS_AT_ONCE], results[0, start : start + _ROWS_AT_ONCE]
        for root in roots:
            for at in range(len(rows)):
                nodes[at] = root
            for _ in range(depth):
                for at in range(len(rows)):
                    node = nodes[at]
                    nodes[at] = child[node] + np.uint32(rows[at, column[node]] > thresholds[node])
            for at in range(len(rows)):
                totals[at] += paths[nodes[at]]
    for row in range(len(columns)):
        factor, gaps = 1.0, False
        for at in range(columns.shape[1]):
            value = columns[row, at]
            gaps |= math.isnan(value)
            factor += max(0.0, max(box[0, at] - value, value - box[1, at])) * box[2, at]
        if gaps or picks.shape[1] > 1:
            results[0, row] = 0.0
            for root in roots:
                results[0, row] += _weighted_path(columns, row, root, tree, stack, shares)
        results[1, row], results[2, row] = (
            factor,
            _statistic(results[0, row] / len(roots), usual_path, factor),
        )
