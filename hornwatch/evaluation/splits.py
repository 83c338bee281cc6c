"""Labelled data as rows to learn from and rows to be judged on."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from anomaly_protocols import remedies
from anomaly_protocols.baseline import in_classes, normal_classes
from anomaly_protocols.data.columns import MISSING_CODE
from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.timed import with_times
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import DataError, OptionError, gathered_warnings, listing
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.model import Model
from anomaly_protocols.splitter import ALONE, Splitter
from anomaly_protocols.stream import StreamDetector
from detectors.table.base import TableDetector
from detectors.table.row_order import splitter_of
from hornwatch.models.running import Run, check_live


def fitted_to_labels(detector: Detector, dataset: Dataset) -> Detector:
    """Labelled data holds anomalies, so they are filtered; and the normal classes are named as it has them."""
    changes: dict[str, Any] = {}
    if "baseline_selection_policy" not in detector.model_fields_set:
        changes["baseline_selection_policy"] = "filter"
    classes = normal_classes(dataset.class_values, detector.baseline_class_values)
    if classes != detector.baseline_class_values:
        changes["baseline_class_values"] = classes
    return detector.replace(**changes)


def true_anomalies(dataset: Dataset, detector: Detector) -> Mask:
    """The rows of any class but the detector's baseline classes."""
    if dataset.classes is None:
        raise DataError("unlabelled_data", "this needs labels: name the class attribute (--label)")
    if (unlabelled := dataset.classes.codes == MISSING_CODE).any():
        raise DataError(
            "unlabelled_data", f"{dataset.table.place_of(int(np.argmax(unlabelled)))} has no label"
        )
    normal = in_classes(dataset.classes, detector.baseline_class_values)
    if not normal.any():
        raise DataError(
            "unknown_class_value",
            f"no row is of the baseline class {listing(detector.baseline_class_values)}; the labels found are "
            f"{listing(dataset.class_values)}; {remedies.SET_BASELINE_CLASSES}",
        )
    return ~normal


def as_read_by(detectors: Iterable[Detector], dataset: Dataset) -> Dataset:
    """A band detector also reads times that are text, and the rows must be put in their order."""
    return with_times(dataset) if any(each.has_bands for each in detectors) else dataset


def with_roles_for(detectors: Collection[Detector], dataset: Dataset) -> Dataset:
    """Roles are decided on the whole, since a random part of it hides a counter."""
    agree = detectors and all(each.heeds_guesses for each in detectors)
    return next(iter(detectors)).with_roles(dataset) if agree else dataset


def splitter_for(dataset: Dataset, detectors: Iterable[Detector], truth: Mask) -> Splitter:
    """In time if any detector takes the rows so. Otherwise it tells which rows are copies."""
    detectors = list(detectors)
    orders = {each.row_order if isinstance(each, TableDetector) else "time" for each in detectors}
    if "time" in orders or ("auto" in orders and dataset.times is not None):
        return Splitter(np.zeros(len(dataset), dtype=np.int64), in_time=True)
    # Anomalies often stand together, which is no order of the normal rows.
    normal, parts = np.flatnonzero(~truth), np.full(len(dataset), ALONE)
    with gathered_warnings(), suppress(DataError):
        baseline = detectors[0].select_baseline(dataset.take(normal))
        found = splitter_of(baseline, "auto" if "auto" in orders else "any")
        parts[normal] = found.parts
        return Splitter(parts, found.in_time)
    # Learning will name the fault, if it lies in the rows learned from.
    return Splitter(parts)


def time_order(dataset: Dataset) -> Integers:
    times = dataset.times
    return np.arange(len(dataset)) if times is None else np.argsort(times, kind="stable")


@dataclass(frozen=True)
class Split:
    """Row positions; each part is in time order."""

    train: Integers
    test: Integers

    @classmethod
    def of(
        cls, rows: Integers, truth: Mask, train_fraction: float, *, shuffle: bool, seed: int, copies: Splitter
    ) -> "Split":
        """The first rows train; or, shuffled, a random part of each class, with their copies."""
        if not 0 <= train_fraction < 1:
            raise OptionError("invalid_option", f"train_fraction must be in [0, 1), not {train_fraction}")
        trains = np.zeros(len(rows), dtype=bool)
        if shuffle:
            random = np.random.default_rng(abs(seed))
            leaders = np.arange(len(rows)) if copies.in_time else copies.take(rows).leaders()
            for members in (np.flatnonzero(truth[rows]), np.flatnonzero(~truth[rows])):
                members = members[leaders[members] == members]
                trains[random.permutation(members)[: int(train_fraction * len(members))]] = True
            trains = trains[leaders]
        else:
            trains[: int(train_fraction * len(rows))] = True
        return cls(rows[trains], rows[~trains])


def learn_from(detector: Detector, train: Dataset) -> Model[Any]:
    """With no rows to learn from, a stream starts cold."""
    if len(train) == 0 and isinstance(detector, StreamDetector) and train.schema:
        cold: Model[Any] = detector.stream(list(train.attributes)).snapshot()
        return cold
    return detector.learn(train)


def score_after(model: Model[Any] | Fleet, dataset: Dataset, split: Split, *, frozen: bool = False) -> Floats:
    """Scores of the test rows. A series model is also shown what came before them, and a stream runs."""
    if frozen and model.options.family == "stream":
        check_live(model, frozen=True)
        return Run(model, frozen=True).judge(dataset.take(split.test)).readings.score
    judge = model.stream() if model.options.has_bands else model
    before = split.train if model.options.family == "series" else split.train[:0]
    return judge.judge_rows(dataset.take(np.append(before, split.test)), model.threshold()).readings.score[
        len(before) :
    ]
