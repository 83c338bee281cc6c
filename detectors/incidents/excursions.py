"""Spikes and dips: values that leave the band and come back."""

from collections.abc import Iterator

import numpy as np

from anomaly_protocols.frozen import Floats
from detectors.alarms.evidence import RECENT_ROWS
from detectors.alarms.noise import SLOW, SUDDEN
from detectors.incidents.spans import Span, rows_at
from detectors.seasonal.hindsight import Expectation

# An excursion goes on while it is this share of the limit out, or of its peak if that is more, up to the whole limit.
_EDGE, _EDGE_OF_PEAK = 0.5, 0.25
_LULL = 2
# One of more rows than this that lasts until the end of the series is a shift.
_LASTING = 100
# One of more rows than this must stay far out: this many sudden limits, or this share of the slow one.
# Otherwise the series has only wandered off, and the jump alone is told.
_BRIEF, _GROSS, _FAR = 12, 3.0, 0.7


def find_excursions(channel: Expectation, line: float) -> Iterator[Span]:
    evidence = channel.evidence
    slow, sudden = evidence.ratios(SLOW), evidence.ratios(SUDDEN, evidence.offsets)
    last, reference = -RECENT_ROWS - 1, 0.0
    for onset in np.flatnonzero(np.maximum(np.abs(slow), np.abs(sudden)) >= line).tolist():
        if onset <= last:
            continue
        # Just after an excursion, the recent offset is still made of it.
        reference = reference if onset <= last + RECENT_ROWS else float(evidence.offsets[onset])
        jump = float(evidence.ratios(SUDDEN, reference, slice(onset, onset + 1))[0])
        if abs(jump) >= line:
            span, last = _extend(channel, onset, last, reference, SUDDEN, np.sign(jump), line, slow)
        elif abs(slow[onset]) >= line:
            span, last = _extend(channel, onset, last, 0.0, SLOW, np.sign(slow[onset]), line, slow)
        else:
            continue
        if span.kind == "shift":
            reference = float(np.median(evidence.residuals[onset : onset + RECENT_ROWS]))
        yield span


def _extend(
    channel: Expectation,
    onset: int,
    taken: int,
    reference: float,
    kind: int,
    sign: float,
    line: float,
    slow: Floats,
) -> tuple[Span, int]:
    """The excursion through `onset`, which starts after `taken`, and the last row that it accounts for."""

    def out(start: int, stop: int) -> Floats:
        return sign * channel.evidence.ratios(kind, reference, slice(start, stop)) / line

    reach = 4 * _BRIEF
    while (length := _length(ahead := out(onset, onset + reach))) + _LULL >= len(ahead) == reach:
        reach *= 4
    behind = out(max(taken + 1, onset - reach, 0), onset + 1)[::-1]
    first, stop = onset + 1 - _length(behind, peak=float(ahead[:length].max())), onset + length
    is_jump = bool(
        kind == SUDDEN
        and length > _BRIEF
        and np.median(ahead[:length]) < _GROSS
        and np.median(sign * slow[onset:stop]) < _FAR * line
    )
    is_jump = is_jump or (length > _LASTING and stop == len(slow))
    if is_jump:
        stop = onset + 1 + int(np.argmax(ahead[:RECENT_ROWS]))
    rows = slice(first, stop)
    distances, expected = out(first, stop), channel.in_units(channel.usual[rows] + reference)
    worst = int(np.argmax(distances))
    span = Span(
        "shift" if is_jump else "spike" if sign > 0 else "dip",
        channel.channel,
        *rows_at(channel.rows, first, stop - 1, first + worst),
        value=float(channel.values[first + worst]),
        expected=float(expected[worst]),
        ratio=float(distances[worst]) * line,
        weight=channel.weight(channel.values[rows], expected),
    )
    return span, (onset + length if length > _LASTING else stop) - 1


def _length(out: Floats, peak: float = 0.0) -> int:
    """How many rows belong to an excursion that starts at the first."""
    edge = np.clip(_EDGE_OF_PEAK * np.maximum(np.maximum.accumulate(out), peak), _EDGE, 1.0)
    rows = np.append(0, 1 + np.flatnonzero(out[1:] >= edge[1:]))
    # A lull is bridged only once it has lasted, or to a row that alarms by itself.
    gaps = np.diff(rows) - 1
    ends = np.flatnonzero((gaps > _LULL) | ((gaps > 0) & (rows[:-1] < _LULL) & (out[rows[1:]] < 1)))
    return int(rows[ends[0]] if len(ends) else rows[-1]) + 1
