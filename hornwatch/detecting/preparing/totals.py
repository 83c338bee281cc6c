"""Running totals, which are judged by their rate."""

from dataclasses import replace

import numpy as np

from anomaly_protocols.data.timed import with_column
from anomaly_protocols.errors import listing
from anomaly_protocols.frozen import Floats, Integers
from detectors.seasonal.detector import FEWEST_VALUES
from detectors.seasonal.totals import increments
from hornwatch.detecting.preparing.rows import Rows

# A total rises at least so many times for each time that it starts again.
_RISES_A_RESET = 10


def is_total(values: Floats, *, needs_reset: bool = False) -> bool:
    """Whether values in time order only rise, but for falls to near 0 from which they do not bounce back.

    >>> is_total(np.arange(60.0) % 25), is_total(np.r_[np.arange(30.0), 0, np.arange(31.0, 60)])
    (True, False)
    """
    values = values[np.isfinite(values)]
    growth = np.diff(values)
    rises, falls = growth[growth > 0], np.flatnonzero(growth < 0)
    if len(rises) < max(FEWEST_VALUES, _RISES_A_RESET * len(falls)) or values.min() < 0:
        return False
    a_step = 2 * np.quantile(rises, 0.9)
    before, after, later = (values[np.minimum(falls + ahead, len(values) - 1)] for ahead in range(3))
    are_resets = (after <= np.maximum(before / 2, a_step)) & ((later < before) | (later - after <= a_step))
    return bool(are_resets.all()) and (len(falls) > 0 or not needs_reset)


def with_totals(rows: Rows, notes: list[str]) -> tuple[Rows, tuple[str, ...]]:
    """The rows, and the columns that are totals for every key. Totals of only some keys become their rates."""
    times, dataset, names = rows.times, rows.dataset, list[str]()
    ticks: Integers = np.arange(len(dataset)) if times is None else times.view(np.int64)
    ordered = {key: own[np.argsort(ticks[own], kind="stable")] for key, own in rows.groups.items()}
    for attribute in rows.dataset.schema:
        values = dataset.table.encode([attribute])[:, 0]
        # Without times, a column that only rises may just be sorted.
        totals = {
            key: own for key, own in ordered.items() if is_total(values[own], needs_reset=times is None)
        }
        if not totals:
            continue
        if not any(_is_gauge(values[own]) for key, own in ordered.items() if key not in totals):
            names.append(attribute.name)
            continue
        values = values.copy()
        for own in totals.values():
            values[own] = increments(ticks[own], values[own], None)
        dataset = with_column(dataset, attribute.name, values)
        notes.append(
            f"{attribute.name!r} is a running total for {listing(totals)} only. "
            "These keys are judged by their growth in a step, and their saved models take that growth."
        )
    if names:
        notes.append(f"Running totals, judged by their growth in a step: {listing(names)}.")
    return replace(rows, dataset=dataset), tuple(names)


def _is_gauge(values: Floats) -> bool:
    """Whether values fall often, or to anything but 0. A total that hardly moves does neither."""
    growth = np.diff(values[np.isfinite(values)])
    falls = values[np.isfinite(values)][1:][growth < 0]
    return bool(falls.any() or _RISES_A_RESET * len(falls) > len(growth))
