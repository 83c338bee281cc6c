"""Piecewise-linear trends: the options of the fit, and the lines that it gives."""

import math
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from anomaly_protocols.caps import COEFFICIENT_CAP, RATIO_CAP, SQUARE_CAP
from anomaly_protocols.errors import DataError
from anomaly_protocols.frozen import Floats, Frozen, Vector, require
from anomaly_protocols.options import Options, Search
from detectors.series.correlated_cuts import lasting_cuts
from detectors.series.least_squares import best_starts, without_spikes
from detectors.series.variance_cuts import greedy_starts


class Pieces(Frozen):
    """Each line's first position, its fitted value there, and its slope per step."""

    starts: Vector
    intercepts: Vector
    slopes: Vector

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(
            len(self.starts) == len(self.intercepts) == len(self.slopes) > 0, "lines must be of one length"
        )
        require((self.starts[1:] > self.starts[:-1]).all(), "starts must rise")
        require(
            (np.abs(np.r_[self.starts, self.intercepts, self.slopes]) < COEFFICIENT_CAP).all(),
            "a line is out of range",
        )
        return self

    def line_at(self, x: Floats) -> Floats:
        """The line's value at each position; the first and last lines reach outwards."""
        segment = np.maximum(np.searchsorted(self.starts, x, side="right") - 1, 0)
        return self.intercepts[segment] + self.slopes[segment] * (x - self.starts[segment])


class Lines(Pieces):
    """A trend's segments. Where it bends, the shorter lines of `curve` say what is expected.

    `cycle` is added on top: its value at position p is `cycle[p % len(cycle)]`.
    """

    cycle: Vector
    curve: Pieces | None = None

    @model_validator(mode="after")
    def _check_cycle(self) -> Self:
        require((np.abs(self.cycle) < COEFFICIENT_CAP).all(), "a line is out of range")
        return self

    def at(self, x: Floats) -> Floats:
        """What is expected at each position."""
        trend = self.straight_at(x)
        return (
            trend + self.cycle[np.floor(x).astype(np.int64) % len(self.cycle)] if len(self.cycle) else trend
        )

    def straight_at(self, x: Floats) -> Floats:
        """What is expected at each position, without the cycle."""
        return (self.curve or self).line_at(x)

    @classmethod
    def through(cls, x: Floats, y: Floats, firsts: Any = (0,)) -> Self:
        """Independent least-squares lines, from each of these indices to the next. One point has slope 0."""
        counts = np.diff(firsts, append=len(x))
        mean_x, mean_y = np.add.reduceat(x, firsts) / counts, np.add.reduceat(y, firsts) / counts
        dx = x - np.repeat(mean_x, counts)
        spreads = np.add.reduceat(dx * dx, firsts)
        slopes = np.add.reduceat(dx * (y - np.repeat(mean_y, counts)), firsts) / np.where(
            spreads > 0, spreads, 1
        )
        starts = x[np.asarray(firsts)]
        return cls(
            starts=starts, intercepts=mean_y + slopes * (starts - mean_x), slopes=slopes, cycle=np.empty(0)
        )


def repeating_pattern(x: Floats, y: Floats, period: int) -> Floats:
    """Each phase's median offset from the level of its own period; empty with under three periods of data."""
    if len(y) < 3 * period:
        return np.empty(0)
    level = np.convolve(y, np.ones(period) / period, mode="valid")
    centres = np.convolve(x, np.ones(period) / period, mode="valid")
    offsets, phases = y - np.interp(x, centres, level), x.astype(np.int64) % period
    groups = np.split(
        offsets[np.argsort(phases, kind="stable")], np.cumsum(np.bincount(phases, minlength=period))[:-1]
    )
    cycle = np.array([np.median(group) if len(group) else 0.0 for group in groups])
    centred: Floats = cycle - cycle[phases].mean()
    return centred


class TrendFitting(Options):
    """How a series is cut into straight segments."""

    name: ClassVar[str] = "fit_trends"

    method: Literal["lsq", "vae"] = Field(
        default="lsq", description="Penalised least squares, or anomeda's method."
    )
    max_trends: Literal["auto"] | Annotated[int, Field(ge=1)] = Field(
        default="auto", description="The most segments allowed."
    )
    penalty: Annotated[float, Search(1, 50, log=True)] = Field(
        default=4.0,
        gt=0,
        le=RATIO_CAP,
        description="lsq: the cost of a segment, times ln n; larger gives fewer.",
    )
    noise: Literal["correlated", "independent"] = Field(
        default="correlated",
        description="lsq: whether noise may wander. Giving `penalty` alone implies independent.",
    )
    min_segment: int = Field(default=5, ge=2, lt=2**31, description="lsq: the fewest points in a segment.")
    min_var_reduction: float | None = Field(
        default=0.75, gt=0, le=1, description="vae: stop once the errors' variance is down by this share."
    )
    period: int | None = Field(
        default=None,
        ge=2,
        le=10_000,
        description="The length in steps of a cycle to set aside, such as 7 days.",
    )

    @model_validator(mode="before")
    @classmethod
    def _infer_method_and_noise(cls, options: Any) -> Any:
        if not isinstance(options, dict):
            return options
        if "min_var_reduction" in options:
            options = {"method": "vae"} | options
        if "penalty" in options and options.get("method") != "vae":
            options = {"noise": "independent"} | options
        return options

    @model_validator(mode="after")
    def _check_stopping(self) -> Self:
        stops = self.min_var_reduction is not None or self.max_trends != "auto"
        require(stops, "max_trends must be a number when min_var_reduction is None")
        return self

    def unused_options(self) -> dict[str, str]:
        unused = ("min_var_reduction",) if self.method == "lsq" else ("penalty", "noise", "min_segment")
        return dict.fromkeys(unused, f"with the method {self.method}")

    def fit_lines(self, x: Floats, y: Floats) -> Lines:
        """For positions that rise strictly, and at least one value.

        >>> x = np.arange(20.0)
        >>> TrendFitting().fit_lines(x, np.where(x < 12, x, 100.0)).starts
        array([ 0., 12.])
        """
        if not (largest := float(np.abs(y).max())) <= SQUARE_CAP:
            raise DataError("finite_number", f"a trend takes values up to {SQUARE_CAP:g}, not {largest:g}")
        if self.period is None or not len(cycle := repeating_pattern(x, y, self.period)):
            return self._straight_lines(x, y, largest or 1.0)
        return self._straight_lines(x, y - cycle[x.astype(np.int64) % self.period], largest or 1.0).replace(
            cycle=cycle
        )

    def _straight_lines(self, x: Floats, y: Floats, unit: float) -> Lines:
        most = None if self.max_trends == "auto" else self.max_trends
        if self.method == "vae":
            return Lines.through(x, y, greedy_starts(x, y / unit, self.min_var_reduction, most))
        if len(y) < 2 * self.min_segment:
            return Lines.through(x, y)
        cleaned, noise = without_spikes(x, y / unit, along_slope=self.noise == "correlated")
        if noise == 0:
            return Lines.through(x, y)
        problem = x, cleaned / noise, self.penalty * math.log(len(y)), self.min_segment, most
        if self.noise == "independent":
            return Lines.through(x, cleaned * unit, best_starts(*problem))
        cuts = lasting_cuts(*problem)
        lines = Lines.through(x, cleaned * unit, cuts.segments)
        if np.array_equal(*cuts):
            return lines
        close = Lines.through(x, cleaned * unit, cuts.pieces)
        return lines.replace(
            curve=Pieces(starts=close.starts, intercepts=close.intercepts, slopes=close.slopes)
        )
