"""`detect` itself: read, choose, judge, and tell."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from anomaly_protocols.data.dataset import Dataset, as_dataset
from anomaly_protocols.data.keys import By, Groups, group_rows, key_columns, without_keys
from anomaly_protocols.errors import OptionError, listing
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.series import checked_times
from detectors.registry import Declaration, declare
from hornwatch.detecting import choices
from hornwatch.detecting.baselines import known_normal
from hornwatch.detecting.detection import Detection
from hornwatch.detecting.judging import judge, judge_each
from hornwatch.detecting.traces import Trace
from serialization.clauses import Loaded


def detect(
    data: Any,
    detector: Declaration | None = None,
    *,
    by: By | None = None,
    class_attribute: str | None = None,
    baseline_until: Any = None,
    ignore: Sequence[str] = (),
    **options: Any,
) -> Detection:
    """Find the incidents in a file, a dataset, a frame or an array. `options` go to the detector.

    The baseline is the rows before `baseline_until` (a time, or a number of rows), the normal rows of labelled
    data, or else the data itself. With `by`, each key is judged on its own, and the model is a fleet.

    >>> values = np.sin(np.arange(1000) / 5)
    >>> values[700] = 3
    >>> worst = detect(values).incidents[0]
    >>> worst.start <= 700 <= worst.end, worst.reason[:10]
    (True, 'value is 3')
    """
    keys, notes = () if by is None else key_columns(by), list[str]()
    dataset = _as_dataset(data, class_attribute, ignore, keys)
    choices.require_rows(len(dataset), dataset.name)
    keys = tuple(map(dataset.table.require_column, keys))
    groups: Groups = group_rows(dataset.table, keys) if keys else {None: np.arange(len(dataset))}
    dataset = choices.with_roles(without_keys(dataset, keys), notes, find_labels=baseline_until is None)
    times, chosen = checked_times(dataset), None if detector is None else declare(detector)
    normal = (({} if chosen is None else chosen.declaration()) | options).get("baseline_class_values")
    baseline, source = known_normal(dataset, times, baseline_until, normal, groups.values())
    # The largest key stands for all.
    rows = max(groups.values(), key=len)
    typical, typical_times = dataset.take(rows), None if times is None else times[rows]
    if chosen is None:
        known = len(rows) if baseline is None else int(baseline[rows].sum())
        chosen, kind = choices.choose_detector(typical, typical_times, known)
    else:
        kind = "a table" if chosen.family == "table" else "a series"
    chosen = choices.for_so_many_rows(declare(chosen, **options), len(dataset))
    if not keys and (likely := choices.likely_key(dataset, times)):
        notes.append(f"Rows seem to be one series for each {listing(likely)}; try --by {','.join(likely)}.")
    if not chosen.takes_categories:
        dataset = choices.leaving_out(
            dataset, {a.name: "text" for a in dataset.schema if not a.is_continuous}, notes
        )
    model: Loaded
    if keys:
        model, judged = judge_each(dataset, times, chosen, baseline, keys, groups)
        kind += f" for each {listing(keys)} ({len(judged):,} of them)"
    else:
        judged = {None: judge(dataset, times, chosen, baseline, None)}
        model = judged[None].model
    traces = {key: judgement.trace for key, judgement in judged.items()}
    notes[:0] = [
        f"{len(dataset):,} rows of {listing(dataset.attributes)}, taken as {kind} and judged by {chosen.name}.",
        *([] if chosen.family == "table" else [choices.describe_times(typical, typical_times)]),
        f"The baseline is {'the past of each value' if chosen.family == 'stream' else source}.",
    ]
    if isinstance(model, Fleet) and model.failures:
        notes.append(f"Not judged: {listing(model.failures)}.")
    if constant := _constant(list(traces.values())):
        notes.append(f"Constant throughout: {listing(constant)}.")
    scores = np.full(len(dataset), np.nan)
    for key, trace in traces.items():
        scores[groups[key][trace.rows]] = trace.scores
    incidents = [incident for judgement in judged.values() for incident in judgement.incidents]
    incidents.sort(key=lambda incident: (-incident.severity, -incident.peak_score))
    misses = [] if incidents else [miss for judgement in judged.values() for miss in judgement.near_misses]
    misses.sort(key=lambda miss: -miss.peak_score)
    return Detection(dataset.name, incidents, scores, model, notes, traces, misses)


def _constant(traces: Sequence[Trace]) -> list[str]:
    return [
        channels[0].name
        for channels in zip(*(trace.channels for trace in traces), strict=True)
        if not any(np.fmin.reduce(channel.values) < np.fmax.reduce(channel.values) for channel in channels)
    ]


def _as_dataset(
    data: Any, class_attribute: str | None, ignore: Sequence[str], keys: Sequence[str]
) -> Dataset:
    if isinstance(data, str | os.PathLike):
        from hornwatch.reading import read_dataset

        return read_dataset(data, class_attribute=class_attribute, ignore=ignore, categorical=keys)
    if class_attribute is None and not ignore:
        return as_dataset(data)
    if isinstance(data, Dataset):
        raise OptionError("invalid_option", "give class_attribute and ignore where the dataset is made")
    return Dataset.from_frame(data, class_attribute=class_attribute, ignore=ignore)
