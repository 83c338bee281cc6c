"""A series detector of your own: a raw statistic for each value. Gaps and scores come for free."""

from typing import ClassVar

import numpy as np
from pydantic import Field
from scipy.ndimage import median_filter

import hornwatch as hw


class Hampel(hw.SeriesDetector):
    """Alarms far from the median of the values on both sides."""

    name: ClassVar[str] = "hampel"
    takes_one_attribute: ClassVar[bool] = True

    window: int = Field(default=11, ge=3, le=10_000, description="How many values the median is taken of.")
    factor: float = Field(default=6.0, gt=0, description="How many usual distances from it are too far.")

    def smoothed(self, values: np.ndarray) -> np.ndarray:
        return median_filter(values, size=self.window, mode="mirror", axes=0)

    def fit(self, baseline: hw.Baseline) -> "HampelModel":
        known = baseline.values[~np.isnan(baseline.values)]
        usual = np.abs(known - self.smoothed(known)).mean()
        return HampelModel.learned(self, baseline, limit=self.factor * usual)


@hw.register
class HampelModel(hw.RawSeriesModel[Hampel]):
    def raw(self, values: np.ndarray, times: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        expected = self.options.smoothed(values)
        return np.abs(values - expected), expected


if __name__ == "__main__":
    hw.check_detector(Hampel)
    model = hw.learn([10, 11, 12] * 20, "hampel")
    print(*model.predict_many([10, 11, None, 12, 30, 11, 10, 12]))
