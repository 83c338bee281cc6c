"""The series protocol: one score a point, which may depend on the whole series."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.contributions import Contribution
from anomaly_protocols.data.dataset import Dataset, as_dataset
from anomaly_protocols.data.times.reading import require_times
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.data.times.units import Times as Times
from anomaly_protocols.detector import Detector
from anomaly_protocols.frozen import Floats, Vector, read_only, require
from anomaly_protocols.guards import guard_model, guarded_by, settled_scores, shaped
from anomaly_protocols.model import Member, Model
from anomaly_protocols.observations import Observations
from anomaly_protocols.scorer import Memory
from anomaly_protocols.scores import scores_from_raw
from anomaly_protocols.verdicts import Explained


def checked_times(dataset: Dataset) -> Times | None:
    times = dataset.times
    return None if times is None else require_times(times, dataset.table.place_of).astype(TIME)


class SeriesDetector(Detector):
    """A detector of values in order. Its baseline carries the times, if the data has any.

    >>> import hornwatch as hw
    >>> hw.declare("trend").learn([10, 12, 14, 16]).explain(30)[0].expected
    18.0
    """

    family: ClassVar[str] = "series"

    def select_baseline(self, data: Any) -> Baseline:
        dataset = as_dataset(data)
        baseline, times = super().select_baseline(dataset), checked_times(dataset)
        return replace(
            baseline, times=times if times is None or baseline.rows is None else times[baseline.rows]
        )


SeriesDetectorT = TypeVar("SeriesDetectorT", bound=SeriesDetector)


def _without_gaps(values: Floats, otherwise: Floats) -> Floats:
    """Missing and infinite values are put on the line between their neighbours, or are `otherwise` with none."""
    filled, rows = np.clip(values, -SQUARE_CAP, SQUARE_CAP), np.arange(len(values))
    for column, known, default in zip(filled.T, np.isfinite(values).T, otherwise, strict=True):
        column[~known] = np.interp(rows[~known], rows[known], column[known]) if known.any() else default
    return read_only(filled)


def _settled(
    model: object, method: str, values: Floats, scores: Any, expected: Any, weights: Any
) -> tuple[Floats, Floats, Floats]:
    expected, weights = (shaped(model, method, part, values.shape) for part in (expected, weights))
    weights[np.isinf(values)] = np.inf
    return settled_scores(model, method, scores, values), expected, weights


def _guard_judge(
    model: object, judge: Callable[[Floats, Times | None], Any], values: Floats, times: Times | None
) -> tuple[Floats, Floats, Floats]:
    """Infinities are shown as gaps. If gaps spoil other rows' scores, the series is judged again without any."""
    finite = np.isfinite(values)
    verdict = judge(read_only(np.where(finite, values, np.nan)), times)
    spoiled = np.isnan(shaped(model, "judge", verdict[0], (len(values),))) & finite.any(axis=1)
    if spoiled.any() and not finite.all():
        verdict = judge(_without_gaps(values, np.zeros(values.shape[1])), times)
    return _settled(model, "judge", values, *verdict)


class SeriesModel(Model[SeriesDetectorT], Generic[SeriesDetectorT]):
    """A subclass implements `judge`. A lone row is judged as the one that follows the baseline.

    >>> import hornwatch as hw
    >>> hw.learn([10, 12, 14, 16], "trend").explain(30)[0].expected
    18.0
    """

    @abstractmethod
    @guarded_by(_guard_judge)
    def judge(self, values: Floats, times: Times | None) -> tuple[Floats, Floats, Floats]:
        """A score for each row; and for each value, what was expected and a weight for its part in the score."""

    @classmethod
    def judge_members(
        cls, members: Sequence[Member], seen: Observations, threshold: float, *, explain: bool, memory: Memory
    ) -> Explained:
        scores, times = np.full(len(seen.values), np.nan), checked_times(seen.dataset)
        for _, model, rows in members:
            own_times = None if times is None else times[rows]
            scores[rows] = model.judge(read_only(seen.values[rows]), own_times)[0]
        return Explained.of_scores(scores, threshold)

    def _judge_data(self, data: Any) -> tuple[Floats, tuple[Floats, Floats, Floats]]:
        dataset = as_dataset(data, infer_schema=False)
        values = self.encode(dataset)
        if len(values) == 0:
            return values, (np.empty(0), values, values)
        return values, self.judge(values, checked_times(dataset))

    def score_many(self, data: Any) -> Floats:
        """Score each point of a series, with the whole series in view.

        Args:
            data: An array, a frame or a dataset. Its times place the points, if it has any.

        Returns:
            An array of scores in row order.

        >>> import hornwatch as hw
        >>> series = [10, 12, 14, 16, 40, 20, 22, 24, 26, 28]
        >>> int(hw.learn(series, "trend").score_many(series).argmax())
        4
        """
        return self._judge_data(data)[1][0]

    def explain_many(self, data: Any, rows: Iterable[int] | None = None) -> list[list[Contribution]]:
        values, (_, expected, weights) = self._judge_data(data)
        chosen = range(len(values)) if rows is None else rows
        return [self.contributions(values[row], values[row], expected[row], weights[row]) for row in chosen]

    def score_encoded(self, values: Floats) -> Floats:
        return self.judge(values, None)[0]

    def blame(self, row: Floats) -> tuple[Floats, Floats]:
        _, expected, weights = self.judge(row[None], None)
        return expected[0], weights[0]


class RawSeriesModel(SeriesModel[SeriesDetectorT], Generic[SeriesDetectorT]):
    """The model of a series detector that only gives a statistic. A subclass implements `raw`.

    Attributes:
        limit: The statistic from which a point is an alarm. Give it to `learned`.
        medians: The baseline's medians, which stand in for an attribute of which a series has no value.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> class Far(hw.SeriesDetector):
    ...     name = "far"
    ...     def fit(self, baseline):
    ...         return FarModel.learned(self, baseline, limit=5)
    >>> class FarModel(hw.RawSeriesModel[Far]):
    ...     def raw(self, values, times):
    ...         expected = np.full_like(values, np.median(values))
    ...         return abs(values - expected), expected
    >>> Far().learn([9, 11]).score_many([10, 10, 25]).tolist()
    [0.0, 0.0, 0.75]
    """

    limit: float = Field(ge=0)
    medians: Vector

    @classmethod
    def learned(cls, detector: SeriesDetectorT, baseline: Baseline, **state: Any) -> Self:
        medians = np.nanmedian(np.clip(baseline.values, -SQUARE_CAP, SQUARE_CAP), axis=0)
        return super().learned(detector, baseline, **{"medians": medians} | state)

    @model_validator(mode="after")
    def _check_medians(self) -> Self:
        require(len(self.medians) == len(self.attribute_schema), "every attribute needs a median")
        return self

    @abstractmethod
    @guarded_by(guard_model)
    def raw(self, values: Floats, times: Times | None) -> tuple[Floats, Floats]:
        """For each value of a matrix with no gaps: its statistic, >= 0, and what was expected in its place."""

    def judge(self, values: Floats, times: Times | None) -> tuple[Floats, Floats, Floats]:
        results = self.raw(_without_gaps(values, self.medians), times)
        raw, expected = (shaped(self, "raw", part, values.shape) for part in results)
        raw[~np.isfinite(values)] = 0.0
        return _settled(self, "raw", values, scores_from_raw(raw.max(axis=1), self.limit), expected, raw)
