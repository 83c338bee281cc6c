"""The compiled neighbour search: cheap lower bounds in single precision, then exact distances for the few that pass.

Rows are cut into compact leaves, as in a k-d tree. A leaf's bounding box rules it out as a whole; otherwise it is
scanned column by column, which vectorises. In few dimensions that acts as a tree, and in many as a blocked scan.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.caps import SINGLE_CAP
from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.kernels import Kernel

Singles = NDArray[np.float32]
# Row numbers (-1 pads) and values by leaf, the boxes' low and high corners by column, and the columns that are plain.
Leaves = tuple[Integers, Singles, Singles, Singles, Mask]

_QUERIES_AT_ONCE = 32
# Cutting up so few rows would take longer than searching them all.
_ONE_LEAF = 128
_SINGLE_ERROR = 2.0**-22
_SUM, _SQUARES, _LARGEST = range(3)


def build_leaves(rows: Floats, members: Integers, caps: Floats, plain: Mask) -> Leaves:
    width = rows.shape[1]
    size = 32 if width <= 4 else 128 if width <= 12 else 256
    if len(members) <= _ONE_LEAF:
        size = 32 * math.ceil(len(members) / 32)
    singles = np.clip(rows, -SINGLE_CAP, SINGLE_CAP).astype(np.float32)
    filled = np.where(np.isnan(singles), 0, singles)
    positions, pending, leaves = np.full((math.ceil(len(members) / size), size), -1), [members], 0
    while pending:
        group = pending.pop()
        if len(group) <= size:
            positions[leaves, : len(group)] = group
            leaves += 1
            continue
        widest = np.argmax(np.minimum(filled[group[:: 1 + len(group) // 256]].std(axis=0), caps / 2))
        cut = size * math.ceil(len(group) / (2 * size))
        group = group[np.argpartition(filled[group, widest], cut)]
        pending += [group[cut:], group[:cut]]
    values = np.ascontiguousarray(
        singles[np.where(positions < 0, positions[:, :1], positions)].transpose(0, 2, 1)
    )
    # A leaf with a missing value has no bound in that column.
    low, high = np.fmax(values.min(axis=2).T, -math.inf), np.fmin(values.max(axis=2).T, math.inf)
    return positions, values, np.ascontiguousarray(low), np.ascontiguousarray(high), plain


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


def _term(difference: Any, norm: int) -> Any:
    return difference * difference if norm == _SQUARES else abs(difference)


def _join(left: Any, right: Any, norm: int) -> Any:
    return max(left, right) if norm == _LARGEST else left + right


def _box_bounds(
    point: Singles, low: Singles, high: Singles, caps: Singles, norm: int, bounds: Singles
) -> None:
    bounds[:] = 0
    for column in range(len(point)):
        x, cap = point[column], caps[column]
        if x == x:
            for leaf in range(len(bounds)):
                gap = min(max(max(low[column, leaf] - x, x - high[column, leaf]), np.float32(0)), cap)
                bounds[leaf] = _join(bounds[leaf], _term(gap, norm), norm)


def _row_bounds(
    points: Singles,
    at: int,
    values: Singles,
    leaf: int,
    caps: Singles,
    quick: Mask,
    norm: int,
    bounds: Singles,
) -> None:
    """Four plain columns at a time, where `quick` allows; a missing value adds nothing."""
    for slot in range(len(bounds)):
        bounds[slot] = 0
    for block in range((len(caps) + 3) // 4):
        first = 4 * block
        if quick[at, block]:
            a, b, c, d = (
                points[at, first],
                points[at, first + 1],
                points[at, first + 2],
                points[at, first + 3],
            )
            for slot in range(len(bounds)):
                one = _join(
                    _term(values[leaf, first, slot] - a, norm),
                    _term(values[leaf, first + 1, slot] - b, norm),
                    norm,
                )
                two = _join(
                    _term(values[leaf, first + 2, slot] - c, norm),
                    _term(values[leaf, first + 3, slot] - d, norm),
                    norm,
                )
                bounds[slot] = _join(bounds[slot], _join(one, two, norm), norm)
            continue
        for column in range(first, min(first + 4, len(caps))):
            x, cap = points[at, column], caps[column]
            for slot in range(len(bounds)):
                size = abs(values[leaf, column, slot] - x)
                bounds[slot] = _join(
                    bounds[slot], _term(min(size, cap) if size > 0 else np.float32(0), norm), norm
                )


def _cutoff(kth_sum: float, power: float, width: int, slack: float, norm: int) -> Any:
    """The single-precision bound above which a row is certainly further than the k-th so far."""
    distance = (
        kth_sum if power in (1.0, math.inf) else math.sqrt(kth_sum) if power == 2 else kth_sum ** (1 / power)
    )
    if 2 < power < math.inf:
        distance *= width ** (0.5 - 1 / power)
    return np.float32(_term(distance * (1 + (width + 8) * _SINGLE_ERROR) + slack, norm))


def _insert(sums: Floats, positions: Integers, query: int, total: float, row: int) -> None:
    place = sums.shape[1]
    while place > 0 and (total, row) < (sums[query, place - 1], positions[query, place - 1]):
        if place < sums.shape[1]:
            sums[query, place], positions[query, place] = sums[query, place - 1], positions[query, place - 1]
        place -= 1
    if place < sums.shape[1]:
        sums[query, place], positions[query, place] = total, row


@Kernel
def search(
    queries: Floats,
    rows: Floats,
    caps: Floats,
    power: float,
    width: int,
    leaves: Leaves,
    sums: Floats,
    positions: Integers,
) -> None:
    members, values, low, high, plain = leaves
    norm = _SUM if power == 1 else _LARGEST if power == math.inf else _SQUARES
    at_once, single_caps = min(_QUERIES_AT_ONCE, len(queries)), caps.astype(np.float32)
    points, boxes = np.empty((at_once, len(caps)), np.float32), np.empty((at_once, len(members)), np.float32)
    quick = np.empty((at_once, len(caps) // 4 + 1), np.bool_)
    slacks, homes, cutoffs = np.empty(at_once), np.empty(at_once, np.int64), np.empty(at_once, np.float32)
    bounds = np.empty(members.shape[1], np.float32)
    for start in range(0, len(queries), _QUERIES_AT_ONCE):
        count = min(at_once, len(queries) - start)
        for at in range(count):
            quick[at, :], quick[at, -1], slacks[at], cutoffs[at] = True, False, 1e-18, math.inf
            for column in range(len(caps)):
                x = queries[start + at, column]
                points[at, column] = min(max(x, -SINGLE_CAP), SINGLE_CAP)
                if x != x or not plain[column]:
                    quick[at, column // 4] = False
                slacks[at] += max(0.0, abs(x)) * _SINGLE_ERROR
            _box_bounds(points[at], low, high, single_caps, norm, boxes[at])
            homes[at] = np.argmin(boxes[at])
        # Each query's nearest leaf goes first, for a tight cutoff; then all share each leaf while it is in cache.
        for turn in range(-1, len(members)):
            for at in range(count):
                leaf = homes[at] if turn < 0 else turn
                cutoff = cutoffs[at]
                if turn == homes[at] or boxes[at, leaf] > cutoff:
                    continue
                # A constant norm lets each loop be vectorised.
                if norm == _SQUARES:
                    _row_bounds(points, at, values, leaf, single_caps, quick, _SQUARES, bounds)
                elif norm == _SUM:
                    _row_bounds(points, at, values, leaf, single_caps, quick, _SUM, bounds)
                else:
                    _row_bounds(points, at, values, leaf, single_caps, quick, _LARGEST, bounds)
                for group in range(len(bounds) // 32):
                    passing = np.int32(0)
                    for offset in range(32):
                        passing |= np.int32(bounds[32 * group + offset] <= cutoff)
                    for slot in range(32 * group, 32 * group + 32 * passing):
                        row = members[leaf, slot]
                        if bounds[slot] <= cutoff and row >= 0:
                            total = exact_sum(queries, start + at, rows, row, caps, power, width)
                            _insert(sums, positions, start + at, total, row)
                            cutoffs[at] = cutoff = _cutoff(
                                sums[start + at, -1], power, width, slacks[at], norm
                            )


def product_form(rows: Floats, plain: Mask) -> tuple[Singles, Singles]:
    """The plain columns in single precision, and their squared norms, shrunk by more than any rounding error."""
    singles = np.clip(rows[:, plain], -SINGLE_CAP, SINGLE_CAP).astype(np.float32)
    return singles, np.einsum("ij,ij->i", singles, singles) * np.float32(1 - (len(plain) + 8) * _SINGLE_ERROR)


@Kernel
def search_by_products(
    queries: Floats,
    rows: Floats,
    caps: Floats,
    width: int,
    members: Integers,
    products: Singles,
    query_norms: Singles,
    row_norms: Singles,
    sums: Floats,
    positions: Integers,
) -> None:
    """Euclidean bounds from |q|² + |r|² - 2 q·r: with many columns, a matrix product beats any scan."""
    for query in range(len(queries)):
        cutoff = np.float32(math.inf)
        for slot in range(len(members)):
            if (
                query_norms[query] + row_norms[slot] - (products[query, slot] + products[query, slot])
                <= cutoff
            ):
                total = exact_sum(queries, query, rows, members[slot], caps, 2.0, width)
                _insert(sums, positions, query, total, members[slot])
                cutoff = _cutoff(sums[query, -1], 2.0, width, 1e-15, _SQUARES)
