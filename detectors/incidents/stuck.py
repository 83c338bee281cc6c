"""A value that repeats for improbably long, or a count that stays at zero."""

import math
from collections.abc import Iterator

import numpy as np

from detectors.alarms import repeats
from detectors.incidents.spans import Span, rows_at
from detectors.numerics.runs import equal_runs
from detectors.seasonal.hindsight import Expectation

# Runs that come once in this many blocks, which is nearly every week, are the series' habit.
_BLOCKS_A_HABIT = 33
# A channel that moves in a smaller share of its rows is a setting, and stands still by design.
_LIVELY = 0.25
# A stuck reading is unknown rather than far off, so each row counts as at least this share of the metric.
_LEAST_WEIGHT = 0.1


def find_stuck(channel: Expectation, line: float) -> Iterator[Span]:
    values, (starts, stops) = channel.values, equal_runs(channel.values)
    lengths = stops - starts
    if lengths.max() <= repeats.FEWEST_REPEATS or channel.moving.mean() < _LIVELY:
        return
    # How often a value repeats at all, which a few long runs do not change.
    totals = np.add.reduceat(channel.surprises(repeat_rate=float(np.mean(lengths > 1))), starts)
    if channel.trusted is None:
        habit = max(repeats.HABIT, math.ceil(len(values) / channel.block_rows / _BLOCKS_A_HABIT))
        habitual = repeats.usual_surprise(totals, habit)
    else:
        habitual = totals[channel.trusted[stops - 1]].max(initial=0.0)
    ratios = totals / repeats.surprise_limit(habitual)
    for run in np.flatnonzero((ratios >= line) & (lengths > repeats.FEWEST_REPEATS)).tolist():
        rows = slice(starts[run], stops[run])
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
