"""The isolation forest (Liu et al., 2008), and its extension to oblique splits (Hariri et al., 2019).

The statistic is 2^(-mean path length / c(subsample size)). Trees cannot tell the edge of the baseline from anything
beyond it, so that is multiplied by 1 + how far the row lies outside the baseline's box, in widths of the box.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.errors import OptionError
from anomaly_protocols.frozen import Floats, IndexVector, Integers, Vector, require
from anomaly_protocols.options import Search
from detectors.registry import register
from detectors.table.base import cross_fitted_raw
from detectors.table.calibration import rows_wanted
from detectors.table.encoding import encoded_baseline
from detectors.table.forest_growth import LEAF, depth_limit, grow_forest
from detectors.table.forest_scoring import Forest
from detectors.table.multivariate import MultivariateDetector, MultivariateModel, Seed, sampled

_MOST_SPLIT_TERMS = 20_000_000
# The box leaves out this share at each end, so that fresh rows leave it as often as baseline rows do.
_BOX_QUANTILE = 0.001


class IsolationForest(MultivariateDetector):
    """Random splits isolate an odd row sooner: the fastest to score, and a small model for any baseline.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> rows = np.random.default_rng(0).normal(size=(120, 2))
    >>> hw.detectors.IsolationForest(number_of_trees=10).learn(rows).predict_many([[0, 0], [9, 9]]).tolist()
    ['normal', 'anomaly']
    """

    name: ClassVar[str] = "isolation_forest"
    file_holds: ClassVar[str] = "splits between baseline values, and counts of categories"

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
        return self._grow(baseline, self._drawn_from(baseline))[0]

    def _drawn_from(self, baseline: Baseline) -> Baseline:
        return sampled(baseline, max(rows_wanted(self.false_alarm_rate), 4 * self.subsample_size), self.seed)

    def _grow(self, baseline: Baseline, rows: Baseline) -> tuple["IsolationForestModel", Floats, Integers]:
        """The model, the rows that it drew from, in the common scale, and each tree's sample of them."""
        scalers, encoding, z = encoded_baseline(rows)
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
        rows = self._drawn_from(baseline)
        (model, z, samples), splitter = self._grow(baseline, rows), rows.split()
        if len(z) < 3 * self.subsample_size or splitter.in_time:
            return model, cross_fitted_raw(self, baseline, rate)
        held_out = model.out_of_bag(z, [splitter.with_copies(sample) for sample in samples])
        return model, model.encoding.with_surprise(held_out, z, splitter)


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
            (np.abs(np.r_[self.low, self.high, self.weights, self.thresholds]) < 1e9).all(),
            "a number is out of range",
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
        trees = np.searchsorted(self.roots, [parents, first + 1], side="right")
        require(
            (np.diff(self.roots) > 0).all() and (trees[0] == trees[1]).all(),
            "each tree's nodes must lie together",
        )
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
    def _forest(self) -> Forest:
        picks = self.columns.reshape(len(self.children), -1)
        weights = self.weights.reshape(picks.shape) if len(self.weights) else np.ones(picks.shape)
        paths = self._depths + average_path(self.sizes)
        usual_path = max(1.0, float(average_path(self.sizes[self.roots[0]])))
        return Forest(
            self.roots,
            self.children,
            self.sizes,
            picks,
            weights,
            self.thresholds,
            paths,
            self.low,
            self.high,
            usual_path,
        )

    def block_rows(self) -> int:
        return 4096

    def statistic(self, z: Floats) -> Floats:
        return self._forest.statistic(self.encoding.indicators(z))

    def out_of_bag(self, z: Floats, samples: Sequence[Integers]) -> Floats:
        """Each row's statistic from only the trees that were grown without it."""
        return self._forest.out_of_bag(self.encoding.indicators(z), samples)
