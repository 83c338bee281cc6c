"""A search for the options with the best F1, reported on rows that the search never saw."""

import time
import warnings
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

import numpy as np

from anomaly_protocols.data.dataset import Dataset, as_dataset
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import DataError, HornwatchWarning, OptionError
from anomaly_protocols.extras import require_extra
from anomaly_protocols.frozen import Mask
from anomaly_protocols.options import Search
from anomaly_protocols.progress import progress
from detectors.registry import Declaration, declare
from hornwatch.evaluation.metrics import Metrics, RunningMetrics, checked_pair, evaluate_scores
from hornwatch.evaluation.splits import (
    Split,
    as_read_by,
    fitted_to_labels,
    score_after,
    splitter_for,
    time_order,
    true_anomalies,
    with_roles_for,
)
from hornwatch.writing.progress_bars import progress_bars

if TYPE_CHECKING:
    from optuna import Trial

_SEARCH_FRACTION = 0.6
# Of the rows that the search may see, the share that each trial learns from.
_TRIAL_TRAIN_FRACTION = 1 / 3


@dataclass(frozen=True)
class Tuning:
    """What `tune` found.

    Attributes:
        detector: The detector with the best options.
        held_out: Its metrics on rows that the search never saw.
        untuned: The metrics of the starting options on the same rows.
        search_score: What the search maximised, which is optimistic.
        trials: How many sets of options were tried.

    >>> import hornwatch as hw
    >>> data = hw.Dataset.from_array([9, 10, 11, 10, 30] * 20, [0, 0, 0, 0, 1] * 20)
    >>> best = hw.tune(data, "z_score", n_trials=2, show_progress=False)
    >>> best.trials, best.detector.name
    (2, 'z_score')
    """

    detector: Detector
    held_out: Metrics
    untuned: Metrics
    search_score: float
    trials: int

    @property
    def declaration(self) -> dict[str, Any]:
        return self.detector.declaration()

    def __str__(self) -> str:
        return (
            f"held-out F1 {self.held_out.f1:.3f} (precision {self.held_out.precision:.3f}, recall "
            f"{self.held_out.recall:.3f}) after {self.trials} trials; untuned, {self.untuned.f1:.3f}"
        )


def tune(
    data: Any,
    detector: Declaration,
    *,
    n_trials: int = 50,
    timeout: float | None = None,
    seed: int = 0,
    regime_labels: Any = None,
    show_progress: bool = True,
    **options: Any,
) -> Tuning:
    """Search for the options with the best F1 on the first 60% of labelled data. Needs the `tune` extra.

    Args:
        data: A dataset with labels.
        detector: A detector, its name, or a mapping that declares it. Each option is searched that has a declared
            range and was not given.
        n_trials: How many sets of options to try.
        timeout: The seconds after which the search stops, or None for no limit.
        seed: Fixes the split and the search.
        regime_labels: True for each row in which a regime change should be reported. The options that govern those
            are then searched too, and the score is the mean of the pointwise F1 and the regimes' event F1.
        show_progress: Whether to show a progress bar.
        **options: Options to hold fixed.

    Returns:
        The best detector, and its metrics on the rows that the search never saw.

    >>> import hornwatch as hw
    >>> data = hw.Dataset.from_array([9, 10, 11, 10, 30] * 20, [0, 0, 0, 0, 1] * 20)
    >>> hw.tune(data, "z_score", n_trials=2, show_progress=False).held_out.f1
    1.0
    """
    require_extra("tune", "optuna")
    if n_trials < 1 or (timeout is not None and not timeout > 0) or not 0 <= seed < 2**32:
        raise OptionError(
            "invalid_option", "n_trials and timeout must be above 0, and seed from 0 to 2**32 - 1"
        )
    dataset = as_dataset(data)
    start = fitted_to_labels(declare(detector, **options), dataset)
    dataset = with_roles_for([start], as_read_by([start], dataset))
    truth = true_anomalies(dataset, start)
    splitter = splitter_for(dataset, [start], truth)
    regimes = None if regime_labels is None else checked_pair(regime_labels, truth)[0]
    split = partial(Split.of, shuffle=not splitter.in_time, seed=seed, copies=splitter)
    final = split(time_order(dataset), truth, _SEARCH_FRACTION)
    trial = split(final.train, truth, _TRIAL_TRAIN_FRACTION)
    for rows, part in ((trial.test, "search"), (final.test, "held-out")):
        if not truth[rows].any():
            raise DataError(
                "no_anomalies", f"the {len(rows):,} {part} rows hold no anomaly, so F1 cannot judge them"
            )
    objective = _Objective(dataset, trial, truth, regimes)
    with progress_bars(show_progress):
        best, score, trials = _search(start, objective, n_trials, timeout, seed)
    train = dataset.take(final.train)
    held_out, untuned = (
        evaluate_scores(
            truth[final.test], score_after(each.learn(train), dataset, final), each.anomaly_threshold
        )
        for each in (best, start)
    )
    return Tuning(best, held_out, untuned, score, trials)


@dataclass(frozen=True)
class _Objective:
    dataset: Dataset
    split: Split
    truth: Mask
    regimes: Mask | None

    def __call__(self, detector: Detector) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HornwatchWarning)
            model = detector.learn(self.dataset.take(self.split.train))
        points = RunningMetrics()
        points.update(
            self.truth[self.split.test], score_after(model, self.dataset, self.split) >= model.threshold()
        )
        if self.regimes is None:
            return points.f1
        changes = model.stream().update_many(self.dataset.take(self.split.test)).regime_change
        return float(np.mean([points.f1, evaluate_scores(self.regimes[self.split.test], changes).event_f1]))


def _search(
    start: Detector, objective: _Objective, n_trials: int, timeout: float | None, seed: int
) -> tuple[Detector, float, int]:
    import optuna

    ranges = {
        name: (field.annotation, search)
        for name, field in type(start).model_fields.items()
        for search in field.metadata
        if isinstance(search, Search) and name not in {*start.model_fields_set, *start.unused_options()}
        if objective.regimes is not None or not search.regimes
    }
    if not ranges:
        raise OptionError(
            "invalid_option", f"{start.name} has no option left to search; those given are kept fixed"
        )
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    deadline = time.monotonic() + (timeout or np.inf)
    best, best_score, trials = start, objective(start), 0
    try:
        study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=seed))
        with progress("tuning", n_trials) as advance:
            while trials < n_trials and time.monotonic() < deadline:
                trial = study.ask()
                try:
                    candidate = start.replace(
                        **{name: _suggest(trial, name, *r) for name, r in ranges.items()}
                    )
                    score = objective(candidate)
                except (OptionError, DataError):  # Options that do not go together, or not with this data.
                    score = -1.0
                study.tell(trial, score)
                if score > best_score:
                    best, best_score = candidate, score
                trials += 1
                advance(1)
    finally:
        optuna.logging.set_verbosity(verbosity)
    return best, best_score, trials


def _suggest(trial: "Trial", name: str, annotation: Any, search: Search) -> Any:
    if search.low is None or search.high is None:
        # An option that also takes a mapping by attribute is searched as one value.
        choices = get_args(annotation)
        is_nested = choices and get_origin(choices[0]) is Literal
        return trial.suggest_categorical(
            name, get_args(choices[0]) if is_nested else choices or (False, True)
        )
    if int in (annotation, *get_args(annotation)):
        return trial.suggest_int(name, int(search.low), int(search.high), log=search.log)
    return trial.suggest_float(name, search.low, search.high, log=search.log)
