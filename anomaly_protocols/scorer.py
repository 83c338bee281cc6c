"""What follows from scores, alike for a model and a fleet: predictions and rankings."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.contributions import Contribution, in_words
from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.data.cells import Category, is_number
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.rows import no_known_value
from anomaly_protocols.data.tables import Table
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import DataError, OptionError, quoted
from anomaly_protocols.frozen import Floats
from anomaly_protocols.scores import Label, label_of, labels_from_scores
from anomaly_protocols.verdicts import Explained

# What each key's model must remember of the pieces before.
Memory = dict[tuple[str, ...], Any]


class ScoredExample(NamedTuple):
    """A row of `score_all`.

    Attributes:
        id: The example's id, or its position.
        label: Its own class, which is no prediction.
        score: Its score.

    >>> import hornwatch as hw
    >>> hw.learn([9, 11], "z_score", z_limit=2).score_all([12])
    [ScoredExample(id=0, label=None, score=0.5)]
    """

    id: Any
    label: Category | None
    score: float


class Scorer(ABC):
    """A model or a fleet. What commands need of either, they ask here."""

    if TYPE_CHECKING:

        @property
        def attribute_schema(self) -> tuple[Attribute, ...]: ...

    @property
    @abstractmethod
    def options(self) -> Detector: ...

    @abstractmethod
    def score(self, row: Any) -> float: ...

    @abstractmethod
    def score_many(self, data: Any) -> Floats: ...

    @abstractmethod
    def judge_rows(
        self,
        data: Any,
        threshold: float,
        *,
        explain: bool = False,
        times: Any = None,
        memory: Memory | None = None,
    ) -> Explained:
        """The one way from rows to verdicts. With the same `memory`, pieces are judged as their whole would be."""

    @abstractmethod
    def explain_many(self, data: Any, rows: Iterable[int] | None = None) -> list[list[Contribution]]: ...

    def _with_reasons(self, judged: Explained, data: Any) -> Explained:
        rows = judged.alarms()
        return judged._replace(
            reasons=dict(zip(rows, map(in_words, self.explain_many(data, rows)), strict=True))
        )

    def predict(self, row: Any, anomaly_threshold: float | None = None) -> Label:
        """Say whether one row is normal or an anomaly.

        Args:
            row: A row, as `score` takes it.
            anomaly_threshold: The score from which it is an anomaly. By default, the model's own.

        >>> import hornwatch as hw
        >>> model = hw.learn({"heat": [19, 21], "load": [4, 6]}, "z_score")
        >>> print(model.predict({"heat": 35, "load": 5}))
        anomaly
        """
        return label_of(self.score(row), self.threshold(anomaly_threshold))

    def predict_many(self, data: Any, anomaly_threshold: float | None = None) -> NDArray[np.str_]:
        """Say of each row whether it is normal or an anomaly.

        Args:
            data: Rows, as `score_many` takes them.
            anomaly_threshold: The score from which a row is an anomaly. By default, the model's own.

        Returns:
            An array of labels in row order, with "unknown" for a row that has no score.

        >>> import hornwatch as hw
        >>> model = hw.learn({"heat": [19, 21], "load": [4, 6]}, "z_score")
        >>> model.predict_many([[20, 5], [35, 5], [None, None]]).tolist()
        ['normal', 'anomaly', 'unknown']
        """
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
        """Rank rows by their scores. A row that cannot be scored is an error.

        Args:
            data: Rows, as `score_many` takes them.

        Returns:
            Each row's (id, label, score), highest score first, and ties by id descending.

        >>> import hornwatch as hw
        >>> model = hw.learn({"heat": [19, 21], "load": [4, 6]}, "z_score")
        >>> [example.id for example in model.score_all([[20, 5], [35, 5], [22, 5]])]
        [1, 2, 0]
        """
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
