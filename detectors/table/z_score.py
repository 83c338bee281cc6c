"""The z-score: z = (x - mean) / population standard deviation."""

from collections.abc import Sequence
from typing import Annotated, ClassVar

from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.frozen import Floats
from anomaly_protocols.options import Search
from detectors.registry import register
from detectors.table.deviations import PerAttributeDetector, squared_weights
from detectors.table.encoders import EncoderModel, MeanEncoder, learn_mean_encoders, mean_encoder_fields


class ZScore(PerAttributeDetector):
    """Distance from each attribute's mean, in standard deviations.

    >>> ZScore(z_limit=2).learn([9, 11]).score(12)
    0.5
    """

    name: ClassVar[str] = "z_score"
    limit_option: ClassVar[str] = "z_limit"

    z_limit: Annotated[float, Search(1, 10, log=True)] = Field(
        default=7 / 3, gt=0, description="The combined z that scores 0.5."
    )

    def fit(self, baseline: Baseline) -> "ZScoreModel":
        return ZScoreModel.learned(self, baseline, encoders=learn_mean_encoders(baseline), limit=self.z_limit)

    def learn_stack(self, baselines: Sequence[Baseline]) -> dict[int, "ZScoreModel"]:
        if self.false_alarm_rate is not None:
            return {}
        states = ({"encoders": fields, "limit": self.z_limit} for fields in mean_encoder_fields(baselines))
        return dict(enumerate(ZScoreModel.learned_alike(self, baselines[0], states)))


@register
class ZScoreModel(EncoderModel[ZScore, MeanEncoder]):
    """Each attribute's mean and standard deviation."""

    def raw(self, values: Floats) -> Floats:
        return self.options.combine_z(values, self.vectors["mean"], self.vectors["scale"])

    def blame(self, row: Floats) -> tuple[Floats, Floats]:
        mean = self.vectors["mean"]
        return mean, squared_weights((row - mean) / self.vectors["scale"])
