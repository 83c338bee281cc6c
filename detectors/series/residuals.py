"""Which points lie oddly far from their trend: a local outlier factor on the residuals, and a floor on their size."""

import math
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field, model_validator

from anomaly_protocols.caps import RATIO_CAP
from anomaly_protocols.frozen import Floats, Mask
from anomaly_protocols.options import Options, Search
from anomaly_protocols.scores import score_within
from detectors.numerics.kernels import Kernel
from detectors.numerics.statistics import NEGLIGIBLE, normal_mad

_CANDIDATE_FACTOR = 1.5
_MEAN_DEVIATION_TO_SD = 1.2533
# An empty stretch this many deviations wide parts recurring outliers from the noise.
_GAP_DEVIATIONS = 3.5


class Band(NamedTuple):
    """The usual residual, and the limits that part flagged residuals from the rest."""

    center: float
    lower: float
    upper: float

    def scores(self, residuals: Floats) -> Floats:
        scores = np.empty(len(residuals))
        _score_all.sized(0, 10 * len(residuals))(np.array(residuals), *self, scores)
        return scores


class ResidualSearch(Options):
    """Which residuals are anomalies."""

    name: ClassVar[str] = "find_anomalies"

    p_large: float = Field(default=1.0, ge=0, le=1, description="The share of the high anomalies to keep.")
    p_low: float = Field(default=1.0, ge=0, le=1, description="The share of the low anomalies to keep.")
    n_neighbors: int = Field(
        default=20, ge=1, le=1000, description="The neighbours of the local outlier factor."
    )
    min_z: Annotated[float, Search(2, 10)] = Field(
        default=3.5, ge=0, le=RATIO_CAP, description="How many robust deviations out an anomaly must be."
    )
    max_recurring: float = Field(
        default=0.1,
        ge=0,
        lt=0.5,
        description="Far outliers that are alike are flagged up to this share of the points, on each side. "
        "Giving `n_neighbors` alone implies 0.",
    )

    @model_validator(mode="before")
    @classmethod
    def _infer_recurring(cls, options: Any) -> Any:
        given = isinstance(options, dict) and "n_neighbors" in options
        return {"max_recurring": 0.0} | options if given else options

    def band(self, residuals: Floats, values: Floats) -> Band:
        """The band that leaves exactly the anomalies outside. Rounding noise always lies inside."""
        negligible = NEGLIGIBLE * float(np.abs(values).max())
        ordered = np.sort(np.where(np.abs(residuals) <= negligible, 0.0, residuals))
        center = float(np.median(ordered))
        spread = normal_mad(ordered) or _MEAN_DEVIATION_TO_SD * float(np.abs(ordered - center).mean())
        ordinary = ordered
        if len(ordered) >= 3 and ordered[0] < ordered[-1]:
            ordinary = ordered[~_candidates(ordered, min(self.n_neighbors, max(1, len(ordered) // 3)))]
        ordinary = ordinary if len(ordinary) else ordered
        # In counts, the stretch from one whole number to the next is empty too.
        resolution = np.diff(np.unique(values)).min(initial=math.inf)
        gap = _GAP_DEVIATIONS * max(spread, float(resolution))
        highest = min(ordinary[-1], _before_gap(ordered, gap, self.max_recurring))
        lowest = max(ordinary[0], -_before_gap(-ordered[::-1], gap, self.max_recurring))
        upper = _limit(ordered, max(highest, center + self.min_z * spread), self.p_large)
        lower = -_limit(-ordered[::-1], max(-lowest, self.min_z * spread - center), self.p_low)
        return Band(center, min(lower, -negligible), max(upper, negligible))


def _before_gap(ordered: Floats, gap: float, share: float) -> float:
    """The last value before the first gap this wide among the highest share of the values; else the highest."""
    tail = ordered[len(ordered) - 1 - int(share * len(ordered)) :]
    return float(tail[np.argmax(np.diff(tail, append=math.inf) >= gap)])


def _limit(ordered: Floats, floor: float, share: float) -> float:
    """The floor, raised so that only this share of the values above it stay above; ties stay together."""
    above = ordered[ordered > floor]
    kept = math.ceil(round(share * len(above), 9))
    dropped = above[above < above[-kept]] if kept else above
    return float(dropped[-1]) if len(dropped) else float(floor)


def _candidates(ordered: Floats, k: int) -> Mask:
    """The local outlier factor on a line, where a value's neighbours are a window of the sorted values."""
    count, own = len(ordered), np.arange(len(ordered))
    values = ordered / np.abs(ordered).max()
    starts = np.searchsorted((values[: count - k - 1] + values[k + 1 :]) / 2, values)
    starts = starts.clip(np.maximum(own - k, 0), np.minimum(own, count - k - 1))
    k_distances = np.maximum(values - values[starts], values[starts + k] - values)
    reaches, densities = np.full(count, k * 1e-10), np.zeros(count)
    neighbours = [starts + offset + (starts + offset >= own) for offset in range(k)]
    for other in neighbours:
        reaches += np.maximum(np.abs(values - values[other]), k_distances[other])
    for other in neighbours:
        densities += 1 / reaches[other]
    return np.asarray(reaches * densities / k > _CANDIDATE_FACTOR)


@Kernel
def _score_all(residuals: Floats, center: float, lower: float, upper: float, scores: Floats) -> None:
    for at in range(len(residuals)):
        scores[at] = (
            math.nan if math.isnan(residuals[at]) else score_within(residuals[at], center, lower, upper)
        )


def scores_from_raw(raw: Floats, limit: float) -> Floats:
    return Band(0.0, -math.inf, limit).scores(raw)
