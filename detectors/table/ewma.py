"""The EWMA control chart over a row, whose attributes are the time steps.

From E = 0, each known step t gives E = λz + (1 - λ)E, with z from that step's own mean and deviation.
The statistic is the largest |E| / (L c_t), where c_t = sqrt(λ / (2 - λ) · (1 - (1 - λ)^(2t))).
"""

import math
from functools import cached_property
from itertools import accumulate
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.frozen import Floats, read_only
from anomaly_protocols.options import Search
from detectors.numerics.kernels import Kernel
from detectors.registry import register
from detectors.table.base import TableDetector
from detectors.table.deviations import standardise
from detectors.table.encoders import EncoderModel, MeanEncoder, learn_mean_encoders


class Ewma(TableDetector):
    """An EWMA chart along each row: finds small shifts that last for several steps.

    >>> import hornwatch as hw
    >>> hw.detectors.Ewma(smoothing_factor=1).learn([[-1, -1], [1, 1]]).score([0, 3])
    0.5
    """

    name: ClassVar[str] = "ewma"
    file_holds: ClassVar[str] = "means and deviations"
    limit_option: ClassVar[str] = "control_limit_multiplier"

    smoothing_factor: Annotated[float, Search(0.02, 1, log=True)] = Field(
        default=0.2, gt=0, le=1, description="The weight λ of the newest step."
    )
    control_limit_multiplier: Annotated[float, Search(1.5, 8)] = Field(
        default=3.0, gt=0, description="The control limit L, in standard deviations of the average."
    )

    def fit(self, baseline: Baseline) -> "EwmaModel":
        return EwmaModel.learned(self, baseline, encoders=learn_mean_encoders(baseline), limit=1.0)


@register
class EwmaModel(EncoderModel[Ewma, MeanEncoder]):
    """Each step's mean and standard deviation."""

    @cached_property
    def step_weights(self) -> Floats:
        """λ / c_t. The kernel follows E / λ, whose variance is a sum that stays exact for a tiny λ."""
        decay = 1 - self.options.smoothing_factor
        return read_only(1 / np.sqrt(np.cumsum(decay ** (2.0 * np.arange(len(self.encoders))))))

    def raw(self, values: Floats) -> Floats:
        raw = np.empty(len(values))
        options, vectors = self.options, self.vectors
        _largest_excursion.sized(len(values), values.size)(
            values,
            vectors["mean"],
            vectors["scale"],
            1 - options.smoothing_factor,
            self.step_weights,
            options.control_limit_multiplier,
            raw,
        )
        return raw

    def blame(self, row: Floats) -> tuple[Floats, Floats]:
        mean, decay = self.vectors["mean"], 1 - self.options.smoothing_factor
        steps = np.flatnonzero(~np.isnan(row))
        z = ((row - mean) / self.vectors["scale"])[steps]
        levels = np.fromiter(accumulate(z, lambda level, step: _advance(level, step, decay)), np.float64)
        peak = int(np.nanargmax(np.abs(levels) * self.step_weights[: len(z)]))
        weights = np.zeros(len(row))
        weights[steps[: peak + 1]] = np.sign(levels[peak]) * z[: peak + 1] * decay ** np.arange(peak, -1, -1)
        return mean, weights


def _advance(level: float, z: float, decay: float) -> float:
    return z + decay * level


@Kernel
def _largest_excursion(
    values: Floats,
    mean: Floats,
    scale: Floats,
    decay: float,
    step_weights: Floats,
    multiplier: float,
    raw: Floats,
) -> None:
    z = np.empty(values.shape[1])
    for row in range(len(values)):
        standardise(values, row, mean, scale, z)
        level, largest, step = 0.0, 0.0, 0
        for column in range(len(z)):
            if not math.isnan(z[column]):
                level = _advance(level, z[column], decay)
                largest = max(largest, abs(level) * step_weights[np.uintp(step)])
                step += 1
        raw[row] = largest / multiplier
