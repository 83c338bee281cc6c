"""The distance to the k nearest baseline rows."""

import math
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.frozen import Floats
from anomaly_protocols.options import Search
from detectors.numerics.neighbours import NeighbourIndex
from detectors.registry import register
from detectors.table.encoding import Encoding
from detectors.table.stored_rows import (
    MOST_NEIGHBOURS,
    MetricDetector,
    StoringModel,
    index_of,
    neighbour_mean,
)


class KnnDistance(MetricDetector):
    """Distance to the nearest baseline rows: simple, and hard to beat.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> rows = np.random.default_rng(0).normal(size=(120, 2))
    >>> hw.detectors.KnnDistance(k=3).learn(rows).predict_many([[0, 0], [9, 9]]).tolist()
    ['normal', 'anomaly']
    """

    name: ClassVar[str] = "knn_distance"
    file_holds: ClassVar[str] = "whole baseline rows"

    k: Annotated[int, Search(1, 50, log=True)] = Field(
        default=5, ge=1, le=MOST_NEIGHBOURS, description="How many neighbours; capped at the rows available."
    )
    score_mode: Annotated[Literal["kth_distance", "mean_distance"], Search()] = Field(
        default="kth_distance", description="The distance to the k-th neighbour, or the mean over all k."
    )

    def combine(self, distances: Floats) -> Floats:
        if self.score_mode == "mean_distance":
            return neighbour_mean(distances, distances)
        furthest = np.max(distances, axis=1, where=np.isfinite(distances), initial=0.0)
        return np.where(np.isinf(distances[:, 0]), math.inf, furthest)

    def fit_rows(
        self, baseline: Baseline, state: dict[str, Any], encoding: Encoding, z: Floats
    ) -> tuple[Any, Floats]:
        distances, _ = index_of(z, encoding, self.k, self.power, baseline.splitter).nearest_to_own_rows()
        return KnnDistanceModel.learned(self, baseline, **state), self.combine(distances)


@register
class KnnDistanceModel(StoringModel[KnnDistance]):
    """Baseline rows."""

    def build_index(self, z: Floats) -> NeighbourIndex:
        return index_of(z, self.encoding, self.options.k, self.options.power)

    def statistic(self, z: Floats) -> Floats:
        return self.options.combine(self.index.nearest(z)[0])
