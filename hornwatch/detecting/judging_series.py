"""A series judged by the finders, with a `seasonal` model of what is normal in it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from anomaly_protocols.baseline import Baseline, require_squares
from anomaly_protocols.data.times import Instants
from anomaly_protocols.data.times.units import DAY, TIME
from anomaly_protocols.describing import described
from anomaly_protocols.errors import DataError, listing, warn
from anomaly_protocols.exclusions import are_excluded, require_rows_outside, spans_of
from anomaly_protocols.frozen import Floats, read_only
from anomaly_protocols.scores import HIGHEST_SCORE, score_from_raw, scores_within
from detectors.alarms import weights
from detectors.incidents.channels import Series
from detectors.incidents.merging import Event
from detectors.incidents.search import Search
from detectors.seasonal.decomposition import Decomposition
from detectors.seasonal.detector import FEWEST_VALUES, Seasonal
from detectors.seasonal.holidays import holiday_dates
from detectors.seasonal.periods import check_clock
from detectors.seasonal.totals import increments
from hornwatch.detecting.event_wording import as_incident
from hornwatch.detecting.incidents import MOST_NEAR_MISSES
from hornwatch.detecting.ordered import Judgement, Ordered
from hornwatch.detecting.traces import Channel

# Near misses are sought from these shares of the alarm line, until there are some.
_NEAR = (0.6, 0.36, 0.2)
# A fit is robust to this share of incidents, so it need not be made again without them.
_HARMLESS = 0.02
# The steps of a score for so many rows stay in the cache.
_ROWS_AT_ONCE = 1 << 15


def judge_series(
    data: Ordered, detector: Seasonal, *, has_baseline: bool, due_until: np.datetime64 | None
) -> Judgement:
    names = [attribute.name for attribute in data.dataset.schema]
    instants = (
        np.arange(len(data.values))
        if data.times is None
        else data.times.astype(TIME, copy=False).view(np.int64)
    )
    zone = data.zone
    if data.times is not None and detector.time_zone is not None:
        instants = Instants(data.times, zone).in_zone(detector.time_zone).values.view(np.int64)
        zone = detector.time_zone
    detector.check_names(names)
    require_squares(data.values, data.dataset.schema)
    check_clock(detector.periods, data.times is not None)
    if detector.exclude:
        excluded = are_excluded(None if data.times is None else instants, detector.exclude, zone)
        require_rows_outside(excluded[data.usable])
        data = replace(data, values=np.where(excluded[:, None], np.nan, data.values))
    # All the work goes channel by channel.
    data = replace(data, values=np.asfortranarray(data.values))
    values = data.values.copy(order="F") if detector.counter else data.values
    for at in np.flatnonzero(detector.are_totals(names)):
        values[:, at] = increments(instants, values[:, at], None)
    dates = holiday_dates(detector.holidays, int(instants[0]) - DAY, int(instants[-1]))
    overdue = (
        0
        if due_until is None or data.times is None
        else int((due_until - data.times[-1]) / np.timedelta64(1, "us"))
    )
    series = Series(values, instants, int(instants[-1]) + overdue, data.usable if has_baseline else None)
    search = Search(
        series,
        detector.settings(names, data.times is not None, zone, dates, weights.JUDGE),
        spans_of(detector.exclude, zone),
    )
    line = min(max(data.threshold, 0.01), HIGHEST_SCORE) / max(1 - data.threshold, 1 - HIGHEST_SCORE)
    events = search.events(line)
    channels, scores = _channels_and_scores(search, names, events, line)
    if data.times is not None:
        data = replace(data, times=instants.view(TIME))
    trace = replace(data.trace_of(channels, scores, is_series=True), zone=zone)
    incidents = [as_incident(event, trace, instants, search.step) for event in events]
    misses = (
        []
        if events
        else [as_incident(miss, trace, instants, search.step) for miss in _near_misses(search, line)]
    )
    baseline, parts = _normal_part(data, detector, search, events, zone)
    unrelated = [names[at] for at in search.relations.unrelated]
    # The search holds as much memory as the fit is about to need.
    del search
    return Judgement(described(detector.fit(baseline, parts), baseline), trace, incidents, misses, unrelated)


def _near_misses(search: Search, line: float) -> list[Event]:
    near: list[Event] = next(filter(None, (search.events(share * min(line, 1.0)) for share in _NEAR)), [])
    return sorted(near, key=lambda event: -event.ratio)[:MOST_NEAR_MISSES]


def _channels_and_scores(
    search: Search, names: Sequence[str], events: Sequence[Event], line: float
) -> tuple[list[Channel], Floats]:
    """A row alarms exactly if it lies in an incident, as every row outside its band does."""
    values, instants = search.series.values, search.series.instants
    threshold, peaks = score_from_raw(line, 1.0), np.zeros(len(values))
    for event in events:
        peaks[event.rows(instants)] = score_from_raw(event.ratio, 1.0)
    channels, scores, calm = [], np.full(len(values), np.nan), peaks == 0
    spans = [span for event in events for span in event.spans]
    for at, (name, column) in enumerate(zip(names, values.T, strict=True)):
        expected, lower, upper = search.channels.band(at, spans, line)
        for start in range(0, len(column), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            own = np.nan_to_num(scores_within(column[rows], expected[rows], lower[rows], upper[rows]))
            scores[rows] = np.fmax(scores[rows], np.where(np.isnan(column[rows]), np.nan, own))
        channels.append(Channel(name, column, expected, lower, upper))
    # These scores are 0.5 on the limits, which lie at `line`.
    scores = scores * line / (scores * line + 1 - scores)
    np.minimum(scores, math.nextafter(threshold, 0), out=scores, where=calm)
    scores[~calm] = np.clip(scores[~calm], threshold, np.maximum(peaks[~calm], threshold))
    for event in events:
        worst = max(event.spans, key=lambda span: span.ratio)
        if worst.absent is None:
            scores[worst.worst] = score_from_raw(worst.ratio, 1.0)
    return channels, scores


def _normal_part(
    data: Ordered, detector: Seasonal, search: Search, events: Sequence[Event], zone: str | None
) -> tuple[Baseline, dict[str, Decomposition]]:
    """The baseline without its incidents, and the fits that hold for it. A shift that lasts is the new normal."""
    schema, judged = data.dataset.schema, [channel.channel for channel in search.expectations]
    if not judged:
        raise DataError(
            "too_few_values",
            f"seasonal needs {FEWEST_VALUES} baseline values; try the detector modified_z_score",
        )
    if unjudged := [attribute.name for at, attribute in enumerate(schema) if at not in judged]:
        warn(f"{listing(unjudged)} has too few values to be judged")
    known = np.where(np.isinf(data.values), np.nan, data.values)
    values, is_total = known.copy(order="F"), detector.are_totals([attribute.name for attribute in schema])
    for span in (span for event in events for span in event.spans if span.absent is None):
        if not is_total[span.channel]:
            values[span.first : span.last + 1, span.channel] = np.nan
    parts = {}
    for channel in search.expectations:
        at, fitted = channel.channel, len(channel.rows)
        kept = np.count_nonzero(np.isfinite(values[data.usable, at]))
        if kept < FEWEST_VALUES or (data.usable.all() and kept >= (1 - _HARMLESS) * fitted):
            values[:, at] = known[:, at]
            # The search's own fit serves again, if it is of the same rows.
            if (
                not channel.is_piecewise
                and np.isfinite(search.series.values[data.usable, at]).sum() == fitted
            ):
                parts[schema[at].name] = channel.parts
    rows = slice(None) if data.usable.all() else np.flatnonzero(data.usable)
    instants = data.dataset.instants
    baseline = Baseline(
        data.dataset.name,
        tuple(schema[at] for at in judged),
        read_only(values[rows][:, judged]),
        None if isinstance(rows, slice) else rows,
        None if data.times is None else data.times[rows],
        zone,
        None if instants is None else instants.name,
    )
    return baseline, parts
