"""The stream protocol: each value is judged on the past alone, and a checkpoint is a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.contributions import Contribution, in_words
from anomaly_protocols.data.attributes import CONTINUOUS, Attribute
from anomaly_protocols.data.dataset import DEFAULT_NAME
from anomaly_protocols.data.rows import RowEncoder
from anomaly_protocols.data.tables import LONE_COLUMN, as_names
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import warn
from anomaly_protocols.frozen import Floats, Mask, read_only
from anomaly_protocols.guards import Guarded, guard_scale, guarded_by, settled_scores
from anomaly_protocols.model import Model
from anomaly_protocols.observations import Observations, Rows
from anomaly_protocols.readings import Reading, Readings, unknown_readings
from anomaly_protocols.shelf import Shelf
from anomaly_protocols.verdicts import Explained

# A column of `numbers` that is still to be filled.
_UNJUDGED = ((np.nan,), (np.nan,), (-np.inf,), (np.inf,))


class StreamDetector(Detector):
    """A detector of one attribute over time. A subclass implements `start`.

    >>> import hornwatch as hw
    >>> hw.declare("adaptive_ewma").stream().update(10).ready
    False
    """

    family: ClassVar[str] = "stream"
    takes_one_attribute: ClassVar[bool] = True

    @abstractmethod
    def start(self, baseline: Baseline) -> "StreamModel[Any]":
        """A model with this baseline's description, which has seen none of its values yet."""

    def stream(self, attribute: str | Sequence[str] = LONE_COLUMN) -> "Stream[Any]":
        """Start a stream with no history, which warms up on its first values.

        Args:
            attribute: The name of what is watched, or several names if the detector takes several.

        >>> import hornwatch as hw
        >>> hw.detectors.AdaptiveEwma().stream("load").update(10).ready
        False
        """
        schema = tuple(Attribute(name=name, values=CONTINUOUS) for name in as_names(attribute))
        self._check_attribute_count(schema)
        return self.start(Baseline(DEFAULT_NAME, schema, np.empty((0, len(schema))))).stream()

    def fit(self, baseline: Baseline) -> "StreamModel[Any]":
        stream = self.start(baseline).stream()
        stream.update_many(baseline.values)
        model: StreamModel[Any] = stream.snapshot()
        if not model.ready:
            warn(
                f"{model.values_seen:,} values are too few to warm {self.name} up; it scores 0 until it has more"
            )
        return model


StreamDetectorT = TypeVar("StreamDetectorT", bound=StreamDetector)


class StreamModel(Model[StreamDetectorT], Generic[StreamDetectorT]):
    """A stream at one moment: a checkpoint to export, score with, or continue from.

    Attributes:
        values_seen: How many finite values it has taken in, those of the history too.

    >>> import hornwatch as hw
    >>> hw.learn([9, 11] * 20, "adaptive_ewma").values_seen
    40
    """

    values_seen: int = Field(ge=0, lt=2**53)

    @abstractmethod
    def stream(self) -> "Stream[Any]": ...

    @property
    def ready(self) -> bool:
        """Whether the next value will be judged."""
        return self.stream().update(None).ready

    def for_new_keys(self) -> "StreamModel[Any]":
        """A model like this one with no history."""
        cold: StreamModel[Any] = self.options.stream(self.attribute_schema[0].name).snapshot()
        return cold

    def score_encoded(self, values: Floats) -> Floats:
        return self.stream().update_encoded(values[:, 0]).score.copy()

    def blame(self, row: Floats) -> tuple[Floats, Floats]:
        readings = self.stream().update_encoded(read_only(row))
        return readings.expected, readings.score

    def explain_many(self, data: Any, rows: Iterable[int] | None = None) -> list[list[Contribution]]:
        values = self.encode(data)
        readings = self.stream().update_encoded(values[:, 0])
        expected, weights = readings.expected[:, None], readings.score[:, None]
        chosen = range(len(values)) if rows is None else rows
        return [self.contributions(values[row], values[row], expected[row], weights[row]) for row in chosen]

    def summary(self) -> Iterator[tuple[str, str]]:
        yield from super().summary()
        yield "values seen", f"{self.values_seen:,}" + ("" if self.ready else " (warming up)")


