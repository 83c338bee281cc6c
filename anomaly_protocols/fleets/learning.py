"""Learning one model per key. A key that fails does not cost the others."""

from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast, get_args

import numpy as np

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.collector import collector_paused
from anomaly_protocols.data.dataset import Dataset, as_dataset
from anomaly_protocols.data.keys import By, Groups, Key, group_rows, key_columns, key_order, without_keys
from anomaly_protocols.data.timed import with_times
from anomaly_protocols.describing import described, described_alike
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import DataError, OptionError, gathered_warnings, listing, quoted, warn
from anomaly_protocols.fleets.batches import (
    baselines_of,
    batches,
    learn_stacks,
    learns_stacks,
    selects_row_by_row,
)
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.keyed import Failure, UnseenKeys
from anomaly_protocols.fleets.workers import Result, spread
from anomaly_protocols.model import Model
from anomaly_protocols.progress import progress
from anomaly_protocols.stream import StreamModel


def unseen_policy(detector: Detector, asked: UnseenKeys | None) -> UnseenKeys:
    """By default a stream starts anew for an unseen key, and other detectors leave it unknown."""
    if asked is not None and asked not in get_args(UnseenKeys):
        raise OptionError(
            "invalid_option", f"unseen_keys is one of {listing(get_args(UnseenKeys))}, not {quoted(asked)}"
        )
    if asked == "fallback" and detector.family == "series":
        raise OptionError("invalid_option", "series cannot be pooled, so unseen_keys is 'unknown' or 'error'")
    return asked or ("fallback" if detector.family == "stream" else "unknown")


def _attempted(work: Callable[[], Result]) -> tuple[Result | Failure, list[str]]:
    with gathered_warnings() as messages:
        try:
            return work(), messages
        except DataError as error:
            return Failure(error.kind, error.message), messages


def _learned(job: tuple[Detector, Baseline | Failure, list[str]]) -> tuple[Model[Any] | Failure, list[str]]:
    detector, baseline, told = job
    if isinstance(baseline, Failure):
        return baseline, told
    model, messages = _attempted(lambda: described(detector.learn_baseline(baseline), baseline))
    return model, told + messages


