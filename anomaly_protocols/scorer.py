"""What follows from scores, alike for a model and a fleet: predictions and rankings."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.data.cells import Category, is_number
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.rows import no_known_value
from anomaly_protocols.data.tables import Table
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import DataError, OptionError, quoted
from anomaly_protocols.frozen import Floats
from anomaly_protocols.scores import Label, label_of, labels_from_scores


class ScoredExample(NamedTuple):
    """A row of `score_all`. `label` is the example's own class, not a prediction."""

    id: Any
    label: Category | None
    score: float


class Scorer(ABC):
    @property
    @abstractmethod
    def options(self) -> Detector: ...

    @abstractmethod
    def score(self, row: Any) -> float: ...

    @abstractmethod
    def score_many(self, data: Any) -> Floats: ...

    def predict(self, row: Any, anomaly_threshold: float | None = None) -> Label:
        """`anomaly` when the score reaches the threshold, which by default is the model's own."""
        return label_of(self.score(row), self.threshold(anomaly_threshold))

    def predict_many(self, data: Any, anomaly_threshold: float | None = None) -> NDArray[np.str_]:
        """Labels in row order; `unknown` for an empty row."""
        threshold = self.threshold(anomaly_threshold)
        return labels_from_scores(self.score_many(data), threshold)

    def threshold(self, override: float | None = None) -> float:
        """The score from which predictions are anomalies."""
        if override is None:
            return self.options.anomaly_threshold
        if not (is_number(override) and 0 <= override <= 1):
            raise OptionError(
                "invalid_option", f"anomaly_threshold must be in [0, 1], not {quoted(override)}"
            )
        return float(override)

    def score_all(self, data: Any) -> list[ScoredExample]:
        """Every example with its class and score: highest first, ties by id descending."""
        dataset = as_dataset(data, infer_schema=False)
        scores = self.score_many(dataset)
        if (empty := np.isnan(scores)).any():
            row = int(np.argmax(empty))
            raise self.unscored(dataset.table, row).at(dataset.table.place_of(row))
        scored = list(map(ScoredExample, dataset.ids.tolist(), dataset.labels.tolist(), scores.tolist()))
        try:
            return sorted(scored, key=lambda example: (example.score, example.id), reverse=True)
        except TypeError:
            return sorted(scored, key=lambda example: (example.score, str(example.id)), reverse=True)

    def unscored(self, table: Table, row: int) -> DataError:
        """Why `score_many` gave this row NaN."""
        return no_known_value()

    def option_lines(self) -> Iterator[tuple[str, str]]:
        for option, value in self.options.model_dump().items():
            yield option, quoted(list(value) if isinstance(value, tuple) else value, 200)
