"""A target's median given some inputs, while it is learned: an effect for each category, and trees for the rest."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from anomaly_protocols.frozen import Floats, Integers
from detectors.regression.trees import DECIMALS, Effort, grow

# The size of errors is read at this quantile: above the ties of list prices, and below stray faults.
BULK = 0.9
# Trees tell categories apart by their effects, so this share of their means is added to order equal medians.
_NUDGE = 1e-7


class Candidate(NamedTuple):
    """A possible input, with its value in each row. A category's are its codes."""

    name: str
    kind: str
    values: Floats
    categories: int = 0


class Forecast(NamedTuple):
    """`effects` has an array for each input, which is empty unless that is a category."""

    median: float
    effects: list[Floats]
    booster: Any

    @classmethod
    def fit(cls, inputs: Sequence[Candidate], target: Floats, rows: Integers, effort: Effort) -> Self:
        median = float(np.median(target[rows]))
        rest, effects = target[rows] - median, []
        for each in inputs:
            effects.append(
                _effects(each.values[rows], rest, each.categories) if each.categories else np.empty(0)
            )
            if each.categories:
                rest = rest - np.nan_to_num(_looked_up(effects[-1], each.values[rows]))
        if not inputs or (len(inputs) == 1 and inputs[0].categories):
            return cls(median, effects, None)
        return cls(median, effects, grow(cls(median, effects, None).features(inputs, rows), rest, effort))

    def features(self, inputs: Sequence[Candidate], rows: Integers) -> Floats:
        """What the trees see: NaN for what is missing or new."""
        features = np.empty((len(rows), len(inputs)))
        for column, each, effects in zip(features.T, inputs, self.effects, strict=True):
            column[:] = _looked_up(effects, each.values[rows]) if each.categories else each.values[rows]
        return features

    def predict(self, features: Floats) -> Floats:
        effects = np.nansum(features[:, [len(each) > 0 for each in self.effects]], axis=1)
        return np.asarray(
            self.median + effects + (0.0 if self.booster is None else self.booster.predict(features))
        )


def commonest(values: Floats) -> float:
    """Where a target rests, if it does: at night, or when switched off. Such rows say nothing of its noise."""
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])


def _looked_up(effects: Floats, codes: Floats) -> Floats:
    return np.asarray(np.append(effects, np.nan)[np.nan_to_num(codes, nan=-1).astype(np.int64)])


def _effects(codes: Floats, rest: Floats, categories: int) -> Floats:
    """Each category's median, shrunk towards nothing as far as its few rows leave it in doubt."""
    known, effects = ~np.isnan(codes), np.full(categories, np.nan)
    if not known.any():
        return effects
    own, rest = codes[known].astype(np.int64), rest[known]
    counts, ordered = np.bincount(own, minlength=categories), rest[np.lexsort((rest, own))]
    seen, starts = counts > 0, np.cumsum(counts) - counts
    effects[seen] = (ordered[(starts + (counts - 1) // 2)[seen]] + ordered[(starts + counts // 2)[seen]]) / 2
    repeated = counts[own] > 1
    if not repeated.any():
        return np.asarray(effects * 0.0)
    # A median of n rows is nearer to them than to a new one, by about this factor.
    errors = (
        np.abs(rest - effects[own])[repeated]
        * np.sqrt(counts[own] / np.maximum(counts[own] - 1, 1))[repeated]
    )
    within, whole = (float(np.quantile(each, BULK)) ** 2 for each in (errors, np.abs(rest)))
    between = max(whole - within, whole / len(rest))
    shares = counts * between / np.maximum(counts * between + within, 1e-300) if within > 0 else 1.0
    means = np.bincount(own, np.clip(rest - effects[own], -1, 1), categories) / np.maximum(counts, 1)
    return np.asarray(np.round(effects * shares + _NUDGE * means, DECIMALS + 2))
