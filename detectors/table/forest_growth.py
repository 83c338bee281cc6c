"""Growing isolation trees into flat arrays, in which a node's two children are neighbours and follow it."""

import math

import numpy as np

from anomaly_protocols.frozen import Floats, Integers
from detectors.kernels import Kernel

LEAF = -1

_MODULUS = 2**31 - 1
# A column that is constant in a node is redrawn this often, before all are searched.
_REDRAWS = 8


def depth_limit(subsample_size: int) -> int:
    return max(1, (subsample_size - 1).bit_length())


def grow_forest(
    columns: Floats, owners: Integers, samples: Integers, terms: int, random: np.random.Generator
) -> dict[str, Floats | Integers]:
    """One tree for each row of `samples`, with splits over `terms` columns. Gives the model's fields."""
    trees, size = samples.shape
    room = trees * (2 * size - 1)
    child, sizes = np.full(room, LEAF), np.zeros(room, dtype=np.int64)
    picks, weights = np.zeros((room, terms), dtype=np.int64), np.zeros((room, terms))
    thresholds, roots = np.zeros(room), np.zeros(trees, dtype=np.int64)
    # Each attribute is drawn equally often, however many columns its categories take.
    odds = np.cumsum(1 / np.bincount(owners)[owners])
    state = random.integers(1, _MODULUS, size=1)
    depth = depth_limit(size)
    count = _grow.sized(0, 4 * samples.size * depth * terms)(
        columns, odds, samples.copy(), depth, state, roots, child, sizes, picks, weights, thresholds
    )
    return {
        "roots": roots,
        "children": child[:count],
        "sizes": sizes[:count],
        "columns": picks[:count].ravel(),
        "weights": weights[: count if terms > 1 else 0].ravel(),
        "thresholds": thresholds[:count],
    }


def project(columns: Floats, row: int, picks: Integers, weights: Floats, node: int) -> float:
    """A row's position along a node's direction: NaN if it knows none of the columns."""
    total, known = 0.0, False
    for term in range(picks.shape[1]):
        value = columns[row, picks[node, term]]
        if not math.isnan(value) and weights[node, term] != 0:
            total, known = total + weights[node, term] * value, True
    return total if known else math.nan


def _uniform(state: Integers) -> float:
    """Park and Miller's generator, which gives the same numbers compiled and uncompiled."""
    state[0] = state[0] * 48271 % _MODULUS
    return float(state[0] / _MODULUS)


def _varies(columns: Floats, rows: Integers, column: int) -> bool:
    first = math.nan
    for row in rows:
        if math.isnan(first):
            first = columns[row, column]
        elif abs(columns[row, column] - first) > 0:
            return True
    return False


def _draw_column(columns: Floats, rows: Integers, odds: Floats, taken: Integers, state: Integers) -> int:
    """A column that varies over the rows and is not yet taken, or -1."""
    column = 0
    for attempt in range(_REDRAWS + len(odds)):
        drawn = attempt < _REDRAWS
        column = int(np.searchsorted(odds, _uniform(state) * odds[-1])) if drawn else (column + 1) % len(odds)
        if column not in taken and _varies(columns, rows, column):
            return column
    return -1


def _partition(rows: Integers, positions: Floats, threshold: float, state: Integers) -> int:
    """Move the rows at or below the threshold to the front; those with no position go by the others' odds."""
    odds = np.sum(positions <= threshold) / np.sum(positions == positions)
    left = 0
    for at in range(len(rows)):
        if positions[at] <= threshold or (math.isnan(positions[at]) and _uniform(state) < odds):
            rows[left], rows[at] = rows[at], rows[left]
            left += 1
    return left


@Kernel
def _grow(
    columns: Floats,
    odds: Floats,
    samples: Integers,
    deepest: int,
    state: Integers,
    roots: Integers,
    child: Integers,
    sizes: Integers,
    picks: Integers,
    weights: Floats,
    thresholds: Floats,
) -> int:
    starts, depths = np.zeros(len(child), np.int64), np.zeros(len(child), np.int64)
    count = 0
    for tree in range(len(samples)):
        roots[tree], sizes[count] = count, samples.shape[1]
        node, count = count - 1, count + 1
        while node + 1 < count:
            node += 1
            if sizes[node] < 2 or depths[node] == deepest:
                continue
            rows = samples[tree, starts[node] : starts[node] + sizes[node]]
            for term in range(picks.shape[1]):
                column = _draw_column(columns, rows, odds, picks[node, :term], state)
                if column < 0:
                    break
                picks[node, term], weights[node, term] = column, 1.0
                if picks.shape[1] > 1:
                    radius = math.sqrt(-2 * math.log(_uniform(state)))
                    weights[node, term] = radius * math.cos(2 * math.pi * _uniform(state))
            positions, low, high = np.empty(len(rows)), math.inf, -math.inf
            for at in range(len(rows)):
                positions[at] = project(columns, rows[at], picks, weights, node)
                low, high = min(low, positions[at]), max(high, positions[at])
            if not low < high:
                continue
            threshold = low + _uniform(state) * (high - low)
            thresholds[node] = threshold if threshold < high else low
            left = _partition(rows, positions, thresholds[node], state)
            child[node], sizes[count], sizes[count + 1] = count, left, len(rows) - left
            starts[count], starts[count + 1] = starts[node], starts[node] + left
            depths[count] = depths[count + 1] = depths[node] + 1
            count += 2
    return count
