"""SPOT (Siffer et al., 2017): limits at a set tail probability, from a generalised Pareto fit to the peaks.

`side="both"` is biSPOT. A `depth` above 0 gives the D variants, which first subtract a moving mean.
"""

import math
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.caps import SUM_CAP
from anomaly_protocols.errors import DataError, warn
from anomaly_protocols.frozen import Floats, Mask, Vector, require
from anomaly_protocols.options import Search
from anomaly_protocols.scores import score_of_non_finite
from anomaly_protocols.stream import Stream, StreamDetector, StreamModel
from detectors.numerics.tails import fit_tail
from detectors.registry import register
from detectors.stream import spot_kernel
from detectors.stream.readings import LONGEST_MEMORY
from detectors.stream.spot_kernel import FEWEST_PEAKS, SIDES, SLOT, Settings, extreme_quantile
from detectors.stream.spot_state import Calibration, RunningTails, Tail

_FEWEST_CALIBRATION_VALUES = 10


class Spot(StreamDetector):
    """Extreme-value limits for a chosen tail probability: SPOT, biSPOT, DSPOT and biDSPOT.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> stream = hw.detectors.Spot(q=0.001).learn(np.random.default_rng(0).normal(size=1000)).stream()
    >>> stream.update_many([1, 9]).is_anomaly.tolist()
    [False, True]
    """

    name: ClassVar[str] = "spot"
    file_holds: ClassVar[str] = "the most extreme values, and the latest"

    q: Annotated[float, Search(1e-6, 1e-2, log=True)] = Field(
        default=1e-4, gt=0, lt=0.5, description="The probability that a normal value passes a limit."
    )
    level: Annotated[float, Search(0.9, 0.99)] = Field(
        default=0.98, gt=0.5, lt=1, description="The quantile at which a tail starts."
    )
    side: Annotated[Literal["upper", "lower", "both"], Search()] = Field(
        default="upper", description="Which tails are watched."
    )
    depth: Annotated[int, Search(0, 50)] = Field(
        default=0,
        ge=0,
        le=LONGEST_MEMORY,
        description="The length of the moving mean to subtract; 0 for none.",
    )
    gamma_min: float = Field(
        default=0.0, ge=-1, le=0, description="The lowest tail shape; -1 allows bounded tails."
    )
    max_peaks: int | None = Field(
        default=1000,
        ge=FEWEST_PEAKS,
        le=LONGEST_MEMORY,
        description="How many peaks a fit uses; None for all.",
    )
    drift_on_alarm: Literal["clip", "freeze"] = Field(
        default="clip", description="On an alarm, the moving mean takes in the limit, or nothing."
    )
    learn_alarms: bool = Field(default=False, description="Whether alarms are learned like other values.")
    warm_up: int = Field(
        default=1000, le=LONGEST_MEMORY, description="How many values calibrate, with no history."
    )

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        require(self.q < 1 - self.level, "q must be below 1 - level")
        require(
            self.warm_up >= self._fewest_values,
            f"warm_up must be at least depth + {_FEWEST_CALIBRATION_VALUES}",
        )
        return self

    @property
    def _fewest_values(self) -> int:
        return self.depth + _FEWEST_CALIBRATION_VALUES

    @property
    def watched_sides(self) -> tuple[str, ...]:
        return SIDES if self.side == "both" else (self.side,)

    def start(self, baseline: Baseline) -> "SpotModel":
        return SpotModel.learned(self, baseline, values_seen=0, warm_up_values=[], calibration=None)

    def fit(self, baseline: Baseline) -> "SpotModel":
        history = np.clip(baseline.values[~np.isnan(baseline.values)], -SUM_CAP, SUM_CAP)
        if len(history) < self._fewest_values:
            raise DataError(
                "too_few_values", f"spot needs at least {self._fewest_values} values, but has {len(history)}"
            )
        return self.start(baseline).replace(values_seen=len(history), calibration=self.calibrate(history))

    def calibrate(self, history: Floats) -> "Calibration":
        residuals = history
        if self.depth:
            windows = np.lib.stride_tricks.sliding_window_view(history[:-1], self.depth)
            residuals = history[self.depth :] - windows.mean(axis=1)
        ordered = np.sort(residuals)
        tails = []
        for side in self.watched_sides:
            sign, level = (1.0, self.level) if side == "upper" else (-1.0, 1 - self.level)
            # Rounding first keeps 0.1 × 1000 from becoming 99.
            threshold = float(ordered[min(int(round(level * len(ordered), 6)), len(ordered) - 1)])
            excesses = sign * (residuals - threshold)
            tails.append(self._fit_tail(side, sign, threshold, excesses[excesses > 0], len(residuals)))
        drift = history[len(history) - self.depth :]
        return Calibration.model_validate(
            {
                "median": float(np.median(ordered)),
                "n": len(residuals),
                "tails": tails,
                "drift": drift,
                "drift_sums": spot_kernel.fresh_sums(drift),
            }
        )

    def _fit_tail(self, side: str, sign: float, threshold: float, peaks: Floats, n: int) -> dict[str, Any]:
        kept = peaks[-(self.max_peaks or len(peaks)) :]
        tail = {"side": side, "threshold": threshold, "peak_count": len(peaks), "peaks": kept}
        if len(peaks) < FEWEST_PEAKS:
            warn(
                f"spot's {side} tail has too few excesses ({len(peaks)}), and is silent until it has {FEWEST_PEAKS}"
            )
            return tail | {"gamma": None, "sigma": None, "z_q": None}
        gamma, sigma = fit_tail(kept, self.gamma_min)
        z_q = sign * extreme_quantile(sign * threshold, gamma, sigma, self.q * n / len(peaks))
        return tail | {"gamma": gamma, "sigma": sigma, "z_q": z_q}


