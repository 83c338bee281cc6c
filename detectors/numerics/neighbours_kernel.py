"""The compiled neighbour search: cheap bounds from 16-bit codes, then exact distances for the few rows that pass.

A leaf's box rules it out as a whole; otherwise its tiles are screened. In few dimensions that acts as a tree, and in
many as a blocked scan. A query's *reach* is a distance within which k rows are known to lie. Rounding moves a
difference by at most one code, so codes bound a distance from below. Where nothing is missing or clipped they also
bound it from above: the reach then shrinks on codes alone, and only rows within the final reach are measured exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from anomaly_protocols.frozen import Floats, Integers
from detectors.numerics.kernels import Kernel
from detectors.numerics.neighbour_leaves import CODED_CATEGORIES, Leaves
from detectors.numerics.vectors import (
    LARGEST,
    PAIRS_AT_ONCE,
    SQUARES,
    SUM,
    TILE_ROWS,
    Points,
    lowest_bit,
    prefetch,
    screen_tile,
)

# So many queries share a tile while it is in cache.
_QUERIES_AT_ONCE = 64
# A query's codes are clipped here, so that its differences from a row's fit 16 bits. If they are shorter than this
# as a vector, the sum of the squared differences fits 32.
_FURTHEST_CODE = 30_000
_LARGEST_SUM = 2.0**32 - 1
# More than rounding and underflow can take from a distance.
_MARGIN, _TINY = 1 + 1e-9, 1e-15
# Rows in random order shrink a reach about k ln(rows / k) times. Beyond this many for each of k, none is put off.
_WAITING_ROOM = 12
# So many rows are measured side by side, since each addition to a sum waits for the one before.
_ROWS_AT_ONCE = 4
_STATE = np.dtype(
    [
        ("reach", "f8"),
        # The query's nearest leaf, and how many rows wait to be measured.
        ("home", "i8"),
        ("waiting", "i8"),
        # Whether differences need caps, and whether nothing is missing or clipped.
        ("capped", "?"),
        ("whole", "?"),
        # For the present leaf: whether codes bound distances from above too, and the terms of `_stand_in`.
        ("two_sided", "?"),
        ("share", "f8"),
        ("rest", "f8"),
        ("coded_reach", "f8"),
    ],
    align=True,
)


class Metric(NamedTuple):
    """`width` counts the columns that any row knows. Bounds use `norm`; it is at most `stretch` times the distance."""

    caps: Floats
    power: float
    width: int
    norm: int
    stretch: float
    # The most that rounding to codes can change that norm, in codes.
    error: float


def metric_of(caps: Floats, power: float, width: int) -> Metric:
    norm = SUM if power == 1 else LARGEST if power == math.inf else SQUARES
    stretch = width ** (0.5 - 1 / power) if 2 < power < math.inf else 1.0
    error = {SUM: len(caps), SQUARES: math.sqrt(len(caps)), LARGEST: 1}[norm] * _MARGIN
    return Metric(caps, float(power), width, norm, stretch, error)


def exact_sum(
    queries: Floats, query: int, rows: Floats, row: int, caps: Floats, power: float, width: int
) -> float:
    """The distance to the power `power`."""
    total, shared = 0.0, 0
    for column in range(len(caps)):
        size = abs(rows[row, column] - queries[query, column])
        if size == size:
            size = min(size, caps[column])
            shared += 1
            if power == 2:
                total += size * size
            elif power == 1:
                total += size
            else:
                total = max(total, size) if power == math.inf else total + size**power
    if shared == 0:
        return math.inf
    return total if power == math.inf else total * (width / shared)


def _four_from(rows: Integers, at: int, first: int, last: int) -> tuple[int, int, int, int]:
    second, third, fourth = min(first + 1, last), min(first + 2, last), min(first + 3, last)
    return rows[at, first], rows[at, second], rows[at, third], rows[at, fourth]


def _whole_sums(
    queries: Floats, query: int, rows: Floats, four: tuple[int, int, int, int], caps: Floats, norm: int
) -> tuple[float, float, float, float]:
    """The `exact_sum` of four rows, where nothing is missing and the norm is the distance."""
    first = second = third = fourth = 0.0
    for column in range(len(caps)):
        x, cap = queries[query, column], caps[column]
        first = _joined(first, _smaller(abs(rows[four[0], column] - x), cap), norm)
        second = _joined(second, _smaller(abs(rows[four[1], column] - x), cap), norm)
        third = _joined(third, _smaller(abs(rows[four[2], column] - x), cap), norm)
        fourth = _joined(fourth, _smaller(abs(rows[four[3], column] - x), cap), norm)
    return first, second, third, fourth


def _joined(total: float, size: float, norm: int) -> float:
    return _larger(total, size) if norm == LARGEST else total + _raised(size, norm)


def _insert(sums: Floats, positions: Integers, query: int, total: float, row: int) -> None:
    place = sums.shape[1]
    while place > 0 and (total, row) < (sums[query, place - 1], positions[query, place - 1]):
        if place < sums.shape[1]:
            sums[query, place], positions[query, place] = sums[query, place - 1], positions[query, place - 1]
        place -= 1
    if place < sums.shape[1]:
        sums[query, place], positions[query, place] = total, row


def _box_bounds(
    points: Floats, at: int, low: Floats, high: Floats, caps: Floats, norm: int, boxes: Floats
) -> int:
    """Fill in the least distance to each leaf, and return the nearest."""
    count = boxes.shape[1]
    for leaf in range(count):
        boxes[at, leaf] = 0.0
    for column in range(points.shape[1]):
        x, cap = points[at, column], caps[column]
        for leaf in range(count if x == x else 0):
            gap = _smaller(_larger(_larger(low[column, leaf] - x, x - high[column, leaf]), 0.0), cap)
            boxes[at, leaf] = _joined(boxes[at, leaf], gap, norm)
    nearest, least = 0, math.inf
    for leaf in range(count):
        if boxes[at, leaf] < least:
            nearest, least = leaf, boxes[at, leaf]
    return nearest


def _smaller(left: float, right: float) -> float:
    """One instruction, unlike `min`; `right` if either is NaN."""
    return left if left < right else right


def _larger(left: float, right: float) -> float:
    return left if left > right else right


def _raised(distance: float, norm: int) -> float:
    return distance * distance if norm == SQUARES else distance


def _most_norm(total: float, power: float, stretch: float) -> float:
    """The most that the bounds' norm can be, given a row's `exact_sum`."""
    if power == 2:
        return math.sqrt(total)
    return total if power == math.inf else math.pow(total, 1 / power) * stretch


def _encode(
    points: Floats, at: int, centers: Floats, leaf: int, scale: float, norm: int, coded: Points
) -> bool:
    """Write a query in a leaf's codes, and tell whether they are short enough to bound distances from above."""
    codes, total, length = coded.codes, 0, 0
    for column in range(points.shape[1]):
        value = (points[at, column] - centers[leaf, column]) * scale
        # Shifted to be positive, so that cutting off the fraction rounds.
        code = (
            np.int32(_smaller(_larger(value + (_FURTHEST_CODE + 0.5), 0.0), 2.0 * _FURTHEST_CODE))
            - _FURTHEST_CODE
        )
        codes[at, column] = code
        total += int(code)
        length += int(np.int32(code * code))
    coded.totals[at] = length if norm == SQUARES else total
    return length < _FURTHEST_CODE**2


