"""An exponentially weighted mean m and variance v; a value is flagged beyond m ± threshold · sqrt(v)."""

import math
from collections.abc import Iterator
from math import inf, nan, sqrt
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.errors import warn
from anomaly_protocols.frozen import Floats, Mask
from anomaly_protocols.options import Search
from anomaly_protocols.scores import score_within
from anomaly_protocols.stream import Reading, Stream, StreamDetector, StreamModel
from detectors.kernels import Kernel
from detectors.registry import register
from detectors.stream.readings import HUGE, record, score_of_non_finite, tame

# This many values set the first mean and variance, with equal weights.
_SEED_VALUES = 10

_new_tuple = tuple.__new__

_State = tuple[int, float, float]
_Settings = tuple[float, float, int, bool]


class AdaptiveEwma(StreamDetector):
    """A moving mean and deviation: finds spikes on a drifting level, in constant time and memory."""

    name: ClassVar[str] = "adaptive_ewma"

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

    mean: float = Field(ge=-2 * HUGE, le=2 * HUGE)
    variance: float = Field(ge=0)

    def stream(self) -> "AdaptiveEwmaStream":
        return AdaptiveEwmaStream(self)

    def summary(self) -> Iterator[tuple[str, str]]:
        yield from super().summary()
        yield "level", f"mean {self.mean:.6g}, deviation {sqrt(self.variance):.6g}"


class AdaptiveEwmaStream(Stream[AdaptiveEwmaModel]):
    def __init__(self, model: AdaptiveEwmaModel) -> None:
        super().__init__(model)
        options = model.options
        self._state = (model.values_seen, model.mean, model.variance)
        self._settings = (
            options.alpha,
            options.threshold,
            options.min_data_points,
            options.mode == "classic",
        )

    def update(self, value: Any) -> Reading:
        # Plain Python beats a call into compiled code here. The usual case, a value well inside the limits, is
        # written out because the calls in `_step` would triple its cost; the tests hold the two bit for bit.
        seen, mean, variance = self._state
        alpha, threshold, min_data_points, classic = self._settings
        if type(value) is not float:
            value = self.to_number(value)
        reach = threshold * sqrt(variance)
        lower, upper = mean - reach, mean + reach
        if lower < value < upper and seen >= min_data_points and not classic:
            error = value - mean
            ratio = error / (upper - mean) if error > 0.0 else error and -error / (mean - lower)
            variance = alpha * error * error + (1.0 - alpha) * variance
            if 0.0 < ratio < 0.999 and variance < HUGE:
                self._state = (seen + 1, mean + alpha * error, variance)
                score = ratio / (1.0 + ratio)
                return _new_tuple(Reading, (score, score >= self._threshold, True, mean, lower, upper, False))
        self._state, score, expected, lower, upper, ready = _step(value, self._state, self._settings)
        return _new_tuple(Reading, (score, score >= self._threshold, ready, expected, lower, upper, False))

    def advance(self, values: Floats, numbers: Floats, flags: Mask) -> None:
        seen, mean, variance = _run.sized(len(values))(values, self._state, self._settings, numbers, flags)
        self._state = (seen, float(mean), float(variance))

    def state(self) -> dict[str, Any]:
        return dict(zip(("values_seen", "mean", "variance"), self._state, strict=True))


def _step(
    value: float, state: _State, settings: _Settings
) -> tuple[_State, float, float, float, float, bool]:
    seen, mean, variance = state
    alpha, threshold, min_data_points, classic = settings
    expected, reach, ready = mean, threshold * sqrt(variance), seen >= min_data_points
    if not -HUGE <= value <= HUGE:
        if not math.isfinite(value):
            reach = reach if ready else inf
            return state, score_of_non_finite(value), mean if seen else nan, mean - reach, mean + reach, ready
        value = tame(value)
    error = value - mean
    if seen < _SEED_VALUES:
        mean += error / (seen + 1)
        variance += (error * (value - mean) - variance) / (seen + 1)
    elif classic:
        expected = mean = mean + alpha * error
        variance = alpha * (value - mean) * (value - mean) + (1.0 - alpha) * variance
        reach = threshold * sqrt(variance)
    else:
        if ready and abs(error) > reach > 0.0:
            error = math.copysign(reach, error)
        mean += alpha * error
        variance = alpha * error * error + (1.0 - alpha) * variance
    state = (seen + 1, mean, variance if variance < HUGE else HUGE)
    if not ready:
        return state, 0.0, expected if seen else nan, -inf, inf, False
    lower, upper = expected - reach, expected + reach
    return state, score_within(value, expected, lower, upper), expected, lower, upper, True


@Kernel
def _run(values: Floats, state: _State, settings: _Settings, numbers: Floats, flags: Mask) -> _State:
    for at in range(len(values)):
        state, score, expected, lower, upper, ready = _step(values[at], state, settings)
        record(numbers, flags, at, score, expected, lower, upper, ready)
    return state
