"""Several detectors side by side, on the same labelled rows."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, astuple, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.data.dataset import Dataset, as_dataset, without_attributes
from anomaly_protocols.data.keys import By, group_rows, key_columns
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import HornwatchError, OptionError
from anomaly_protocols.fleets.fleet import Fleet, is_scorer
from anomaly_protocols.fleets.learning import learn_fleet
from anomaly_protocols.frozen import Floats, Mask
from anomaly_protocols.model import Model
from anomaly_protocols.progress import progress
from anomaly_protocols.scorer import Scorer
from anomaly_protocols.splitter import Splitter
from detectors.registry import Declaration, declare
from hornwatch.api import DEFAULT_DETECTOR, for_each_key
from hornwatch.evaluation.metrics import Metrics, checked_pair, measured
from hornwatch.evaluation.peers import is_peer, peer_verdicts
from hornwatch.evaluation.splits import (
    Split,
    as_read_by,
    fitted_to_labels,
    learn_from,
    score_after,
    splitter_for,
    time_order,
    true_anomalies,
    with_roles_for,
)

Contender = Declaration | Scorer

_HEADINGS = (
    "precision",
    "recall",
    "F1",
    "event P",
    "event R",
    "event F1",
    "false alarms",
    "ROC-AUC",
    "avg precision",
    "incident F1",
    "P at k",
)


@dataclass(frozen=True, repr=False)
class Evaluation(Mapping[str, Metrics]):
    """What `evaluate` measured: a mapping from detectors' names to metrics, which prints as a table.

    Attributes:
        metrics: The same, as a plain dictionary.
        method: Which rows were judged, in words.
        failures: For each that could not run, why.

    >>> import hornwatch as hw
    >>> data = hw.Dataset.from_array([9, 10, 11, 10, 30] * 20, [0, 0, 0, 0, 1] * 20)
    >>> hw.evaluate(data, "z_score").method
    'judged on a random 60 of 100 rows; 12 anomalous; the rows have no order, so there are no incidents'
    """

    metrics: dict[str, Metrics]
    method: str
    failures: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Metrics:
        return self.metrics[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.metrics)

    def __len__(self) -> int:
        return len(self.metrics)

    def to_records(self) -> list[dict[str, Any]]:
        """One mapping a detector, ready for a data frame."""
        return [{"detector": name, **asdict(metrics)} for name, metrics in self.items()]

    def __repr__(self) -> str:
        rows: list[tuple[str, ...]] = [("detector", *_HEADINGS)]
        rows += [
            (name, *(f"{figure:.3f}" if figure == figure else "-" for figure in astuple(metrics)))
            for name, metrics in self.items()
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
        return "\n".join([*lines, self.method])


def evaluate(
    data: Any,
    detectors: Contender | list[Contender] | Mapping[str, Contender] = DEFAULT_DETECTOR,
    *,
    train_fraction: float | None = None,
    shuffle: bool | None = None,
    seed: int = 0,
    frozen: bool = False,
    by: By | None = None,
    k: int | None = None,
    **options: Any,
) -> Evaluation:
    """Learn each detector on part of the labelled data, and judge it on the rest.

    Args:
        data: A dataset with labels.
        detectors: One declaration, learned model, or estimator of scikit-learn or PyOD; a list of them; or a mapping
            from names of your own to them. If some cannot run, the others are still compared.
        train_fraction: The share of the rows to learn from. By default 0.4, or 0 if all are learned already.
        shuffle: Whether to split the rows at random. By default they are split in order if the data has times, or
            `row_order` finds one, or a detector is not a table detector.
        seed: Fixes the random split.
        frozen: Whether a stream detector's model learns nothing from the rows that it is judged on, as when it is
            served. By default it runs as a stream.
        by: The column or columns of a key. Each key gets a model, and its own incidents. By default, a fleet's.
        k: How many rows an analyst reviews, for `precision_at_k`. By default, as many as there are anomalies.
        **options: Options for every one of the detectors.

    Returns:
        The metrics of each detector, by name.

    >>> import hornwatch as hw
    >>> data = hw.Dataset.from_array([9, 10, 11, 10, 30] * 20, [0, 0, 0, 0, 1] * 20)
    >>> hw.evaluate(data, ["z_score", "iqr"])["iqr"].f1
    1.0
    """
    named, keys = _by_name(detectors), None if by is None else key_columns(by)
    if options and any(isinstance(contender, Scorer) for contender in named.values()):
        raise OptionError(
            "invalid_option", "a learned model's options are fixed; pass options with declarations only"
        )
    declared = {
        name: contender.options if isinstance(contender, Scorer) else declare(contender, **options)
        for name, contender in named.items()
        if not is_peer(contender)
    }
    if train_fraction is None:
        train_fraction = 0.0 if all(isinstance(contender, Scorer) for contender in named.values()) else 0.4
    # With peers alone, the default detector says which rows are normal, and how they are split.
    trial = _trial(as_dataset(data), named, declared or {"": declare(DEFAULT_DETECTOR, **options)}, keys)
    dataset, declared, truth = trial.dataset, trial.declared, trial.truth
    shuffled = not trial.splitter.in_time if shuffle is None else shuffle
    split = Split.of(
        time_order(dataset), truth, train_fraction, shuffle=shuffled, seed=seed, copies=trial.splitter
    )
    train, test = dataset.take(split.train), dataset.take(split.test)
    groups = list(group_rows(test.table, trial.keys).values()) if trial.keys else []
    has_order = (trial.splitter.in_time or dataset.times is not None) and not (shuffled and len(train))
    notes = [] if has_order else ["the rows have no order, so there are no incidents"]

    def verdicts_of(name: str, contender: Any) -> tuple[Floats, Mask]:
        if is_peer(contender):
            return peer_verdicts(contender, train, truth[split.train], test)
        model = contender if is_scorer(contender) else _learned(declared[name], train, keys)
        scores = score_after(model, dataset, split, frozen=frozen)
        if model.options.family == "stream" or is_scorer(contender):
            is_running = model.options.family == "stream" and not frozen
            notes.append(f"{name} ran {'as a stream, learning on' if is_running else 'frozen'}")
        return scores, scores >= model.threshold()

    metrics, errors = {}, dict[str, HornwatchError]()
    with progress("evaluating", len(named)) as advance:
        for name, contender in named.items():
            try:
                scores, alarms = verdicts_of(name, contender)
            except HornwatchError as error:
                errors[name] = error
            else:
                own = measured(*checked_pair(truth[split.test], scores), alarms, k, groups)
                metrics[name] = own if has_order else replace(own, incident_f1=math.nan)
                if count := np.count_nonzero(np.isnan(scores)):
                    notes.append(f"{name} gave no score to {count:,}, which count as no alarm")
            advance(1)
    if not metrics:
        raise next(iter(errors.values()))
    notes += [f"{name} could not run: {error}" for name, error in errors.items()]
    which = "all" if not len(train) else "a random" if shuffled else "the last"
    judged = (
        f"judged on {which} {len(test):,} of {len(dataset):,} rows; {truth[split.test].sum():,} anomalous"
    )
    return Evaluation(
        metrics, "; ".join([judged, *notes]), {name: str(error) for name, error in errors.items()}
    )


class _Trial(NamedTuple):
    dataset: Dataset
    declared: dict[str, Detector]
    truth: Mask
    keys: tuple[str, ...]
    splitter: Splitter


def _trial(
    dataset: Dataset, named: Mapping[str, Any], declared: dict[str, Detector], by: By | None
) -> _Trial:
    """The rows as all contenders get them."""
    fleets = [each.key_columns for each in named.values() if is_scorer(each) and each.key_columns]
    keys = tuple(map(dataset.table.require_column, next(iter(fleets), ()) if by is None else by))
    dataset = as_read_by(declared.values(), dataset if by is None else without_attributes(dataset, *keys))
    dataset = with_roles_for(
        [each for name, each in declared.items() if not is_scorer(named.get(name))], dataset
    )
    declared = {name: fitted_to_labels(detector, dataset) for name, detector in declared.items()}
    truth, *others = (true_anomalies(dataset, detector) for detector in declared.values())
    if any((other != truth).any() for other in others):
        raise OptionError(
            "invalid_option", "the detectors disagree on baseline_class_values, so cannot be compared"
        )
    return _Trial(
        dataset,
        declared,
        truth,
        keys,
        splitter_for(without_attributes(dataset, *keys), declared.values(), truth),
    )


def _learned(detector: Detector, train: Dataset, by: By | None) -> Model[Any] | Fleet:
    if by is None:
        return learn_from(detector, train)
    return learn_fleet(detector, train, by) if len(train) else for_each_key(learn_from(detector, train), by)


def _by_name(detectors: Any) -> dict[str, Contender]:
    if isinstance(detectors, Mapping) and not isinstance(detectors, Scorer) and "detector" not in detectors:
        named = dict(detectors)
    else:
        named = {}
        for contender in detectors if isinstance(detectors, list | tuple) else [detectors]:
            if is_peer(contender):
                name = type(contender).__name__
            else:
                name = (contender.options if isinstance(contender, Scorer) else declare(contender)).name
            named[f"{name} #{len(named) + 1}" if name in named else name] = contender
    if not named:
        raise OptionError("invalid_option", "name at least one detector to evaluate")
    return named
