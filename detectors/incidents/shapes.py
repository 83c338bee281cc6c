"""Odd shapes in a signal whose cycle is not the clock's, such as a heartbeat."""

from collections.abc import Iterator

import numpy as np

from anomaly_protocols.data.times import find_period
from anomaly_protocols.data.times.units import MINUTE
from detectors.alarms.episodes import episodes
from detectors.incidents.spans import Span, rows_at
from detectors.seasonal.hindsight import Expectation
from detectors.series.gaps import filled
from detectors.series.point_scores import score_points
from detectors.series.subsequence import FEWEST_VALUES

# A signal keeps a cycle in its residuals: one that comes this often, and whose autocorrelation climbs this far.
_FEWEST_CYCLES, _RISE = 15, 0.35
_LONGEST_PERIOD = 2000
_ROWS_TO_LOOK_AT = 50_000


def signal_period(channel: Expectation) -> int:
    """The length of a cycle that the fixed tables could not follow, or 0."""
    residuals, timeline = channel.residuals[:_ROWS_TO_LOOK_AT], channel.parts.timeline
    longest = min(len(residuals) // _FEWEST_CYCLES, _LONGEST_PERIOD)
    if not timeline.counts_rows:
        if timeline.slots.step >= MINUTE:
            # Such cycles are scheduled jobs, whose runs differ in shape all the time.
            return 0
        # Anything near a day long is the calendar's.
        longest = min(longest, timeline.slots.day_length // timeline.slots.step // 3)
    return find_period(residuals, longest, _RISE)


def find_shapes(channel: Expectation, period: int, line: float) -> Iterator[Span]:
    values, trusted = filled(channel.values), channel.trusted
    known = len(values) if trusted is None or trusted.all() else int(np.argmin(trusted))
    known = min(known if known >= max(FEWEST_VALUES, 3 * period) else len(values), _ROWS_TO_LOOK_AT)
    scores, expected = score_points(values[:known], values[known:], period, 1, continuous=True)
    for first, stop in zip(*episodes(scores >= line, period // 2), strict=True):
        # Every window that holds the cause is odd, so only the oddest part of the stretch is kept.
        own = scores[first:stop]
        core = first + np.flatnonzero(own >= (own.max() + line) / 2)
        rows = slice(core[0], core[-1] + 1)
        worst = rows.start + int(np.argmax(np.abs(values[rows] - expected[rows])))
        yield Span(
            "shape",
            channel.channel,
            *rows_at(channel.rows, core[0], core[-1], worst),
            value=float(values[worst]),
            expected=float(expected[worst]),
            ratio=float(own.max()),
            weight=channel.weight(values[rows], expected[rows]),
        )
