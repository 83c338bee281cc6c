"""The rows to be judged, and the way back to those that the user gave."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from anomaly_protocols.data.columns import Column, as_coded
from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.keys import Groups
from anomaly_protocols.data.times import Times
from anomaly_protocols.frozen import Integers, Mask
from hornwatch.detecting.preparing.timing import times_of

# The home of an input row that is not judged.
NOWHERE = -1


@dataclass(frozen=True)
class Rows:
    """`homes` gives, for each input row, the row of `dataset` that stands for it."""

    dataset: Dataset
    groups: Groups
    homes: Integers
    baseline: Mask | None = None
    is_pooled: bool = False

    @property
    def times(self) -> Times | None:
        return times_of(self.dataset)

    @property
    def largest(self) -> Integers:
        """The rows of the largest key, which stands for all."""
        return max(self.groups.values(), key=len)

    def only(self, is_kept: Mask, stand_ins: Integers) -> "Rows":
        """`stand_ins` gives each row the kept one that stands for it, or NOWHERE."""
        places = np.append(np.cumsum(is_kept) - 1, NOWHERE)
        groups = {key: places[own[is_kept[own]]] for key, own in self.groups.items()}
        homes = np.append(places[stand_ins], NOWHERE)[self.homes]
        return Rows(self.dataset.take(np.flatnonzero(is_kept)), groups, homes)

    def key_numbers(self) -> Integers:
        numbers = np.zeros(len(self.dataset), dtype=np.int64)
        for number, rows in enumerate(self.groups.values()):
            numbers[rows] = number
        return numbers


def combinations(columns: Iterable[Column], count: int) -> Integers:
    """A number from 0 for each row. Rows share one if they agree in every column."""
    codes = np.zeros(count, dtype=np.int64)
    for column in map(as_coded, columns):
        codes = np.unique(codes * (len(column.levels) + 1) + column.codes, return_inverse=True)[1]
    return codes
