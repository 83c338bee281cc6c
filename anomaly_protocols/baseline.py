"""The baseline policies: which examples a detector learns from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols import remedies
from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.data.attributes import UNSEEN_CATEGORY, Attribute
from anomaly_protocols.data.cells import Category, spelling_key
from anomaly_protocols.data.columns import MISSING_CODE, Coded
from anomaly_protocols.data.counters import TELLING
from anomaly_protocols.data.dataset import Dataset, readable_times
from anomaly_protocols.errors import DataError, listing, quoted
from anomaly_protocols.frozen import Floats, Integers, Mask, read_only
from anomaly_protocols.scores import Label
from anomaly_protocols.splitter import Splitter

Policy = Literal["reject", "filter", "contrast"]
DEFAULT_CLASSES: tuple[Category, ...] = (Label.NORMAL.value,)


@dataclass(frozen=True)
class Baseline:
    """The checked rows that a detector's `fit` learns from.

    Attributes:
        name: The data's name.
        schema: The attributes, in the order of the columns.
        values: A matrix of finite numbers, positions among an attribute's categories, and NaN where missing.
        rows: The rows' places in the data, if some were dropped.
        times: The rows' times, in UTC if there is a zone.
        zone: The zone in which the times came. Only band detectors are given it.
        time_name: The name of their column.
        splitter: Which rows may judge which, when a limit is learned from them.
        given_zone: The zone in which the times came, for any detector.
        anomalies: With the policy `contrast`, the rows of other classes, encoded likewise.

    >>> import hornwatch as hw
    >>> hw.declare("z_score").select_baseline({"heat": [19, None]}).values.tolist()
    [[19.0], [nan]]
    """

    name: str
    schema: tuple[Attribute, ...]
    values: Floats
    rows: Integers | None = None
    times: NDArray[np.datetime64] | None = None
    zone: str | None = None
    time_name: str | None = None
    splitter: Splitter | None = None
    given_zone: str | None = None
    anomalies: Floats | None = None

    def take(self, rows: Integers | Mask | slice) -> "Baseline":
        """Some of the rows, which keep their places and times."""
        return replace(
            self,
            values=read_only(self.values[rows]),
            rows=(np.arange(len(self.values)) if self.rows is None else self.rows)[rows],
            times=None if self.times is None else self.times[rows],
            splitter=None if self.splitter is None else self.splitter.take(rows),
        )

    def split(self) -> Splitter:
        """The splitter; without one, the rows are taken as independent."""
        return self.splitter or Splitter.of_lone_rows(len(self.values))


def stacked(baselines: Sequence[Baseline]) -> Floats:
    """The values of baselines of one shape, along a new first axis."""
    return np.array([baseline.values for baseline in baselines])


def normal_classes(
    found: Iterable[Category] | None, named: Sequence[Category] = DEFAULT_CLASSES
) -> tuple[Category, ...]:
    """The classes that count as normal: those named, but 0 or false stands in for a lone `normal` that is absent.

    `found` are the data's labels, or None if they are still to come.

    >>> normal_classes([True, False]), normal_classes(["normal", 0]), normal_classes([0, 1], named=[1])
    ((0,), ('normal',), (1,))
    """
    if tuple(map(spelling_key, named)) != DEFAULT_CLASSES:
        return tuple(named)
    if found is None:
        return (*named, 0)
    keys = set(map(spelling_key, found))
    return (0,) if 0 in keys and keys.isdisjoint(DEFAULT_CLASSES) else tuple(named)


def in_classes(classes: Coded, wanted: Sequence[Category]) -> Mask:
    """Which rows have one of the wanted classes, however it is spelled."""
    keys = set(map(spelling_key, wanted))
    return classes.spread([spelling_key(level) in keys for level in classes.levels], False, bool)


def select_baseline(dataset: Dataset, classes: Sequence[Category], policy: Policy) -> Baseline:
    """Apply the policy, then check the values of the rows that it kept."""
    rows = _baseline_rows(dataset, normal_classes(dataset.class_values, classes), policy)
    values = dataset.table.encode(dataset.schema, rows)

    def refuse(faults: Mask, kind: str, fault: str) -> None:
        if faults.any():
            row, position = np.unravel_index(np.argmax(faults), faults.shape)
            place = dataset.table.place_of(int(row if rows is None else rows[row]))
            raise DataError(kind, f"{place}: attribute {dataset.schema[position].name!r} {fault}")

    refuse(np.isinf(values), "finite_number", "is infinite; a baseline takes finite or missing values")
    categorical = np.array([not attribute.is_continuous for attribute in dataset.schema])
    if categorical.any():
        refuse(
            (values == UNSEEN_CATEGORY) & categorical,
            "unknown_category",
            "has a value that is not among its declared categories; declare it or correct it",
        )
    times = readable_times(dataset)
    # Text that names days gives those days, and no instants.
    is_in_utc = (
        times is not None
        and dataset.instants is not None
        and (times[:1] == dataset.instants.values[:1]).all()
    )
    if times is not None and rows is not None:
        times = times[rows]
    anomalies = None
    if policy == "contrast" and rows is not None:
        anomalies = read_only(dataset.table.encode(dataset.schema, np.delete(np.arange(len(dataset)), rows)))
    return Baseline(
        dataset.name,
        dataset.schema,
        read_only(values),
        rows,
        times,
        given_zone=dataset.zone if is_in_utc else None,
        anomalies=anomalies,
    )


def _baseline_rows(dataset: Dataset, classes: Sequence[Category], policy: Policy) -> Integers | None:
    """The positions to keep, or None for all of them."""
    if dataset.declared_class_values is not None and policy != "contrast":
        declared = set(map(spelling_key, dataset.declared_class_values))
        if unknown := [value for value in classes if spelling_key(value) not in declared]:
            raise DataError(
                "unknown_class_value",
                f"the baseline class {listing(unknown)} is not among the class values "
                f"{listing(dataset.class_values)}; {remedies.SET_BASELINE_CLASSES}",
            )
    if len(dataset) == 0:
        raise DataError("non_empty_dataset", f"{dataset.name!r} has no examples to learn from")
    if dataset.classes is None:
        if policy == "contrast":
            raise DataError(
                "unlabelled_data",
                f"the policy contrast learns from known anomalies, so it needs labels; {remedies.NAME_CLASS_ATTRIBUTE}",
            )
        return None
    # Most rows are never reviewed.
    kept = in_classes(dataset.classes, classes) | (
        (dataset.classes.codes == MISSING_CODE) & (policy == "contrast")
    )
    if kept.all():
        return None
    found = f"the labels found are {listing(dataset.class_values)}"
    if policy == "reject":
        first = int(np.argmin(kept))
        raise DataError(
            "baseline_only_training_data",
            f"{np.count_nonzero(~kept):,} of {len(kept):,} examples are not of the baseline class "
            f"{listing(classes)} ({dataset.table.place_of(first)} is {quoted(dataset.labels[first])}; {found}); "
            f"{remedies.FILTER_BASELINE}, "
            f"or {remedies.SET_BASELINE_CLASSES}",
        )
    if not kept.any():
        raise DataError(
            "non_empty_baseline_training_data",
            f"no example is of the baseline class {listing(classes)}; {found}; "
            f"{remedies.SET_BASELINE_CLASSES}",
        )
    return np.flatnonzero(kept)


def require_known_values(baseline: Baseline) -> None:
    """Refuse an attribute that is missing in every baseline row."""
    for position, first in enumerate(baseline.values[0].tolist()):
        if first != first and np.isnan(baseline.values[:, position]).all():
            raise DataError(
                "known_attribute_values",
                f"attribute {baseline.schema[position].name!r} is missing in every baseline row; "
                f"{remedies.IGNORE_COLUMN}",
            )


def require_squares(values: Floats, schema: Sequence[Attribute]) -> None:
    """For a detector that clips what it cannot square. A few such values are outliers, whatever their size."""
    if not np.fmax.reduce(np.abs(values), axis=None, initial=0.0) > SQUARE_CAP:
        return
    for attribute, column in zip(schema, values.T, strict=True):
        known = np.abs(column[np.isfinite(column)])
        if TELLING * (count := np.count_nonzero(known > SQUARE_CAP)) > max(len(known), TELLING):
            raise DataError(
                "finite_number",
                f"{attribute.name!r} is too large: {count:,} values lie beyond {SQUARE_CAP:g}; "
                "give them a larger unit, or mark them as missing",
            )
