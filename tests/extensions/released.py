"""A stream and a series detector as the first release had them written. Run as a script, it prints their results."""

import json
import math
from typing import ClassVar

import numpy as np

import hornwatch as hw


class Gap(hw.StreamDetector):
    name: ClassVar[str] = "gap"

    def start(self, baseline):
        return GapModel.learned(self, baseline, values_seen=0, last=0.0)


@hw.register
class GapModel(hw.StreamModel[Gap]):
    last: float

    def stream(self):
        return GapStream(self)


class GapStream(hw.Stream[GapModel]):
    def __init__(self, model):
        super().__init__(model)
        self.seen, self.last = model.values_seen, model.last

    def advance(self, values, numbers, flags):
        for at, value in enumerate(values.tolist()):
            ready, move = self.seen > 1, abs(value - self.last)
            numbers[:, at] = self.score(move) if ready else 0.0, self.last, self.last - 9, self.last + 9
            flags[0, at] = ready
            if math.isfinite(value):
                self.seen, self.last = self.seen + 1, value
            else:
                numbers[0, at] = math.nan if math.isnan(value) else math.nextafter(1, 0)

    def score(self, move):
        return 1 - 9 / (move + 9)

    def state(self):
        return {"values_seen": self.seen, "last": self.last}


class Offset(hw.SeriesDetector):
    name: ClassVar[str] = "offset"
    takes_one_attribute: ClassVar[bool] = True

    def fit(self, baseline):
        return OffsetModel.learned(self, baseline, limit=9.0)


@hw.register
class OffsetModel(hw.SeriesModel[Offset]):
    limit: float

    def judge(self, values, times):
        expected = np.full(values.shape, np.median(values[np.isfinite(values)]))
        distances = np.abs(values - expected)
        return (distances / (distances + self.limit))[:, 0], expected, distances


if __name__ == "__main__":
    values = [1, None, 3, 2, None, None, 40, 2]
    results = [np.array(hw.stream("gap").update_many([*values, math.inf, 3])).tolist()]
    for name in ("gap", "offset"):
        model = hw.load_clauses(hw.export_to_clauses(hw.learn(values, name)))
        results += [model.score_many(values).tolist(), model.explain_many(values), model.score(7)]
    print(json.dumps(results))
