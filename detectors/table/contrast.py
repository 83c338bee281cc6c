"""Learning from known anomalies: trees that tell them from the baseline, beside a detector's own statistic.

The two share the false-alarm rate, so either can alarm alone. Below its limit, each counts by how rare its value
is among held-out normal rows, and there they add up.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.caps import FLOAT_CAP, SQUARE_CAP
from anomaly_protocols.errors import warn
from anomaly_protocols.frozen import Floats, Frozen, Integers, Vector, read_only, require
from anomaly_protocols.scores import HIGHEST_SCORE
from anomaly_protocols.splitter import ALONE
from detectors.numerics.trees import Nodes, Trees, laid_out, leaves_reached, sums_of_leaves
from detectors.table.calibration import limit_for_rate, rows_wanted

# Extremely randomised trees (Geurts et al., 2006), each on a few rows of each side. `benchmarks/contrast.py` chooses
# the depth, the rows and the trees' share of the rate.
TREES, DEPTH, NORMAL_ROWS, KNOWN_ROWS = 64, 8, 1024, 128
TREES_SHARE = 0.6
# Beside a classical limit, which cannot be shared.
_USUAL_RATE = 0.01
# Each tree is kept from one of so many parts of the known anomalies, which then show whether the trees can find any.
_PARTS = 8
_LEAST_SKILL = 0.25
_FEWEST_ROWS = 20
_KNOTS = 48


class Rarity(Frozen):
    """For values of a statistic, minus the logarithm of the share of normal rows above: 0 at none, 1 at the limit."""

    knots: Vector
    heights: Vector

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(0 < len(self.knots) == len(self.heights), "each knot must have a height")
        require(self.knots[0] >= 0 and (np.diff(self.knots) > 0).all(), "the knots must rise")
        require(((self.heights >= 0) & (self.heights <= 1)).all(), "a height is out of range")
        return self

    @classmethod
    def of(cls, held_out: Floats, limit: float) -> Self:
        ordered = np.sort(held_out[np.isfinite(held_out)])
        places = len(ordered) - np.geomspace(max(len(ordered), 1), 1, _KNOTS).astype(np.int64)
        inner = ordered[places] if len(ordered) else ordered
        knots = np.unique([0.0, *inner[(inner > 0) & (inner < limit)], limit])
        above = (
            len(ordered) - (np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, "right")) / 2
        )
        heights = np.log((len(ordered) + 1) / (above + 0.5))
        heights -= heights[0]
        return cls(knots=knots, heights=np.round(heights / heights[-1], 5) if heights[-1] else heights)

    def ratios(self, raw: Floats, limit: float) -> Floats:
        """Past the limit, the plain ratio to it."""
        with np.errstate(all="ignore"):
            below = np.minimum(np.interp(raw, self.knots, self.heights), HIGHEST_SCORE)
            return np.where((raw >= limit) & (raw > 0), np.minimum(raw / limit, FLOAT_CAP / 4), below)


class Contrast(Frozen):
    """`usual` stands in for a missing value. Below their limit, the trees count by their `skill`, from 0 to 1."""

    known: int = Field(ge=1, lt=2**63)
    usual: Vector
    skill: float = Field(ge=0, le=1)
    trees: Trees
    limit: float = Field(ge=0)
    rarity: Rarity
    own_rarity: Rarity

    @model_validator(mode="after")
    def _check(self) -> Self:
        columns = self.trees.columns
        require(
            len(columns) and ((columns >= 0) & (columns < len(self.usual))).all(),
            "a split names no attribute",
        )
        return self

    def votes(self, values: Floats) -> Floats:
        return _votes(self.trees, np.where(np.isnan(values), self.usual, values))

    def parts(self, raw: Floats, limit: float, values: Floats) -> tuple[Floats, Floats]:
        """The ratios of the statistic and of the trees, each of which alarms from 1."""
        likeness = self.rarity.ratios(self.votes(values), self.limit)
        # Trees of no skill count only as they near their limit.
        weight = self.skill + (1 - self.skill) * np.minimum(likeness, 1.0) ** 4
        return self.own_rarity.ratios(raw, limit), likeness * weight

    def ratios(self, raw: Floats, limit: float, values: Floats) -> Floats:
        """It reaches 1 just when either part does, as the chance of either of two events would."""
        own, likeness = self.parts(raw, limit, values)
        below = np.minimum(1 - np.maximum(1 - own, 0.0) * np.maximum(1 - likeness, 0.0), 1 - 1e-15)
        ratios = np.where(
            (own >= 1) | (likeness >= 1), np.maximum(own, 1.0) + np.maximum(likeness, 1.0) - 1, below
        )
        ratios[np.isinf(raw)] = math.inf
        ratios[np.isnan(values).all(axis=1)] = math.nan
        return np.asarray(ratios)

    def blame(self, row: Floats) -> Floats:
        """An attribute weighs as much as the votes fall when it is usual."""
        rows = np.tile(row, (len(row) + 1, 1))
        np.fill_diagonal(rows[1:], math.nan)
        votes = self.votes(rows)
        weights: Floats = np.maximum(votes[0] - votes[1:], 0.0)
        return weights

    def __str__(self) -> str:
        return f"{self.known:,}, in trees whose splits lie near their values; skill {self.skill:.2f}"


def _votes(trees: Trees, rows: Floats) -> Floats:
    votes = np.empty(len(rows))
    walk = sums_of_leaves.sized(len(rows), len(rows) * trees.count * trees.depth)
    walk(trees.depth, trees.columns, trees.thresholds, trees.leaves, np.ascontiguousarray(rows), votes)
    return votes


def contrasted(
    raw_of: Callable[[Floats], Floats], limit: float, held_out: Floats, baseline: Baseline, rate: float | None
) -> dict[str, Any]:
    """The fields that change in a model of this baseline. With a classical limit, `held_out` is empty."""
    known = np.empty((0, 0)) if baseline.anomalies is None else baseline.anomalies
    if not len(known := known[~np.isnan(known).all(axis=1)]):
        return {}
    if len(baseline.values) < _FEWEST_ROWS:
        warn(f"known anomalies are not used: that takes {_FEWEST_ROWS} baseline rows, to set a limit by")
        return {}
    random, trees_rate = np.random.default_rng(0), TREES_SHARE * (rate or _USUAL_RATE)
    teaching, judging = (baseline.values[rows] for rows in _halves(baseline, rows_wanted(trees_rate), random))
    ordered = np.sort(teaching, axis=0)
    usual = np.nan_to_num(ordered[((ordered == ordered).sum(axis=0) - 1) // 2, range(ordered.shape[1])])
    for at in (at for at, attribute in enumerate(baseline.schema) if attribute.categories):
        usual[at] = np.bincount(np.nan_to_num(teaching[:, at], nan=usual[at]).astype(np.int64)).argmax()
    normal, others, known = (np.where(np.isnan(each), usual, each) for each in (teaching, judging, known))
    known = random.permutation(known)
    trees, is_kept_out = _grown(normal, known, usual, random)
    votes, skill = _votes(trees, others), _skill(trees, known, is_kept_out, others)
    # Trees that find nothing new still get enough to alarm for the very rows that they were shown.
    trees_rate *= max(skill, _LEAST_SKILL)
    if rate is None:
        held_out = raw_of(read_only(judging))
    else:
        limit = max(limit, limit_for_rate(held_out, rate - trees_rate))
    trees_limit = limit_for_rate(votes, trees_rate)
    contrast = Contrast(
        known=len(known),
        usual=usual,
        skill=skill,
        trees=trees,
        limit=trees_limit,
        rarity=Rarity.of(votes, trees_limit),
        own_rarity=Rarity.of(held_out, limit),
    )
    return {"limit": limit, "contrast": contrast}


def _halves(baseline: Baseline, most: int, random: np.random.Generator) -> tuple[Integers, Integers]:
    """The rows that teach the trees, and those that set their limit. Copies and neighbours stay on one side."""
    splitter, rows = baseline.split(), np.arange(len(baseline.values))
    if splitter.in_time:
        judges = splitter.blocks % 2 == 1
    else:
        leaders = rows if (splitter.parts == ALONE).all() else splitter.leaders()
        judges = random.permutation(rows)[leaders] % 2 == 1
    judges = judges if 0 < judges.sum() < len(rows) else rows % 2 == 1
    return random.permutation(rows[~judges])[:most], random.permutation(rows[judges])[:most]


def _grown(normal: Floats, known: Floats, usual: Floats, random: np.random.Generator) -> tuple[Trees, Any]:
    """And for each tree, which of the known anomalies it did not see."""
    from sklearn import config_context
    from sklearn.tree import ExtraTreeRegressor

    # Splits are drawn evenly over a range, so long tails are compressed first.
    distances = np.clip(np.vstack([normal, known]), -SQUARE_CAP, SQUARE_CAP) - np.clip(
        usual, -SQUARE_CAP, SQUARE_CAP
    )
    units = np.abs(distances[: len(normal)]).mean(axis=0)
    units = np.where(units > 1 / SQUARE_CAP, units, np.maximum(np.abs(distances).max(axis=0), 1 / SQUARE_CAP))
    features, labels = (
        np.arcsinh(distances / units).astype(np.float32),
        np.arange(len(distances)) >= len(normal),
    )
    parts = min(_PARTS, len(known))
    is_kept_out = (np.arange(len(known)) % parts == np.arange(TREES)[:, None] % _PARTS) & (len(known) > 1)
    grower, grown = (
        ExtraTreeRegressor(max_depth=DEPTH, max_features=None, random_state=np.random.RandomState(0)),
        [],
    )
    with config_context(skip_parameter_validation=True, assume_finite=True):
        for kept_out in is_kept_out:
            chosen = random.permutation(np.flatnonzero(~kept_out))[:KNOWN_ROWS]
            rows = np.append(
                random.choice(len(normal), min(len(normal), NORMAL_ROWS), replace=False), len(normal) + chosen
            )
            tree = grower.fit(features[rows], labels[rows].astype(np.float64), check_input=False).tree_
            column = np.maximum(tree.feature, 0)
            threshold = np.clip(usual[column], -SQUARE_CAP, SQUARE_CAP) + units[column] * np.sinh(
                tree.threshold
            )
            grown.append(
                Nodes(
                    tree.children_left.copy(),
                    tree.children_right.copy(),
                    column,
                    threshold,
                    tree.value[:, 0, 0].round(4),
                )
            )
    columns, thresholds, leaves = map(np.ravel, laid_out(grown, DEPTH))
    return Trees(depth=DEPTH, columns=columns, thresholds=thresholds, leaves=leaves), is_kept_out


def _skill(trees: Trees, known: Floats, is_kept_out: Any, normal: Floats) -> float:
    """How well trees rank the anomalies that they did not see above normal rows: 0 at chance, and 1 from 90 in 100."""
    if not is_kept_out.any():
        return 0.5
    arrays = trees.depth, trees.columns, trees.thresholds, trees.leaves
    known, is_kept_out = known[:KNOWN_ROWS], is_kept_out[:, :KNOWN_ROWS].T * 1.0
    own = (is_kept_out * leaves_reached(*arrays, known).T).sum(axis=1, keepdims=True).round(6)
    others = (is_kept_out @ leaves_reached(*arrays, normal[:256])).round(6)
    area = float(np.mean((own > others) + (own == others) / 2))
    return round(min(max((area - 0.5) / 0.4, 0.0), 1.0), 3)
