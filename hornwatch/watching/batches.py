"""Values on their way to a stream."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from anomaly_protocols.data.keys import Key
from anomaly_protocols.data.tables import LONE_COLUMN
from anomaly_protocols.data.times import Instants
from anomaly_protocols.frozen import Floats


@dataclass
class Batch:
    """Values with their line numbers; with several `names`, each is a list.

    `times` are as written, and `instants` as read. They, `truths` and `keys` are empty where the input has none.
    A row's `categories` are by position, and stand as 0 or NaN among its values.
    """

    lines: list[int] = field(default_factory=list)
    values: list[Any] = field(default_factory=list)
    times: list[Any] = field(default_factory=list)
    truths: list[bool] = field(default_factory=list)
    keys: list[Key] = field(default_factory=list)
    categories: list[dict[int, Any]] = field(default_factory=list)
    names: tuple[str, ...] = (LONE_COLUMN,)
    time_name: str | None = None
    instants: Instants | None = None

    def take(self, places: Sequence[int]) -> "Batch":
        columns: dict[str, Any] = {
            name: column and [column[at] for at in places]
            for name, column in vars(self).items()
            if isinstance(column, list)
        }
        instants = None if self.instants is None else self.instants[np.array(places, dtype=np.int64)]
        return replace(self, **columns, instants=instants)

    def matrix(self) -> Floats:
        return np.array(self.values, dtype=np.float64).reshape(-1, len(self.names))


def in_frames(batches: Iterable[Batch], frames: int, size: int) -> Iterator[Batch]:
    """The first `frames` × `size` values, at most `size` at a time."""
    remaining = frames * size
    for batch in batches:
        wanted = range(min(remaining, len(batch.values)))
        for start in range(0, max(1, len(wanted)), size):
            yield batch.take(wanted[start : start + size])
        remaining -= len(wanted)
        if not remaining:
            return
