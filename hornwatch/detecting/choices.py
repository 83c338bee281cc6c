"""What `detect` works out by looking at the data: the columns' roles, and whether the rows form a series."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from anomaly_protocols.data.cells import Category, spelling_key
from anomaly_protocols.data.columns import as_coded
from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.times import Times
from anomaly_protocols.data.times.steps import describe_spacing, steps_between
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import DataError, listing
from anomaly_protocols.frozen import Floats
from detectors.registry import declare
from detectors.series.subsequence import FEWEST_VALUES
from hornwatch.reading.roles import counts_rows, is_identifier, label_columns

FEWEST_ROWS = 5

_NORMAL_CLASSES: tuple[Category, ...] = ("normal", 0)
# Without regular times, rows are a series if each is correlated this much with the one before.
_PERSISTENT = 0.6
# Times count as distinct if this share of them is, since loggers repeat a few.
_DISTINCT = 0.95


def require_rows(count: int, owner: str) -> None:
    if count < FEWEST_ROWS:
        raise DataError("too_few_values", f"{owner} has {count} rows, and detect needs {FEWEST_ROWS} or more")


def normal_classes(dataset: Dataset, given: Sequence[Category] | None) -> Sequence[Category]:
    present = set(map(spelling_key, dataset.class_values))
    return given or [value for value in _NORMAL_CLASSES if value in present] or _NORMAL_CLASSES[:1]


def with_roles(dataset: Dataset, notes: list[str], *, find_labels: bool) -> Dataset:
    """The dataset with only measurements as attributes, and with its labels if it has recognisable ones."""
    table, names = dataset.table, list(dataset.attributes)
    labels = label_columns(table, names) if len(names) > 1 else []
    for name in labels if find_labels and dataset.classes is None else ():
        classes = as_coded(table.column(name))
        if any(spelling_key(level) in _NORMAL_CLASSES for level in classes.levels):
            dataset = dataset.with_classes(name, classes)
            break
    causes = dict.fromkeys(labels, "labels")
    for attribute in dataset.schema:
        column = table.column(attribute.name)
        if is_identifier(attribute.name, column) or (counts_rows(column) and len(names) > 1):
            causes[attribute.name] = "identifier"
        elif isinstance(column, np.ndarray) and np.isnan(column).all():
            causes[attribute.name] = "empty"
    return leaving_out(dataset, causes, notes)


def leaving_out(dataset: Dataset, causes: dict[str, str], notes: list[str]) -> Dataset:
    if told := [f"{name!r} ({cause})" for name, cause in causes.items() if name != dataset.class_attribute]:
        notes.append(f"Left out: {', '.join(told)}.")
    schema = tuple(attribute for attribute in dataset.schema if attribute.name not in causes)
    if not schema:
        raise DataError(
            "non_empty_features", " ".join([f"{dataset.name} has no column to judge.", *notes[-1:]])
        )
    return replace(dataset, schema=schema)


def choose_detector(dataset: Dataset, times: Times | None, baseline_rows: int) -> tuple[Detector, str]:
    """The default for this data, and what the data was taken for."""
    numeric = [attribute for attribute in dataset.schema if attribute.is_continuous]
    values = dataset.table.encode(numeric)
    if numeric and min(baseline_rows, np.count_nonzero(values == values, axis=0).min()) < FEWEST_VALUES:
        if len(numeric) == len(dataset.schema):
            return declare("modified_z_score", score_mode="any_feature_extreme"), "a short table"
        return declare("auto"), "a short table"
    if not numeric:
        return declare("auto"), "a table"
    if times is not None:
        order = np.argsort(times, kind="stable")
        if 2 * len(np.unique(times)) <= len(times):
            return declare("auto"), "a table (most times repeat)"
        if steps_between(times[order]) is not None:
            return declare("subsequence"), "a series"
        values = values[order]
    is_series = len(dataset.schema) == 1 or _persistence(values) > _PERSISTENT
    return (declare("subsequence"), "a series") if is_series else (declare("auto"), "a table")


def likely_key(dataset: Dataset, times: Times | None) -> list[str]:
    """The first text columns within which repeated times become distinct, as when hosts share a file."""
    if times is None:
        return []
    codes, chosen = np.unique(times, return_inverse=True)[1], []
    for name in (attribute.name for attribute in dataset.schema if not attribute.is_continuous):
        if codes.max() + 1 >= _DISTINCT * len(times):
            break
        column = as_coded(dataset.table.column(name))
        finer = np.unique(codes * (len(column.levels) + 1) + column.codes, return_inverse=True)[1]
        if finer.max() > codes.max():
            codes = finer
            chosen.append(name)
    return chosen if codes.max() + 1 >= _DISTINCT * len(times) else []


def for_so_many_rows(detector: Detector, rows: int) -> Detector:
    """A default rate would report one row in a hundred of clean data, so it is cut to a tenth of a row in all."""
    if getattr(detector, "false_alarm_rate", None) is None or "false_alarm_rate" in detector.model_fields_set:
        return detector
    return detector.replace(false_alarm_rate=0.1 / rows)


def _persistence(values: Floats) -> float:
    """The median correlation of neighbouring ranks. A sorted column says nothing, and counts as 0."""
    correlations = []
    for column in values[:100_000].T:
        ranks = np.unique(column[column == column], return_inverse=True)[1]
        if len(ranks) > 2 and ranks[1:].std() and ranks[:-1].std():
            is_sorted = (np.diff(ranks) >= 0).all() or (np.diff(ranks) <= 0).all()
            correlations.append(0.0 if is_sorted else np.corrcoef(ranks[1:], ranks[:-1])[0, 1])
    return float(np.median(correlations or [0.0]))


def describe_times(dataset: Dataset, times: Times | None) -> str:
    if times is None:
        return "There is no time column, so the rows are taken in the order given."
    name = (instants.name if (instants := dataset.instants) is not None else None) or "the index"
    return f"Time is {listing([name])}: {'; '.join(describe_spacing(times))}."
