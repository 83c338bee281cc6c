"""A fleet: one model per key, used like a single model."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from anomaly_protocols import limits
from anomaly_protocols.banded.model import BandModel
from anomaly_protocols.collector import collector_paused
from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.data.cells import Absent
from anomaly_protocols.data.counters import TELLING
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.gaps import now_empty
from anomaly_protocols.data.key_spellings import KeySpellings
from anomaly_protocols.data.keys import (
    By,
    Key,
    group_rows,
    key_columns,
    key_of,
    key_order,
    key_text,
    parts_of,
    without_keys,
)
from anomaly_protocols.data.tables import Table
from anomaly_protocols.display import aligned, as_html
from anomaly_protocols.errors import DataError, OptionError, listing, quoted, warn
from anomaly_protocols.fleets.room import WhenFull
from anomaly_protocols.frozen import Floats, Integers, read_only
from anomaly_protocols.model import Contribution, Model
from anomaly_protocols.scorer import Scorer
from anomaly_protocols.scores import Label, label_of
from anomaly_protocols.series import SeriesModel, checked_times

if TYPE_CHECKING:
    from anomaly_protocols.detector import Detector
    from anomaly_protocols.fleets.stream import FleetStream

UnseenKeys = Literal["unknown", "error", "fallback"]


class Failure(NamedTuple):
    """Why a key has no model: the kind and the message of its error."""

    kind: str
    message: str


class Fleet(Scorer, Mapping[Key, Model[Any]]):
    """Models of one declaration and one schema, by key. A row is judged by the model of its key.

    `hw.learn(data, by=...)` makes one. It is also a mapping from keys to models.

    Args:
        models: A model for each key. A key of several columns is a tuple.
        by: The column or columns that hold the key.
        unseen_keys: What becomes of a key that has no model: its rows are "unknown", are an "error", or go to the
            "fallback".
        fallback: The model for such keys.
        failures: The keys that could not be learned, each with the kind and the message of its error.

    >>> import hornwatch as hw
    >>> fleet = hw.learn({"host": ["a", "a", "b", "b"], "load": [9, 11, 90, 110]}, "z_score", by="host")
    >>> list(fleet), fleet["a"].diagnostics.example_count
    (['a', 'b'], 2)
    """

    def __init__(
        self,
        models: Mapping[Key, Model[Any]],
        by: By,
        *,
        unseen_keys: UnseenKeys = "unknown",
        fallback: Model[Any] | None = None,
        failures: Mapping[Key, Failure] | None = None,
    ) -> None:
        self._by, self._unseen_keys, self._fallback = key_columns(by), unseen_keys, fallback
        self._members = {key_text(key): (key, models[key]) for key in sorted(models, key=key_order)}
        self._failures = {key: failures[key] for key in sorted(failures, key=key_order)} if failures else {}
        limits.check_size(len(models), limits.KEYS, "the fleet", "keys")
        everyone = [*models.values(), *([] if fallback is None else [fallback])]
        if fault := self._fault(models, everyone):
            raise OptionError("invalid_option", fault)
        self._example = everyone[0]

    def _fault(self, keys: Mapping[Key, object], models: list[Model[Any]]) -> str | None:
        if not models or not all(isinstance(model, Model) for model in models):
            return "a fleet holds one or more detectors' models"
        if self._unseen_keys not in (("unknown", "error") if self._fallback is None else ("fallback",)):
            return "unseen_keys is 'fallback' with a fallback model, and otherwise 'unknown' or 'error'"
        if len(self._members) < len(keys) or any(len(text) != len(self._by) for text in self._members):
            return f"a fleet's keys must be distinct, with one value for each of {listing(self._by)}"
        first = models[0]
        if not all(
            (model.term, vars(model.options), model.attribute_schema)
            == (first.term, vars(first.options), first.attribute_schema)
            for model in models
        ):
            return "a fleet's models must share their detector, options and attributes"
        if shared := set(self._by) & set(first.diagnostics.attribute_names):
            return f"{listing(shared)} cannot be both a key and an attribute"
        return None

    @property
    def by(self) -> tuple[str, ...]:
        """The columns that hold the key."""
        return self._by

    @property
    def unseen_keys(self) -> UnseenKeys:
        return self._unseen_keys

    @property
    def fallback(self) -> Model[Any] | None:
        return self._fallback

    @property
    def failures(self) -> dict[Key, Failure]:
        """The keys that could not be learned. They count as unseen."""
        return dict(self._failures)

    @property
    def options(self) -> "Detector":
        options: Detector = self._example.options
        return options

    @property
    def attribute_schema(self) -> tuple[Attribute, ...]:
        return self._example.attribute_schema

    @cached_property
    def _spellings(self) -> KeySpellings:
        return KeySpellings([*self, *self._failures])

    def own_key(self, key: Key) -> Key:
        """The key as this fleet spells it, if it has one of the same value."""
        if key_text(key) in self._members or (plain := key_of(parts_of(key), self.by)) is None:
            return key
        if key_text(plain) in self._members:
            return plain
        return key if (found := self._spellings.find(plain)) is None else found

    def __getitem__(self, key: Key) -> Model[Any]:
        if (
            member := self._members.get(key_text(key)) or self._members.get(key_text(self.own_key(key)))
        ) is None:
            raise KeyError(key)
        return member[1]

    def __iter__(self) -> Iterator[Key]:
        return (key for key, _ in self._members.values())

    def __len__(self) -> int:
        return len(self._members)

    def replace(self, **changes: Any) -> "Fleet":
        """A checked copy with some of the constructor's arguments changed."""
        return Fleet(**self._arguments() | changes)

    def _arguments(self) -> dict[str, Any]:
        policy = {"unseen_keys": self.unseen_keys, "fallback": self.fallback}
        return {"models": dict(self._members.values()), "by": self.by, "failures": self._failures, **policy}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fleet) and self._arguments() == other._arguments()

    def model_for(self, key: Key | None, *, frozen: bool = False) -> Model[Any] | None:
        """The model that judges a key under the policy, or None if its rows are unknown.

        `frozen`, a band model with no history is no fallback: it would never warm up, and call everything normal.
        """
        is_useless = frozen and isinstance(self._fallback, BandModel) and not self._fallback.values_seen
        model = None if key is None else self.get(key, None if is_useless else self._fallback)
        if model is None and self._unseen_keys == "error":
            raise self.no_model(key)
        return model

    def no_model(self, key: Key | None) -> DataError:
        if key is None:
            return DataError("unknown_key", f"the key {listing(self.by)} is missing")
        causes = [
            failure.message for failed, failure in self._failures.items() if key_text(failed) == key_text(key)
        ]
        cause = f"it could not be learned: {causes[0]}" if causes else f"there are {listing(self, 5)}"
        return DataError("unknown_key", f"the key {quoted(key)} has no model; {cause}")

    def key_in(self, row: Any) -> Key | None:
        if not hasattr(row, "items"):
            raise DataError(
                "invalid_dataset",
                f"a fleet's row is a mapping that holds {listing(self.by)}; or use fleet[key]",
            )
        key = key_of([row.get(name, Absent.KEY) for name in self.by], self.by)
        return None if key is None else self.own_key(key)

    @collector_paused()
    def assign(
        self, table: Table, *, frozen: bool = False
    ) -> list[tuple[Key | None, Model[Any] | None, Integers]]:
        """Each key of the table, with its `model_for` and its rows."""
        assigned = []
        for key, rows in group_rows(table, self.by, self.own_key).items():
            try:
                assigned.append((key, self.model_for(key, frozen=frozen), rows))
            except DataError as error:
                raise error.at(table.place_of(int(rows[0]))) from None
        return assigned

    def _model_of(self, row: Any) -> Model[Any]:
        if (model := self.model_for(key := self.key_in(row), frozen=True)) is None:
            raise self.no_model(key)
        return model

    def score(self, row: Any, time: Any = None) -> float:
        """Score one row by the model of its key.

        Args:
            row: A mapping that holds the key and the attributes.
            time: The row's time, unless that is among its entries. Only band models read it.

        >>> import hornwatch as hw
        >>> fleet = hw.learn({"host": ["a", "a", "b", "b"], "load": [9, 11, 90, 110]}, "z_score", by="host")
        >>> round(fleet.score({"host": "b", "load": 130}), 2)
        0.56
        """
        model = self._model_of(row)
        return model.score(row, time) if isinstance(model, BandModel) else model.score(row)

    def predict(self, row: Any, anomaly_threshold: float | None = None, time: Any = None) -> Label:
        """Say whether one row is normal or an anomaly for its key.

        Args:
            row: A mapping that holds the key and the attributes.
            anomaly_threshold: The score from which it is an anomaly. By default, the models' own.
            time: The row's time, unless that is among its entries. Only band models read it.

        >>> import hornwatch as hw
        >>> fleet = hw.learn({"host": ["a", "a", "b", "b"], "load": [9, 11, 90, 110]}, "z_score", by="host")
        >>> print(fleet.predict({"host": "a", "load": 100}), fleet.predict({"host": "b", "load": 100}))
        anomaly normal
        """
        return label_of(self.score(row, time), self.threshold(anomaly_threshold))

    def explain(self, row: Any, time: Any = None) -> list[Contribution]:
        """Say which attributes make a row odd for its key, largest share first.

        Args:
            row: A mapping that holds the key and the attributes.
            time: The row's time, unless that is among its entries. Only band models read it.

        >>> import hornwatch as hw
        >>> fleet = hw.learn({"host": ["a", "a", "b", "b"], "load": [9, 11, 90, 110]}, "z_score", by="host")
        >>> fleet.explain({"host": "a", "load": 100})[0].expected
        10.0
        """
        model = self._model_of(row)
        return model.explain(row, time) if isinstance(model, BandModel) else model.explain(row)

    def score_many(self, data: Any) -> Floats:
        """Score many rows, each by the model of its key. Each key's rows are a series of their own.

        Args:
            data: A frame, a list of mappings or a dataset, with the key's columns and the attributes.

        Returns:
            An array of scores in row order, with NaN for an empty row or an unknown key.

        >>> import hornwatch as hw
        >>> fleet = hw.learn({"host": ["a", "a", "b", "b"], "load": [9, 11, 90, 110]}, "z_score", by="host")
        >>> fleet.score_many({"host": ["a", "b", "c"], "load": [13, 100, 13]}).round(2).tolist()
        [0.56, 0.0, nan]
        """
        if isinstance(self._example, BandModel):
            from anomaly_protocols.fleets.banded import FrozenScoring

            return FrozenScoring(self).explained(data).readings.score
        dataset = as_dataset(data, infer_schema=False)
        scores = np.full(len(dataset), np.nan)
        if not (assigned := self.assign(dataset.table)):
            return scores
        dataset = without_keys(dataset, self.by)
        values = self._example.encode(dataset)
        if not isinstance(self._example, SeriesModel):
            members = [(model, rows) for _, model, rows in assigned if model is not None]
            self._warn_of_emptied(assigned, values)
            return self._example.score_members(members, values)
        times = checked_times(dataset)
        for _, model, rows in assigned:
            if isinstance(model, SeriesModel):
                scores[rows] = model.judge(read_only(values[rows]), None if times is None else times[rows])[0]
        return scores

    def _warn_of_emptied(
        self, assigned: list[tuple[Key | None, Model[Any] | None, Integers]], values: Floats
    ) -> None:
        """Once, for the attributes that all the rows lack, or else for those that all of some key's rows do."""
        if len(values) < TELLING:
            return
        judged = [(key, model, rows) for key, model, rows in assigned if model is not None]
        weighted = [attribute.has_weight for attribute in self.attribute_schema]
        first_rows = values[[rows[0] for _, _, rows in judged]]
        has_gap = np.asarray(np.isnan(first_rows[:, weighted]).any(axis=1))
        if not has_gap.any():
            return
        # The key with the longest baseline stands for all, since each key's rows may be few.
        longest = max((model for _, model, _ in judged), key=lambda model: model.diagnostics.example_count)
        if has_gap.all() and (names := longest.emptied(values)):
            warn(now_empty(listing(names), "every row of a batch"))
            return
        suspects = (each for each, gap in zip(judged, has_gap.tolist(), strict=True) if gap)
        if emptied := {key: found for key, model, rows in suspects if (found := model.emptied(values[rows]))}:
            names = list(dict.fromkeys(name for found in emptied.values() for name in found))
            warn(now_empty(listing(names), f"a batch's rows for {listing(emptied, 5)}"))

    def explain_many(self, data: Any, rows: Iterable[int] | None = None) -> list[list[Contribution]]:
        """Explain the scores that `score_many` gives, with a list such as `explain` gives for each row.

        Args:
            data: Rows, as `score_many` takes them.
            rows: The positions of the rows to explain. By default, all of them.

        >>> import hornwatch as hw
        >>> fleet = hw.learn({"host": ["a", "a", "b", "b"], "load": [9, 11, 90, 110]}, "z_score", by="host")
        >>> [parts[0].expected for parts in fleet.explain_many({"host": ["a", "b"], "load": [50, 50]})]
        [10.0, 100.0]
        """
        dataset = as_dataset(data, infer_schema=False)
        chosen = np.arange(len(dataset))[slice(None) if rows is None else np.fromiter(rows, dtype=np.int64)]
        if len(chosen) == 0:
            return []
        wanted, found = np.isin(np.arange(len(dataset)), chosen), dict[int, list[Contribution]]()
        keyless = without_keys(dataset, self.by)
        for _, model, own in self.assign(dataset.table, frozen=True):
            if model is not None and len(places := np.flatnonzero(wanted[own])):
                explanations = model.explain_many(keyless.take(own), places)
                found.update(zip(own[places].tolist(), explanations, strict=True))
        return [found.get(row, []) for row in chosen.tolist()]

    def unscored(self, table: Table, row: int) -> DataError:
        key, model, _ = next(group for group in self.assign(table, frozen=True) if row in group[2])
        return self.no_model(key) if model is None else super().unscored(table, row)

    def stream(
        self,
        *,
        max_keys: int | None = None,
        when_full: WhenFull = "refuse",
        expire_after: float | timedelta | None = None,
    ) -> "FleetStream":
        """Start one running stream per key. Only the models of a stream detector have them.

        A key that is refused or dropped is told by a warning, and counted in the stream's `losses`.

        Args:
            max_keys: The most keys to keep.
            when_full: Past that, "refuse" a new key, whose rows are then unknown, or "evict" the key that is idle
                longest.
            expire_after: A timedelta, or seconds. A key with no row for so long is dropped.

        >>> import hornwatch as hw
        >>> fleet = hw.learn({"host": ["a"] * 40, "load": [9, 11] * 20}, "adaptive_ewma", by="host")
        >>> fleet.stream(max_keys=100).update({"host": "a", "load": 30}).is_anomaly
        True
        """
        from anomaly_protocols.fleets.band_stream import BandFleetStream
        from anomaly_protocols.fleets.stream import FleetStream

        self._example.stream()
        kind = BandFleetStream if isinstance(self._example, BandModel) else FleetStream
        return kind(self, max_keys=max_keys, when_full=when_full, expire_after=expire_after)

    def bands(self, times: Any) -> Any:
        """The `bands` of a fleet of band models, as one frame with the key in front.

        Args:
            times: Rows with a key and a time each, or bare times, which give the bands of every key.

        >>> import numpy as np
        >>> import hornwatch as hw
        >>> load = np.random.default_rng(0).normal(100, 2, 96)
        >>> hours = np.arange("2026-01-05", "2026-01-09", dtype="datetime64[h]")
        >>> fleet = hw.learn({"host": ["a"] * 96, "time": hours, "load": load}, "seasonal", by="host")
        >>> fleet.bands(["2026-01-09 03:00"]).columns
        ['host', 'time', 'attribute', 'expected', 'lower', 'upper']
        """
        from anomaly_protocols.fleets.band_frames import fleet_bands

        return fleet_bands(self, times)

    def _summary(self) -> list[tuple[str, str]]:
        lines = [("keys", listing(self)), ("unseen keys", self.unseen_keys)]
        lines += [("not learned", listing(self._failures))] if self._failures else []
        lines += [*self._example.attribute_lines(), *self.option_lines()]
        return lines

    def __str__(self) -> str:
        return aligned(repr(self)[1:-1], self._summary())

    def _repr_html_(self) -> str:
        return as_html(repr(self)[1:-1], self._summary())

    def __repr__(self) -> str:
        return f"<fleet of {len(self):,} {self.options.name} models by {listing(self.by)}>"


def keys_of(model: Model[Any] | Fleet) -> tuple[str, ...]:
    """The key's columns, of which a single model has none."""
    return model.by if isinstance(model, Fleet) else ()
