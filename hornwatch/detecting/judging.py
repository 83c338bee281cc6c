"""Learning and scoring one dataset, in the way of its detector's family."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from anomaly_protocols.contributions import in_words
from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.keys import Groups, Key
from anomaly_protocols.describing import described
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import DataError
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.learning import Outcomes, unseen_policy
from anomaly_protocols.frozen import Floats, Mask
from anomaly_protocols.model import Model
from anomaly_protocols.scores import ALARM_LINE, HIGHEST_SCORE
from anomaly_protocols.series import SeriesModel, Times
from anomaly_protocols.stream import StreamDetector
from detectors.seasonal.detector import Seasonal
from detectors.table.base import TableDetector
from hornwatch.detecting.choices import require_rows
from hornwatch.detecting.incidents import (
    MOST_NEAR_MISSES,
    highest_points,
    row_incident,
    series_incidents,
    with_runs_joined,
)
from hornwatch.detecting.judging_series import judge_series
from hornwatch.detecting.ordered import Judgement, Ordered
from hornwatch.detecting.preparing.spacing import is_evenly_spaced
from hornwatch.detecting.screening import ordinary_rows
from hornwatch.detecting.traces import Trace


def judge(
    dataset: Dataset,
    times: Times | None,
    detector: Detector,
    baseline: Mask | None,
    key: Any,
    due_until: np.datetime64 | None = None,
) -> Judgement:
    """With no `baseline`, the data is its own. Rows are missed up to `due_until`, if that is after their last."""
    dataset, rows = replace(dataset, classes=None, declared_class_values=None), np.arange(len(dataset))
    if times is not None and (times[1:] < times[:-1]).any():
        rows = np.argsort(times, kind="stable")
        dataset, times = dataset.take(rows), times[rows]
    # The result keeps these, and must not change with the user's array.
    values = np.require(dataset.table.encode(dataset.schema), requirements="O")
    usable = np.asarray(~np.isinf(values).any(axis=1) & (True if baseline is None else baseline[rows]))
    data = Ordered(dataset, rows, times, values, usable, detector.anomaly_threshold, key)
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(detector, Seasonal):
            judged = judge_series(data, detector, has_baseline=baseline is not None, due_until=due_until)
        elif isinstance(detector, StreamDetector):
            judged = _as_stream(data, detector)
        elif isinstance(detector, TableDetector):
            judged = _as_table(data, detector, screen=baseline is None)
        else:
            judged = _as_series(data, detector)
    count = 0 if baseline is None else int(np.count_nonzero(baseline))
    if baseline is None or not 0 < count < len(rows) or not baseline[rows[:count]].all():
        return judged
    return judged._replace(trace=replace(judged.trace, after_baseline=count))


def judge_each(
    dataset: Dataset,
    times: Times | None,
    detector: Detector,
    baseline: Mask | None,
    by: tuple[str, ...],
    groups: Groups,
) -> tuple[Fleet, dict[Key | None, Judgement]]:
    """`judge` for each key; one that cannot be judged is told of, and left out."""
    outcomes, judged = Outcomes(), dict[Key | None, Judgement]()

    due_until = None if times is None else _common_end(times, groups)

    def judge_one(key: Key, part: Dataset) -> Model[Any]:
        own_times = None if times is None else times[groups[key]]
        own_baseline = None if baseline is None else baseline[groups[key]]
        require_rows(len(part) if own_baseline is None else int(own_baseline.sum()), "its baseline")
        judged[key] = judge(part, own_times, detector, own_baseline, key, due_until)
        return judged[key].model

    outcomes.attempt_each("judging", dataset, groups, judge_one)
    return outcomes.fleet(by, unseen_policy(detector, None)), judged


def _common_end(times: Times, groups: Groups) -> np.datetime64 | None:
    """The latest time that half of the keys reach, unless they take turns, as experiments do."""
    firsts, lasts = (np.sort([edge(times[rows]) for rows in groups.values()]) for edge in (np.min, np.max))
    return (
        np.datetime64(lasts[len(lasts) // 2])
        if firsts[len(firsts) // 2] < lasts[(len(lasts) - 1) // 2]
        else None
    )


def _as_stream(data: Ordered, detector: StreamDetector) -> Judgement:
    baseline = detector.select_baseline(data.dataset.take(np.flatnonzero(data.usable)))
    names = [attribute.name for attribute in baseline.schema]
    stream = (
        described(detector.fit(baseline), baseline).stream()
        if detector.family == "band"
        else detector.stream(names)
    )
    judged, verdicts, *_ = stream.judge_rows(data.dataset, data.threshold)
    # A band's inputs have no band, and so no panel.
    shown = replace(data.dataset, schema=tuple(each for each in baseline.schema if each.name in judged))
    given, data = data, replace(data, dataset=shown, values=verdicts.value)
    ready, scores = verdicts.ready, verdicts.score
    band = verdicts.expected, verdicts.lower, verdicts.upper
    if not ready.any():
        raise DataError(
            "too_few_values",
            f"{detector.name} was still warming up after all {len(scores):,} values, so nothing was judged; "
            "give it more, or name no detector",
        )
    trace = data.trace(np.fmax.reduce(scores, axis=1), band[0], _limits_at(data.threshold, *band))
    judgement = _by_runs(stream.snapshot(), trace, scores)
    return _in_its_own_words(judgement, given) if detector.family == "band" else judgement


def _in_its_own_words(judgement: Judgement, data: Ordered) -> Judgement:
    """A band's reasons name its inputs. Where rows do not come at a steady pace, each is an incident of its own."""
    model, trace, incidents, near_misses, _ = judgement
    is_steady = data.times is not None and is_evenly_spaced(data.times)
    if incidents and not is_steady:
        alarms = np.flatnonzero(trace.scores >= trace.threshold).tolist()
        explained = zip(alarms, model.explain_many(data.dataset, alarms), strict=True)
        rows = [row_incident(trace, row, parts) for row, parts in explained]
        return Judgement(model, trace, rows if data.times is None else list(with_runs_joined(rows)))
    told = incidents or list(near_misses)
    worst = [
        first + int(np.nanargmax(trace.scores[first : last + 1])) for first, last in (i._span for i in told)
    ]
    told = [
        replace(incident, reason=in_words(parts), value=parts[0].value, expected=parts[0].expected)
        for incident, parts in zip(told, model.explain_many(data.dataset, worst), strict=True)
    ]
    return Judgement(model, trace, told) if incidents else Judgement(model, trace, [], told)


