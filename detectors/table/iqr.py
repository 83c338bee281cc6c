"""Tukey's fences: e = distance beyond the nearer quartile / (interquartile range × fence multiplier)."""

import math
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.frozen import Floats, require
from anomaly_protocols.options import Search
from detectors.numerics.kernels import Kernel
from detectors.numerics.statistics import hinges, per_column, usable_spread
from detectors.registry import register
from detectors.table.deviations import PerAttributeDetector, squared_weights
from detectors.table.encoders import Encoder, EncoderModel


class Iqr(PerAttributeDetector):
    """Distance beyond each attribute's quartiles; 0.5 is Tukey's fence.

    >>> import hornwatch as hw
    >>> hw.detectors.Iqr().learn([1, 2, 3, 4]).score(6.5)
    0.5
    """

    name: ClassVar[str] = "iqr"
    file_holds: ClassVar[str] = "quartiles"
    limit_option: ClassVar[str] = "fence_multiplier"

    fence_multiplier: Annotated[float, Search(0.5, 8, log=True)] = Field(
        default=1.5, gt=0, description="How many interquartile ranges lie between a quartile and its fence."
    )

    def fit(self, baseline: Baseline) -> "IqrModel":
        encoders = [
            QuartileEncoder(
                attribute=attribute.name, q1=q1, q3=q3, scale=usable_spread(float(q3) - float(q1))
            )
            for attribute, q1, q3 in zip(baseline.schema, *per_column(hinges, baseline.values), strict=True)
        ]
        return IqrModel.learned(self, baseline, encoders=encoders, limit=1.0)


class QuartileEncoder(Encoder):
    """The quartiles and the range between them."""

    q1: float
    q3: float
    scale: float = Field(gt=0)


@register
class IqrModel(EncoderModel[Iqr, QuartileEncoder]):
    """Each attribute's quartiles."""

    def check_state(self) -> None:
        super().check_state()
        require(all(encoder.q1 <= encoder.q3 for encoder in self.encoders), "q1 must not exceed q3")

    def raw(self, values: Floats) -> Floats:
        raw = np.empty(len(values))
        q1, q3, scale = self.vectors["q1"], self.vectors["q3"], self.vectors["scale"]
        _combined_excess.sized(len(values), values.size)(
            values, q1, q3, scale, self.options.fence_multiplier, self.options.takes_largest, raw
        )
        return raw

    def blame(self, row: Floats) -> tuple[Floats, Floats]:
        q1, q3 = self.vectors["q1"], self.vectors["q3"]
        return q1 / 2 + q3 / 2, squared_weights(
            np.array(list(map(_excess, row, q1, q3, self.vectors["scale"])))
        )


def _excess(value: float, q1: float, q3: float, scale: float) -> float:
    beyond = max(q1 - value, value - q3) / scale
    return beyond if beyond > 0 else 0.0


@Kernel
def _combined_excess(
    values: Floats, q1: Floats, q3: Floats, scale: Floats, multiplier: float, takes_largest: bool, raw: Floats
) -> None:
    for row in range(len(values)):
        largest, total, outside = 0.0, 0.0, 0
        for column in range(values.shape[1]):
            excess = _excess(values[row, column], q1[column], q3[column], scale[column])
            largest = max(largest, excess)
            total += excess * excess
            outside += excess > 0
        raw[row] = (largest if takes_largest else math.sqrt(total / max(outside, 1))) / multiplier
