"""`auto`'s second opinion where there are many numbers: how far a row is from the linear relations among them.

Among many numbers all neighbours are far, and a broken relation adds too little to their distances to show. One of
the two statistics leads and spends the false-alarm rate; the other is a fence. With independent rows the neighbours
lead. Rows in time are few truly different examples, and a Gaussian needs fewer than neighbours do, so then it leads.
"""

import math
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field

from anomaly_protocols.caps import RATIO_CAP
from anomaly_protocols.frozen import Floats, Frozen, require
from anomaly_protocols.splitter import Splitter
from detectors.numerics.kernels import Kernel
from detectors.table.calibration import limit_for_rate, rows_wanted
from detectors.table.fences import SHARE_OF_RATE, fade, faded
from detectors.table.gaussian import Gaussian, validated_gaussian
from detectors.table.rebuilding import REBUILDING_NEIGHBOURS

# With up to so many numbers, there are two neighbours a number, and rebuilding a row from them shows a relation.
_FEW_NUMBERS = REBUILDING_NEIGHBOURS // 2
# What calling numpy for a column takes, in uncompiled inner steps.
_STEPS_A_COLUMN = 10


class Relations(Frozen):
    """The Gaussian of the numbers that vary, whether it leads, and the limits of the leader and of the fence."""

    gaussian: Gaussian
    leads: bool
    lead_limit: float = Field(gt=1 / RATIO_CAP, lt=RATIO_CAP)
    fence_limit: float = Field(gt=1 / RATIO_CAP, lt=RATIO_CAP)

    @classmethod
    def learned(
        cls, numbers: Floats, neighbours: Floats, splitter: Splitter, rate: float
    ) -> tuple[Self | None, Floats]:
        """From the rows' numbers and held-out neighbour statistics. Also returns the combined ones."""
        count, width = numbers.shape
        # A covariance needs some rows for each of its columns.
        if width <= _FEW_NUMBERS or count < 2 * width:
            return None, neighbours
        gaussian, distances = validated_gaussian(numbers, numbers, splitter.folds(rows_wanted(rate)))
        lead, fence = (distances, neighbours) if splitter.in_time else (neighbours, distances)
        limits = limit_for_rate(lead, rate), limit_for_rate(fence, SHARE_OF_RATE * rate)
        if not all(1 / RATIO_CAP < limit < RATIO_CAP for limit in limits):
            return None, neighbours
        relations = cls(
            gaussian=gaussian, leads=splitter.in_time, lead_limit=limits[0], fence_limit=limits[1]
        )
        return relations, relations._combined(distances, neighbours)

    def statistic(self, numbers: Floats, neighbours: Floats) -> Floats:
        offsets = self.gaussian.filled_offsets(numbers)
        if combine := _combine.compiled_if_worth_it(
            len(numbers), _STEPS_A_COLUMN * numbers.shape[1] + numbers.size
        ):
            limits = self.lead_limit, self.fence_limit
            return combine(numbers, offsets, self._whitener, neighbours, self.leads, *limits)
        # The kernel's sums in the kernel's order, so that the two agree to the bit.
        whitened = np.zeros(offsets.shape)
        for column, weights in zip(offsets.T, self._whitener, strict=True):
            whitened += column[:, None] * weights
        known = np.maximum((numbers == numbers).sum(axis=1), 1)
        return self._combined(np.sqrt(np.square(whitened).cumsum(axis=1)[:, -1] / known), neighbours)

    def check(self, width: int) -> None:
        self.gaussian.check(width)
        require(len(self.gaussian.variances) == width, "relations must keep every component")

    @cached_property
    def _whitener(self) -> Floats:
        return np.ascontiguousarray(self.gaussian.components.T / np.sqrt(self.gaussian.variances))

    def _combined(self, distances: Floats, neighbours: Floats) -> Floats:
        lead, fence = (distances, neighbours) if self.leads else (neighbours, distances)
        combined: Floats = np.maximum(lead, self.lead_limit * faded(fence / self.fence_limit))
        return combined


@Kernel
def _combine(
    numbers: Floats,
    offsets: Floats,
    whitener: Floats,
    neighbours: Floats,
    leads: bool,
    lead_limit: float,
    fence_limit: float,
) -> Floats:
    """A matrix product would start OpenBLAS's threads, which then spin and halve the neighbour search's speed."""
    combined, whitened = np.empty(len(numbers)), np.empty(len(whitener))
    for row in range(len(numbers)):
        whitened[:] = 0.0
        known, squares = 0, 0.0
        for column in range(len(whitener)):
            offset = offsets[row, column]
            known += numbers[row, column] == numbers[row, column]
            for axis in range(len(whitened)):
                whitened[axis] += offset * whitener[column, axis]
        for along in whitened:
            squares += along * along
        distance = math.sqrt(squares / max(known, 1))
        lead, fence = (distance, neighbours[row]) if leads else (neighbours[row], distance)
        combined[row] = max(lead, lead_limit * fade(min(fence / fence_limit, RATIO_CAP)))
    return combined
