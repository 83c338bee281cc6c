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
    residuals = np.array([history.forecast_errors, sudden_part(state, history.residuals, moving)])
    state["spreads"][:, : state["spread_slots"]], state["calibration"] = 1.0, 1.0
    if moving.any():
        days = history.clock // state["day_length"]
        counts = np.bincount(hours[moving], minlength=state["spread_slots"])
        learn_spreads(state, [_mean_squares(each, moving, hours, days, counts) for each in residuals], counts)
    even = residuals / state["spreads"][:, hours]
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
    return np.asarray(np.diff(values, prepend=values[0]) != 0)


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


def learn_spreads(state: State, squares: Sequence[Floats], counts: Integers) -> None:
    """From each slot's mean square of each kind, and its number of rows."""
    state["evidence"][: len(counts)] = np.minimum(
        counts * noise.evidence_of_a_row(state), noise.SPREAD_MEMORY
    )
    state["squares"][:, : len(counts)] = squares
    noise.renew_spreads(state)


def _mean_squares(
    residuals: Floats, moving: Mask, hours: Integers, days: Integers, counts: Integers
) -> Floats:
    """Each slot's mean square, without what is far beyond its extreme of one day in four.

    So a job that comes at about the same time each night widens its hours, and an incident does not. Days on which
    the hour stood still count too, or the one spike of a closed shop's night would be that hour's habit.
    """
    sizes = np.abs(residuals) * moving
    visits = equal_runs(days * len(counts) + hours)[0]
    extremes, slots = np.maximum.reduceat(sizes, visits), hours[visits]
    each = np.bincount(slots, minlength=len(counts))
    ranks = np.minimum(np.cumsum(each) - each + 3 * np.maximum(each - 1, 0) // 4, len(visits) - 1)
    middle = quantile(np.sort(extremes[np.logical_or.reduceat(moving, visits)]), 0.5)
    usual = np.maximum(extremes[np.lexsort((extremes, slots))][ranks], middle)
    calm = moving & (sizes <= EXTREMES_A_LIMIT * usual[hours])
    totals = np.bincount(hours, calm * sizes**2, len(counts))
    return np.asarray(totals / np.maximum(np.bincount(hours, calm, len(counts)), 1))


def _blocks(history: History, even: Floats, size: int) -> Blocks:
    count = len(history.values)
    starts = np.arange(count % size if count >= size else 0, count, size)
    extremes = [
        np.maximum.reduceat(each, starts) for each in (*np.abs(even), history.heights, -history.heights)
    ]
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
