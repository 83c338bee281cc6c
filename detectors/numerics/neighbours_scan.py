"""The compiled search among few rows, where measuring every distance is quicker than building and screening leaves."""

import math

import numpy as np

from anomaly_protocols.frozen import Floats, Integers
from detectors.numerics.kernels import Kernel
from detectors.numerics.neighbours_kernel import Metric
from detectors.numerics.vectors import QUERY_LANES, add_differences, insert_row

# Up to this size a scan is the quicker search.
_MOST_ROWS, _MOST_COLUMNS = 128, 16


def suits_scan(rows: Floats, power: float) -> bool:
    return power in (1, 2) and len(rows) <= _MOST_ROWS and rows.shape[1] <= _MOST_COLUMNS


@Kernel
def scan(
    queries: Floats,
    rows: Floats,
    metric: Metric,
    parts: Integers,
    barred: Integers,
    sums: Floats,
    positions: Integers,
) -> None:
    """Fill in what `neighbours_kernel.search` does, to the bit, for the powers 1 and 2."""
    k, columns, caps, squares = sums.shape[1], rows.shape[1], metric.caps, metric.power == 2
    points, totals = np.empty((columns, QUERY_LANES)), np.empty((2, QUERY_LANES))
    least, nearest = np.empty((k, QUERY_LANES)), np.empty((k, QUERY_LANES), np.int32)
    for start in range(0, len(queries), QUERY_LANES):
        count = min(QUERY_LANES, len(queries) - start)
        for at in range(QUERY_LANES):
            for column in range(columns):
                points[column, at] = queries[start + min(at, count - 1), column]
            for place in range(k):
                least[place, at], nearest[place, at] = math.inf, 0
        for row in range(len(rows)):
            for at in range(QUERY_LANES):
                totals[0, at] = totals[1, at] = 0.0
            for column in range(columns):
                add_differences(totals, points, column, rows[row, column], caps[column], squares)
            for at in range(count):
                shared = totals[1, at]
                if shared == 0:
                    totals[0, at] = math.inf
                elif shared != metric.width:
                    totals[0, at] *= metric.width / shared
            for at in range(count if len(barred) else 0):
                if barred[start + at, 0] <= parts[row] < barred[start + at, 1]:
                    totals[0, at] = math.inf
            insert_row(least, nearest, totals, row)
        for at in range(count):
            for place in range(k):
                sums[start + at, place] = least[place, at]
                positions[start + at, place] = nearest[place, at]
