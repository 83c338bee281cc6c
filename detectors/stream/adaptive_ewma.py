"""An exponentially weighted mean m and variance v; a value is flagged beyond m ± threshold · sqrt(v)."""

import math
from collections.abc import Iterator
from math import inf, nan, sqrt
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.caps import RATIO_CAP, SUM_CAP
from anomaly_protocols.errors import warn
from anomaly_protocols.frozen import Floats, Mask
from anomaly_protocols.options import Search
from anomaly_protocols.readings import Reading
from anomaly_protocols.scores import clamp_to_verdict, score_from_raw, score_of_non_finite
from anomaly_protocols.stream import Stream, StreamDetector, StreamModel
from detectors.numerics.kernels import Kernel
from detectors.registry import register
from detectors.stream.readings import clip_magnitude, record

# This many values set the first mean and variance, with equal weights.
_SEED_VALUES = 10

_State = tuple[int, float, float]
_Settings = tuple[float, float, int, bool]


class AdaptiveEwma(StreamDetector):
    """A moving mean and deviation: finds spikes on a drifting level, in constant time and memory.

    >>> import hornwatch as hw
    >>> hw.detectors.AdaptiveEwma().stream().update_many([9, 11] * 20 + [30]).is_anomaly.nonzero()
    (array([40]),)
    """

    name: ClassVar[str] = "adaptive_ewma"
    file_holds: ClassVar[str] = "a moving mean and variance, or its first few values"

    alpha: Annotated[float, Search(0.01, 0.6, log=True)] = Field(
        default=0.2, gt=0, lt=1, description="The weight of the newest value; larger adapts faster."
    )
    threshold: Annotated[float, Search(1.5, 8)] = Field(
        default=2.5, gt=0, description="The limits' distance from the mean, in deviations."
    )
    min_data_points: int = Field(
        default=30, ge=_SEED_VALUES, lt=2**53, description="How many values pass before any is flagged."
    )
    mode: Literal["robust", "classic"] = Field(
        default="robust",
        description="Test before learning and clip alarms, or learn first as often published.",
    )

    def start(self, baseline: Baseline) -> "AdaptiveEwmaModel":
        if self.mode == "classic" and self.threshold >= (bound := 1 / sqrt(self.alpha)):
            warn(
                f"in classic mode no value lies more than {bound:.3f} deviations out, so threshold "
                f"{self.threshold:g} flags nothing; lower it, or use mode='robust'"
            )
        return AdaptiveEwmaModel.learned(self, baseline, values_seen=0, mean=0.0, variance=0.0)


@register
class AdaptiveEwmaModel(StreamModel[AdaptiveEwma]):
    """The moving mean and variance."""

    mean: float = Field(ge=-2 * SUM_CAP, le=2 * SUM_CAP)
    variance: float = Field(ge=0, le=SUM_CAP)

    def stream(self) -> "AdaptiveEwmaStream":
        return AdaptiveEwmaStream(self)

    def summary(self) -> Iterator[tuple[str, str]]:
        yield from super().summary()
        yield "level", f"mean {self.mean:.6g}, deviation {sqrt(self.variance):.6g}"


