"""Windows unlike any other, at several lengths, and single points that stand out."""

import math
from collections.abc import Iterator
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.caps import ROOT_RATIO_CAP
from anomaly_protocols.data.times import find_period
from anomaly_protocols.errors import DataError
from anomaly_protocols.frozen import Floats, IndexVector, MatrixWithGaps, require
from anomaly_protocols.options import Search
from anomaly_protocols.progress import progress
from anomaly_protocols.series import SeriesDetector, SeriesModel, Times
from detectors.registry import register
from detectors.series.gaps import filled, on_grid
from detectors.series.point_scores import score_points
from detectors.series.residuals import scores_from_raw

FEWEST_VALUES = 32

_LONGEST_FOUND_PERIOD = 2000
_LONGEST_PERIOD = 1_000_000


class Subsequence(SeriesDetector):
    """Finds odd shapes, level and variance changes and spikes, in one channel or several.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> series = np.sin(np.arange(300) / 3)
    >>> series[200] = 5
    >>> int(hw.detectors.Subsequence().learn(series[:150]).score_many(series).argmax())
    200
    """

    name: ClassVar[str] = "subsequence"
    file_holds: ClassVar[str] = "the baseline's values"

    threshold: Annotated[float, Search(0.5, 3, log=True)] = Field(
        default=1.0, gt=0, description="The oddness that scores 0.5; raise it for fewer alarms."
    )
    period: int | None = Field(
        default=None, ge=2, le=_LONGEST_PERIOD, description="The cycle's length; None to find it."
    )
    max_baseline_rows: int = Field(
        default=50_000,
        ge=FEWEST_VALUES,
        description="How many baseline rows, from the first, the model stores.",
    )

    def fit(self, baseline: Baseline) -> "SubsequenceModel":
        rows = on_grid(baseline.values, baseline.times)[0][: self.max_baseline_rows]
        known = np.count_nonzero(rows == rows, axis=0)
        if known.min() < FEWEST_VALUES:
            raise DataError(
                "too_few_values",
                f"subsequence needs {FEWEST_VALUES} baseline values, but "
                f"{baseline.schema[known.argmin()].name!r} has {known.min()}; try the detector modified_z_score",
            )
        longest = min(len(rows) // 3, _LONGEST_FOUND_PERIOD)
        periods = [self.period or find_period(filled(column), longest, least_rise=0.1) for column in rows.T]
        return SubsequenceModel.learned(self, baseline, rows=rows, periods=periods)


@register
class SubsequenceModel(SeriesModel[Subsequence]):
    """The baseline in time order, and each channel's period (0 for none)."""

    rows: MatrixWithGaps
    periods: IndexVector

    def check_state(self) -> None:
        require(
            self.rows.shape[1] == len(self.periods) == len(self.attribute_schema), "rows and periods must fit"
        )
        require(
            (np.count_nonzero(self.rows == self.rows, axis=0) >= FEWEST_VALUES).all(), "rows is too short"
        )
        require(((self.periods >= 0) & (self.periods <= _LONGEST_PERIOD)).all(), "a period is out of range")

    def judge(self, values: Floats, times: Times | None) -> tuple[Floats, Floats, Floats]:
        grid, places = on_grid(values, times)
        # The baseline is always in view. A series that does not begin with it is placed after it.
        continuous = np.array_equal(grid[: len(self.rows)], self.rows, equal_nan=True)
        rest = grid[len(self.rows) :] if continuous else grid
        raw, expected = np.empty(values.shape), np.empty(values.shape)
        with progress("scoring", len(self.periods)) as advance:
            for at, period in enumerate(self.periods.tolist()):
                baseline = filled(self.rows[:, at], period)
                others = filled(rest[:, at], period, otherwise=baseline[-1])
                results = score_points(baseline, others, period, len(self.periods), continuous=continuous)
                raw[:, at], expected[:, at] = (result[-len(grid) :][places] for result in results)
                advance(1)
        raw[np.isinf(values)], raw[np.isnan(values)] = math.inf, math.nan
        scores = scores_from_raw(np.fmax.reduce(raw, axis=1), self.options.threshold)
        return scores, expected, np.minimum(raw, ROOT_RATIO_CAP) ** 4

    def summary(self) -> Iterator[tuple[str, str]]:
        yield from super().summary()
        yield "periods", ", ".join(str(period or "none") for period in self.periods[:20])
