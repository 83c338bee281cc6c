"""Rows laid out for the compiled search: compact leaves as in a k-d tree, each in 16-bit codes on its own scale."""

import math
from typing import NamedTuple

import numpy as np

from anomaly_protocols.caps import RATIO_CAP
from anomaly_protocols.frozen import Floats, Integers
from detectors.numerics.vectors import CACHE_LINE, MISSING_CODE, TILE_ROWS, Codes, Tiles, total_of

# Cutting up so few rows would take longer than searching them all.
ONE_LEAF = 2 * TILE_ROWS
# A row's codes are at most so large, each and as a vector. That leaves most of 16 bits for queries outside the leaf.
_LARGEST_CODE, _LONGEST_CODES = 2**11, 2**15
# Categories are clipped at so many times their cap, or a long list of them would coarsen every code.
CODED_CATEGORIES = 8


class Leaves(NamedTuple):
    # Row numbers by tile; -1 pads.
    members: Integers
    # A code is (value - center) * scale, rounded.
    tiles: Tiles
    centers: Floats
    scales: Floats
    # The largest squared distance of a row from its center.
    extents: Floats
    # The corners of the leaves' boxes, by column.
    low: Floats
    high: Floats
    # Whether any column has a cap or a gap; and whether no value is missing or clipped.
    capped: bool
    whole: bool


def build_leaves(rows: Floats, members: Integers, caps: Floats, norm: int) -> Leaves:
    width = rows.shape[1]
    has_caps = bool(caps.min() < math.inf)
    clipped = np.clip(rows, -CODED_CATEGORIES * caps, CODED_CATEGORIES * caps) if has_caps else rows
    positions = _cut(clipped, members, caps)
    values = clipped[np.where(positions < 0, positions[:, :1], positions)]
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    centers = np.where(low == low, (low + high) / 2, 0.0)
    values -= centers[:, None]
    radii = np.fmax.reduce(np.fmax(high - centers, centers - low), axis=1, initial=1 / RATIO_CAP)
    scales = min(_LARGEST_CODE, _LONGEST_CODES / math.sqrt(width)) / radii
    missing = np.isnan(values)
    if gaps := bool(missing.any()):
        values[missing] = 0.0
        # A leaf with a missing value has no bound in that column.
        unbounded = missing.any(axis=1)
        low[unbounded], high[unbounded] = -math.inf, math.inf
    extents = np.einsum("lrc,lrc->lr", values, values).max(axis=1)
    values *= scales[:, None, None]
    values[missing] = MISSING_CODE
    codes = np.zeros((*positions.shape, width + width % 2), np.int16)
    codes[:, :, :width] = np.rint(values, out=values)
    codes = codes.reshape(-1, TILE_ROWS, codes.shape[2])
    return Leaves(
        members=positions.reshape(-1, TILE_ROWS),
        tiles=Tiles(_by_pair(codes), total_of(codes, norm)),
        centers=centers,
        scales=scales,
        extents=extents,
        low=np.ascontiguousarray(low.T),
        high=np.ascontiguousarray(high.T),
        capped=gaps or has_caps,
        whole=bool((clipped == rows).all()),
    )


def _cut(rows: Floats, members: Integers, caps: Floats) -> Integers:
    """Row numbers by leaf. With more columns boxes rule out less, so leaves are larger."""
    size = TILE_ROWS * (1 if len(caps) <= 6 else 2 if len(caps) <= 12 else 4 if len(caps) <= 48 else 8)
    if len(members) <= ONE_LEAF:
        size = TILE_ROWS * math.ceil(len(members) / TILE_ROWS)
    filled = np.where(missing, 0, rows) if (missing := np.isnan(rows)).any() else rows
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
    return positions


def _by_pair(codes: Codes) -> Codes:
    """Tiles of rows in the layout of `Tiles`. They start on a cache line, so that no vector is read from two."""
    space = np.empty(codes.size + CACHE_LINE, np.int16)
    start = -space.ctypes.data % CACHE_LINE // space.itemsize
    copy = space[start : start + codes.size].reshape(len(codes), -1, TILE_ROWS, 2)
    # Numpy moves a pair much faster as one number.
    copy.view(np.int32)[..., 0] = codes.view(np.int32).swapaxes(1, 2)
    return copy
