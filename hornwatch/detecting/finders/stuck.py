"""A value that repeats for improbably long, or a count that stays at zero."""

import math
from collections.abc import Iterator

import numpy as np

from anomaly_protocols.frozen import Mask
from detectors.seasonal import repeats
from hornwatch.detecting.finders.expectation import Expectation
from hornwatch.detecting.finders.spans import Span, rows_at

# Runs that come once in this many blocks, which is nearly every week, are the series' habit.
_BLOCKS_A_HABIT = 33
# A channel that moves in a smaller share of its rows is a setting, and stands still by design.
_LIVELY = 0.25
# A stuck reading is unknown rather than far off, so each row counts as at least this share of the metric.
_LEAST_WEIGHT = 0.1


def find_stuck(channel: Expectation, line: float, trusted: Mask | None) -> Iterator[Span]:
    values, state = channel.values, channel.state
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(values))
    if lengths.max() <= repeats.FEWEST_REPEATS or channel.moving.mean() < _LIVELY:
        return
    # How often a value repeats at all, which a few long runs do not change.
    state["repeat_rate"] = np.mean(lengths > 1)
    expected = channel.in_units(channel.usual)
    totals = np.add.reduceat(repeats.surprises(state, values, expected, channel.residuals), starts)
    if trusted is None:
        habit = max(3, math.ceil(len(values) / state["block_rows"] / _BLOCKS_A_HABIT))
        state["usual_surprise"] = np.sort(totals)[-habit] if len(totals) >= habit else 0.0
    else:
        state["usual_surprise"] = totals[trusted[starts + lengths - 1]].max(initial=0.0)
    ratios = totals / repeats.surprise_limit(state)
    for run in np.flatnonzero((ratios >= line) & (lengths > repeats.FEWEST_REPEATS)).tolist():
        rows = slice(starts[run], starts[run] + lengths[run])
        before = channel.parts.level[max(0, rows.start - int(lengths[run]))]
        usual = channel.in_units(before + channel.parts.cycles[rows])
        yield Span(
            "stuck",
            channel.channel,
            *rows_at(channel.rows, rows.start, rows.stop - 1, rows.start),
            value=float(values[rows.start]),
            expected=float(usual.mean()),
            ratio=float(ratios[run]),
            weight=max(channel.weight(values[rows], usual), _LEAST_WEIGHT * int(lengths[run])),
        )
