"""Alarms gathered into incidents, each with its reason."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.contributions import Contribution, against, causes, in_words, notable
from anomaly_protocols.data.times import Instants
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.frozen import Floats, Mask
from detectors.alarms.episodes import EpisodeMachine, episodes
from detectors.incidents.spans import LULL, Kind
from hornwatch.detecting.traces import Trace

# Alarms with no more than this many calm points between them are one incident.
_LONGEST_LULL = 16
MOST_NEAR_MISSES = 3


@dataclass(frozen=True)
class Incident:
    """One thing that went wrong, as `detect` tells it.

    Attributes:
        start: Its first time, in the data's zone, or its first row's position from 0.
        end: Its last, which is included.
        peak_score: Its highest score.
        reason: What happened, in words.
        attributes: The attributes that show it, worst first.
        key: With `by`, the key in which it happened.
        kind: "spike", "dip", "shift", "stuck", "silence", "shape", "relation" or "row".
        value: What was seen in the worst attribute, or None if there is no number to give.
        expected: What was expected there, likewise.
        severity: About how many rows' worth were lost or gained, by which incidents are ranked.
        id: For one row of a table, its own id: from the index, or the first column of identifiers. Otherwise None.

    >>> import hornwatch as hw
    >>> found = hw.detect({"heat": [19, 20, 21] * 20 + [35]}, "z_score")
    >>> (incident,) = found.incidents
    >>> incident.start, incident.attributes
    (60, ('heat',))
    """

    start: Any
    end: Any
    peak_score: float
    reason: str
    attributes: tuple[str, ...]
    key: Any = None
    # Where it lies in its trace, for drawing. A silence lies between these two points.
    _span: tuple[int, int] = field(default=(0, 0), repr=False, compare=False)
    kind: Kind = "row"
    value: Any = None
    expected: Any = None
    severity: float = 0.0
    id: Any = None
    _id_name: str | None = field(default=None, repr=False, compare=False)

    @property
    def channels(self) -> tuple[str, ...]:
        return self.attributes


def places_at(trace: Trace, places: NDArray[Any]) -> list[Any]:
    """Some of a trace's places as the user gets them: times in the data's zone, or row numbers."""
    return Instants(places, trace.zone).tolist() if places.dtype.kind == "M" else list(places.tolist())


def as_places(trace: Trace, given: Sequence[Any]) -> NDArray[Any]:
    """The reverse of `places_at`."""
    if trace.zone is not None:
        given = [time.astimezone(UTC).replace(tzinfo=None) for time in given]
    return np.array(given, dtype=TIME if trace.is_timed else np.int64)


def place_names(places: Sequence[Any]) -> list[str]:
    """Times on their own clock, with its offset, and without the parts that are zero in all; or row numbers.

    >>> place_names([datetime(2026, 3, 1)]), place_names([datetime(2026, 3, 1, 8, tzinfo=UTC)])
    (['2026-03-01'], ['2026-03-01 08:00+00:00'])
    """
    if not all(isinstance(place, datetime) for place in places):
        return [place_names([p])[0] if isinstance(p, datetime) else f"row {p}" for p in places]
    clocks = [str(place.replace(tzinfo=None)) for place in places]
    offsets = [str(place).removeprefix(clock) for place, clock in zip(places, clocks, strict=True)]
    for idle in (":00",) if any(offsets) else (":00", " 00:00"):
        if all(clock.endswith(idle) for clock in clocks):
            clocks = [clock.removesuffix(idle) for clock in clocks]
    return [clock + offset for clock, offset in zip(clocks, offsets, strict=True)]


def _incident_at(
    trace: Trace, first: int, last: int, reason: str, attributes: tuple[str, ...], **details: Any
) -> Incident:
    peak = float(np.nanmax(trace.scores[first : last + 1]))
    start, end = places_at(trace, trace.places[[first, last]])
    return Incident(start, end, peak, reason, attributes, trace.key, (first, last), **details)


def row_incident(trace: Trace, row: int, parts: Sequence[Contribution]) -> Incident:
    blamed = causes(parts)
    attributes = tuple(cause.attribute for cause in blamed)
    return _incident_at(
        trace,
        row,
        row,
        in_words(parts),
        attributes,
        kind="row",
        value=blamed[0].value,
        expected=blamed[0].expected,
    )


def with_runs_joined(rows: Sequence[Incident]) -> Iterator[Incident]:
    """A log's odd rows, in order. A long run of them that blames one attribute is one event."""
    by_attribute = defaultdict[str, list[Incident]](list)
    for row in rows:
        by_attribute[row.attributes[0]].append(row)
    for own in by_attribute.values():
        places = np.array([row._span[0] for row in own])
        stops = EpisodeMachine(LULL).extend(places, places + 1)[1]
        edges = [0, *np.searchsorted(places, stops).tolist(), len(own)]
        for run in (own[first:stop] for first, stop in pairwise(edges)):
            worst, span = max(run, key=lambda row: row.peak_score), (run[0]._span[0], run[-1]._span[1])
            reason = f"{len(run):,} rows, in the worst of which {worst.reason}"
            joined = replace(worst, start=run[0].start, end=run[-1].end, reason=reason, _span=span)
            yield from [joined] if len(run) > LULL else run