class AdaptiveEwmaStream(Stream[AdaptiveEwmaModel]):
    def __init__(self, model: AdaptiveEwmaModel) -> None:
        super().__init__(model)
        options = model.options
        self._settings = (
            options.alpha,
            options.threshold,
            options.min_data_points,
            options.mode == "classic",
        )
        self._alpha, self._decay, self._multiplier = options.alpha, 1.0 - options.alpha, options.threshold
        self._quiet_score = min(0.499, self._threshold)
        self._keep((model.values_seen, model.mean, model.variance))

    def _keep(self, state: _State) -> None:
        # Python counts faster in floats, which hold every `values_seen` exactly.
        self._seen, self._mean, self._variance = float(state[0]), float(state[1]), float(state[2])
        _, _, min_data_points, classic = self._settings
        self._reach_for_shortcut = 0.0 if classic or state[0] < min_data_points else RATIO_CAP

    def update(self, value: Any, time: Any = None) -> Reading:
        # Plain Python beats a call into compiled code here. The usual case is written out, because the calls
        # in `_step` would triple its cost; the tests hold the two to the same bits.
        if type(value) is not float:
            value = self.to_number(value)
        mean = self._mean
        reach = self._multiplier * sqrt(self._variance)
        step = value - mean
        score = step / (step + reach) if step > 0.0 else step / (step - reach) if step < 0.0 else nan
        if reach >= self._reach_for_shortcut:
            return self._update_in_full(value)
        reading = Reading()
        if score < self._quiet_score:
            reading.is_anomaly = False
        elif score < 0.499 or 0.501 < score < 0.999:
            reading.is_anomaly = score >= self._threshold
            step = step if score < 0.5 else reach if step > 0.0 else -reach
        else:
            return self._update_in_full(value)
        move = self._alpha * step
        self._mean = mean + move
        self._variance = move * step + self._decay * self._variance
        self._seen = self._seen + 1.0
        reading.score = score
        reading.ready = True
        reading.expected = mean
        reading.lower = mean - reach
        reading.upper = mean + reach
        reading.regime_change = False
        return reading

    def _update_in_full(self, value: float) -> Reading:
        state = (int(self._seen), self._mean, self._variance)
        state, score, expected, lower, upper, ready = _step(value, state, self._settings)
        self._keep(state)
        return Reading.of(score, score >= self._threshold, ready, expected, lower, upper, False)

    def advance(self, values: Floats, numbers: Floats, flags: Mask) -> None:
        state = (int(self._seen), self._mean, self._variance)
        self._keep(_run.sized(len(values))(values, state, self._settings, numbers, flags))

    def state(self) -> dict[str, Any]:
        return {"values_seen": int(self._seen), "mean": self._mean, "variance": self._variance}


def _step(
    value: float, state: _State, settings: _Settings
) -> tuple[_State, float, float, float, float, bool]:
    seen, mean, variance = state
    alpha, threshold, min_data_points, classic = settings
    expected, reach, ready = mean, threshold * sqrt(variance), seen >= min_data_points
    if not -SUM_CAP <= value <= SUM_CAP:
        if not math.isfinite(value):
            reach = reach if ready else inf
            return state, score_of_non_finite(value), mean if seen else nan, mean - reach, mean + reach, ready
        value = clip_magnitude(value)
    error = value - mean
    if seen < _SEED_VALUES:
        mean += error / (seen + 1)
        variance += (error * (value - mean) - variance) / (seen + 1)
    elif classic:
        expected = mean = mean + alpha * error
        variance = alpha * (value - mean) * (value - mean) + (1.0 - alpha) * variance
        reach = threshold * sqrt(variance)
    elif ready and abs(error) < 0.999 * reach:
        # A branch of its own keeps the square root out of the chain from one value to the next.
        state = _moved(state, error, alpha)
        return state, score_from_raw(abs(error), reach), mean, mean - reach, mean + reach, True
    else:
        _, mean, variance = _moved(
            state, math.copysign(reach, error) if ready and abs(error) > reach > 0.0 else error, alpha
        )
    state = (seen + 1, mean, variance if variance < SUM_CAP else SUM_CAP)
    if not ready:
        return state, 0.0, expected if seen else nan, -inf, inf, False
    size = abs(value - expected)
    score = clamp_to_verdict(score_from_raw(size, reach), size > reach)
    return state, score, expected, expected - reach, expected + reach, True


def _moved(state: _State, error: float, alpha: float) -> _State:
    seen, mean, variance = state
    variance = alpha * error * error + (1.0 - alpha) * variance
    return seen + 1, mean + alpha * error, variance if variance < SUM_CAP else SUM_CAP


@Kernel
def _run(values: Floats, state: _State, settings: _Settings, numbers: Floats, flags: Mask) -> _State:
    for at in range(len(values)):
        state, score, expected, lower, upper, ready = _step(values[at], state, settings)
        record(numbers, flags, at, score, expected, lower, upper, ready)
    return state
