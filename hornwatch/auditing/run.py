"""`audit`: later rows, from a frame or a file in chunks, past one frozen model or two."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from anomaly_protocols.data.cells import Category
from anomaly_protocols.data.columns import as_coded
from anomaly_protocols.data.dataset import Dataset, as_dataset
from anomaly_protocols.data.keys import key_text
from anomaly_protocols.data.new_frames import library_of
from anomaly_protocols.errors import DataError, OptionError, listing, quoted
from anomaly_protocols.fleets.fleet import Fleet, is_scorer
from anomaly_protocols.model import Model
from anomaly_protocols.progress import progress
from detectors.auditing.tallies import Episodes
from hornwatch.auditing.reading import Reading
from hornwatch.auditing.result import Audit, Comparison
from hornwatch.evaluation.metrics import LULL
from hornwatch.reading.form import Form

_OURS, _THEIRS = 1, 2


def audit(
    model: Model[Any] | Fleet,
    later: Any,
    *,
    against: Model[Any] | Fleet | None = None,
    label: str | None = None,
    baseline: Sequence[Category] | None = None,
    threshold: float | None = None,
    **form: Any,
) -> Audit:
    """Say whether a model still holds on later rows, what has changed, and what it cannot see. It is judged frozen.

    Args:
        model: A table or band model, or a fleet of them.
        later: Rows, as `score_many` takes them; an iterator of frames; or a file, which is read in chunks.
        against: Another model, such as a newer one, to compare with.
        label: The column of classes, unless `later` is a dataset that has its own. Rows of another class than
            normal are then left out of the drift and the rate.
        baseline: The classes that count as normal. By default, the model's own.
        threshold: The score from which a row is an anomaly. By default, each model's own.
        **form: For a file, the keywords of `read_dataset` that say how it is written.

    Returns:
        The verdict, with the alarm rate, the drift by attribute and the blind spots.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> past, later = np.random.default_rng(0).normal(size=(2, 1000, 3))
    >>> report = hw.audit(hw.learn(past, "mahalanobis"), later * [1, 2, 1])
    >>> report.verdict, report.drift[0].attribute
    ('drifted', 'x1')
    """
    models = [model] if against is None else [model, against]
    if wrong := [each for each in models if not is_scorer(each)]:
        raise OptionError(
            "invalid_option", f"audit needs a learned model, and then rows, not {quoted(wrong[0])}"
        )
    names = [{each.name for each in own.attribute_schema if each.has_weight} for own in models]
    if not names[0] & names[-1]:
        theirs = " and the other ".join(listing(sorted(each), 5) for each in names)
        raise OptionError("invalid_option", f"the two models share no attribute: one has {theirs}")
    readings = [Reading(each, threshold, baseline) for each in models]
    name, rows, episodes = None, np.zeros(4, dtype=np.int64), dict[Any, Episodes]()
    for dataset in _pieces(later, models, label, form):
        name = name or dataset.name
        if not len(dataset):
            continue
        (alarms, groups), *others = (reading.take(dataset) for reading in readings)
        for their_alarms, _ in others:
            bits = alarms.view(np.uint8) * np.uint8(_OURS) + their_alarms.view(np.uint8) * np.uint8(_THEIRS)
            rows += np.bincount(bits, minlength=4)
            for key, own in groups.items():
                episodes.setdefault(None if key is None else key_text(key), Episodes(LULL)).add(bits[own])
    if not readings[0].every.rows:
        raise DataError("non_empty_dataset", f"{name or 'the data'} has no rows to audit")
    name, library = "these rows" if name in (None, "dataset") else str(name), library_of(later)
    if against is None:
        return Audit(name, readings[0], library)
    incidents = (sum(each.count(bits) for each in episodes.values()) for bits in (_THEIRS, _OURS))
    comparison = Comparison(
        Audit(name, readings[1], library), int(rows[_THEIRS]), int(rows[_OURS]), *incidents
    )
    return Audit(name, readings[0], library, comparison)


def _pieces(
    later: Any, models: Sequence[Model[Any] | Fleet], label: str | None, form: dict[str, Any]
) -> Iterator[Dataset]:
    if isinstance(later, str | os.PathLike):
        pieces = _chunks(later, models, Form(**form))
    elif form:
        raise OptionError("invalid_option", f"audit has no option {listing(form)} for rows that are no file")
    else:
        pieces = (
            as_dataset(each, infer_schema=False)
            for each in (later if isinstance(later, Iterator) else [later])
        )
    for dataset in pieces:
        table = dataset.table
        # The scores and the sample read the same columns.
        own = replace(dataset, table=replace(table, column=cache(table.column)))
        if label is not None and len(own):
            own = own.with_classes(name := table.require_column(label), as_coded(table.column(name)))
        yield own


def _chunks(path: Any, models: Sequence[Model[Any] | Fleet], form: Form) -> Iterator[Dataset]:
    from hornwatch.reading.formats import read_sheets
    from hornwatch.reading.source import size_of

    keys = list(dict.fromkeys(name for model in models for name in model.key_columns))
    # An attribute that has weight in either model is read as that one declares it.
    everything = [each for model in models for each in model.attribute_schema]
    schema = {each.name: each for each in everything} | {
        each.name: each for each in everything[::-1] if each.has_weight
    }
    has_clock = any(model.time_reader for model in models)
    with progress("auditing", size_of(path)) as advance:
        for sheet in read_sheets(path, form.with_keys(keys), advance):
            yield Dataset(sheet.name, (), sheet.table(list(schema.values()), times_matter=has_clock))
