"""A stream detector as one plain step on named state."""

import math
from abc import abstractmethod
from typing import Any, Generic, NamedTuple, Self

import numpy as np
from pydantic import ValidationError

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.frozen import Floats, Frozen, Mask, first_fault
from anomaly_protocols.guards import broken, detached
from anomaly_protocols.scores import score_from_raw, score_of_non_finite
from anomaly_protocols.stream import Stream, StreamDetectorT, StreamModel


class State(Frozen):
    """What a stream remembers. A subclass names the fields; they cannot be changed, and must be finite.

    >>> import hornwatch as hw
    >>> class Last(hw.State):
    ...     value: float | None = None
    >>> Last().replace(value=3.0)
    Last(value=3.0)
    """


class Step(NamedTuple):
    """The result of `StepModel.step`: the next state, and the verdict on the value.

    Attributes:
        state: What the stream remembers after this value.
        raw: The statistic, which alarms from `limit`. Leave it out while the stream warms up.
        limit: The statistic that scores 0.5.
        expected: The value that was expected, in the data's units.
        lower: The lower limit, in the same units.
        upper: The upper limit.
        regime_change: Whether this value is taken as the sign of a lasting change.

    >>> import hornwatch as hw
    >>> class Last(hw.State):
    ...     value: float
    >>> hw.Step(Last(value=12.0), raw=2.0, limit=5.0, expected=10.0).state
    Last(value=12.0)
    """

    state: State
    raw: float | None = None
    limit: float = 1.0
    expected: float = math.nan
    lower: float = -math.inf
    upper: float = math.inf
    regime_change: bool = False


class StepModel(StreamModel[StreamDetectorT], Generic[StreamDetectorT]):
    """A subclass declares `state` as its own kind of `State`, and implements `step`.

    Attributes:
        state: What the stream remembers.

    >>> import hornwatch as hw
    >>> class Last(hw.State):
    ...     value: float
    >>> class Jump(hw.StreamDetector):
    ...     name = "jump"
    ...     def start(self, baseline):
    ...         return JumpModel.learned(self, baseline, state=Last(value=0.0))
    >>> class JumpModel(hw.StepModel[Jump]):
    ...     state: Last
    ...     def step(self, state, value):
    ...         return hw.Step(Last(value=value), raw=abs(value - state.value), limit=5.0)
    >>> Jump().stream().update_many([1, 2, 20]).is_anomaly.tolist()
    [False, False, True]
    """

    state: State

    @classmethod
    def learned(cls, detector: StreamDetectorT, baseline: Baseline, **state: Any) -> Self:
        return super().learned(detector, baseline, **{"values_seen": 0} | state)

    @abstractmethod
    def step(self, state: Any, value: float) -> Step:
        """Judge a value by the state, and give the state that follows. The value and its square are finite."""

    def stream(self) -> "StepStream":
        return StepStream(self)


class StepStream(Stream[StepModel[Any]]):
    """Runs a model's `step`. If a step fails, none of the batch is taken in."""

    def __init__(self, model: StepModel[Any]) -> None:
        super().__init__(detached(model))
        self._state, self._seen = model.state, model.values_seen

    def advance(self, values: Floats, numbers: Floats, flags: Mask) -> None:
        state, seen = detached(self._state), self._seen
        for at, value in enumerate(np.clip(values, -SQUARE_CAP, SQUARE_CAP).tolist()):
            if math.isfinite(values[at]):
                step = self._step(state, value)
                state, seen, flags[1, at] = step.state, seen + 1, step.regime_change
                score = 0.0 if step.raw is None else score_from_raw(float(step.raw), float(step.limit))
            else:
                # A step that is thrown away tells what was expected. Any positive value would do.
                step, score = self._step(detached(state), 1.0), score_of_non_finite(values[at])
            numbers[:, at] = score, step.expected, step.lower, step.upper
            flags[0, at] = step.raw is not None
        self._state, self._seen = state, seen

    def _step(self, state: State, value: float) -> Step:
        model = self._model
        try:
            step = model.step(state, value)
        except ValidationError as error:
            raise broken(model, "step", f"made a bad state from {value:g}: {first_fault(error)}") from error
        if not (isinstance(step, Step) and type(step.state) is type(state)):
            raise broken(model, "step", f"must give hw.Step({type(state).__name__}(...), raw, limit)")
        if step.raw is not None and not (step.raw == step.raw and 0 <= step.limit < math.inf):
            raise broken(
                model,
                "step",
                f"gave raw {step.raw:g} and limit {step.limit:g} for {value:g}; "
                "raw must be a number, and limit finite and at least 0",
            )
        return step

    def state(self) -> dict[str, Any]:
        return {"values_seen": self._seen, "state": self._state}
