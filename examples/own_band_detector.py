"""A band detector of your own: what is usual for this hour and this category. It need not be a stream."""

from typing import ClassVar

import numpy as np
from pydantic import Field

import hornwatch as hw

HOUR = 3_600_000_000


class Usual(hw.BandDetector):
    """Alarms when a number is far from its median among rows of the same categories and hour of the day."""

    name: ClassVar[str] = "usual"
    takes_categories: ClassVar[bool] = True

    spreads: float = Field(default=5.0, gt=0, description="How many mean deviations the band reaches.")

    def fit(self, baseline: hw.Baseline) -> "UsualModel":
        blank = UsualModel.learned(self, baseline, groups=(), medians=np.empty((0, 0)), reach=np.empty(0))
        rows = blank.observe_baseline(baseline)
        groups, of_row = np.unique(blank.groups_of(rows), return_inverse=True)
        numbers = np.ma.masked_invalid(blank.judged_values(rows))
        medians = np.ma.array([np.ma.median(numbers[of_row == at], axis=0) for at in range(len(groups))])
        reach = self.spreads * abs(numbers - medians[of_row]).mean(axis=0).data
        return blank.replace(
            groups=groups.tolist(), medians=medians.filled(numbers.mean(axis=0)), reach=reach
        )


@hw.register
class UsualModel(hw.BandModel[Usual]):
    groups: tuple[str, ...]
    medians: hw.Matrix
    reach: hw.Vector

    def groups_of(self, rows: hw.Observed) -> list[str]:
        codes = rows.values[:, [not attribute.is_continuous for attribute in self.attribute_schema]]
        hours = [0] * len(codes) if rows.local is None else rows.local // HOUR % 24
        return [f"{hour} {own}" for hour, own in zip(hours, codes.tolist(), strict=True)]

    def bands_for(self, rows: hw.Observed, skipped: int) -> hw.Bands:
        usual, unknown = dict(zip(self.groups, self.medians, strict=True)), np.full(len(self.reach), np.nan)
        expected = np.array([usual.get(group, unknown) for group in self.groups_of(rows)])
        return hw.Bands(expected, expected - self.reach, expected + self.reach)


if __name__ == "__main__":
    hw.check_detector(Usual)
    model = hw.learn({"shop": ["kiosk", "mall"] * 4, "sales": [9, 100, 11, 98, 10, 102, 10, 100]}, "usual")
    print(model.explain({"shop": "kiosk", "sales": 100})[0])
