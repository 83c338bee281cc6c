"""Growing isolation trees into flat arrays, in which a node's two children are neighbours and follow it."""

import math
from typing import NamedTuple

import numpy as np

from anomaly_protocols.frozen import Floats, Integers
from detectors.numerics.kernels import Kernel

LEAF = -1

_MODULUS = 2**31 - 1
# A column that is constant in a node is redrawn this often, before all are searched.
_REDRAWS = 8
# Growing uncompiled takes as long as this many inner steps for each row of each sample.
_STEPS_A_ROW = 16


class _Source(NamedTuple):
    """What splits are drawn from. `odds` is cumulative over the columns; `seed` holds the generator's one number."""

    columns: Floats
    odds: Floats
    seed: Integers


class _Nodes(NamedTuple):
    """Room for every node. `picks` and `weights` have a column for each term of a split."""

    children: Integers
    sizes: Integers
    picks: Integers
    weights: Floats
    thresholds: Floats


def depth_limit(subsample_size: int) -> int:
    return max(1, (subsample_size - 1).bit_length())


def grow_forest(
    columns: Floats, owners: Integers, samples: Integers, terms: int, random: np.random.Generator
) -> dict[str, Floats | Integers]:
    """One tree for each row of `samples`, with splits over `terms` columns. Gives the model's fields."""
    trees, size = samples.shape
    room = trees * (2 * size - 1)
    nodes = _Nodes(
        children=np.full(room, LEAF),
        sizes=np.zeros(room, dtype=np.int64),
        picks=np.zeros((room, terms), dtype=np.int64),
        weights=np.zeros((room, terms)),
        thresholds=np.zeros(room),
    )
    # Each attribute is drawn equally often, however many columns its categories take.
    odds = np.cumsum(1 / np.bincount(owners)[owners])
    source = _Source(columns, odds, random.integers(1, _MODULUS, size=1))
    roots, depth = np.zeros(trees, dtype=np.int64), depth_limit(size)
    grow = _grow.sized(0, _STEPS_A_ROW * samples.size * terms)
    count = grow(source, samples.copy(), depth, roots, nodes)
    return {
        "roots": roots,
        "children": nodes.children[:count],
        "sizes": nodes.sizes[:count],
        "columns": nodes.picks[:count].ravel(),
        "weights": nodes.weights[: count if terms > 1 else 0].ravel(),
        "thresholds": nodes.thresholds[:count],
    }


def _uniform(seed: Integers) -> float:
    """Park and Miller's generator, which gives the same numbers compiled and uncompiled."""
    seed[0] = number = int(seed[0]) * 48271 % _MODULUS
    return number / _MODULUS


def _varies(columns: Floats, rows: Integers, column: int) -> bool:
    first = math.nan
    for row in rows:
        if math.isnan(first):
            first = columns[row, column]
        elif abs(columns[row, column] - first) > 0:
            return True
    return False


def _draw_column(source: _Source, rows: Integers, taken: Integers) -> int:
    """A column that varies over the rows and is not yet taken, or -1."""
    column, odds = 0, source.odds
    for attempt in range(_REDRAWS + len(odds)):
        if attempt < _REDRAWS:
            column = int(np.searchsorted(odds, _uniform(source.seed) * odds[-1]))
        else:
            column = (column + 1) % len(odds)
        if (len(taken) == 0 or column not in taken) and _varies(source.columns, rows, column):
            return column
    return -1


def _draw_direction(
    source: _Source, rows: Integers, picks: Integers, weights: Floats, positions: Floats
) -> bool:
    """Fill a node's picks and weights, and each row's position along them: NaN if it knows none of the columns.

    False if no column varies.
    """
    for term in range(len(picks)):
        column = _draw_column(source, rows, picks[:term])
        if column < 0:
            return term > 0
        weight, values = 1.0, source.columns[:, column]
        if len(picks) > 1:
            radius = math.sqrt(-2 * math.log(_uniform(source.seed)))
            weight = radius * math.cos(2 * math.pi * _uniform(source.seed))
        picks[term], weights[term] = column, weight
        for at, row in enumerate(rows):
            part = weight * values[row]
            if term == 0 or math.isnan(positions[at]):
                positions[at] = part
            elif not math.isnan(part):
                positions[at] += part
    return True


def _split(rows: Integers, positions: Floats, seed: Integers) -> tuple[float, int]:
    """Draw a threshold, move the rows at or below it to the front, and count them: 0 if none can be parted.

    Rows with no position go by the others' odds.
    """
    low, high, known = math.inf, -math.inf, 0
    for position in positions:
        if position == position:
            low, high = position if position < low else low, position if position > high else high
            known += 1
    if not low < high:
        return 0.0, 0
    threshold = low + _uniform(seed) * (high - low)
    threshold = threshold if threshold < high else low
    below, left = 0, 0
    if known < len(rows):
        for position in positions:
            below += int(position <= threshold)
    for at, position in enumerate(positions):
        if position <= threshold or (math.isnan(position) and _uniform(seed) < below / known):
            rows[left], rows[at] = rows[at], rows[left]
            left += 1
    return threshold, left


@Kernel
def _grow(source: _Source, samples: Integers, deepest: int, roots: Integers, nodes: _Nodes) -> int:
    """Gives the number of nodes."""
    sizes, room = nodes.sizes, np.empty(samples.shape[1])
    starts, depths = np.zeros(len(sizes), np.int64), np.zeros(len(sizes), np.int64)
    count = 0
    for tree in range(len(samples)):
        roots[tree], sizes[count] = count, samples.shape[1]
        node, count = count - 1, count + 1
        while node + 1 < count:
            node += 1
            start, size, depth = starts[node], sizes[node], depths[node]
            if size < 2 or depth == deepest:
                continue
            rows, positions = samples[tree, start : start + size], room[:size]
            if not _draw_direction(source, rows, nodes.picks[node], nodes.weights[node], positions):
                continue
            nodes.thresholds[node], left = _split(rows, positions, source.seed)
            if left:
                nodes.children[node], sizes[count], sizes[count + 1] = count, left, size - left
                starts[count], starts[count + 1] = start, start + left
                depths[count] = depths[count + 1] = depth + 1
                count += 2
    return count
