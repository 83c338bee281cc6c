"""A detector and a dataset class of your own. Validation, scores, prediction and export come for free."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from pydantic import Field

import hornwatch as hw


class SeenRange(hw.TableDetector):
    """Alarms outside the range that the baseline covered."""

    name: ClassVar[str] = "seen_range"

    margin: float = Field(default=0.1, ge=0, description="How much wider than the baseline is still normal.")

    def fit(self, baseline: hw.Baseline) -> "SeenRangeModel":
        low, high = np.nanmin(baseline.values, axis=0), np.nanmax(baseline.values, axis=0)
        reach = np.where(high > low, (high - low) / 2, 1.0)
        return SeenRangeModel.learned(
            self, baseline, middle=(low + high) / 2, reach=reach, limit=1 + self.margin
        )


@hw.register
class SeenRangeModel(hw.TableModel[SeenRange]):
    middle: hw.Vector
    reach: hw.Vector

    def check_state(self) -> None:
        if not len(self.middle) == len(self.reach) == len(self.attribute_schema) or (self.reach <= 0).any():
            raise ValueError("every attribute needs a middle and a positive reach")

    def raw(self, values: np.ndarray) -> np.ndarray:
        return np.fmax.reduce(np.abs(values - self.middle) / self.reach, axis=1)

    def blame(self, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.middle, np.abs(row - self.middle) / self.reach


class FridgeLog:
    """Satisfies `hw.DatasetProtocol` without inheriting from anything."""

    name = "fridge"
    attributes: ClassVar = {"celsius": "continuous", "watts": "continuous"}
    class_attribute = "state"
    class_values = ("normal", "anomaly")

    def examples(self) -> Iterator[tuple[str, str, dict[str, float]]]:
        for hour in range(24):
            yield f"{hour:02}:00", "normal", {"celsius": 3 + hour % 3, "watts": 80 + 2 * (hour % 5)}


model = hw.load_clauses(hw.export_to_clauses(hw.learn(FridgeLog(), "seen_range", margin=0.2)))
door_open = {"celsius": 11.0, "watts": 86.0}
print(f"{model.predict(door_open)}, because of {model.explain(door_open)[0].attribute}")
