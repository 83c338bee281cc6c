"""The modified z-score of Iglewicz and Hoaglin: z = 0.6745 (x - median) / MAD."""

from typing import Annotated, ClassVar

from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.frozen import Floats
from anomaly_protocols.options import Search
from detectors.numerics.statistics import MAD_OF_STANDARD_NORMAL, median_and_mad, per_column, usable_spread
from detectors.registry import register
from detectors.table.deviations import PerAttributeDetector, squared_weights
from detectors.table.encoders import Encoder, EncoderModel


class ModifiedZScore(PerAttributeDetector):
    """Distance from each attribute's median; a few wild baseline values do not move it.

    >>> import hornwatch as hw
    >>> hw.detectors.ModifiedZScore().learn([9, 10, 11, 1000]).predict(20)
    <Label.ANOMALY: 'anomaly'>
    """

    name: ClassVar[str] = "modified_z_score"
    file_holds: ClassVar[str] = "medians and their deviations"
    limit_option: ClassVar[str] = "z_limit"

    z_limit: Annotated[float, Search(1, 15, log=True)] = Field(
        default=3.5, gt=0, description="The combined z that scores 0.5."
    )

    def fit(self, baseline: Baseline) -> "ModifiedZScoreModel":
        encoders = [
            MedianEncoder(attribute=attribute.name, median=median, scale=usable_spread(mad))
            for attribute, median, mad in zip(
                baseline.schema, *per_column(median_and_mad, baseline.values), strict=True
            )
        ]
        return ModifiedZScoreModel.learned(self, baseline, encoders=encoders, limit=self.z_limit)


class MedianEncoder(Encoder):
    """The median and the unscaled median absolute deviation."""

    median: float
    scale: float = Field(gt=0)


@register
class ModifiedZScoreModel(EncoderModel[ModifiedZScore, MedianEncoder]):
    """Each attribute's median and median absolute deviation."""

    def raw(self, values: Floats) -> Floats:
        raw = self.options.combine_z(values, self.vectors["median"], self.vectors["scale"])
        return raw * MAD_OF_STANDARD_NORMAL

    def blame(self, row: Floats) -> tuple[Floats, Floats]:
        median = self.vectors["median"]
        return median, squared_weights((row - median) / self.vectors["scale"])
