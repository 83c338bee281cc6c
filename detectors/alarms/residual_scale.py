"""Learning a history's noise at once: each slot's spread, the blocks' extremes, and so the limits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from anomaly_protocols.caps import SINGLE_SQUARE_CAP
from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.alarms import noise
from detectors.alarms.noise import ABOVE, BELOW, BLOCKS, EXTREMES_A_LIMIT, SLOW, SUDDEN
from detectors.numerics.kernels import State
from detectors.numerics.runs import equal_runs
from detectors.numerics.scales import quantile
from detectors.table.calibration import limit_for_rate


class History(NamedTuple):
    """Rows in order. All but the `values` and their times are on the scale."""

    values: Floats
    clock: Integers
    # From the level alone; from the level and the cycles; and from those as a frozen band would have had them.
    heights: Floats
    residuals: Floats
    forecast_errors: Floats


class Blocks(NamedTuple):
    """Those in which the value moved: the first row of each, and its four extremes in a column."""

    starts: Integers
    extremes: Floats


def learn_noise(state: State, history: History, rate: float | None) -> Blocks:
    """Leaves the noise of the latest blocks in the state."""
    moving, hours = moving_rows(history.values), noise.spread_slot(state, history.clock)
    residuals = history.forecast_errors, sudden_part(state, history.residuals, moving)
    state["spreads"][:, : state["spread_slots"]], state["calibration"] = 1.0, 1.0
    if moving.any():
        visits = equal_runs(history.clock // state["day_length"] * state["spread_slots"] + hours)[0]
        counts = np.bincount(
            hours[visits], np.add.reduceat(moving, visits, dtype=np.int64), state["spread_slots"]
        )
        squares = [_mean_squares(each, moving, hours, visits, len(counts)) for each in residuals]
        learn_spreads(state, squares, counts)
    even = state["spreads"].astype(np.float64).take(hours, axis=1)
    for each, spreads in zip(residuals, even, strict=True):
        np.divide(each, spreads, out=spreads)
    blocks = _blocks(history, even, int(state["block_rows"]))
    latest = blocks.extremes[:, -BLOCKS:]
    state["blocks"], state["block_extremes"][:, : latest.shape[1]] = latest.shape[1], latest
    noise.renew_limits(state, False)
    if rate is not None and moving.any():
        calibrate(state, even[:, moving], min(0.5, rate / moving.mean()))
        noise.renew_limits(state, False)
    return blocks


def moving_rows(values: Floats) -> Mask:
    """The rows that differ from the one before. Only they show the noise: a closed shop or a dead sensor has none."""
    return np.append(False, values[1:] != values[:-1])


def sudden_part(state: State, residuals: Floats, moving: Mask) -> Floats:
    """What the recent offset does not explain. It also leaves that offset in the state."""
    if not moving.any():
        return residuals
    bound = 4 * quantile(np.sort(np.abs(residuals[moving])), 0.75)
    calm = np.where(np.abs(residuals) <= bound, residuals, 0.0)
    weights = (1 - 1 / noise.OFFSET_ROWS) ** np.arange(6 * noise.OFFSET_ROWS) / noise.OFFSET_ROWS
    offsets = np.append(0.0, np.convolve(calm, weights)[: len(calm)])
    state["recent"] = offsets[-1]
    state["recent_product"], state["recent_square"] = np.mean(calm * offsets[:-1]), np.mean(offsets[:-1] ** 2)
    return np.asarray(residuals - noise.persistence(state) * offsets[:-1])


def learn_spreads(state: State, squares: Sequence[Floats], counts: Floats | Integers) -> None:
    """From each slot's mean square of each kind, and its number of rows."""
    state["evidence"][: len(counts)] = np.minimum(
        counts * noise.evidence_of_a_row(state), noise.SPREAD_MEMORY
    )
    state["squares"][:, : len(counts)] = squares
    noise.renew_spreads(state)


def _mean_squares(residuals: Floats, moving: Mask, hours: Integers, visits: Integers, count: int) -> Floats:
    """Each slot's mean square, without what is far beyond its extreme of one day in four.

    So a job that comes at about the same time each night widens its hours, and an incident does not. Days on which
    the hour stood still count too, or the one spike of a closed shop's night would be that hour's habit.
    `visits` are the rows at which each day enters each slot.
    """
    sizes = np.abs(residuals) * moving
    extremes, slots = np.maximum.reduceat(sizes, visits), hours[visits].astype(np.uint8)
    each = np.bincount(slots, minlength=count)
    ranks = np.minimum(np.cumsum(each) - each + 3 * np.maximum(each - 1, 0) // 4, len(visits) - 1)
    middle = quantile(np.sort(extremes[np.logical_or.reduceat(moving, visits)]), 0.5)
    order = np.argsort(extremes)
    usual = np.maximum(extremes[order[np.argsort(slots[order], kind="stable")][ranks]], middle)
    calm = moving & (sizes <= EXTREMES_A_LIMIT * usual[hours])
    sizes *= calm
    totals = np.bincount(slots, np.add.reduceat(np.square(sizes, out=sizes), visits), count)
    rows = np.bincount(slots, np.add.reduceat(calm, visits, dtype=np.int64), count)
    return np.asarray(totals / np.maximum(rows, 1))


def _blocks(history: History, even: Floats, size: int) -> Blocks:
    count = len(history.values)
    starts = np.arange(count % size if count >= size else 0, count, size)
    extremes = [np.maximum.reduceat(np.abs(each), starts) for each in even]
    extremes += [np.maximum.reduceat(history.heights, starts), -np.minimum.reduceat(history.heights, starts)]
    lively = np.maximum.reduceat(history.values, starts) > np.minimum.reduceat(history.values, starts)
    return Blocks(starts[lively], np.clip(extremes, -SINGLE_SQUARE_CAP, SINGLE_SQUARE_CAP)[:, lively])


def calibrate(state: State, even: Floats, rate: float) -> None:
    """Factors that bring the limits to a rate. Rows far beyond the default limits are incidents, and do not count."""
    for kind in (SLOW, SUDDEN):
        for side, sign in ((ABOVE, 1), (BELOW, -1)):
            if (default := state["limits"][kind, side]) > 0:
                calm = even[kind, np.abs(even[kind]) <= 2 * state["limits"][kind].max()]
                wanted = limit_for_rate(np.maximum(sign * calm, 0.0), rate)
                state["calibration"][kind, side] = min(wanted / default, 1e3)
