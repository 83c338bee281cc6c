"""The z-score: z = (x - mean) / population standard deviation."""

from collections.abc import Sequence
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.frozen import Floats, Integers, read_only
from anomaly_protocols.options import Search
from anomaly_protocols.scores import scores_from_raw
from detectors.numerics.kernels import for_each_block
from detectors.registry import register
from detectors.table.deviations import PerAttributeDetector, squared_weights
from detectors.table.encoders import EncoderModel, MeanEncoder, learn_mean_encoders, mean_encoder_fields

# A fleet's rows are scored so many cells at a time, which stay in cache.
_BLOCK_CELLS = 1 << 16


class ZScore(PerAttributeDetector):
    """Distance from each attribute's mean, in standard deviations.

    >>> import hornwatch as hw
    >>> hw.detectors.ZScore(z_limit=2).learn([9, 11]).score(12)
    0.5
    """

    name: ClassVar[str] = "z_score"
    file_holds: ClassVar[str] = "means and deviations"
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

    @classmethod
    def score_members(cls, members: Sequence[tuple[Self, Integers]], values: Floats) -> Floats:
        """Each row is standardised by its own model, and then all are combined at once."""
        if {type(model) for model, _ in members} != {ZScoreModel} or any(
            model.contrast for model, _ in members
        ):
            return super().score_members(members, values)
        models, groups = zip(*members, strict=True)
        width, combine_z = values.shape[1], models[0].options.combine_z
        encoders = [encoder for model in models for encoder in model.encoders]
        means = np.array([encoder.mean for encoder in encoders]).reshape(-1, width)
        scales = np.array([encoder.scale for encoder in encoders]).reshape(-1, width)
        limits, scores = np.array([model.limit for model in models]), np.empty(len(values))
        owners = np.full(len(values), -1, dtype=np.int32)
        owners[np.concatenate(groups)] = np.repeat(
            np.arange(len(groups), dtype=np.int32), list(map(len, groups))
        )

        def score_block(block: slice) -> None:
            own = owners[block]
            z = means.take(own, axis=0)
            with np.errstate(over="ignore"):
                np.divide(np.subtract(values[block], z, out=z), scales.take(own, axis=0), out=z)
            raw = combine_z(read_only(z), read_only(np.zeros(width)), read_only(np.ones(width)))
            zeros = np.flatnonzero(raw == 0)
            raw[zeros[np.isnan(z[zeros]).all(axis=1)]] = np.nan
            scores[block] = np.where(own < 0, np.nan, scores_from_raw(raw, limits.take(own)))

        for_each_block(score_block, len(values), max(1, _BLOCK_CELLS // width))
        return scores

    def blame(self, row: Floats) -> tuple[Floats, Floats]:
        mean = self.vectors["mean"]
        return mean, squared_weights((row - mean) / self.vectors["scale"])
