"""What the multivariate detectors share: mixed attributes, missing values, and a way to explain."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Annotated, ClassVar, Generic, TypeVar

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.caps import RATIO_CAP
from anomaly_protocols.errors import DataError
from anomaly_protocols.frozen import Floats, Mask, read_only, require
from anomaly_protocols.options import Search
from detectors.table.base import TableDetector, TableModel
from detectors.table.encoding import Encoding, Scaler

# A number within so many deviations is not odd on its own.
_ODD = 2.0

Seed = Annotated[int, Field(ge=0, lt=2**63, description="Fixes every random choice.")]


class MultivariateDetector(TableDetector):
    """A detector that looks at attributes together. Its limit always comes from `false_alarm_rate`."""

    takes_categories: ClassVar[bool] = True

    false_alarm_rate: Annotated[float, Search(1e-4, 0.2, log=True)] = Field(
        default=0.01,
        gt=0,
        le=0.5,
        description="The share of fresh normal rows that may alarm; sets the limit.",
    )

    def check_baseline(self, baseline: Baseline) -> None:
        if math.isnan(baseline.values[0, 0]) and np.isnan(baseline.values).all():
            raise DataError("known_attribute_values", "every value of the baseline is missing")


def sampled(baseline: Baseline, most: int | None, seed: int) -> Baseline:
    """The rows that have a known value, or a random `most` of them, in order."""
    missing = np.isnan(baseline.values)
    rows = np.flatnonzero(~missing.all(axis=1)) if np.count_nonzero(missing) else np.arange(len(missing))
    if most is not None and len(rows) > most:
        rows = np.sort(np.random.default_rng(seed).choice(rows, most, replace=False))
    return baseline if len(rows) == len(baseline.values) else baseline.take(rows)


MultivariateT = TypeVar("MultivariateT", bound=MultivariateDetector)


class MultivariateModel(TableModel[MultivariateT], Generic[MultivariateT]):
    """A subclass implements `statistic` on rows in the common scale."""

    scalers: tuple[Scaler, ...]

    def check_state(self) -> None:
        require(len(self.scalers) == len(self.attribute_schema), "there must be one scaler an attribute")
        for scaler, attribute in zip(self.scalers, self.attribute_schema, strict=True):
            scaler.check(attribute)

    @cached_property
    def encoding(self) -> Encoding:
        return Encoding(self.scalers, self.attribute_schema)

    def category_count(self, at: int, code: int) -> tuple[int, int] | None:
        scaler = self.scalers[at]
        return (scaler.counts[scaler.categories.index(code)] if code in scaler.categories else 0), sum(
            scaler.counts
        )

    @abstractmethod
    def statistic(self, z: Floats) -> Floats:
        """A new array of the method's own statistic. Values may be missing, but none is infinite."""

    def typical(self, knocked_out: Floats, attributes: list[int]) -> Floats:
        """For each row, in the common scale, the value to expect of the attribute that was taken out of it."""
        return np.zeros(len(attributes))

    def raw(self, values: Floats) -> Floats:
        z, ordinary = self.encoding.scaled(values)
        raw = self.statistic(z)
        if (surprise := self.encoding.surprise(z)) is not None:
            raw *= surprise
        if not ordinary:
            # A row that knows only what no baseline row knew is like none of them.
            raw[np.isinf(values).any(axis=1) | np.isnan(z).all(axis=1)] = math.inf
            raw[np.isnan(values).all(axis=1)] = math.nan
        return raw

    def blame(self, row: Floats) -> tuple[Floats, Floats]:
        """An attribute weighs as much as the statistic falls when it is left out.

        Redundant attributes stand in for each other, so the oddest are also left out together. Whatever more
        that takes away counts for each of them, by how odd it is.
        """
        known = np.flatnonzero(~np.isnan(row)).tolist()
        sizes = np.nan_to_num(self._plain_deviations(row, np.zeros(len(row))), posinf=RATIO_CAP)
        oddest = np.flatnonzero(sizes > max(_ODD**2, sizes.max() / 2))
        rows = np.tile(row, (len(known) + 2, 1))
        rows[range(1, len(known) + 1), known] = rows[-1, oddest] = math.nan
        z, typical, weights = self.encoding.scaled(read_only(rows))[0], np.zeros(len(row)), np.zeros(len(row))
        typical[known] = self.typical(z[1:-1], known)
        surprise = self.encoding.surprise(z)
        factor = np.ones(len(rows)) if surprise is None else surprise
        raw = self.raw(read_only(rows)) / factor
        falls = raw[0] * (1 + factor[0] - factor[1:]) - np.nan_to_num(raw[1:], nan=0.0, posinf=math.inf)
        weights[known] = np.maximum(falls[:-1], 0.0)
        if 1 < len(oddest) < len(known) and (more := falls[-1] - weights[oddest].sum()) > 0:
            weights[oddest] += more * (sizes[oddest] / sizes.max())
        if np.isinf(raw[0]) or not (weights > 0).any():
            weights = self._plain_deviations(row, typical)
        return self.encoding.unscaled(typical), weights

    def _plain_deviations(self, row: Floats, typical: Floats) -> Floats:
        """For when no single attribute makes a difference."""
        z = self.encoding.scaled(read_only(row[None].copy()))[0][0]
        infinite: Mask = np.isinf(row) | (np.isnan(z).all() & ~np.isnan(row))
        return np.where(
            infinite, math.inf, np.where(self.encoding.discrete, z != typical, np.square(z - typical))
        )
