"""Which rows `detect` may learn from."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from anomaly_protocols.baseline import DEFAULT_CLASSES, in_classes, normal_classes
from anomaly_protocols.data.cells import Category
from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.timed import as_instants
from anomaly_protocols.errors import DataError, OptionError, listing, quoted
from anomaly_protocols.frozen import Integers, Mask
from hornwatch.detecting import choices
from hornwatch.detecting.preparing.timing import times_of


def known_normal(
    dataset: Dataset,
    until: Any,
    normal: Sequence[Category] | None,
    groups: Iterable[Integers],
) -> tuple[Mask | None, str]:
    """Which rows are known to be normal, and that in words. A number of rows counts within each group."""
    rows, conditions = np.ones(len(dataset), dtype=bool), []
    if dataset.classes is not None:
        classes = normal_classes(dataset.class_values, normal or DEFAULT_CLASSES)
        rows &= in_classes(dataset.classes, classes)
        conditions.append(f"where {dataset.class_attribute!r} is {listing(classes)}")
    elif normal is not None:
        raise OptionError("invalid_option", "baseline classes need the column that holds them (--label)")
    if until is not None:
        rows &= _before(until, dataset, groups)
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


def _before(until: Any, dataset: Dataset, groups: Iterable[Integers]) -> Mask:
    times = times_of(dataset)
    if isinstance(until, int | np.integer):
        first = np.zeros(len(dataset), dtype=bool)
        for rows in groups:
            in_order = rows if times is None else rows[np.argsort(times[rows], kind="stable")]
            first[in_order[: max(0, int(until))]] = True
        return first
    if times is None:
        raise OptionError(
            "invalid_option",
            f"there is no time column, so baseline_until must be a number of rows, not {quoted(until)}",
        )
    # A time without a zone is on the data's clock.
    moment = as_instants([until])
    return np.asarray(times < (moment.in_zone(dataset.zone) if dataset.zone else moment).values[0])