def _is_plain(x: float, cap: float, low: float) -> bool:
    """Whether a column is uncapped, and known in a query and throughout a leaf."""
    return (x == x) & (cap == math.inf) & (low > -math.inf)


def _stand_in(length: float, beyond: float, extent: float, furthest: float, norm: int) -> tuple[float, float]:
    """For a query too far from a leaf to be coded: the `share` of its offset to code, and the `rest` of its distances.

    Over plain columns, its squared `length` from the center is |q|², and clipping at `furthest` takes off `beyond`.
    A sum of sizes loses just that. For squares, |q - r|² = |tq - r|² / t + (1 - t)(|q|² - |r|² / t).
    """
    if norm == SQUARES and length > furthest * furthest:
        share = furthest / math.sqrt(length)
        return share, (1 - share) * (length - extent / share)
    return 1.0, beyond if norm == SUM else 0.0


def _coded_reach(reach: float, share: float, rest: float, norm: int) -> float:
    """The reach of a query's stand-in."""
    left = _larger(_raised(reach, norm) - rest, 0.0) * share
    return math.sqrt(left) if norm == SQUARES else left


def _shrink(reaches: Floats, at: int, distance: float) -> None:
    """Put a distance among the k least so far, without a branch to mispredict."""
    before = 0.0
    for place in range(reaches.shape[1]):
        held = reaches[at, place]
        reaches[at, place] = _smaller(held, _larger(before, distance))
        before = held


