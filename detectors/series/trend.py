"""Piecewise-linear trends under the common protocol: a point is judged by its distance from the learned trend."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.caps import SUM_CAP
from anomaly_protocols.data.times import TimeAxis
from anomaly_protocols.frozen import Floats, require
from anomaly_protocols.series import SeriesDetector, SeriesModel, Times
from detectors.registry import register
from detectors.series.residuals import Band, ResidualSearch
from detectors.series.segments import Lines, TrendFitting


class Trend(ResidualSearch, TrendFitting, SeriesDetector):
    """Distance from straight trend segments; later points are judged against the last one, extended.

    >>> import hornwatch as hw
    >>> hw.detectors.Trend().learn([10, 12, 14, 16]).explain(30)
    [Contribution(attribute='value', value=30.0, expected=18.0, share=1.0)]
    """

    name: ClassVar[str] = "trend"
    file_holds: ClassVar[str] = "the lines through the baseline"
    takes_one_attribute: ClassVar[bool] = True

    def fit(self, baseline: Baseline) -> "TrendModel":
        axis, positions = None, np.arange(len(baseline.values)) if baseline.rows is None else baseline.rows
        if baseline.times is not None:
            axis = TimeAxis.infer(baseline.times)
            positions = axis.positions(baseline.times)
        known = ~np.isnan(baseline.values[:, 0])
        order = np.lexsort((baseline.values[known, 0], positions[known]))
        x, y = positions[known][order].astype(np.float64), baseline.values[known, 0][order]
        # Values that share a time are averaged for the fit, and each is judged on its own.
        distinct, slot = np.unique(x, return_inverse=True)
        lines = self.fit_lines(distinct, np.bincount(slot, weights=y) / np.bincount(slot))
        band = self.band(y - lines.at(x), y)
        return TrendModel.learned(
            self, baseline, axis=axis, end=int(positions.max()) + 1, lines=lines, **band._asdict()
        )


@register
class TrendModel(SeriesModel[Trend]):
    """The lines, the position after the baseline's last, and the band of normal residuals."""

    axis: TimeAxis | None
    end: int = Field(ge=1, lt=2**63)
    lines: Lines
    center: float
    lower: float
    upper: float

    def check_state(self) -> None:
        require(self.lower <= self.center <= self.upper, "center must lie between lower and upper")

    def judge(self, values: Floats, times: Times | None) -> tuple[Floats, Floats, Floats]:
        if times is not None and self.axis is not None:
            trend = self.lines.at(self.axis.exact_positions(times))
        else:
            trend = self._trend_without_times(values[:, 0])
        with np.errstate(over="ignore"):
            scores = Band(self.center, self.lower, self.upper).scores(values[:, 0] - trend)
        return scores, trend[:, None], scores[:, None]

    def _trend_without_times(self, series: Floats) -> Floats:
        """The series continues the baseline, unless it fits clearly better as the baseline's own span."""
        steps, finite = np.arange(len(series), dtype=np.float64), np.abs(series) < SUM_CAP
        continued, restarted = self.lines.at(self.end + steps), self.lines.at(steps)
        if finite.sum() < 2:
            return continued
        misses = [np.median(np.abs(series - trend)[finite]) for trend in (continued, restarted)]
        return restarted if misses[1] < misses[0] else continued

    def summary(self) -> Iterator[tuple[str, str]]:
        yield from super().summary()
        yield "segments", f"{len(self.lines.starts):,}; the last has slope {self.lines.slopes[-1]:.6g} a step"
        yield "step", str(self.axis or "1 row")