@dataclass
class Outcomes:
    """What became of each key."""

    models: dict[Key, Model[Any]] = field(default_factory=dict)
    failures: dict[Key, Failure] = field(default_factory=dict)
    warnings: dict[Key, str] = field(default_factory=dict)
    keyless_rows: int = 0

    def attempt(self, key: Key, learn: Callable[[], Model[Any]]) -> None:
        self._note(key, *_attempted(learn))

    def _note(self, key: Key, outcome: Model[Any] | Failure, messages: list[str]) -> None:
        if isinstance(outcome, Failure):
            self.failures[key] = outcome
        else:
            self.models[key] = outcome
        if messages:
            self.warnings[key] = messages[0]

    def attempt_each(
        self, title: str, dataset: Dataset, groups: Groups, learn: Callable[[Key, Dataset], Model[Any]]
    ) -> None:
        """`attempt` for each key with its own rows, showing progress under `title`."""
        with progress(title, len(groups)) as advance:
            for key, rows in groups.items():
                if key is None:
                    self.keyless_rows += len(rows)
                else:
                    self.attempt(key, partial(learn, key, dataset.take(rows)))
                advance(1)

    def learn_on_all_cores(self, detector: Detector, dataset: Dataset, groups: Groups) -> None:
        """The outcomes of `detector.learn` on each key's rows. Only the baselines travel to other processes."""
        self.keyless_rows += len(groups.get(None, ()))
        keys = [key for key in groups if key is not None]
        jobs = (
            (detector, *_attempted(partial(detector.select_baseline, dataset.take(groups[key]))))
            for key in keys
        )
        with (
            progress("learning", len(keys)) as advance,
            closing(spread(_learned, jobs, len(keys))) as learned,
        ):
            for key, outcome in zip(keys, learned, strict=True):
                self._note(key, *outcome)
                advance(1)

    def learn_in_batches(self, detector: Detector, dataset: Dataset, groups: Groups) -> None:
        """The outcomes of `detector.learn` on each key's rows, with the work that keys can share done once."""
        self.keyless_rows += len(groups.get(None, ()))
        with progress("learning", len(groups) - (None in groups)) as advance:
            for batch in batches(groups, len(dataset.schema)):
                baselines = baselines_of(detector, dataset, batch)
                self.models |= learn_stacks(detector, baselines)
                for key, rows in batch.items():
                    if key not in baselines:
                        self.attempt(key, partial(detector.learn, dataset.take(rows)))
                    elif key not in self.models:
                        self.attempt(key, partial(detector.learn_baseline, baselines[key]))
                    advance(1)
                keys = [key for key in baselines if key in self.models]
                models = described_alike([self.models[key] for key in keys], [baselines[key] for key in keys])
                self.models.update(zip(keys, models, strict=True))

    def fleet(
        self, by: tuple[str, ...], policy: UnseenKeys, pooled: Callable[[], Model[Any]] | None = None
    ) -> Fleet:
        """Warns once of each kind of trouble, however many keys had it."""
        failures = {key: failure.message for key, failure in self.failures.items()}
        if not self.models and not failures:
            raise DataError("non_empty_dataset", f"there is no row with a key, {listing(by)}, to learn from")
        if not self.models:
            kind = self.failures[min(failures, key=key_order)].kind
            raise DataError(kind, f"no key could be learned{_first_of(failures)}")
        if self.keyless_rows:
            warn(f"{self.keyless_rows:,} rows are left out, because their key, {listing(by)}, is missing")
        if failures:
            total = len(failures) + len(self.models)
            warn(f"{len(failures):,} of {total:,} keys could not be learned{_first_of(failures)}")
        if self.warnings:
            warn(f"{len(self.warnings):,} of the keys gave a warning{_first_of(self.warnings)}")
        example = next(iter(self.models.values()))
        fallback: Model[Any] | None = None
        if policy == "fallback" and example.options.family == "stream":
            fallback = cast(StreamModel[Any], example).for_new_keys()
        elif policy == "fallback" and pooled is not None:
            fallback = pooled()
        return Fleet(self.models, by, unseen_keys=policy, fallback=fallback, failures=self.failures)


def _first_of(messages: Mapping[Key, str]) -> str:
    keys = sorted(messages, key=key_order)
    return f" ({listing(keys, 5)}); for {quoted(keys[0])}: {messages[keys[0]]}"


def learn_fleet(detector: Detector, data: Any, by: By, unseen_keys: UnseenKeys | None = None) -> Fleet:
    # Nothing is known of the garbage that other detectors leave.
    with collector_paused() if learns_stacks(detector) else nullcontext():
        return _learn_fleet(detector, data, by, unseen_keys)


def _learn_fleet(detector: Detector, data: Any, by: By, unseen_keys: UnseenKeys | None) -> Fleet:
    whole, policy = as_dataset(data, keep_columns=True), unseen_policy(detector, unseen_keys)
    columns = tuple(map(whole.table.require_column, key_columns(by)))
    groups, dataset, outcomes = group_rows(whole.table, columns), without_keys(whole, columns), Outcomes()
    if detector.has_bands:
        # Read once, so that all keys agree on the zone and on the order of day and month.
        dataset = with_times(dataset)
    dataset = detector.with_roles(dataset, [rows for key, rows in groups.items() if key is not None])
    if selects_row_by_row(detector):
        outcomes.learn_in_batches(detector, dataset, groups)
    elif detector.has_bands and type(detector).__module__.startswith("detectors."):
        # Another process might not know a detector from outside.
        outcomes.learn_on_all_cores(detector, dataset, groups)
    else:
        outcomes.attempt_each("learning", dataset, groups, lambda _, part: detector.learn(part))

    def pooled() -> Model[Any]:
        """Without the keys that failed, whose fault would be this model's too."""
        return detector.learn(dataset.take(np.sort(np.concatenate([groups[key] for key in outcomes.models]))))

    return outcomes.fleet(columns, policy, pooled)