def _limits_at(threshold: float, expected: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """A stream's limits lie where it scores 0.5. These lie where it reaches the threshold."""
    if threshold == ALARM_LINE:
        return lower, upper
    line = threshold / max(1 - threshold, 1 - HIGHEST_SCORE)
    return expected + line * (lower - expected), expected + line * (upper - expected)


def _by_runs(model: Model[Any], trace: Trace, weights: Floats) -> Judgement:
    incidents = list(series_incidents(trace, weights))
    return Judgement(model, trace, incidents, () if incidents else highest_points(trace, weights))


def _as_series(data: Ordered, detector: Detector) -> Judgement:
    # Rows that are not baseline are blanked, not dropped, so that a cycle keeps its phase.
    first, last = np.flatnonzero(data.usable)[[0, -1]] if data.usable.any() else (0, -1)
    baseline = detector.select_baseline(data.dataset.take(np.flatnonzero(data.usable)))
    if data.times is None and 1.5 * len(baseline.values) >= last + 1 - first:
        baseline = replace(
            baseline, values=np.where(data.usable[:, None], data.values, np.nan)[first : last + 1]
        )
    model = detector.fit(baseline)
    assert isinstance(model, SeriesModel)
    scores, expected, weights = model.judge(data.values, data.times)
    return _by_runs(model, replace(data.trace(scores, expected), has_limits=False), weights)


def _as_table(data: Ordered, detector: TableDetector, *, screen: bool) -> Judgement:
    rows = np.flatnonzero(data.usable)
    if screen:
        rows = rows[ordinary_rows(detector, detector.select_baseline(data.dataset.take(rows)))]
    model = detector.learn(data.dataset.take(rows))
    scores = model.score_many(data.dataset)
    # A model finds its own rows perfectly normal. To rank them, each half is scored by a model of the other.
    halves = np.array_split(np.random.default_rng(0).permutation(rows), 2)
    # Below the alarm line the scores must not depend on the threshold, or lowering it would not show a near miss.
    line = max(data.threshold, ALARM_LINE)
    with suppress(DataError):
        for own, other in (halves, halves[::-1]):
            calm = own[scores[own] < line]
            fresh = detector.learn(data.dataset.take(other)).score_many(data.dataset.take(calm))
            scores[calm] = np.minimum(fresh, np.nextafter(line, 0))
    trace = replace(data.trace(scores, None), has_limits=False)
    alarms = np.flatnonzero(scores >= data.threshold)
    told = alarms if len(alarms) else np.argsort(-np.nan_to_num(scores), kind="stable")[:MOST_NEAR_MISSES]
    incidents = [
        row_incident(trace, row, parts)
        for row, parts in zip(told.tolist(), model.explain_many(data.dataset, told), strict=True)
        if parts and scores[row] > 0
    ]
    if not len(alarms):
        return Judgement(model, trace, [], incidents)
    return Judgement(model, trace, incidents if data.times is None else list(with_runs_joined(incidents)))
