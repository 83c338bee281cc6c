"""What the neighbour detectors share: the stored baseline rows, and their index."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Generic, Literal, TypeVar

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.frozen import Floats, Integers, MatrixWithGaps, require
from anomaly_protocols.options import Search
from anomaly_protocols.splitter import Splitter
from detectors.numerics.neighbours import QUERY_BLOCK, NeighbourIndex
from detectors.table.encoding import MISMATCH, Encoding, Scaler
from detectors.table.multivariate import MultivariateDetector, MultivariateModel, Seed, sampled

MOST_NEIGHBOURS = 1000
STORED_ROWS = "How many baseline rows the model may store; None for all."

_POWERS = {"manhattan": 1.0, "euclidean": 2.0, "chebyshev": math.inf}


class StoringDetector(MultivariateDetector):
    """A detector that keeps baseline rows, and is calibrated by one search in which the splitter bars neighbours."""

    max_baseline_rows: int | None = Field(default=50_000, ge=1, description=STORED_ROWS)
    seed: Seed = 0

    @abstractmethod
    def fit_rows(
        self, baseline: Baseline, state: dict[str, Any], encoding: Encoding, z: Floats
    ) -> tuple[Any, Floats]:
        """The model, given its common fields and the stored rows' z; and each row's held-out statistic.

        The baseline's splitter is that of the stored rows.
        """

    def fit(self, baseline: Baseline) -> "StoringModel[Any]":
        return self.fit_with_held_out(baseline, self.false_alarm_rate)[0]

    def fit_with_held_out(self, baseline: Baseline, rate: float) -> tuple["StoringModel[Any]", Floats]:
        return self.fit_stack([baseline], [sampled(baseline, self.max_baseline_rows, self.seed)])[0]

    def fit_stack(
        self, baselines: Sequence[Baseline], stored: Sequence[Baseline]
    ) -> list[tuple["StoringModel[Any]", Floats]]:
        """`fit_with_held_out` for baselines whose stored rows are of one size."""
        scalers, fitted = Scaler.of_stack(stored), []
        # A step is quicker for all baselines in a row than in turn with the others.
        encodings = [Encoding(own, baselines[0].schema) for own in scalers]
        scaled = [
            encoding.scaled_at_once(rows.values) for encoding, rows in zip(encodings, stored, strict=True)
        ]
        for baseline, rows, own, encoding, z in zip(
            baselines, stored, scalers, encodings, scaled, strict=True
        ):
            state = {"scalers": own, "rows": rows.values, "limit": 1.0}
            splitter = rows.split()
            model, held_out = self.fit_rows(replace(baseline, splitter=splitter), state, encoding, z)
            fitted.append((model, encoding.with_surprise(held_out, z, splitter)))
        return fitted


class MetricDetector(StoringDetector):
    """A neighbour detector with a choice of distance."""

    distance_metric: Annotated[Literal["euclidean", "manhattan", "chebyshev", "minkowski"], Search()] = Field(
        default="euclidean", description="The distance between standardised rows."
    )
    minkowski_power: float = Field(
        default=3.0, ge=1, le=20, description="The power of the Minkowski distance."
    )

    def unused_options(self) -> dict[str, str]:
        return (
            {}
            if self.distance_metric == "minkowski"
            else {"minkowski_power": "unless the metric is minkowski"}
        )

    @property
    def power(self) -> float:
        return _POWERS.get(self.distance_metric, self.minkowski_power)


def index_of(
    z: Floats, encoding: Encoding, k: int, power: float, splitter: Splitter | None = None
) -> NeighbourIndex:
    return NeighbourIndex(z, k, power, np.where(encoding.discrete, MISMATCH, math.inf), splitter)


def neighbour_mean(values: Floats, distances: Floats) -> Floats:
    """Each row's mean over the neighbours that could be compared with it; infinite if there are none."""
    found = np.isfinite(distances)
    if np.count_nonzero(found) == found.size:
        means: Floats = values.sum(axis=1) / found.shape[1]
        return means
    counts = np.count_nonzero(found, axis=1)
    return np.where(counts > 0, np.where(found, values, 0.0).sum(axis=1) / np.maximum(counts, 1), math.inf)


StoringT = TypeVar("StoringT", bound=StoringDetector)


class StoringModel(MultivariateModel[StoringT], Generic[StoringT]):
    """`rows` holds baseline rows in their own units, with categories as positions in the schema."""

    rows: MatrixWithGaps

    def check_state(self) -> None:
        super().check_state()
        require(
            len(self.rows) and self.rows.shape[1] == len(self.scalers),
            "rows must have one value an attribute",
        )
        for at, attribute in enumerate(self.attribute_schema):
            if not attribute.is_continuous:
                codes = self.rows[~np.isnan(self.rows[:, at]), at]
                require(
                    np.isin(codes, np.arange(len(attribute.categories))).all(), "a category is out of range"
                )

    @abstractmethod
    def build_index(self, z: Floats) -> NeighbourIndex: ...

    @cached_property
    def z(self) -> Floats:
        return self.encoding.scaled_at_once(self.rows)

    @cached_property
    def index(self) -> NeighbourIndex:
        return self.build_index(self.z)

    def block_rows(self) -> int:
        return QUERY_BLOCK

    def typical(self, knocked_out: Floats, attributes: list[int]) -> Floats:
        """What the rows nearest in the other attributes hold."""
        distances, positions = self.index.nearest(knocked_out)
        return np.array(list(map(self._typical_of, attributes, distances, positions)))

    def _typical_of(self, attribute: int, distances: Floats, positions: Integers) -> float:
        z = self.z[positions[np.isfinite(distances)], attribute]
        z = z[~np.isnan(z)]
        if len(z) == 0 or not self.encoding.discrete[attribute]:
            return float(z.mean()) if len(z) else 0.0
        categories, counts = np.unique(z, return_counts=True)
        return float(categories[np.argmax(counts)])

    def summary(self) -> Iterator[tuple[str, str]]:
        yield from super().summary()
        yield "stored rows", f"{len(self.rows):,}"
