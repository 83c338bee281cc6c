"""An event that the finders saw, as an incident with its reason."""

import math
from collections.abc import Sequence

import numpy as np

from anomaly_protocols.contributions import MOST_CAUSES, format_distinct
from anomaly_protocols.data.times import describe_duration
from anomaly_protocols.frozen import Integers
from anomaly_protocols.scores import score_from_raw
from detectors.incidents.merging import Event
from detectors.incidents.spans import Span
from hornwatch.detecting.incidents import Incident, place_names, places_at
from hornwatch.detecting.traces import Trace

# A stuck value within this share of the expected one is odd only for standing still.
_ALIKE = 0.05


def as_incident(event: Event, trace: Trace, instants: Integers, step: int) -> Incident:
    leading = event.leading
    worst, names = leading[0], [channel.name for channel in trace.channels]
    rows = event.rows(instants)
    has_absence = any(span.absent for span in event.spans)
    first, last = max(0, rows.start - has_absence), min(rows.stop - 1 + has_absence, len(instants) - 1)
    is_timed = trace.places.dtype.kind == "M"
    start, end = (
        places_at(trace, np.array([event.start, event.end]).view(trace.places.dtype))
        if is_timed
        else trace.places[[first, last]].tolist()
    )
    told = [span for span in leading[:MOST_CAUSES] if span.kind != "silence" or span is worst]
    words = [_in_words(span, names, trace, instants, step, is_lone=start == end) for span in told]
    blamed = [
        *(span.channel for span in leading),
        *(span.partner for span in leading if span.partner is not None),
    ]
    return Incident(
        start,
        end,
        score_from_raw(event.ratio, 1.0),
        "; ".join(words + [f"and {len(leading) - len(told):,} more"] * (len(leading) > len(told))),
        tuple(names[channel] for channel in dict.fromkeys(blamed)),
        trace.key,
        (first, last),
        kind=worst.kind,
        value=None if math.isnan(worst.value) else worst.value,
        expected=None if math.isnan(worst.expected) else worst.expected,
        severity=sum(span.severity for span in event.spans if span.channel == worst.channel),
    )


def _in_words(
    span: Span, names: Sequence[str], trace: Trace, instants: Integers, step: int, *, is_lone: bool
) -> str:
    name = names[span.channel]
    if span.absent is not None:
        return f"{name} has no values for {describe_duration(span.absent[1] - span.absent[0] + step)}"
    value, expected = format_distinct(span.value, span.expected)
    when = place_names(places_at(trace, trace.places[[span.worst]]))[0]
    at = "" if is_lone else f" at {when}"
    if span.kind == "stuck":
        length = int(instants[span.last] - instants[span.first]) + step
        lasting = describe_duration(length) if trace.places.dtype.kind == "M" else f"{length:,} rows"
        is_usual = math.isclose(span.value, span.expected, rel_tol=_ALIKE)
        instead = "" if is_usual else f", expected about {expected}"
        return f"{name} stays at {value} for {lasting}{instead}"
    if span.kind == "shift":
        moves = "rises" if span.value > span.expected else "falls"
        # The new level is an estimate too, and is rounded as one.
        _, value, expected = format_distinct(math.nan, span.value, span.expected)
        return f"{name} {moves} to about {value}, starting {when}, expected {expected}"
    if span.kind == "shape":
        return f"{name} has an unusual shape, and reaches {value}{at}"
    by = "" if span.partner is None else f" from {names[span.partner]}"
    return f"{name} is {value}{at}, expected {expected}{by}"
