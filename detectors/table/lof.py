"""The local outlier factor (Breunig et al., 2000) against a frozen baseline.

A row's reach to a neighbour is their distance, or that neighbour's k-distance if it is larger. The factor is the row's
mean reach over its neighbours' mean reaches.
"""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.caps import RATIO_CAP
from anomaly_protocols.frozen import Floats, Integers, Vector, require
from anomaly_protocols.options import Search
from anomaly_protocols.splitter import Splitter
from detectors.numerics.neighbours import NeighbourIndex, row_groups
from detectors.registry import register
from detectors.table.encoding import Encoding
from detectors.table.stored_rows import (
    MOST_NEIGHBOURS,
    MetricDetector,
    StoringModel,
    index_of,
    neighbour_mean,
)


class Lof(MetricDetector):
    """Density compared with that of the neighbours: for clusters of different tightness.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> rows = np.random.default_rng(0).normal(size=(120, 2))
    >>> hw.detectors.Lof().learn(rows).predict_many([[0, 0], [9, 9]]).tolist()
    ['normal', 'anomaly']
    """

    name: ClassVar[str] = "lof"
    file_holds: ClassVar[str] = "whole baseline rows"

    k: Annotated[int, Search(3, 100, log=True)] = Field(
        default=20, ge=1, le=MOST_NEIGHBOURS, description="How many neighbours; capped at the rows available."
    )

    def build_index(self, z: Floats, encoding: Encoding, splitter: Splitter | None = None) -> NeighbourIndex:
        return index_of(z, encoding, max(1, min(self.k, len(z) - 1)), self.power, splitter)

    def fit_rows(
        self, baseline: Baseline, state: dict[str, Any], encoding: Encoding, z: Floats
    ) -> tuple[Any, Floats]:
        distances, positions = self.build_index(z, encoding, baseline.splitter).nearest_to_own_rows()
        k_distances = np.max(distances, axis=1, where=np.isfinite(distances), initial=0.0)
        if (crowded := k_distances < 1 / RATIO_CAP).any():
            # More than k copies would be infinitely dense; they get the distance to the nearest different row.
            _, first, group = np.unique(row_groups(z), return_index=True, return_inverse=True)
            apart = index_of(z[first], encoding, 1, self.power).nearest_to_own_rows()[0][group, 0]
            k_distances[crowded] = np.where((apart > 1 / RATIO_CAP) & np.isfinite(apart), apart, 1.0)[crowded]
        reaches = np.minimum(mean_reach(distances, positions, k_distances), RATIO_CAP)
        model = LofModel.learned(self, baseline, k_distances=k_distances, reaches=reaches, **state)
        return model, model.factor(distances, positions)


def mean_reach(distances: Floats, positions: Integers, k_distances: Floats) -> Floats:
    return neighbour_mean(np.maximum(distances, k_distances[positions]), distances)


@register
class LofModel(StoringModel[Lof]):
    """Baseline rows, with each one's k-distance and mean reach."""

    k_distances: Vector
    reaches: Vector

    def check_state(self) -> None:
        super().check_state()
        for vector in (self.k_distances, self.reaches):
            require(len(vector) == len(self.rows), "k_distances and reaches must have one value a row")
            require(
                ((vector > 0.5 / RATIO_CAP) & (vector <= RATIO_CAP)).all(),
                "k_distances and reaches must be positive",
            )

    def build_index(self, z: Floats) -> NeighbourIndex:
        return self.options.build_index(z, self.encoding)

    def factor(self, distances: Floats, positions: Integers) -> Floats:
        density = neighbour_mean(1 / self.reaches[positions], distances)
        return mean_reach(distances, positions, self.k_distances) * density

    def statistic(self, z: Floats) -> Floats:
        return self.factor(*self.index.nearest(z))
