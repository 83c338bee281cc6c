"""The one encoding of the multivariate detectors, which frees them of units and of the names of categories.

A varying number becomes its z. A category becomes its rank by frequency, times `MISMATCH`. An attribute that was
constant in the baseline has no scale, so it is treated as having one category.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline, stacked
from anomaly_protocols.caps import FLOAT_CAP, RATIO_CAP
from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.frozen import Floats, Frozen, Integers, Mask, require
from anomaly_protocols.splitter import Splitter
from detectors.numerics.kernels import Kernel
from detectors.numerics.statistics import column_moments

# How far apart two categories lie: as far as the two values of a balanced, standardised yes-or-no column.
MISMATCH = 2.0
UNSEEN = -MISMATCH
# Rarer categories share the last indicator column.
_MOST_INDICATORS = 32


class Scaler(Frozen):
    """A number's mean and deviation (0 if it never varied), or the categories seen, most frequent first.

    `counts` says how many baseline rows held each category, or held a number at all.
    """

    attribute: str
    center: float = 0.0
    scale: float = Field(default=0.0, ge=0)
    categories: tuple[int, ...] = ()
    counts: tuple[int, ...]

    @classmethod
    def of_baseline(cls, baseline: Baseline) -> tuple[Self, ...]:
        return cls.of_stack([baseline])[0]

    @classmethod
    def of_stack(cls, baselines: Sequence[Baseline]) -> list[tuple[Self, ...]]:
        """The scalers of each of some baselines of one schema and size."""
        values = baselines[0].values if len(baselines) == 1 else stacked(baselines)
        summaries = (*column_moments(values), (values == values).sum(axis=-2))
        return list(map(cls._of_summary, baselines, *(np.atleast_2d(part).tolist() for part in summaries)))

    @classmethod
    def _of_summary(
        cls, baseline: Baseline, centers: list[float], scales: list[float], known: list[int]
    ) -> tuple[Self, ...]:
        scalers = []
        for at, attribute in enumerate(baseline.schema):
            if attribute.is_continuous:
                counts = (known[at],) if known[at] else ()
                scalers.append(
                    cls(attribute=attribute.name, center=centers[at], scale=scales[at], counts=counts)
                )
            else:
                column = baseline.values[:, at]
                codes, first, seen = np.unique(
                    column[~np.isnan(column)], return_index=True, return_counts=True
                )
                order = np.lexsort((first, -seen))
                categories = tuple(codes[order].astype(int).tolist())
                scalers.append(
                    cls(attribute=attribute.name, categories=categories, counts=tuple(seen[order].tolist()))
                )
        return tuple(scalers)

    @property
    def surprise(self) -> float:
        """What a new category adds to a row's factor."""
        return math.log((sum(self.counts) + 2) / (self.counts.count(1) + 1)) / 2

    def check(self, attribute: Attribute) -> None:
        require(self.attribute == attribute.name, "scalers must match the attributes, in order")
        require(all(0 < count < 2**53 for count in self.counts), "counts must be positive")
        require(
            all(0 <= code < len(attribute.categories) for code in self.categories),
            "a category is out of range",
        )
        if attribute.is_continuous:
            require(len(self.counts) == 1 or (not self.counts and self.scale == 0), "a number has one count")
        else:
            require(len(self.counts) == len(self.categories) and self.scale == 0, "a category has one count")


def indicator_widths(scalers: Sequence[Scaler]) -> list[int]:
    """How many columns each attribute has among the `indicators`."""
    return [max(1, min(len(s.counts), _MOST_INDICATORS)) if s.scale == 0 else 1 for s in scalers]


