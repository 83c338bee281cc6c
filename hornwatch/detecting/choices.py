"""What `detect` takes the rows for, and the detector that suits them."""

from collections.abc import Collection
from typing import Literal

import numpy as np

from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.times.steps import describe_spacing
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import DataError, listing
from anomaly_protocols.frozen import Floats
from detectors.registry import declare
from detectors.seasonal.detector import FEWEST_VALUES, Seasonal
from detectors.series import subsequence
from hornwatch.api import DEFAULT_DETECTOR, default_for
from hornwatch.detecting.preparing.rows import Rows
from hornwatch.detecting.preparing.spacing import is_evenly_spaced

Shape = Literal["series", "table", "log"]

FEWEST_ROWS = 5

# Without regular times, rows are a series if each is correlated this much with the one before.
_PERSISTENT = 0.6


def require_rows(count: int, owner: str) -> None:
    if count < FEWEST_ROWS:
        raise DataError("too_few_values", f"{owner} has {count} rows, and detect needs {FEWEST_ROWS} or more")


def shape_of(rows: Rows) -> Shape:
    """A log is a table whose rows came when something happened, so that their number means something too."""
    own, schema = rows.largest, rows.dataset.schema
    values = rows.dataset.table.encode([attribute for attribute in schema if attribute.is_continuous], own)
    if (times := rows.times) is None:
        return (
            "series" if values.size and (len(schema) == 1 or _persistence(values) > _PERSISTENT) else "table"
        )
    if is_evenly_spaced(times[own]):
        return "series" if values.size else "table" if schema else "log"
    if 2 * len(np.unique(times[own])) <= len(own):
        return "log"
    return "series" if _persistence(values[np.argsort(times[own], kind="stable")]) > _PERSISTENT else "log"


def are_empty_readings(rows: Rows) -> bool:
    """Rows at a steady pace, with an empty column and none to judge. Counting them would say nothing."""
    dataset, times = rows.dataset, rows.times
    if times is None or dataset.schema or not is_evenly_spaced(times[rows.largest]):
        return False
    columns = map(dataset.table.column, dataset.table.names)
    return any(
        isinstance(each, np.ndarray) and each.dtype.kind == "f" and np.isnan(each).all() for each in columns
    )


def choose_detector(rows: Rows, shape: Shape, options: Collection[str]) -> tuple[Detector, str]:
    """The default for this data and these options, and what the data is taken for."""
    own, schema = rows.largest, rows.dataset.schema
    values = rows.dataset.table.encode([attribute for attribute in schema if attribute.is_continuous], own)
    learned = len(own) if rows.baseline is None else rows.baseline[own].sum()
    known = np.minimum(np.count_nonzero(values == values, axis=0), learned)
    is_short = bool((known < subsequence.FEWEST_VALUES).any())
    table = declare(DEFAULT_DETECTOR), "a short table" if is_short else "a table"
    if is_short and len(known) == len(schema):
        table = declare("modified_z_score", score_mode="any_feature_extreme"), table[1]
    earlier = table[0].name if is_short else subsequence.Subsequence.name
    if shape == "series" and known.max() >= FEWEST_VALUES:
        name = default_for(options, Seasonal.name, earlier)
    elif shape == "log" and len(known):
        name = default_for(options, table[0].name, earlier)
    else:
        return table
    return table if name == table[0].name else (declare(name), "a series")


def with_bonferroni_rate(detector: Detector, rows: int) -> Detector:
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


def describe_times(dataset: Dataset) -> str:
    if (instants := dataset.instants) is None:
        return "There is no time column, so the rows are taken in the order given."
    zone = f" in {instants.zone}" if instants.zone else ""
    return f"Time is {listing([instants.name or 'the index'])}{zone}: {'; '.join(describe_spacing(instants.values))}."
