"""Boosted trees for a median, grown by scikit-learn and then laid out as plain arrays."""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.cores import thread_count
from anomaly_protocols.frozen import Floats
from detectors.numerics import trees as layout
from detectors.numerics.trees import Nodes, Trees

DEPTH = 5
# Above every value, and below what stands for a missing one.
_ONLY_MISSING = 4 * SQUARE_CAP
_ROWS_WORTH_THREADS = 50_000
# A leaf or an effect is on a scale whose usual range is 1, and keeps this many decimals.
DECIMALS = 8
_TIE_BREAK = 0.1 ** (DECIMALS + 1)


class Effort(NamedTuple):
    """So many trees, of which each takes this share of what is left, on at most so many rows."""

    trees: int
    learning_rate: float
    rows: int


# To compare inputs and scales; and for the model itself.
ROUGH, FULL = Effort(30, 0.3, 10_000), Effort(150, 0.12, 60_000)


def threads_for(rows: int) -> AbstractContextManager[Any]:
    """On a small table, threads only wait for each other."""
    import sklearn.ensemble  # noqa: F401  Its threads can be limited only once it is loaded.
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[Any] = threadpool_limits(
        thread_count() if rows >= _ROWS_WORTH_THREADS else 1, "openmp"
    )
    return limits


def grow(features: Floats, target: Floats, effort: Effort) -> Any:
    from sklearn.ensemble import HistGradientBoostingRegressor

    random = np.random.default_rng(0)
    if len(target) > effort.rows:
        chosen = random.choice(len(target), effort.rows, replace=False)
        features, target = features[chosen], target[chosen]
    # scikit-learn counts a tie as lying above. If most values are the lowest, as at night, no split would ever help.
    target = target + random.uniform(-_TIE_BREAK, _TIE_BREAK, len(target))
    return HistGradientBoostingRegressor(
        loss="absolute_error",
        max_iter=effort.trees,
        learning_rate=effort.learning_rate,
        max_depth=DEPTH,
        max_leaf_nodes=None,
        min_samples_leaf=min(20, max(2, len(target) // 10)),
        early_stopping=False,
        random_state=0,
    ).fit(np.where(np.isnan(features).all(axis=0), 0.0, features), target)


def laid_out(booster: Any) -> tuple[float, Trees]:
    """What it starts from, and those of its trees that add anything. None has no trees."""
    grown = [
        Nodes(
            nodes["left"].astype(np.int64),
            nodes["right"].astype(np.int64),
            2 * nodes["feature_idx"] + (nodes["missing_go_to_left"] == 0),
            np.minimum(nodes["num_threshold"], _ONLY_MISSING),
            np.round(nodes["value"], DECIMALS),
        )
        for nodes in ([] if booster is None else [each.nodes for (each,) in booster._predictors])
    ]
    columns, thresholds, leaves = layout.laid_out(grown, DEPTH)
    kept = leaves.any(axis=1)
    trees = Trees(
        depth=DEPTH,
        columns=columns[kept].ravel(),
        thresholds=thresholds[kept].ravel(),
        leaves=leaves[kept].ravel(),
    )
    return 0.0 if booster is None else float(booster._baseline_prediction.item()), trees
