"""Models by key, and the policy for keys that have none."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

from anomaly_protocols import limits
from anomaly_protocols.clock import Clock
from anomaly_protocols.collector import collector_paused
from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.data.cells import Absent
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
)
from anomaly_protocols.data.tables import Table
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import DataError, OptionError, listing, quoted
from anomaly_protocols.frozen import Integers
from anomaly_protocols.model import Model

UnseenKeys = Literal["unknown", "error", "fallback"]


class Failure(NamedTuple):
    """Why a key has no model: the kind and the message of its error."""

    kind: str
    message: str


def _shared_schema(models: list[Model[Any]]) -> tuple[Attribute, ...] | None:
    """None if they differ. A band model may have no use for an input that the others have."""
    shared = models[0].attribute_schema
    for model in models:
        if (own := model.attribute_schema) is not shared and own != shared:
            if model.options.family != "band" or [a.name for a in own] != [a.name for a in shared]:
                return None
            if any(a != b and a.has_weight and b.has_weight for a, b in zip(own, shared, strict=True)):
                return None
            shared = tuple(a if a.has_weight else b for a, b in zip(own, shared, strict=True))
    return shared


class KeyedModels(Mapping[Key, Model[Any]]):
    """The part of a fleet that its stream needs too."""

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
        if not everyone or not all(issubclass(kind, Model) for kind in set(map(type, everyone))):
            raise OptionError("invalid_option", "a fleet holds one or more detectors' models")
        self._example, self._schema = everyone[0], _shared_schema(everyone) or ()
        if fault := self._fault(models, everyone):
            raise OptionError("invalid_option", fault)

    def _fault(self, keys: Mapping[Key, object], models: list[Model[Any]]) -> str | None:
        if self._unseen_keys not in (("unknown", "error") if self._fallback is None else ("fallback",)):
            return "unseen_keys is 'fallback' with a fallback model, and otherwise 'unknown' or 'error'"
        if len(self._members) < len(keys) or any(len(text) != len(self._by) for text in self._members):
            return f"a fleet's keys must be distinct, with one value for each of {listing(self._by)}"
        first = models[0]
        term, options = first.term, first.options
        is_alike = all(
            model.term == term
            and ((own := model.diagnostics.options) is options or vars(own) == vars(options))
            for model in models
        )
        if not is_alike or not self._schema:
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
    def options(self) -> Detector:
        options: Detector = self._example.options
        return options

    @property
    def attribute_schema(self) -> tuple[Attribute, ...]:
        return self._schema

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

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some of the constructor's arguments changed."""
        return type(self)(**self._arguments() | changes)

    def _arguments(self) -> dict[str, Any]:
        policy = {"unseen_keys": self.unseen_keys, "fallback": self.fallback}
        return {"models": dict(self._members.values()), "by": self.by, "failures": self._failures, **policy}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KeyedModels) and self._arguments() == other._arguments()

    def model_for(self, key: Key | None, *, frozen: bool = False) -> Model[Any] | None:
        """The model that judges a key under the policy, or None if its rows are unknown."""
        is_useless = frozen and self._fallback is not None and not self._fallback.can_stand_in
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

    def model_for_row(self, row: Any, *, required: bool = False) -> Model[Any] | None:
        if (model := self.model_for(key := self.key_in(row), frozen=True)) is None and required:
            raise self.no_model(key)
        return model

    @property
    def key_columns(self) -> tuple[str, ...]:
        return self._by

    def every_model(self) -> list[Model[Any]]:
        return [model for _, model in self._members.values()] + (
            [] if self._fallback is None else [self._fallback]
        )

    def models_by_key(self) -> Mapping[Any, Model[Any]]:
        return self

    @property
    def judged_attributes(self) -> tuple[str, ...]:
        return self._example.judged_attributes

    @property
    def promised_rate(self) -> float | None:
        return self._example.promised_rate

    @property
    def time_reader(self) -> Clock | None:
        return next(filter(None, (model.time_reader for model in self.every_model())), None)

    @property
    def is_cold(self) -> bool:
        return all(model.is_cold for model in self.every_model())

    @property
    def needs_previous_row(self) -> bool:
        return self._example.needs_previous_row

    @property
    def adopts_columns(self) -> bool:
        return not self._members and self._example.adopts_columns

    def with_columns(self, names: Sequence[str]) -> Self:
        return self.replace(fallback=self._example.with_columns(names)) if self.adopts_columns else self
