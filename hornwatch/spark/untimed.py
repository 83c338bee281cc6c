"""Rows without a time. They are left unjudged, since a query that failed on one would meet it again at each restart."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pyarrow as pa

from anomaly_protocols.data.times.reading import is_blank, times_from_cells
from anomaly_protocols.errors import DataError
from anomaly_protocols.frozen import Integers

Judged = TypeVar("Judged")


def judge_timed(
    times: pa.Array, judge: Callable[[Integers], Judged], *, is_streaming: bool
) -> tuple[Integers, Judged | None]:
    """The rows that have a time, and what `judge` makes of them; None if there are none.

    Text or a number that is no time is an error, except in a stream.
    """
    rows = np.flatnonzero(~np.asarray(times.is_null(nan_is_null=True)))
    try:
        return rows, judge(rows) if len(rows) else None
    except DataError as error:
        if error.kind not in ("missing_time", "unparsable_time"):
            raise
    cells = times.take(rows).to_pylist()
    rows = rows[
        ~(np.isnat(times_from_cells(cells)) if is_streaming else np.array(list(map(is_blank, cells))))
    ]
    return rows, judge(rows) if len(rows) else None
