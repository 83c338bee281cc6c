"""Values that should be there and are not."""

import math
from collections.abc import Iterator

import numpy as np

from anomaly_protocols.data.times.steps import steps_between
from anomaly_protocols.data.times.units import DAY, HOUR, TIME, WEEK
from anomaly_protocols.frozen import Floats, Integers
from detectors.incidents.spans import Span
from detectors.seasonal.hindsight import Expectation, Timeline

# Regular times must lack this many rows, and uneven ones so many that chance gives it once in e^16 gaps.
_FEWEST_REGULAR, _FEWEST_UNEVEN = 3, 16
# And this many times as many as the usual long gap, which is the one that comes once in so many rows.
_BEYOND_USUAL, _ROWS_A_HABIT = 2.0, 200


def find_silences(channel: Expectation, end: int, line: float) -> Iterator[Span]:
    """`end` is the instant until which values are due."""
    rows, timeline = channel.rows, channel.parts.timeline
    instants, step = timeline.instants, timeline.slots.step
    gaps = np.diff(instants, append=max(end, int(instants[-1])) + step)
    if gaps.max() < 2 * step:
        return
    is_regular = steps_between(instants.view(TIME)) is not None
    lacking = _rows_due(timeline, gaps, is_regular) - 1
    habit = max(3, math.ceil(min(len(gaps), (instants[-1] - instants[0]) / HOUR) / _ROWS_A_HABIT))
    usual = float(np.sort(lacking)[-min(habit, len(lacking))])
    ratios = lacking / max(_FEWEST_REGULAR - 0.5 if is_regular else _FEWEST_UNEVEN, _BEYOND_USUAL * usual)
    for at in np.flatnonzero(ratios >= line).tolist():
        before, after = int(rows[at]), int(rows[min(at + 1, len(rows) - 1)])
        first, last = int(instants[at]) + step, int(instants[at] + gaps[at]) - step
        if timeline.slots.year_slots <= 12:
            first, last = first - first % DAY, last - last % DAY
        details = float(ratios[at]), float(lacking[at]), (min(first, last), last)
        yield Span("silence", channel.channel, before, after, before, math.nan, math.nan, *details)


def _rows_due(timeline: Timeline, gaps: Integers, is_regular: bool) -> Floats:
    """How many rows each gap usually holds at that time of the week, so that a weekend off is no silence."""
    clock, step = timeline.clock, timeline.slots.step
    length = int(clock[-1] - clock[0]) + step
    cycle = next((cycle for cycle in (WEEK, DAY) if length >= 1.8 * cycle >= 3 * step), None)
    if cycle is None or timeline.slots.week_slots == 1:
        return np.asarray(gaps / step)
    width = max(HOUR, DAY // timeline.slots.day_slots)
    cells, slots = clock // width, cycle // width
    rounds = (cells[-1] - np.arange(slots)) // slots - (cells[0] - 1 - np.arange(slots)) // slots
    rates = np.bincount(cells % slots, minlength=slots) / np.maximum(rounds, 1)
    if is_regular:
        rates = np.where(2 * rates > width / step, width / step, rates * (width > step))
    due = np.append(0.0, np.cumsum(rates))

    def until(times: Integers) -> Floats:
        return np.asarray(
            times // cycle * due[-1] + np.interp(times % cycle, np.arange(slots + 1) * width, due)
        )

    return until(clock + gaps) - until(clock)
