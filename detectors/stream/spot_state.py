"""A calibrated SPOT, as a frozen value for files and as arrays for its kernel."""

import math
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from anomaly_protocols.frozen import Floats, Frozen, Mask, Vector, require
from detectors.stream.spot_kernel import FEWEST_PEAKS, SIDES, SIGNS, SLOT, TAIL, Settings, State, run


class Tail(Frozen):
    """One tail: its threshold t, its fit, its limit, how many peaks it has seen, and the latest of them."""

    side: Literal["lower", "upper"]
    threshold: float
    gamma: float | None
    sigma: float | None = Field(ge=0)
    z_q: float | None
    peak_count: int = Field(ge=0, lt=2**53)
    peaks: Vector

    @model_validator(mode="after")
    def _check_fit(self) -> Self:
        silent = self.peak_count < FEWEST_PEAKS
        require(
            {part is None for part in (self.gamma, self.sigma, self.z_q)} == {silent},
            "the fit must match peak_count",
        )
        require((self.peaks > 0).all(), "peaks must be positive")
        return self


class Calibration(Frozen):
    """`n` counts the values learned. `drift` is the moving mean's window, oldest first.

    `drift_sums` is that mean's running state: an anchor, the window's sum less the anchors, and the steps since
    that sum was last computed afresh.
    """

    median: float
    n: int = Field(ge=1, lt=2**53)
    tails: tuple[Tail, ...]
    drift: Vector
    drift_sums: Vector


def _state_of(calibration: Calibration) -> State:
    tails = np.zeros(len(SIDES), TAIL)
    tails["threshold"] = tails["limit"] = math.inf
    peaks = np.zeros((len(SIDES), max(len(tail.peaks) for tail in calibration.tails)))
    for tail in calibration.tails:
        side = SIDES.index(tail.side)
        limit = math.inf if tail.z_q is None else SIGNS[side] * tail.z_q
        tails[side] = (SIGNS[side] * tail.threshold, limit, tail.gamma or 0, tail.sigma or 0, tail.peak_count)
        peaks[side, : len(tail.peaks)] = tail.peaks
    sums = calibration.drift_sums.copy()
    return State(tails, peaks, np.roll(calibration.drift, int(sums[SLOT])), sums)


class RunningTails:
    """A calibration that goes on learning."""

    def __init__(self, calibration: Calibration, settings: Settings, max_peaks: int | None) -> None:
        self._settings, self._n, self._most_peaks = settings, calibration.n, max_peaks or 2**62
        self._watched = [SIDES.index(tail.side) for tail in calibration.tails]
        self._state = _state_of(calibration)

    def advance(self, values: Floats, start: int, numbers: Floats, flags: Mask) -> None:
        tails, peaks, _, _ = self._state
        room = peaks.shape[1]
        if room < self._most_peaks and room < (needed := int(tails["peak_count"].max()) + len(values)):
            more = min(2 * needed, self._most_peaks) - room
            self._state = self._state._replace(peaks=np.pad(peaks, ((0, 0), (0, more))))
        # Each new peak refits the tail over all that are held, and their number grows along the batch.
        self._n = run.sized(len(values), len(values) * self._state.peaks.shape[1])(
            values, start, self._n, self._state, self._settings, numbers, flags
        )

    def pack(self) -> dict[str, Any]:
        """The fields of a `Calibration`."""
        return {
            "median": self._settings.median,
            "n": self._n,
            "tails": [self._pack_tail(side) for side in self._watched],
            "drift": np.roll(self._state.window, -int(self._state.sums[SLOT])),
            "drift_sums": self._state.sums,
        }

    def _pack_tail(self, side: int) -> dict[str, Any]:
        threshold, limit, gamma, sigma, count = self._state.tails[side].tolist()
        fit = {"gamma": gamma, "sigma": sigma, "z_q": SIGNS[side] * limit}
        tail = {"side": SIDES[side], "threshold": SIGNS[side] * threshold, "peak_count": int(count)}
        tail |= fit if count >= FEWEST_PEAKS else dict.fromkeys(fit)
        return tail | {"peaks": self._state.peaks[side, : int(count)]}
