"""How the per-attribute detectors combine a row's deviations into one statistic."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from anomaly_protocols.frozen import Floats
from anomaly_protocols.options import Search
from detectors.kernels import Kernel
from detectors.table.base import TableDetector


class PerAttributeDetector(TableDetector):
    """A detector that measures each attribute's deviation on its own."""

    score_mode: Annotated[Literal["root_mean_square", "any_feature_extreme"], Search()] = Field(
        default="root_mean_square", description="Average the attributes' deviations, or take the largest."
    )

    @property
    def takes_largest(self) -> bool:
        return self.score_mode == "any_feature_extreme"

    def combine_z(self, values: Floats, center: Floats, scale: Floats) -> Floats:
        """The statistic of z = (x - center) / scale, over each row's known values."""
        raw = np.empty(len(values))
        kernel = _largest_z if self.takes_largest else _root_mean_square_z
        kernel.sized(len(values), values.size)(values, center, scale, raw)
        return raw


def squared_weights(deviations: Floats) -> Floats:
    """Weights in proportion to the squares, which may themselves be out of range."""
    sizes = np.nan_to_num(np.abs(deviations))
    weights: Floats = np.square(sizes / (sizes.max() or 1.0))
    return weights


def standardise(values: Floats, row: int, center: Floats, scale: Floats, z: Floats) -> None:
    """Fill z for one row. On their own, apart from a running total, the divisions are vectorised."""
    for column in range(len(z)):
        z[column] = (values[row, column] - center[column]) / scale[column]


@Kernel
def _root_mean_square_z(values: Floats, center: Floats, scale: Floats, raw: Floats) -> None:
    z = np.empty(values.shape[1])
    for row in range(len(values)):
        standardise(values, row, center, scale, z)
        total, known = 0.0, len(z)
        for column in range(len(z)):
            total += z[column] * z[column]
        if math.isnan(total):  # Only rows with gaps pay for the test of each value.
            total, known = 0.0, 0
            for column in range(len(z)):
                if not math.isnan(z[column]):
                    total += z[column] * z[column]
                    known += 1
        raw[row] = math.sqrt(total / max(known, 1))


@Kernel
def _largest_z(values: Floats, center: Floats, scale: Floats, raw: Floats) -> None:
    z = np.empty(values.shape[1])
    for row in range(len(values)):
        standardise(values, row, center, scale, z)
        largest = 0.0
        for column in range(len(z)):
            largest = max(largest, abs(z[column]))  # A NaN in second place is skipped.
        raw[row] = largest
