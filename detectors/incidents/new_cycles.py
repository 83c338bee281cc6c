"""The day takes another shape, and keeps it."""

from collections.abc import Iterator

import numpy as np

from anomaly_protocols.frozen import Floats
from detectors.alarms.episodes import episodes
from detectors.incidents.spans import LULL, UNUSUAL, Span, rows_at
from detectors.seasonal.hindsight import Expectation

# So many days on each side must agree among themselves, which rules out a weekend.
_DAYS = 3


def _middles(rows: Floats) -> Floats:
    """Each row's median. Sorting is several times as quick as `np.median`."""
    ordered, count = np.sort(rows), rows.shape[1]
    return np.asarray((ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2)


def find_new_cycles(channel: Expectation, line: float) -> Iterator[Span]:
    """Then one day is unlike the day before, though the days before it are alike, and so are those after."""
    timeline, scaled = channel.parts.timeline, channel.parts.scaled
    day, clock = timeline.slots.day_length, timeline.clock
    rows = timeline.rows_in(day)
    if timeline.slots.day_slots < LULL or rows < LULL or len(scaled) < 3 * _DAYS * rows:
        return
    earlier = np.searchsorted(np.maximum.accumulate(clock), clock - day - timeline.slots.step // 2)
    has_twin = np.abs(clock - day - clock[earlier]) <= timeline.slots.step
    changes = np.where(has_twin, scaled - scaled[earlier], 0.0)
    # Stretches of half a day, less their middles, since a move of the level is a shift.
    starts = np.arange(rows, len(scaled) - rows // 2 + 1, rows // 2)
    halves = changes[starts[0] : starts[-1] + rows // 2].reshape(len(starts), -1)
    sizes = _middles(np.abs(halves - _middles(halves)[:, None]))
    windows = np.lib.stride_tricks.sliding_window_view(sizes, 4 * _DAYS + 3)
    others = np.maximum(windows[:, : 2 * _DAYS].max(axis=1), windows[:, -2 * _DAYS :].max(axis=1))
    changed = windows[:, 2 * _DAYS : -2 * _DAYS]
    # The day that differs may straddle three halves. A short incident differs too, but not in the middle one.
    ratios = np.minimum(changed[:, 1], np.median(changed, axis=1)) / np.where(
        others > 0, UNUSUAL * others, np.inf
    )
    for at, stop in zip(*episodes(ratios >= line, 0), strict=True):
        day_rows = slice(starts[at + 2 * _DAYS], starts[at + 2 * _DAYS + 2] + rows // 2)
        first = day_rows.start + int(np.argmax(np.abs(changes[day_rows]) > UNUSUAL * others[at]))
        worst = first + int(np.argmax(np.abs(changes[first : first + LULL + 1])))
        before = channel.in_units(scaled - changes)
        yield Span(
            "shape",
            channel.channel,
            *rows_at(channel.rows, first, first + LULL, worst),
            value=float(channel.values[worst]),
            expected=float(before[worst]),
            ratio=float(ratios[at:stop].max()),
            weight=channel.weight(channel.values[day_rows], before[day_rows]),
        )