StreamModelT = TypeVar("StreamModelT", bound=StreamModel[Any])


def _guard_advance(
    stream: "Stream[Any]",
    advance: Callable[[Floats, Floats, Mask], None],
    values: Floats,
    numbers: Floats,
    flags: Mask,
) -> None:
    """The stream takes in only the runs of finite values, and their scores are checked."""
    if len(values) == 0:
        return
    finite = np.isfinite(values)
    numbers[:] = _UNJUDGED
    for start, end in pairwise([0, *(np.flatnonzero(np.diff(finite)) + 1).tolist(), len(values)]):
        if finite[start]:
            part = numbers[:, start:end].copy(), flags[:, start:end].copy()
            advance(values[start:end], *part)
        else:
            part = _reading_at_gap(stream.snapshot())
        numbers[:, start:end], flags[:, start:end] = part
    flags[1] &= finite
    numbers[0] = settled_scores(stream, "advance", numbers[0], values[:, None])


def _reading_at_gap(model: StreamModel[Any]) -> tuple[Floats, Mask]:
    """What a throw-away stream expects next. One that refuses a missing value is shown a number."""
    numbers, flags = np.array(_UNJUDGED), np.zeros((2, 1), dtype=bool)
    try:
        model.stream().advance(read_only(np.full(1, np.nan)), numbers, flags)
    except (ValueError, ArithmeticError):
        model.stream().advance(read_only(np.ones(1)), numbers, flags)
    return numbers, flags


