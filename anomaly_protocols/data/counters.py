"""Telling numbers that count from numbers that measure, by the shape of their steps."""

import math

import numpy as np

from anomaly_protocols.frozen import Floats, Mask

# Fair coins fall alike so many times about once in a million tries. Fewer rows or steps prove nothing.
TELLING = 20
# A glance at so many rows, spread over the table, spares nearly every column a full pass.
GLANCE_ROWS = 128


def may_count(glance: Floats) -> Mask:
    """The columns that go one way more than twice as often as the other. Noise goes both ways alike."""
    if (missing := np.isnan(glance)).any():
        last_known = np.maximum.accumulate(np.where(missing, 0, np.arange(len(glance))[:, None]))
        glance = np.take_along_axis(glance, last_known, axis=0)
    rises, falls = (glance[1:] > glance[:-1]).sum(axis=0), (glance[1:] < glance[:-1]).sum(axis=0)
    return np.asarray((rises > 2 * falls) | (falls > 2 * rises))


def numbers_rows(values: Floats) -> bool:
    """Whether each value is the one before plus 1, or each is the one before minus 1."""
    if len(values) < TELLING:
        return False
    return bool((values[1:] == values[:-1] + 1).all() or (values[1:] == values[:-1] - 1).all())


def is_counter(values: Floats) -> bool:
    """Whether values keep going one way, so that later ones will lie beyond them. They may pause, and be reset.

    >>> draws = np.random.default_rng(0).gamma(4, 10, 500)
    >>> is_counter(draws.cumsum()), is_counter(np.sort(draws)), is_counter(np.arange(500.0) % 24)
    (True, False, False)
    """
    # Dividing by a power of two is exact, and keeps the steps and their sums finite.
    values = values[np.isfinite(values)] / 2 ** (len(values).bit_length() + 1)
    steps = np.diff(values)
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        values, steps = -values, -steps
    rises, falls = steps[steps > 0], np.flatnonzero(steps < 0)
    if len(rises) < TELLING * (len(falls) + 1) - 1:
        return False
    usual = np.median(rises)
    if np.count_nonzero(values[falls] >= values.max() - usual) > 1:
        return False  # It comes round at one height, as the hour does, and so has shown its range.
    resets = falls[steps[falls] < -TELLING * usual]
    return not _is_sorted_sample(max(np.split(steps, resets), key=len).clip(min=0))


def _is_sorted_sample(steps: Floats) -> bool:
    """Whether an end is steep, as in a sorted sample, whose steps are inverse to its density (Pyke 1965).

    Of n steps in sqrt(n) windows, a counter climbs alike in all. A density that falls to 0 in a straight line climbs
    about n^(1/4) times as far in its end window, and a longer tail further. The line is drawn at the geometric mean.
    An evenly spread sample has the very steps of a counter of random events, and is taken for one.
    """
    if steps.min() == np.median(steps) > 0:
        return False  # No sample is that regular: these are serial numbers with gaps.
    count = np.count_nonzero(steps)
    windows = max(3, math.isqrt(count))
    starts = np.arange(windows) * len(steps) // windows
    # A single leap, such as a new range of numbers, is no tail.
    climbs = np.add.reduceat(steps, starts) - np.maximum.reduceat(steps, starts)
    inner = climbs[1:-1][climbs[1:-1] > 0]
    return not len(inner) or bool(max(climbs[0], climbs[-1]) > count ** (1 / 8) * np.quantile(inner, 0.75))


def may_be_serial(glance: Floats, rows: int) -> Mask:
    """The columns whose range is about as long as the table."""
    with np.errstate(over="ignore", invalid="ignore"):
        span = np.fmax.reduce(glance, axis=0) - np.fmin.reduce(glance, axis=0)
    return np.asarray((rows < 2 * span) & (span < 2 * rows))


def is_serial(values: Floats) -> bool:
    """Whether whole numbers, in any order, fill over half their range and never repeat, where chance would.

    Among r values, n draws all differ with a chance of at most exp(-n(n - 1) / 2r).
    """
    count = len(values := values[np.isfinite(values)])
    if count < TELLING or not are_whole(values):
        return False
    span = float(values.max()) - float(values.min()) + 1
    if span >= 2 * count or count * (count - 1) < 2 * span * TELLING * math.log(2):
        return False
    return bool(np.bincount((values - values.min()).astype(np.int64)).max() == 1)


def are_whole(values: Floats) -> bool:
    return not (np.floor(values) < values).any()