class Encoding:
    """Scalers as arrays, ready to apply."""

    def __init__(self, scalers: Sequence[Scaler], attributes: Sequence[Attribute]) -> None:
        self._scalers = scalers
        self._is_category = np.array([not attribute.is_continuous for attribute in attributes])
        self.center = np.array([scaler.center for scaler in scalers])
        self.scale = np.array([scaler.scale for scaler in scalers])
        self.discrete: Mask = self.scale == 0
        # Halving is exact, and keeps a wide column's distances from its centre finite.
        self._factor = np.where(self.scale > 1, 0.5, 1.0)
        self._offset = self.center * self._factor
        self._divisor = np.where(self.discrete, 1.0, self.scale * self._factor)
        self._discrete_columns = np.flatnonzero(self.discrete).tolist()
        self.never_known = [at for at in self._discrete_columns if not scalers[at].counts]
        self._ranks = {}
        for at in np.flatnonzero(self._is_category).tolist():
            # The extra place at the end serves the code -1, of a category that was never declared.
            self._ranks[at] = np.full(len(attributes[at].categories) + 1, UNSEEN)
            self._ranks[at][list(scalers[at].categories)] = MISMATCH * np.arange(len(scalers[at].categories))
        self.owners: Integers = np.repeat(np.arange(len(scalers)), indicator_widths(scalers))

    def scaled(self, values: Floats) -> tuple[Floats, bool]:
        """Rows in the common scale, and whether all values are known, varying numbers of ordinary size."""
        z = np.empty(values.shape)
        standardise = _standardise.sized(len(values), values.size)
        ordinary = standardise(values, self._factor, self._offset, self._divisor, z)
        return (self._with_categories(values, z), False) if self._discrete_columns else (z, ordinary)

    def scaled_at_once(self, values: Floats) -> Floats:
        """`scaled` in numpy, for stored rows: loading a model must not set off a compilation."""
        with np.errstate(over="ignore"):
            z = values * self._factor
            z -= self._offset
            z /= self._divisor
        return self._with_categories(values, np.clip(z, -RATIO_CAP, RATIO_CAP, out=z))

    def _with_categories(self, values: Floats, z: Floats) -> Floats:
        for at in self._discrete_columns:
            column, missing = values[:, at], np.isnan(values[:, at])
            if not self._scalers[at].counts:
                z[:, at] = math.nan
            elif self._is_category[at]:
                z[:, at] = np.where(
                    missing, math.nan, self._ranks[at][np.where(missing, 0, column).astype(np.intp)]
                )
            else:
                z[:, at] = np.where(missing, math.nan, np.where(column == self.center[at], 0.0, UNSEEN))
        return z

    def unscaled(self, z: Floats) -> Floats:
        """One row back in the model's own units and category codes; NaN where nothing was ever seen."""
        values: Floats = np.clip(self.center + z * self.scale, -FLOAT_CAP, FLOAT_CAP)
        for at in self._discrete_columns:
            if not self._scalers[at].counts:
                values[at] = math.nan
            elif self._is_category[at]:
                values[at] = self._scalers[at].categories[max(0, int(z[at] / MISMATCH))]
        return values

    def surprise(self, z: Floats, splitter: Splitter | None = None) -> Floats | None:
        """A factor >= 1 for each row, by how seldom the baseline met a new category where the row has one.

        That chance is estimated from the categories seen just once (Good and Turing). With a `splitter`, the rows
        are the baseline's own, and a category is new if no row that may judge has it. None stands for all ones.
        """
        if not self._discrete_columns:
            return None
        factor = np.ones(len(z))
        for at in self._discrete_columns:
            if counts := self._scalers[at].counts:
                new = z[:, at] == UNSEEN
                if splitter is not None and len(counts) > 1:
                    known = np.flatnonzero(~np.isnan(z[:, at]))
                    new[known] = splitter.take(known).is_new((z[known, at] / MISMATCH).astype(np.int64))
                factor += new * self._scalers[at].surprise
        return factor

    def with_surprise(self, held_out: Floats, z: Floats, splitter: Splitter) -> Floats:
        """The held-out statistics of the baseline's own rows, times their `surprise`."""
        surprise = self.surprise(z, splitter)
        return held_out if surprise is None else held_out * surprise

    def indicators(self, z: Floats) -> Floats:
        """For methods that need coordinates: a column for each category, which `owners` maps to its attribute.

        The most frequent category lies at the origin, and an unseen one away from all.
        """
        if not self._discrete_columns:
            return z
        columns = z[:, self.owners]
        for at in self._discrete_columns:
            block = np.flatnonzero(self.owners == at)
            matches = np.minimum(z[:, at, None] / MISMATCH, len(block) - 1) == np.arange(len(block))
            lit = (matches - (np.arange(len(block)) == 0).astype(float)) * (MISMATCH / math.sqrt(2))
            columns[:, block] = np.where(np.isnan(z[:, at, None]), math.nan, lit)
        return np.ascontiguousarray(columns)

    def from_indicators(self, columns: Floats, attribute: int) -> float:
        """One attribute's z from a row of (possibly estimated) indicator columns."""
        block = columns[self.owners == attribute]
        if not self.discrete[attribute]:
            return float(block[0])
        block[0] += MISMATCH / math.sqrt(2)
        return MISMATCH * int(np.argmax(block))


def encoded_baseline(baseline: Baseline) -> tuple[tuple[Scaler, ...], Encoding, Floats]:
    """A baseline's scalers, their encoding, and its rows in the common scale."""
    scalers = Scaler.of_baseline(baseline)
    encoding = Encoding(scalers, baseline.schema)
    return scalers, encoding, encoding.scaled_at_once(baseline.values)


@Kernel
def _standardise(values: Floats, factor: Floats, offset: Floats, divisor: Floats, z: Floats) -> bool:
    odd = 0
    for row in range(len(values)):
        for column in range(values.shape[1]):
            value = (values[row, column] * factor[column] - offset[column]) / divisor[column]
            odd += not abs(value) < RATIO_CAP
            z[row, column] = RATIO_CAP if value > RATIO_CAP else -RATIO_CAP if value < -RATIO_CAP else value
    return odd == 0
