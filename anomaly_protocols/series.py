"""The series protocol: one score a point, which may depend on the whole series."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.data.dataset import Dataset, as_dataset
from anomaly_protocols.data.times.reading import require_times
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.data.times.units import Times as Times
from anomaly_protocols.detector import Detector
from anomaly_protocols.frozen import Floats
from anomaly_protocols.model import Contribution, Model


def checked_times(dataset: Dataset) -> Times | None:
    times = dataset.times
    return None if times is None else require_times(times, dataset.table.place_of).astype(TIME)


class SeriesDetector(Detector):
    """A detector of values in order. Its baseline carries the times, if the data has any."""

    family: ClassVar[str] = "series"

    def select_baseline(self, data: Any) -> Baseline:
        dataset = as_dataset(data)
        baseline, times = super().select_baseline(dataset), checked_times(dataset)
        return replace(
            baseline, times=times if times is None or baseline.rows is None else times[baseline.rows]
        )


SeriesDetectorT = TypeVar("SeriesDetectorT", bound=SeriesDetector)


class SeriesModel(Model[SeriesDetectorT], Generic[SeriesDetectorT]):
    """A subclass implements `judge`. A lone row is judged as the one that follows the baseline."""

    @abstractmethod
    def judge(self, values: Floats, times: Times | None) -> tuple[Floats, Floats, Floats]:
        """A score for each row; and for each value, what was expected and a weight for its part in the score."""

    def _judge_data(self, data: Any) -> tuple[Floats, tuple[Floats, Floats, Floats]]:
        dataset = as_dataset(data, infer_schema=False)
        values = self.encode(dataset)
        if len(values) == 0:
            return values, (np.empty(0), values, values)
        return values, self.judge(values, checked_times(dataset))

    def score_many(self, data: Any) -> Floats:
        """One score a point, in row order. Times place the points, if the data has any."""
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