class Stream(ABC, Guarded, Generic[StreamModelT]):
    """A running detector: the one thing in Hornwatch that changes. Feed it from one thread.

    Args:
        model: The model to continue from. `model.stream()` makes the right kind of stream for it.

    >>> import hornwatch as hw
    >>> stream = hw.learn([9, 11] * 20, "adaptive_ewma").stream()
    >>> stream.update(30).is_anomaly
    True
    """

    def __init__(self, model: StreamModelT) -> None:
        self._model = model
        self._row_encoder = RowEncoder(model.attribute_schema)
        self._threshold = model.threshold()

    @property
    def outline(self) -> StreamModelT:
        """A model of its options, attributes and clock, which may hold nothing that was learned."""
        return self._model

    def rest(self, shelf: Shelf | None) -> None:
        """It is one of a fleet's many, so it should take little memory between updates."""

    @abstractmethod
    @guarded_by(_guard_advance)
    def advance(self, values: Floats, numbers: Floats, flags: Mask) -> None:
        """Take in the values, and fill one column for each.

        The rows of `numbers` are score, expected, lower and upper; those of `flags`, ready and regime_change.
        """

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """The model's fields that a stream changes."""

    @guarded_by(guard_scale)
    def update(self, value: Any, time: Any = None) -> Reading:
        """Judge the next value, then learn from it. A missing or infinite one changes nothing.

        Args:
            value: A number, or a row that holds one.
            time: The value's time. Only a band detector's stream reads it.

        >>> import hornwatch as hw
        >>> stream = hw.learn([9, 11] * 20, "adaptive_ewma").stream()
        >>> stream.update(10).is_anomaly, stream.update(30).is_anomaly
        (False, True)
        """
        numbers, flags = np.empty((4, 1)), np.zeros((2, 1), dtype=bool)
        self.advance(read_only(np.array([self.to_number(value)])), numbers, flags)
        (score,), (expected,), (lower,), (upper,) = numbers.tolist()
        (ready,), (regime_change,) = flags.tolist()
        return Reading.of(score, score >= self._threshold, ready, expected, lower, upper, regime_change)

    def to_number(self, value: Any) -> float:
        if isinstance(value, float) or (type(value) is int and abs(value) < 2**63):
            return float(value)
        return self._model.attribute_schema[0].encode(self._row_encoder.cells(value)[0])

    @guarded_by(guard_scale)
    def update_many(self, values: Any, times: Any = None) -> Readings:
        """Call `update` for each value in turn, but faster. If one is not a number, none is taken in.

        Args:
            values: An array, a series, a frame or a list.
            times: A time for each value. Only a band detector's stream reads them.

        >>> import hornwatch as hw
        >>> stream = hw.learn([9, 11] * 20, "adaptive_ewma").stream()
        >>> stream.update_many([10, 30]).is_anomaly.tolist()
        [False, True]
        """
        return self.update_encoded(self._model.encode(values)[:, 0])

    def judge_rows(
        self, data: Any, threshold: float, *, explain: bool = False, times: Any = None
    ) -> Explained:
        """As a model's `judge_rows`, and it learns from them."""
        seen = Observations(data, self._model.attribute_schema)
        return _explained(seen, self.update_many(seen.dataset), threshold, explain)

    def check_rows(self, seen: Observations) -> Any:
        """Raise what `judge_together` would, before any stream of a fleet changes. It is given the result."""

    @classmethod
    def judge_together(
        cls, parts: Sequence[tuple[Any, Rows, Any]], seen: Observations, threshold: float, *, explain: bool
    ) -> Explained:
        """`judge_rows` for a fleet's streams, each with its rows and the result of its `check_rows`."""
        readings, values = unknown_readings(len(seen.values)), seen.values[:, 0]
        for stream, rows, _ in parts:
            for field, own in zip(readings, stream.update_encoded(read_only(values[rows])), strict=True):
                field[rows] = own
        return _explained(seen, readings, threshold, explain)

    def update_checked(self, numbers: list[float], row: Any, time: Any) -> Reading:
        """`update` for a fleet's row, whose `numbers_of` are known."""
        return self.update(numbers[0])

    def update_encoded(self, values: Floats) -> Readings:
        numbers, flags = np.empty((4, len(values))), np.zeros((2, len(values)), dtype=bool)
        self.advance(values, numbers, flags)
        score, expected, lower, upper = numbers
        return Readings(score, score >= self._threshold, flags[0], expected, lower, upper, flags[1])

    def snapshot(self) -> StreamModelT:
        """The stream as it stands, as a model to export, score with, or continue from.

        >>> import hornwatch as hw
        >>> stream = hw.learn([9, 11] * 20, "adaptive_ewma").stream()
        >>> reading = stream.update(10)
        >>> stream.snapshot().values_seen
        41
        """
        return self._model.replace(**self.state())

    def explain(self, value: Any, time: Any = None) -> list[Contribution]:
        """Say what would be expected in place of a value, if it came next. The stream does not change.

        Args:
            value: A value, as `update` takes it.
            time: The value's time. Only a band detector's stream reads it.

        >>> import hornwatch as hw
        >>> stream = hw.learn([9, 11] * 20, "adaptive_ewma").stream()
        >>> round(stream.explain(30)[0].expected)
        10
        """
        return self.snapshot().explain(value)


def judge_each_as_next(
    members: Iterable[tuple[Any, Rows]], seen: Observations, threshold: float, *, explain: bool
) -> Explained:
    """Stream models frozen, each with its rows: a value is judged as `score` does. One that is not warm judges none."""
    readings, places = unknown_readings(len(seen.values)), np.arange(len(seen.values))
    for model, rows in members:
        for row in places[rows].tolist() if model is not None and model.ready else ():
            for field, own in zip(readings, model.stream().update(seen.values.item(row, 0)), strict=True):
                field[row] = own
    return _explained(seen, readings, threshold, explain)


def _explained(seen: Observations, readings: Readings, threshold: float, explain: bool) -> Explained:
    judged = Explained.of_readings(
        seen.names, seen.values, readings._replace(is_anomaly=readings.score >= threshold)
    )
    for row in judged.alarms() if explain else ():
        judged.reasons[row] = plain_reason(judged, row)
    return judged


def plain_reason(judged: Explained, row: int) -> str:
    """For a stream of one attribute."""
    usual, value = judged.readings.expected.item(row), judged.verdicts.value.item(row, 0)
    return in_words([Contribution(judged.attributes[0], value, usual if usual == usual else None, 1.0)])
