"""What is left of a row after rebuilding it as a weighted mean of its neighbours.

With S the steps from the row to its neighbours, the weights solve (S Sᵀ + ridge I) w = 1, as in locally linear
embedding. The kernel and its numpy form do the same arithmetic in the same order, so they agree to the bit.
"""

import math

import numpy as np

from anomaly_protocols.caps import RATIO_CAP
from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.numerics.kernels import Kernel
from detectors.numerics.neighbours import plain_array
from detectors.numerics.vectors import SHORT_ROW, add_scaled, gram, prefetch
from detectors.table.encoding import MISMATCH

# With the right-hand side, an equation must fit a `SHORT_ROW`.
REBUILDING_NEIGHBOURS = 20
# The ridge that keeps the weights small, as a share of the mean squared distance to the neighbours.
_RIDGE = 0.1
# The numpy form takes so many rows at a time, to stay in cache.
_NUMPY_ROWS = 128
# Its many calls take as long as so many uncompiled inner steps, however few the rows.
_STEPS_A_CALL = 500


def residuals(
    queries: Floats, rows: Floats, discrete: Mask, distances: Floats, positions: Integers
) -> Floats:
    """The Manhattan length of what is left of each query, scaled up for its missing values."""
    left = np.empty(len(queries))
    if rebuild := _rebuild.compiled_if_worth_it(len(queries), _STEPS_A_CALL + 2 * queries.size):
        rebuild(plain_array(queries), rows, discrete, plain_array(distances), positions, left)
        return left
    for start in range(0, len(queries), _NUMPY_ROWS):
        part = slice(start, start + _NUMPY_ROWS)
        left[part] = _rebuild_in_numpy(queries[part], rows[positions[part]], discrete, distances[part])
    return left


def _rebuild_in_numpy(queries: Floats, neighbours: Floats, discrete: Mask, distances: Floats) -> Floats:
    """Queries lie along the last axis. `cumsum` adds in order, which `sum` does not."""
    steps = (neighbours - queries[:, None]).T.copy()
    steps[discrete] = MISMATCH * np.sign(np.abs(steps[discrete]))
    steps[np.isnan(steps)] = 0.0
    k = steps.shape[1]
    system, each = np.zeros((k, k + 1, len(queries))), np.arange(k)
    for column in steps:
        system[:, :k] += column[:, None] * column
    system[:, k] = ridge = _RIDGE * system[each, each].cumsum(axis=0)[-1] / k + 1 / RATIO_CAP
    system[each, each] += np.where(np.isfinite(distances.T), ridge, RATIO_CAP * ridge)
    for pivot in range(k - 1):
        factors = system[pivot, pivot + 1 : k] * (-1 / system[pivot, pivot])
        system[pivot + 1 :, pivot + 1 :] += factors[:, None] * system[pivot, pivot + 1 :]
    weights = system[:, k]
    for pivot in range(k - 1, -1, -1):
        weights[pivot] /= system[pivot, pivot]
        weights[:pivot] -= system[:pivot, pivot] * weights[pivot]
    length = np.abs((steps * weights).cumsum(axis=1)[:, -1]).cumsum(axis=0)[-1]
    known = np.count_nonzero(~np.isnan(queries), axis=1)
    return np.asarray(length / abs(weights.cumsum(axis=0)[-1]) * len(discrete) / np.maximum(known, 1))


@Kernel
def _rebuild(
    queries: Floats, rows: Floats, discrete: Mask, distances: Floats, positions: Integers, left: Floats
) -> None:
    width, k = queries.shape[1], positions.shape[1]
    steps, system = np.zeros((width, SHORT_ROW)), np.zeros((SHORT_ROW, SHORT_ROW))
    for query in range(len(queries)):
        for column in range(width):
            x, is_discrete = queries[query, column], discrete[column]
            for one in range(k):
                step = rows[np.uint64(positions[query, one]), column] - x
                steps[column, one] = 0.0 if step != step else MISMATCH * (step != 0) if is_discrete else step
        # Elimination leaves rubbish below the diagonal, which must not grow from row to row.
        system[:] = 0.0
        gram(steps, k, system)
        trace = 0.0
        for one in range(k):
            trace += system[one, one]
        ridge = _RIDGE * trace / k + 1 / RATIO_CAP
        for one in range(k):
            # A neighbour that shares no column with the query gets no weight.
            system[one, one] += ridge if distances[query, one] < math.inf else RATIO_CAP * ridge
            system[one, k] = ridge
        # The system is symmetric and positive definite, so elimination needs no exchange of rows.
        for pivot in range(k - 1):
            prefetch(rows, positions[query + (query + 1 < len(queries)), pivot])
            inverse = -1 / system[pivot, pivot]
            for one in range(pivot + 1, k):
                add_scaled(system, one, system[pivot, one] * inverse, system, pivot)
        for pivot in range(k - 1, -1, -1):
            system[pivot, k] = weight = system[pivot, k] / system[pivot, pivot]
            for one in range(pivot):
                system[one, k] -= system[one, pivot] * weight
        length, weights, known = 0.0, 0.0, 0
        for one in range(k):
            weights += system[one, k]
        for column in range(width):
            total = 0.0
            for one in range(k):
                total += steps[column, one] * system[one, k]
            length += abs(total)
            known += queries[query, column] == queries[query, column]
        left[query] = length / abs(weights) * width / (known or 1)