def series_incidents(trace: Trace, weights: Floats) -> Iterator[Incident]:
    """`weights` holds each channel's part in each score."""
    return _runs_of(trace.scores >= trace.threshold, trace, weights)


def highest_points(trace: Trace, weights: Floats) -> list[Incident]:
    """The near misses of a series without an alarm."""
    scores = np.nan_to_num(trace.scores)
    chosen = np.zeros(len(scores), dtype=bool)
    chosen[np.argsort(-scores, kind="stable")[:MOST_NEAR_MISSES]] = True
    return list(_runs_of(chosen & (scores > 0), trace, weights))


def _runs_of(alarms: Mask, trace: Trace, weights: Floats) -> Iterator[Incident]:
    usual_steps = [_mean_step(channel.values, ~alarms) for channel in trace.channels]
    for start, stop in zip(*episodes(alarms, _LONGEST_LULL), strict=True):
        blamed = notable(np.nan_to_num(np.fmax.reduce(weights[start:stop])))
        reason = "; ".join(_what_differs(trace, at, slice(start, stop), usual_steps[at]) for at in blamed)
        channel = trace.channels[blamed[0]]
        worst = int(start) + _worst_of(channel.values[start:stop] - channel.expected[start:stop])
        value, expected = float(channel.values[worst]), float(channel.expected[worst])
        is_inside = channel.lower[worst] <= value <= channel.upper[worst]
        yield _incident_at(
            trace,
            int(start),
            int(stop) - 1,
            reason,
            tuple(trace.channels[at].name for at in blamed),
            kind="shape" if is_inside else "dip" if value < expected else "spike",
            value=value,
            expected=expected if expected == expected else None,
        )


def _worst_of(errors: Floats) -> int:
    return int(np.argmax(np.where(errors == errors, np.abs(errors), -1)))


def _mean_step(values: Floats, chosen: Mask | None = None) -> float:
    steps = np.abs(np.diff(values if chosen is None else values[chosen]))
    return float(steps[np.isfinite(steps)].mean()) if np.isfinite(steps).any() else np.nan


def _what_differs(trace: Trace, channel: int, span: slice, usual_step: float) -> str:
    """The plainest true account: a value out of range, a level, a roughness, or else the shape."""
    name, *arrays = trace.channels[channel]
    values, expected, lower, upper = (array[span] for array in arrays)
    errors = values - expected
    worst = _worst_of(errors)
    when = f" at {place_names(places_at(trace, trace.places[span][[worst]]))[0]}" if len(values) > 1 else ""
    seen = against(float(values[worst]), float(expected[worst]), when)
    if len(values) < 8 or not lower[worst] <= values[worst] <= upper[worst]:
        return f"{name} is {seen}"
    step = _mean_step(values)
    if not usual_step / 2 <= step <= 2 * usual_step:
        return f"{name} moves by {against(step, usual_step, ' a step')}"
    if abs(np.nanmean(errors)) > np.nanstd(errors):
        return f"{name} averages {against(float(np.nanmean(values)), float(np.nanmean(expected)))}"
    return f"{name} has an unusual shape, and reaches {seen}"
