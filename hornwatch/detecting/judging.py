"""Learning and scoring one dataset, in the way of its detector's family."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.banded import BandStream
from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.keys import Groups, Key
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import DataError
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.learning import Outcomes, unseen_policy
from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.model import Model
from anomaly_protocols.series import SeriesModel, Times
from anomaly_protocols.stream import StreamDetector
from detectors.table.base import TableDetector
from hornwatch.detecting.choices import require_rows
from hornwatch.detecting.incidents import Incident, incident_at, series_incidents
from hornwatch.detecting.screening import ordinary_rows
from hornwatch.detecting.traces import Channel, Trace
from hornwatch.reasons import causes, in_words

# The usual range holds all but this share of the calm points on each side.
_UNUSUAL_SHARE = 0.005


class Judgement(NamedTuple):
    model: Model[Any]
    trace: Trace
    incidents: list[Incident]
    # If there is no incident, what came nearest to being one.
    near_misses: Sequence[Incident] = ()


@dataclass(frozen=True)
class _Ordered:
    """A dataset in time order, without its labels. `usable` marks the rows that may be learned from."""

    dataset: Dataset
    rows: Integers
    times: Times | None
    values: Floats
    usable: Mask
    threshold: float
    key: Any

    def trace(
        self, scores: Floats, expected: Floats | None, limits: tuple[Floats, Floats] | None = None
    ) -> Trace:
        channels = []
        for at, attribute in enumerate(self.dataset.schema):
            values = self.values[:, at]
            center = np.full(len(values), np.nan) if expected is None else expected[:, at]
            if attribute.is_continuous:
                usual = (
                    (limits[0][:, at], limits[1][:, at])
                    if limits
                    else _usual(values, center, scores < self.threshold)
                )
                channels.append(Channel(attribute.name, values, center, *usual))
        places = self.dataset.ids if self.dataset.ids.dtype.kind == "i" else self.rows
        places = places if self.times is None else self.times
        return Trace(
            self.rows, places, scores, tuple(channels), self.threshold, expected is not None, self.key
        )


def judge(
    dataset: Dataset, times: Times | None, detector: Detector, baseline: Mask | None, key: Any
) -> Judgement:
    """With no `baseline`, the data is its own."""
    rows = np.arange(len(dataset)) if times is None else np.argsort(times, kind="stable")
    dataset = replace(dataset, classes=None, declared_class_values=None).take(rows)
    values = dataset.table.encode(dataset.schema)
    usable = np.asarray(~np.isinf(values).any(axis=1) & (True if baseline is None else baseline[rows]))
    data = _Ordered(
        dataset, rows, None if times is None else times[rows], values, usable, detector.anomaly_threshold, key
    )
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(detector, StreamDetector):
            return _as_stream(data, detector)
        if isinstance(detector, TableDetector):
            return _as_table(data, detector, screen=baseline is None)
        return _as_series(data, detector)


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

    def judge_one(key: Key, part: Dataset) -> Model[Any]:
        own_times = None if times is None else times[groups[key]]
        own_baseline = None if baseline is None else baseline[groups[key]]
        require_rows(len(part) if own_baseline is None else int(own_baseline.sum()), "its baseline")
        judged[key] = judge(part, own_times, detector, own_baseline, key)
        return judged[key].model

    outcomes.attempt_each("judging", dataset, groups, judge_one)
    return outcomes.fleet(by, unseen_policy(detector, None)), judged


def _as_stream(data: _Ordered, detector: StreamDetector) -> Judgement:
    baseline = detector.select_baseline(data.dataset.take(np.flatnonzero(data.usable)))
    stream = detector.stream([attribute.name for attribute in baseline.schema])
    if isinstance(stream, BandStream):
        verdicts = stream.update_explained(data.dataset).verdicts
        data = replace(data, values=verdicts.value)
        ready, scores, band = (
            verdicts.ready,
            verdicts.score,
            (verdicts.expected, verdicts.lower, verdicts.upper),
        )
    else:
        readings = stream.update_many(data.values)
        ready, scores = readings.ready, readings.score[:, None]
        band = (readings.expected[:, None], readings.lower[:, None], readings.upper[:, None])
    if not ready.any():
        raise DataError(
            "too_few_values",
            f"{detector.name} was still warming up after all {len(scores):,} values, so nothing was judged; "
            "give it more, or name no detector",
        )
    trace = data.trace(np.fmax.reduce(scores, axis=1), band[0], band[1:])
    return Judgement(stream.snapshot(), trace, list(series_incidents(trace, scores)))


def _as_series(data: _Ordered, detector: Detector) -> Judgement:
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
    trace = data.trace(scores, expected)
    return Judgement(model, trace, list(series_incidents(trace, weights)))


def _as_table(data: _Ordered, detector: TableDetector, *, screen: bool) -> Judgement:
    rows = np.flatnonzero(data.usable)
    if screen:
        rows = rows[ordinary_rows(detector, detector.select_baseline(data.dataset.take(rows)))]
    model = detector.learn(data.dataset.take(rows))
    scores = model.score_many(data.dataset)
    # A model finds its own rows perfectly normal. To rank them, each half is scored by a model of the other.
    halves = np.array_split(np.random.default_rng(0).permutation(rows), 2)
    with suppress(DataError):
        for own, other in (halves, halves[::-1]):
            calm = own[scores[own] < data.threshold]
            fresh = detector.learn(data.dataset.take(other)).score_many(data.dataset.take(calm))
            scores[calm] = np.minimum(fresh, np.nextafter(data.threshold, 0))
    trace, alarms = data.trace(scores, None), np.flatnonzero(scores >= data.threshold)
    incidents = [
        incident_at(trace, row, row, in_words(parts), tuple(cause.attribute for cause in causes(parts)))
        for row, parts in zip(alarms.tolist(), model.explain_many(data.dataset, alarms), strict=True)
    ]
    return Judgement(model, trace, incidents)


def _usual(values: Floats, expected: Floats, calm: Mask) -> tuple[Floats, Floats]:
    center, calm = np.nan_to_num(expected), calm & np.isfinite(values)
    if not calm.any():
        return center + np.nan, center + np.nan
    low, high = np.quantile((values - center)[calm], [_UNUSUAL_SHARE, 1 - _UNUSUAL_SHARE])
    seen = values[calm].min(), values[calm].max()
    return np.clip(center + low, *seen), np.clip(center + high, *seen)
