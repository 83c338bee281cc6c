"""`detect` itself: read, choose, judge, and tell."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from anomaly_protocols.baseline import in_classes
from anomaly_protocols.cells import Category
from anomaly_protocols.dataset import Dataset, as_dataset
from anomaly_protocols.errors import DataError, OptionError, listing, quoted
from anomaly_protocols.frozen import Mask
from anomaly_protocols.series import Times, checked_times
from detectors.registry import Declaration, declare
from hornwatch.detecting import choices
from hornwatch.detecting.detection import Detection
from hornwatch.detecting.judging import judge


def detect(
    data: Any,
    detector: Declaration | None = None,
    *,
    class_attribute: str | None = None,
    baseline_until: Any = None,
    ignore: Sequence[str] = (),
    **options: Any,
) -> Detection:
    """Find the incidents in a file, a dataset, a frame or an array. `options` go to the detector.

    The baseline is the rows before `baseline_until` (a time, or a number of rows), the normal rows of labelled
    data, or else the data itself.

    >>> values = np.sin(np.arange(1000) / 5)
    >>> values[700] = 3
    >>> worst = detect(values).incidents[0]
    >>> worst.start <= 700 <= worst.end, worst.reason[:10]
    (True, 'value is 3')
    """
    dataset, notes = _as_dataset(data, class_attribute, ignore), list[str]()
    if len(dataset) < choices.FEWEST_ROWS:
        raise DataError(
            "too_few_values",
            f"{dataset.name} has {len(dataset)} rows, and detect needs {choices.FEWEST_ROWS} or more",
        )
    dataset, times = (
        choices.with_roles(dataset, notes, find_labels=baseline_until is None),
        checked_times(dataset),
    )
    normal = options.get("baseline_class_values")
    if (
        normal is None
        and detector is not None
        and "baseline_class_values" in declare(detector).model_fields_set
    ):
        normal = declare(detector).baseline_class_values
    baseline, source = _baseline(dataset, times, baseline_until, normal)
    if detector is None:
        chosen, kind = choices.choose_detector(
            dataset, times, len(dataset) if baseline is None else int(baseline.sum())
        )
    else:
        chosen, kind = declare(detector), "a table" if declare(detector).family == "table" else "a series"
    chosen = declare(chosen, **options)
    if not chosen.takes_categories:
        dataset = choices.leaving_out(
            dataset, {a.name: "text" for a in dataset.schema if not a.is_continuous}, notes
        )
    model, trace, incidents = judge(dataset, times, chosen, baseline, None)
    notes[:0] = [
        f"{len(dataset):,} rows of {listing(dataset.attributes)}, taken as {kind} and judged by {chosen.name}.",
        *([choices.describe_times(dataset, times)] if trace.is_series else []),
        f"The baseline is {'the past of each value' if chosen.family == 'stream' else source}.",
    ]
    if constant := [c.name for c in trace.channels if np.nanmin(c.values) == np.nanmax(c.values)]:
        notes.append(f"Constant throughout: {listing(constant)}.")
    scores = np.empty(len(dataset))
    scores[trace.rows] = trace.scores
    incidents.sort(key=lambda incident: -incident.peak_score)
    return Detection(dataset.name, incidents, scores, model, notes, {None: trace})


def _as_dataset(data: Any, class_attribute: str | None, ignore: Sequence[str]) -> Dataset:
    if isinstance(data, str | os.PathLike):
        from hornwatch.reading.formats import read_sheet

        return read_sheet(data).dataset(class_attribute, ignore)
    if class_attribute is None and not ignore:
        return as_dataset(data)
    if isinstance(data, Dataset):
        raise OptionError("invalid_option", "give class_attribute and ignore where the dataset is made")
    return Dataset.from_frame(data, class_attribute=class_attribute, ignore=ignore)


def _baseline(
    dataset: Dataset, times: Times | None, until: Any, normal: Sequence[Category] | None
) -> tuple[Mask | None, str]:
    """Which rows are known to be normal, and that in words."""
    rows, conditions = np.ones(len(dataset), dtype=bool), []
    if dataset.classes is not None:
        classes = choices.normal_classes(dataset, normal)
        rows &= in_classes(dataset.classes, classes)
        conditions.append(f"where {dataset.class_attribute!r} is {listing(classes)}")
    elif normal is not None:
        raise OptionError("invalid_option", "baseline classes need the column that holds them (--label)")
    if until is not None:
        rows &= _before(until, times, len(dataset))
        conditions.append("at the start" if isinstance(until, int | np.integer) else f"before {until}")
    if not conditions:
        return None, "the data itself, of which most must be normal"
    described = f"{rows.sum():,} rows {' and '.join(conditions)}"
    if rows.sum() < choices.FEWEST_ROWS:
        found = (
            f"; the labels found are {listing(dataset.class_values)} (--baseline)" if dataset.classes else ""
        )
        raise DataError(
            "non_empty_baseline_training_data", f"the baseline is too small: there are {described}{found}"
        )
    return rows, f"the {described}"


def _before(until: Any, times: Times | None, count: int) -> Mask:
    if isinstance(until, int | np.integer):
        ranks = np.arange(count) if times is None else np.argsort(np.argsort(times, kind="stable"))
        return np.asarray(ranks < until)
    if times is None:
        raise OptionError(
            "invalid_option",
            f"there is no time column, so baseline_until must be a number of rows, not {quoted(until)}",
        )
    from hornwatch.reading.times import one_time

    return np.asarray(times < one_time(until))
