"""Which columns are measurements."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from anomaly_protocols.baseline import in_classes, normal_classes
from anomaly_protocols.data.columns import as_coded, holds_times, infer_attribute
from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.roles import Role, evident_roles, guess_roles, label_columns
from anomaly_protocols.data.tables import Table
from anomaly_protocols.data.time_parts import calendar_part, holds_clocks
from anomaly_protocols.data.timed import holds_dates
from anomaly_protocols.data.weighing import undecided_roles
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import DataError, OptionError, listing
from anomaly_protocols.frozen import Integers


def with_roles(
    dataset: Dataset,
    chosen: Sequence[str],
    groups: Collection[Integers],
    notes: list[str],
    *,
    declared: bool,
    find_labels: bool,
    spared: Collection[str] | None = None,
) -> Dataset:
    """With the `chosen` columns or else all measurements as attributes, and with labels that can be recognised.

    Where columns are inputs, nothing is guessed of those that are `spared`, and such as `is_holiday` stay too.
    """
    table, known = dataset.table, {attribute.name: attribute for attribute in dataset.schema}
    time = None if dataset.instants is None else dataset.instants.name
    names = [name for name in (known if declared else table.names) if name != time]
    if time in (chosen := list(dict.fromkeys(map(table.require_column, chosen)))):
        raise OptionError(
            "invalid_option", f"{time!r} is the time, and cannot be judged; name another column"
        )
    labels = (
        label_columns(table, [name for name in names if name not in (*chosen, *(spared or ()))])
        if len(names) > 1
        else []
    )
    for name in labels if find_labels and dataset.classes is None else ():
        classes = as_coded(table.column(name))
        if in_classes(classes, normal_classes(classes.levels)).any():
            dataset = dataset.with_classes(name, classes)
            break
    if not chosen:
        names = [name for name in names if not holds_times(table.column(name))]
        guess = evident_roles if len(names) == 1 else partial(guess_roles, groups=groups, times=dataset.times)
        # Whether a counter is judged depends on the detector, which is chosen later.
        roles = {name: role for name, role in guess(table, names).items() if role != Role.COUNTER}
        causes = {
            name: cause
            for name in names
            if (cause := _reason_to_ignore(table, name, roles.get(name), is_alone=len(names) == 1))
            and (spared is None or (name not in spared and not calendar_part(table, name)))
        }
        _note_left_out(dataset, causes, notes)
        names = [name for name in names if name not in causes]
    known = {name: attribute for name, attribute in known.items() if attribute.has_weight}
    schema = (known.get(name) or infer_attribute(name, table.column(name)) for name in chosen or names)
    return replace(dataset, schema=tuple(schema), undecided=frozenset(() if chosen else names))


def _reason_to_ignore(table: Table, name: str, role: Role | None, *, is_alone: bool) -> str | None:
    column = table.column(name)
    if not is_alone and (calendar_part(table, name) or holds_clocks(column) or holds_dates(column)):
        return "calendar"
    return role or ("empty" if isinstance(column, np.ndarray) and np.isnan(column).all() else None)


def without_counters(
    dataset: Dataset, detector: Detector, groups: Collection[Integers], notes: list[str]
) -> Dataset:
    """To a table detector, every later value of a counter is new. A series may be one."""
    roles = undecided_roles(dataset, groups) if detector.family == "table" else {}
    if roles and not detector.heeds_guesses:
        notes.append(f"Judged, though it looks like a counter: {listing(roles)}.")
        roles = {}
    _note_left_out(dataset, roles, notes)
    return dataset.decided(tuple(attribute for attribute in dataset.schema if attribute.name not in roles))


def without_text(dataset: Dataset, notes: list[str]) -> Dataset:
    _note_left_out(dataset, {a.name: "text" for a in dataset.schema if not a.is_continuous}, notes)
    return replace(dataset, schema=tuple(a for a in dataset.schema if a.is_continuous))


def require_columns(dataset: Dataset, notes: Sequence[str]) -> Dataset:
    if not dataset.schema:
        raise DataError(
            "non_empty_features", " ".join([f"{dataset.name} has no column to judge.", *notes[-1:]])
        )
    return dataset


def _note_left_out(dataset: Dataset, causes: Mapping[str, str], notes: list[str]) -> None:
    if told := [f"{name!r} ({cause})" for name, cause in causes.items() if name != dataset.class_attribute]:
        notes.append(f"Left out: {', '.join(told)}.")