@register
class SpotModel(StreamModel[Spot]):
    """The values that await calibration, or the calibration."""

    warm_up_values: Vector
    calibration: Calibration | None

    def check_state(self) -> None:
        options, calibration = self.options, self.calibration
        require((np.abs(self.warm_up_values) <= SUM_CAP).all(), "warm_up_values is out of range")
        if calibration is None:
            require(
                len(self.warm_up_values) == self.values_seen < options.warm_up, "warm_up_values is incomplete"
            )
            return
        require(len(self.warm_up_values) == 0, "a calibrated model has no warm_up_values")
        require(
            tuple(tail.side for tail in self.tails.values()) == options.watched_sides, "tails must match side"
        )
        require(len(calibration.tails) == len(self.tails), "tails must be distinct")
        require(len(calibration.drift) == options.depth, "drift must hold depth values")
        sums = calibration.drift_sums
        require(len(sums) == 3 and int(sums[SLOT]) in range(max(1, options.depth)), "drift_sums is malformed")
        for tail in calibration.tails:
            kept = min(tail.peak_count, options.max_peaks or tail.peak_count)
            require(len(tail.peaks) == kept, "peaks must match peak_count")

    @property
    def tails(self) -> dict[str, Tail]:
        """By side; empty in warm-up."""
        return {} if self.calibration is None else {tail.side: tail for tail in self.calibration.tails}

    @property
    def n(self) -> int:
        """How many values the tails have learned from."""
        return 0 if self.calibration is None else self.calibration.n

    def stream(self) -> "SpotStream":
        return SpotStream(self)

    def summary(self) -> Iterator[tuple[str, str]]:
        yield from super().summary()
        for side, tail in self.tails.items():
            fit = (
                "silent"
                if tail.z_q is None
                else f"γ {tail.gamma:.4g}, σ {tail.sigma:.6g}, z_q {tail.z_q:.6g}"
            )
            yield f"{side} tail", f"t {tail.threshold:.6g}, {fit}, n {self.n:,}, N_t {tail.peak_count:,}"


class SpotStream(Stream[SpotModel]):
    def __init__(self, model: SpotModel) -> None:
        super().__init__(model)
        self._seen = model.values_seen
        self._waiting: list[float] = model.warm_up_values.tolist()
        self._running = None if model.calibration is None else self._unpack(model.calibration)

    def _unpack(self, calibration: Calibration) -> RunningTails:
        options = self._model.options
        clips = options.drift_on_alarm == "clip"
        settings = Settings(calibration.median, options.q, options.gamma_min, options.learn_alarms, clips)
        return RunningTails(calibration, settings, options.max_peaks)

    def advance(self, values: Floats, numbers: Floats, flags: Mask) -> None:
        used = 0 if self._running else self._warm_up(values, numbers)
        if self._running:
            self._running.advance(values, used, numbers, flags)
        self._seen += int(np.count_nonzero(np.isfinite(values)))

    def _warm_up(self, values: Floats, numbers: Floats) -> int:
        """Collect values until there are enough to calibrate; returns how many it used."""
        options = self._model.options
        finite = np.flatnonzero(np.isfinite(values))[: options.warm_up - len(self._waiting)]
        arrivals = np.clip(values[finite], -SUM_CAP, SUM_CAP).tolist()
        used = len(values)
        if len(self._waiting) + len(arrivals) == options.warm_up:
            self._running = self._unpack(options.calibrate(np.array(self._waiting + arrivals)))
            self._waiting, used = [], int(finite[-1]) + 1
        else:
            self._waiting += arrivals
        numbers[:, :used] = [[0.0], [math.nan], [-math.inf], [math.inf]]
        for at in np.flatnonzero(~np.isfinite(values[:used])):
            numbers[0, at] = score_of_non_finite(values[at])
        return used

    def state(self) -> dict[str, Any]:
        calibration = self._running.pack() if self._running else None
        return {"values_seen": self._seen, "warm_up_values": self._waiting, "calibration": calibration}
