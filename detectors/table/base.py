"""What table detectors share: a raw statistic a row, and one limit that turns it into a score."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, Generic, TypeVar

import numpy as np
from pydantic import Field

from anomaly_protocols.detector import Detector
from anomaly_protocols.frozen import Floats
from anomaly_protocols.model import Model
from anomaly_protocols.scores import score_from_raw
from detectors.kernels import Kernel, for_each_block

# Small enough to stay in cache between the statistic and the score rule.
_BLOCK_CELLS = 1 << 19


class TableDetector(Detector):
    """A detector that judges each row on its own."""

    family: ClassVar[str] = "table"


TableDetectorT = TypeVar("TableDetectorT", bound=TableDetector)


class TableModel(Model[TableDetectorT], Generic[TableDetectorT]):
    """A subclass adds its learned state as fields, and implements `raw` and `blame`."""

    limit: float = Field(ge=0)

    @abstractmethod
    def raw(self, values: Floats) -> Floats:
        """The statistic, >= 0, of each row of an encoded matrix.

        NaN values are missing and must be skipped; a row of nothing else gives 0 or NaN.
        """

    def block_rows(self) -> int:
        """How many rows `raw` is given at a time."""
        return max(1, _BLOCK_CELLS // len(self.attribute_schema))

    def score_encoded(self, values: Floats) -> Floats:
        scores = np.empty(len(values))
        apply_score_rule = _apply_score_rule.sized(len(values))

        def score_block(block: slice) -> None:
            apply_score_rule(values[block], self.raw(values[block]), self.limit, scores[block])

        for_each_block(score_block, len(values), self.block_rows())
        return scores

    def score_encoded_row(self, values: Floats) -> float:
        return score_from_raw(self.raw(values).item(), self.limit)

    def summary(self) -> Iterator[tuple[str, str]]:
        yield from super().summary()
        yield "limit", f"{self.limit:.6g}"


@Kernel
def _apply_score_rule(values: Floats, raw: Floats, limit: float, scores: Floats) -> None:
    for row in range(len(values)):
        scores[row] = score_from_raw(raw[row], limit)
    # Reading every row again would cost a third of a z-score, so only suspects are tested for emptiness.
    for row in range(len(values)):
        if raw[row] == 0 and is_empty(values, row):
            scores[row] = math.nan


def is_empty(values: Floats, row: int) -> bool:
    column = 0
    while column < values.shape[1] and math.isnan(values[row, column]):
        column += 1
    return bool(column == values.shape[1])
