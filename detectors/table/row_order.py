"""Choosing the splitter: which rows are copies, and whether rows resemble their neighbours in the file."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.errors import DataError, warn
from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.splitter import ALONE, BLOCKS, PARTS_A_BLOCK, RowOrder, Splitter

# The chance that independent rows are taken for ordered ones.
_SIGNIFICANCE = 0.001
# A long baseline is tested on so many stretches of so many rows.
_STRETCHES, _STRETCH_ROWS = 8, 1024
_SAMPLED_FOR_COPIES = 50_000
_BLOCK_CELLS = 1 << 16
_FEWEST_ROWS = 2 * BLOCKS


def with_splitter(baseline: Baseline, row_order: RowOrder, *, joins_copies: bool = True) -> Baseline:
    """The baseline with its splitter. Rows that are split in time are put in that order."""
    splitter = splitter_of(baseline, row_order, joins_copies=joins_copies)
    split = replace(baseline, splitter=splitter)
    if not splitter.in_time:
        return split
    if (count := len(baseline.values)) < _FEWEST_ROWS:
        raise DataError(
            "too_few_values",
            f"{count} rows are too few to hold out {BLOCKS} blocks of time; give at least {_FEWEST_ROWS}, "
            "or set row_order to 'any' if the rows are independent",
        )
    if count < BLOCKS * PARTS_A_BLOCK:
        warn(
            f"the baseline's {count} rows depend on their order, and are too few to hold out blocks of time "
            "with gaps between them; later rows may alarm more often than asked, so learn from more rows"
        )
    is_sorted = (np.diff(splitter.parts) >= 0).all()
    return split if is_sorted else split.take(np.argsort(splitter.parts, kind="stable"))


def splitter_of(baseline: Baseline, row_order: RowOrder, *, joins_copies: bool = True) -> Splitter:
    count, times = len(baseline.values), baseline.times
    order = np.arange(count) if times is None else np.argsort(times, kind="stable")
    values = baseline.values if times is None else baseline.values[order]
    leaders, parts = (
        _leaders(values) if joins_copies else np.full(count, ALONE),
        np.empty(count, dtype=np.int64),
    )
    distinct = np.flatnonzero((leaders == ALONE) | (leaders == np.arange(count)))
    values = values if len(distinct) == count else values[distinct]
    categorical = np.array([not attribute.is_continuous for attribute in baseline.schema])
    if row_order == "any" or (row_order == "auto" and not _is_ordered(values, categorical, times is None)):
        parts[order] = leaders
        return Splitter(parts)
    # With times, nothing else gives the order.
    strata = _sorting(values, categorical)[1] if times is None else np.zeros(len(values), dtype=np.int64)
    sizes = np.bincount(strata)
    places = np.arange(len(values)) - (np.cumsum(sizes) - sizes)[strata]
    in_order = np.empty(count, dtype=np.int64)
    in_order[distinct] = places * (BLOCKS * PARTS_A_BLOCK) // sizes[strata]
    parts[order] = np.where(leaders == ALONE, in_order, in_order[leaders])
    return Splitter(parts, in_time=True)


def have_lone_rows(baselines: Sequence[Baseline], values: Floats, row_order: RowOrder) -> Mask:
    """Which of a stack of baselines surely get `Splitter.of_lone_rows`. It is quicker than asking for each."""
    hashes = np.sort(_hashes(values))
    lone: Mask = (hashes[:, 1:] != hashes[:, :-1]).all(axis=1) & (row_order != "time")
    if row_order == "auto":
        if baselines[0].times is not None:
            orders = np.argsort(np.array([baseline.times for baseline in baselines]), kind="stable")
            values = np.take_along_axis(values, orders[:, :, None], axis=1)
        categorical = np.array([not attribute.is_continuous for attribute in baselines[0].schema])
        lone &= ~_resemble_earlier_rows(_sides(values[:, _tested_rows(values.shape[1])], categorical))
    return lone


def _hashes(values: Floats) -> Integers:
    """The same number for rows that are identical, and almost never for others."""
    bits = (values + 0.0).view(np.uint64)
    bits ^= bits >> np.uint64(32)
    hashes: Integers = (bits @ _scrambled(np.arange(1, values.shape[-1] + 1))).view(np.int64)
    return hashes


def _hashes_in_blocks(values: Floats) -> Integers:
    """A block's scratch copies stay in the cache."""
    return np.concatenate([_hashes(rows) for rows in np.array_split(values, 1 + values.size // _BLOCK_CELLS)])


def _scrambled(numbers: Integers) -> np.ndarray[tuple[int, ...], np.dtype[np.uint64]]:
    """Odd numbers that look random: multiplications by 2⁶⁴ over the golden ratio, with the halves mixed."""
    bits = numbers.astype(np.uint64)
    for _ in range(2):
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(32)
    return bits | np.uint64(1)


def _leaders(values: Floats) -> Integers:
    """For each row that has copies, the one that stands for them all; else `ALONE`.

    A row that stands more than √n times is a common state, which fresh rows will be in too.
    """
    # Copies that a large sample does not show are too few to move a limit.
    sample = values
    if len(values) > _SAMPLED_FOR_COPIES:
        sample = values[np.random.default_rng(0).choice(len(values), _SAMPLED_FOR_COPIES, replace=False)]
    hashes = _hashes_in_blocks(sample)
    if (np.diff(np.sort(hashes)) != 0).all():
        return np.full(len(values), ALONE)
    hashes = hashes if sample is values else _hashes_in_blocks(values)
    # Were it the first, common rows would gather at the start, and look like an order.
    shuffled = np.random.default_rng(0).permutation(len(values))
    _, group, counts = np.unique(hashes, return_inverse=True, return_counts=True)
    leaders = shuffled[np.unique(group[shuffled], return_index=True)[1]]
    return np.where((counts > 1) & (counts <= math.sqrt(len(values))), leaders, ALONE)[group]


def _tested_rows(count: int) -> Integers | slice:
    if count <= _STRETCHES * _STRETCH_ROWS:
        return slice(None)
    starts = np.linspace(0, count - _STRETCH_ROWS, _STRETCHES).astype(np.int64)
    return (starts[:, None] + np.arange(_STRETCH_ROWS)).ravel()


def _is_ordered(values: Floats, categorical: Mask, may_be_sorted: bool) -> bool:
    tested = _tested_rows(len(values))
    sides = _sides(values[tested], categorical)
    if not _resemble_earlier_rows(sides):
        return False
    if not may_be_sorted:
        return True
    keys, strata = _sorting(values, categorical)
    if not keys.any():
        return True
    # Sorting makes a row like all those near it, through the key. Time makes it more like the very nearest.
    lag = max(2, round(len(values) ** (1 / 3)))
    sides, strata, places = sides[:, ~keys], strata[tested], np.arange(len(values))[tested]
    comparable = (strata[lag:] == strata[:-lag]) & (places[lag:] - places[:-lag] == lag)
    return bool(_beyond_chance((sides[lag:] * (sides[lag - 1 : -1] - sides[:-lag]))[comparable]))


def _sides(values: Floats, categorical: Mask) -> Floats:
    """On which side of its column's median each value lies, less the mean. Categories take sides at random."""
    if categorical.any():
        codes, values = values[..., categorical], values.copy()
        values[..., categorical] = _scrambled(np.nan_to_num(codes).astype(np.int64)) + 0 * codes
    # Any value near the median will do. Missing values sort last.
    ordered = np.sort(values[..., :: 1 + values.shape[-2] // 256, :], axis=-2)
    medians = np.take_along_axis(ordered, (ordered == ordered).sum(axis=-2, keepdims=True) // 2, axis=-2)
    sides, known = (values > medians).astype(np.float64) - (values < medians), values == values
    sides -= sides.sum(axis=-2, keepdims=True) / np.maximum(known.sum(axis=-2, keepdims=True), 1)
    sides *= known
    return sides


def _resemble_earlier_rows(sides: Floats) -> Mask:
    """Like the row before; or like the √n before, as when a sensor creeps, or several machines take turns."""
    window, totals = math.isqrt(sides.shape[-2]), np.cumsum(sides, axis=-2)
    variances = np.einsum("...rc,...rc->...c", sides, sides) / sides.shape[-2]
    recent = totals[..., window:-1, :] - totals[..., : -window - 1, :]
    return _beyond_chance(sides[..., 1:, :] * sides[..., :-1, :], variances**2) | _beyond_chance(
        sides[..., window + 1 :, :] * recent, window * variances**2
    )


def _beyond_chance(products: Floats, variances: Floats | float = 0.0) -> Mask:
    """Whether any column's sum is too large, both for its own spread and for that of shuffled rows.

    Either alone is fooled by a column that is seldom off its usual value.
    """
    critical = -NormalDist().inv_cdf(_SIGNIFICANCE / max(1, 2 * products.shape[-1]))
    squares = np.maximum(np.einsum("...rc,...rc->...c", products, products), products.shape[-2] * variances)
    beyond: Mask = (np.einsum("...rc->...c", products) > critical * np.sqrt(squares)).any(axis=-1)
    return beyond


def _sorting(values: Floats, categorical: Mask) -> tuple[Mask, Integers]:
    """The columns that the rows are sorted by, and each row's stratum.

    Strata are the runs of equal keys, if there are under √n of them: shops, say, as opposed to batches.
    """
    keys, strata = np.zeros(len(categorical), dtype=bool), np.zeros(len(values), dtype=np.int64)
    later, earlier, tied = values[1:], values[:-1], np.ones(len(values) - 1, dtype=bool)
    rises, falls = later > earlier, later < earlier
    changes = rises | falls
    while True:
        up, down = np.count_nonzero(rises[tied], axis=0), np.count_nonzero(falls[tied], axis=0)
        found = (up > 0) != (down > 0)
        # The categories' numbers have no order: a key is one whose values never come back.
        for at in np.flatnonzero(categorical & (up + down > 0)):
            runs = np.flatnonzero(np.r_[True, changes[:, at] | ~tied])
            ties = np.r_[0, np.cumsum(~tied)][runs]
            found[at] = len(np.unique(ties + 1j * values[runs, at])) == len(runs)
        if not found.any() or np.count_nonzero(~tied) >= math.sqrt(len(values)):
            return keys, strata
        # The coarsest key comes first.
        key = np.flatnonzero(found)[np.argmin((up + down)[found])]
        keys, tied = keys | found, tied & ~changes[:, key]
        if np.count_nonzero(~tied) < math.sqrt(len(values)):
            strata = np.r_[0, np.cumsum(~tied)]
