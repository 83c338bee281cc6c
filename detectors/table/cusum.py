"""The two-sided CUSUM chart over a row, whose attributes are the time steps.

From U = D = 0, each known step gives U = max(0, U + z - k) and D = max(0, D - z - k).
The statistic is the largest U or D.
"""

import math
from itertools import accumulate
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.frozen import Floats
from anomaly_protocols.options import Search
from detectors.numerics.kernels import Kernel
from detectors.registry import register
from detectors.table.base import TableDetector
from detectors.table.deviations import standardise
from detectors.table.encoders import EncoderModel, MeanEncoder, learn_mean_encoders


class Cusum(TableDetector):
    """A CUSUM chart along each row: adds up deviations in one direction.

    >>> import hornwatch as hw
    >>> hw.detectors.Cusum().learn([[-1, -1], [1, 1]]).score([3, 3])
    0.5
    """

    name: ClassVar[str] = "cusum"
    file_holds: ClassVar[str] = "means and deviations"
    limit_option: ClassVar[str] = "decision_interval"

    allowance: Annotated[float, Search(0, 2)] = Field(
        default=0.5, ge=0, description="The deviation k forgiven at each step."
    )
    decision_interval: Annotated[float, Search(1, 20, log=True)] = Field(
        default=5.0, gt=0, description="The sum H that scores 0.5."
    )

    def fit(self, baseline: Baseline) -> "CusumModel":
        return CusumModel.learned(
            self, baseline, encoders=learn_mean_encoders(baseline), limit=self.decision_interval
        )


@register
class CusumModel(EncoderModel[Cusum, MeanEncoder]):
    """Each step's mean and standard deviation."""

    def raw(self, values: Floats) -> Floats:
        raw = np.empty(len(values))
        _largest_sum.sized(len(values), values.size)(
            values, self.vectors["mean"], self.vectors["scale"], self.options.allowance, raw
        )
        return raw

    def blame(self, row: Floats) -> tuple[Floats, Floats]:
        mean, allowance = self.vectors["mean"], self.options.allowance
        steps = np.flatnonzero(~np.isnan(row))
        z = ((row - mean) / self.vectors["scale"])[steps]
        sides = np.array([z, -z])
        sums = np.array(
            [
                list(accumulate(side, lambda total, step: _advance(total, step, allowance), initial=0.0))
                for side in sides
            ]
        )
        side, end = np.unravel_index(np.argmax(sums), sums.shape)
        start = np.flatnonzero(sums[side, : end + 1] == 0)[-1]
        weights = np.zeros(len(row))
        weights[steps[start:end]] = sides[side, start:end] - allowance
        return mean, weights


def _advance(total: float, z: float, allowance: float) -> float:
    total = total + z - allowance
    return total if total > 0 else 0.0


@Kernel
def _largest_sum(values: Floats, mean: Floats, scale: Floats, allowance: float, raw: Floats) -> None:
    z = np.empty(values.shape[1])
    for row in range(len(values)):
        standardise(values, row, mean, scale, z)
        up, down, largest = 0.0, 0.0, 0.0
        for column in range(len(z)):
            if not math.isnan(z[column]):
                up, down = _advance(up, z[column], allowance), _advance(down, -z[column], allowance)
                largest = max(largest, max(up, down))
        raw[row] = largest
