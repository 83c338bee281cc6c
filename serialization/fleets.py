"""A fleet as clauses: one that says which is whose, then a model for each key."""

from collections.abc import Callable, Collection, Iterator
from typing import Any, Literal

from pydantic import Field

from anomaly_protocols import limits
from anomaly_protocols.data.cells import Category
from anomaly_protocols.data.keys import Key, key_text, parts_of
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.keyed import Failure, UnseenKeys
from anomaly_protocols.frozen import Frozen, require
from anomaly_protocols.model import Exportable

ModelOf = Callable[[Key], Exportable]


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


def fleet_by_functor(
    fleet: Fleet, functor: str, model_of: ModelOf | None = None
) -> Iterator[tuple[str, Exportable]]:
    """A key's functor is its text, with primes added where that is empty or taken.

    `model_of` gives each key's model in the place of the fleet's own.
    """
    taken = {functor}

    def free(name: str) -> str:
        while not name or name in taken:
            name += "'"
        taken.add(name)
        return name

    names = [free("/".join(key_text(key))) for key in fleet]
    fallback = None if fleet.fallback is None else free("fallback")
    yield (
        functor,
        Roster(
            by=fleet.by,
            unseen_keys=fleet.unseen_keys,
            members=tuple(
                Member(key=parts_of(key), functor=name) for key, name in zip(fleet, names, strict=True)
            ),
            fallback=fallback,
            failures=tuple(
                FailedKey(key=parts_of(key), **cause._asdict()) for key, cause in fleet.failures.items()
            ),
        ),
    )
    yield from zip(names, map(model_of or fleet.__getitem__, fleet), strict=True)
    if fallback is not None and fleet.fallback is not None:
        yield fallback, fleet.fallback
