"""Rows on an even grid of time, and holes filled so that they do not look odd themselves."""

import numpy as np

from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.data.times import Times
from anomaly_protocols.data.times.steps import steps_between
from anomaly_protocols.frozen import Floats, Integers

_LONGEST_STRAIGHT_BRIDGE = 3


def on_grid(values: Floats, times: Times | None) -> tuple[Floats, Integers]:
    """The rows in time order, with NaN for skipped steps unless they are many; and each row's place in that.

    Rows of equal time stay in the order given.
    """
    places = np.arange(len(values))
    if times is None:
        return values, places
    order = np.argsort(times, kind="stable")
    steps = steps_between(times[order])
    if steps is None or steps.sum() > 1.5 * len(values):
        steps = np.ones(len(values) - 1, dtype=np.int64)
    places[order] = np.append(0, np.cumsum(np.maximum(steps, 1)))
    grid = np.full((places.max() + 1, values.shape[1]), np.nan)
    grid[places] = values
    return grid, places


def filled(column: Floats, period: int = 0, otherwise: float = 0.0) -> Floats:
    """Short holes get a straight line. Long ones repeat the last cycle, or else mirror what came before.

    >>> filled(np.array([1, 5, 1, 5, *[np.nan] * 4, 1, np.nan, 2]), period=2).tolist()
    [1.0, 5.0, 1.0, 5.0, 1.0, 5.0, 1.0, 5.0, 1.0, 1.5, 2.0]
    """
    known, points = np.flatnonzero(np.isfinite(column)), np.arange(len(column))
    if len(known) == 0:
        return np.full(len(column), otherwise)
    bridged: Floats = np.interp(points, known, np.clip(column[known], -SQUARE_CAP, SQUARE_CAP))
    edges = np.r_[-1, known, len(column)]
    for at in np.flatnonzero(np.diff(edges) > _LONGEST_STRAIGHT_BRIDGE + 1):
        start, stop = edges[at] + 1, edges[at + 1]
        # A hole near the start has more to copy from after it.
        line, start, stop = (
            (bridged, start, stop)
            if start >= min(max(period, stop - start), len(column) - stop)
            else (bridged[::-1], len(column) - stop, len(column) - start)
        )
        source = line[max(0, start - (period or stop - start)) : start]
        line[start:stop] = np.pad(source, (0, stop - start), "wrap" if period else "symmetric")[len(source) :]
    return bridged