@Kernel
def search(
    queries: Floats,
    rows: Floats,
    metric: Metric,
    leaves: Leaves,
    parts: Integers,
    barred: Integers,
    sums: Floats,
    positions: Integers,
) -> None:
    """`barred` is empty, or holds for each query the range of `parts` whose rows it must pass over."""
    caps, power, width, norm, stretch, error = metric
    members, tiles, centers, scales, extents, low, high, capped, whole = leaves
    at_once, k, pairs = min(_QUERIES_AT_ONCE, len(queries)), sums.shape[1], tiles.codes.shape[1]
    room, tiles_a_leaf, last = _WAITING_ROOM * k, len(members) // len(scales), k - 1
    points, boxes = np.empty((at_once, len(caps))), np.empty((at_once, len(scales)))
    reaches, waiting_bounds = np.empty((at_once, k)), np.empty((at_once, room))
    waiting_rows = np.empty((at_once, room), np.int64)
    codes, code_caps = np.empty((at_once, 2 * pairs), np.int16), np.empty((at_once, 2 * pairs), np.int16)
    points_coded = Points(codes, code_caps, np.empty(at_once, np.uint32))
    states, visitors = np.empty(at_once, _STATE), np.empty(at_once, np.int64)
    code_sums = np.empty((at_once, TILE_ROWS), np.uint32)
    for start in range(0, len(queries), _QUERIES_AT_ONCE):
        count = min(at_once, len(queries) - start)
        for at in range(count):
            state = states[at]
            state.waiting, state.capped, state.reach = 0, capped, math.inf
            state.whole = whole and (norm != SQUARES or power == 2)
            codes[at, 2 * pairs - 1] = code_caps[at, 2 * pairs - 1] = 0
            for column in range(len(caps)):
                x, most = queries[start + at, column], CODED_CATEGORIES * caps[column]
                points[at, column] = _smaller(most, _larger(-most, x))
                state.whole &= points[at, column] == x
                state.capped |= x != x
            for place in range(k):
                reaches[at, place] = sums[start + at, place] = math.inf
                positions[start + at, place] = 0
            state.home = _box_bounds(points, at, low, high, caps, norm, boxes)
        # Each query visits its nearest leaf first, for a short reach; then all go through the others together.
        for turn in range(-min(count, len(scales)), len(scales)):
            leaf, visiting = turn if turn >= 0 else turn + len(scales), 0
            if turn < 0 and count <= len(scales):
                leaf, visitors[0], visiting = states[turn + count].home, turn + count, 1
            elif turn < 0:
                for at in range(count):
                    visitors[visiting] = at
                    visiting += states[at].home == leaf
            else:
                for at in range(count):
                    visitors[visiting] = at
                    visiting += (boxes[at, leaf] <= _raised(states[at].reach, norm)) & (
                        states[at].home != leaf
                    )
            scale, step = scales[leaf], 1 / scales[leaf]
            for visitor in range(visiting):
                at = visitors[visitor]
                state = states[at]
                short = _encode(points, at, centers, leaf, scale, norm, points_coded)
                state.two_sided, state.share, state.rest = short & state.whole, 1.0, 0.0
                if not short:
                    length, beyond, furthest = 0.0, 0.0, _FURTHEST_CODE * step
                    for column in range(len(caps)):
                        if _is_plain(points[at, column], caps[column], low[column, leaf]):
                            offset = abs(points[at, column] - centers[leaf, column])
                            length += offset * offset
                            beyond += _larger(offset - furthest, 0.0)
                    state.share, state.rest = _stand_in(length, beyond, extents[leaf], furthest, norm)
                    _encode(points, at, centers, leaf, scale * state.share, norm, points_coded)
                state.coded_reach = _coded_reach(state.reach, state.share, state.rest, norm)
                for column in range(len(caps) if state.capped else 0):
                    x, cap = points[at, column], caps[column]
                    counts = x == x if state.share == 1 else _is_plain(x, cap, low[column, leaf])
                    code_caps[at, column] = np.int32(_smaller(cap * scale, 2.0**15 - 1)) * counts
            for tile in range(leaf * tiles_a_leaf, (leaf + 1) * tiles_a_leaf):
                for pair in range(0, pairs, PAIRS_AT_ONCE):
                    for visitor in range(visiting):
                        at = visitors[visitor]
                        state, query = states[at], start + at
                        limit = int(_smaller(_raised(state.coded_reach * scale + error, norm), _LARGEST_SUM))
                        passing = screen_tile(
                            tiles, tile, pair, points_coded, at, norm, state.capped, limit, code_sums
                        )
                        while passing:
                            slot = lowest_bit(passing)
                            passing &= passing - 1
                            row, coded = members[tile, slot], float(code_sums[at, slot])
                            coded = math.sqrt(coded) if norm == SQUARES else coded
                            least, most = (coded - error) * step, (coded + error) * step
                            if row < 0 or least > state.coded_reach:
                                continue
                            if len(barred) and barred[query, 0] <= parts[row] < barred[query, 1]:
                                continue
                            if state.two_sided and state.waiting < room:
                                waiting_rows[at, state.waiting], waiting_bounds[at, state.waiting] = (
                                    row,
                                    least,
                                )
                                state.waiting += 1
                            else:
                                total = exact_sum(queries, query, rows, row, caps, power, width)
                                _insert(sums, positions, query, total, row)
                                most = _most_norm(total, power, stretch)
                            if most < reaches[at, last]:
                                _shrink(reaches, at, most)
                                state.reach = reaches[at, last] * _MARGIN + _TINY
                                state.coded_reach = _coded_reach(state.reach, state.share, state.rest, norm)
        for at in range(count):
            left = 0
            for place in range(states[at].waiting):
                waiting_rows[at, left] = waiting_rows[at, place]
                left += waiting_bounds[at, place] <= states[at].reach
            for first in range(0, left, _ROWS_AT_ONCE):
                for place in range(first + _ROWS_AT_ONCE, min(first + 2 * _ROWS_AT_ONCE, left)):
                    prefetch(rows, waiting_rows[at, place])
                four = _four_from(waiting_rows, at, first, left - 1)
                totals = _whole_sums(queries, start + at, rows, four, caps, norm)
                for place in range(min(_ROWS_AT_ONCE, left - first)):
                    _insert(sums, positions, start + at, totals[place], four[place])
