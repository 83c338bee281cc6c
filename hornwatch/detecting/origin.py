"""The way back from judged points to the rows that the user gave."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.data.tables import Table
from anomaly_protocols.frozen import Integers
from hornwatch.detecting.preparing.rows import NOWHERE, Rows
from hornwatch.detecting.traces import Trace, own_key


@dataclass(frozen=True)
class Origin:
    """`points` gives, for each input row, the point that stands for it, counted through the `traces` in turn."""

    traces: Sequence[Trace] = ()
    points: Integers = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    by: tuple[str, ...] = ()
    time_name: str | None = None
    # The frame library of the data, and its index if that is pandas.
    library: str | None = None
    index: Any = None
    # The rows as they were given.
    table: Table | None = None

    @classmethod
    def of(cls, data: Any, by: tuple[str, ...], rows: Rows, traces: Sequence[Trace], table: Table) -> Self:
        from anomaly_protocols.data.new_frames import library_of

        judged = np.concatenate([rows.groups[own_key(trace.key)][trace.rows] for trace in traces])
        # The spare last place is the one that NOWHERE indexes.
        points = np.full(len(rows.dataset) + 1, NOWHERE)
        points[judged] = np.arange(len(judged))
        library, instants = library_of(data), rows.dataset.instants
        index = getattr(data, "index", None) if library == "pandas" else None
        return cls(
            traces, points[rows.homes], by, None if instants is None else instants.name, library, index, table
        )

    def spread(self, parts: Sequence[NDArray[Any]], blank: Any) -> NDArray[Any]:
        """From an array for each trace, one in the input's order. A row that was not judged gets `blank`."""
        return np.concatenate([*parts, np.array([blank])])[self.points]
