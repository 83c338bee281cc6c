"""A fleet as clauses: one that says which is whose, then a model for each key."""

from collections.abc import Callable, Collection
from typing import Any, Literal

from pydantic import Field

from anomaly_protocols import limits
from anomaly_protocols.data.cells import Category
from anomaly_protocols.data.keys import Key, key_text, parts_of
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.keyed import Failure, UnseenKeys
from anomaly_protocols.frozen import Frozen, require
from anomaly_protocols.model import Exportable


class Member(Frozen):
    """A key, and the functor of the clause with its model."""

    key: tuple[Category, ...] = Field(min_length=1)
    functor: str


class FailedKey(Frozen):
    """A key that could not be learned, with its error."""

    key: tuple[Category, ...] = Field(min_length=1)
    kind: str
    message: str


class Roster(Exportable):
    """A fleet's own clause. `fallback` is a functor."""

    term: Literal["fleet"] = "fleet"
    by: tuple[str, ...]
    unseen_keys: UnseenKeys
    fallback: str | None
    members: tuple[Member, ...] = Field(max_length=limits.KEYS)
    failures: tuple[FailedKey, ...]

    def assemble(self, functors: Collection[str], model_of: Callable[[str], Any]) -> Fleet:
        """`functors` are those of the other clauses. Raises ValueError if they do not fit."""
        named = [member.functor for member in self.members] + (
            [] if self.fallback is None else [self.fallback]
        )
        require(sorted(named) == sorted(functors), "it must name each of the other clauses once")
        models = {_key(member.key): model_of(member.functor) for member in self.members}
        require(len(models) == len(self.members), "its keys must be distinct")
        return Fleet(
            models,
            self.by,
            unseen_keys=self.unseen_keys,
            fallback=None if self.fallback is None else model_of(self.fallback),
            failures={_key(failed.key): Failure(failed.kind, failed.message) for failed in self.failures},
        )


def is_roster(term: object) -> bool:
    return isinstance(term, dict) and term.get("term") == "fleet"


def _key(parts: tuple[Category, ...]) -> Key:
    return parts[0] if len(parts) == 1 else parts


def fleet_by_functor(fleet: Fleet, functor: str) -> dict[str, Exportable]:
    """A key's functor is its text, with primes added where that is empty or taken."""
    models: dict[str, Exportable] = {}

    def enter(name: str, model: Exportable) -> str:
        while not name or name == functor or name in models:
            name += "'"
        models[name] = model
        return name

    roster = Roster(
        by=fleet.by,
        unseen_keys=fleet.unseen_keys,
        members=tuple(
            Member(key=parts_of(key), functor=enter("/".join(key_text(key)), model))
            for key, model in fleet.items()
        ),
        fallback=None if fleet.fallback is None else enter("fallback", fleet.fallback),
        failures=tuple(
            FailedKey(key=parts_of(key), **cause._asdict()) for key, cause in fleet.failures.items()
        ),
    )
    return {functor: roster, **models}
