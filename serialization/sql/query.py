"""What a detector's formula works with: the row's values, the model's numbers, and values that it names."""

import operator
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from sqlglot import exp

from anomaly_protocols.caps import RATIO_CAP, SQUARE_CAP
from anomaly_protocols.errors import OptionError
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.model import Model
from serialization.sql.engines import Engine
from serialization.sql.terms import Functions, Sql, Term

# The query's own names start with this.
PREFIX = "_hw_"
SOURCE = "source"
# SQLite takes 127 arguments, and expressions 1,000 deep.
_MOST_TERMS = 100


class Named(NamedTuple):
    """A value, and the step that works it out: the one after those of the values that it uses."""

    step: int
    value: Sql


class Query(Functions):
    """`members` are the one model, or a fleet's models with its fallback last."""

    def __init__(self, scorer: Model[Any] | Fleet, engine: Engine) -> None:
        super().__init__(engine)
        self.options: Any = scorer.options
        self.attributes = scorer.attribute_schema
        self.fleet = scorer if isinstance(scorer, Fleet) else None
        self.members: list[Any] = list(scorer.models_by_key().values())
        fallback = None if self.fleet is None else self.fleet.fallback
        self.has_fallback = fallback is not None and fallback.can_stand_in
        self.members += [fallback] * self.has_fallback
        if not self.members:
            raise OptionError("unsupported_export", "the fleet has no model yet")
        self.named: dict[str, Named] = {}
        # The columns of a fleet's table of parameters, with a value for each key.
        self.parameters: dict[str, list[Any]] = {}
        self.columns_read: set[str] = set()
        self._counts = Counter[str]()
        self._shared: dict[str, Term] = {}

    @property
    def model(self) -> Any:
        """The model, for a formula whose very shape depends on it. Such a formula serves no fleet."""
        if self.fleet is not None:
            raise OptionError(
                "unsupported_export",
                f"a fleet of {self.options.name} has no SQL form; export fleet[key], or learn a fleet of z_score",
            )
        return self.members[0]

    def column(self, name: str) -> Sql:
        """A column of the table, as it is. It is qualified, or SQLite would take an unknown name for text."""
        self.columns_read.add(name)
        return Sql.verbatim(self.engine, f"{SOURCE}.{self.engine.identifier(name)}")

    @cached_property
    def numbers(self) -> list[Sql]:
        """The attributes as doubles, of which a missing one is NULL or NaN."""
        cells = (
            self.template(self.engine.number, self.column(each.name))
            if each.has_weight
            else self.double(self.sql(None))
            for each in self.attributes
        )
        return [self.let("x", cell) for cell in cells]

    @cached_property
    def values(self) -> list[Sql]:
        """The attributes as doubles, of which a missing one is NULL."""
        return list(map(self.known, self.numbers))

    def known(self, term: Sql) -> Sql:
        """NULL in the place of NaN."""
        return term if self.engine.nan is None else self.template(f"NULLIF({{0}}, {self.engine.nan})", term)

    def unrounded(self, at: int, *marks: Term) -> Term:
        """One of `values`; but in single precision, a mark in the place of its rounding.

        It is for a score that jumps at a mark. A REAL that was exported and learned as 0.1 widens to 0.10000000149.
        """
        value, cell = self.values[at], self.column(self.attributes[at].name)
        near = self.case(
            *((abs(value - mark) * 2.0**24 <= abs(mark), mark) for mark in marks), otherwise=value
        )
        is_single = self.engine.single is not None and self.template(self.engine.is_single, cell)
        return self.let("x", self.case((is_single, near), otherwise=value))

    def _reference(self, name: str) -> tuple[str, Sql]:
        self._counts[name] += 1
        unique = f"{PREFIX}{name}_{self._counts[name]}"
        written = unique if unique.isascii() and unique.isidentifier() else self.engine.identifier(unique)
        return written, Sql(self.engine, exp.Var(this=written), [written])

    def let(self, name: str, term: Term) -> Term:
        """Work a term out once, under a name. Do so with whatever is used twice."""
        if not isinstance(term, Sql) or (isinstance(term.node, exp.Var) and term.node.this in term.uses):
            return term
        unique, reference = self._reference(name)
        steps = (self.named[used].step for used in term.uses if used in self.named)
        self.named[unique] = Named(1 + max(steps, default=0), term)
        return reference

    def shared(self, name: str, term: Sql) -> Term:
        """`let`, for a term that may have been named before."""
        if (text := term.text()) not in self._shared:
            self._shared[text] = self.let(name, term)
        return self._shared[text]

    def parameter(self, name: str, read: Callable[[Any], Any]) -> Term:
        """A number of the model. Where a fleet's models differ in it, it is a column of their table."""
        return self.varying(name, list(map(read, self.members)))

    def varying(self, name: str, values: Sequence[Any]) -> Term:
        """`parameter`, from one value for each of `members`."""
        plain = [value.item() if isinstance(value, np.generic) else value for value in values]
        return plain[0] if len(set(plain)) == 1 else self.keyed(name, plain)

    def keyed(self, name: str, values: list[Any]) -> Term:
        """A column of the fleet's table, or the fallback's value for a key that it lacks."""
        reference = self.fleet_column(name, values[: len(values) - self.has_fallback])
        return self.let(name, self.coalesce(reference, values[-1])) if self.has_fallback else reference

    def fleet_column(self, name: str, values: list[Any]) -> Sql:
        """A column of the fleet's table, from one value for each key."""
        unique, reference = self._reference(name)
        self.parameters[unique] = values
        return reference

    def table(self, name: str, tables: Sequence[Any]) -> Callable[[Term], Term]:
        """A look-up by position, in one list of numbers for each of `members`.

        A list is a text of even columns: every engine can index that, and parses a million numbers in no time.
        """
        lists = [np.trim_zeros(np.asarray(each, dtype=np.float64), "b") for each in tables]
        if not any(map(len, lists)):
            return lambda _: 0.0
        with np.errstate(over="ignore"):
            fits_single = all((each.astype(np.float32) == each).all() for each in lists)
        single = self.engine.single if fits_single else None
        cells = [
            list(map(str, each.astype(np.float32)) if single else map(self.engine.digits, each))
            for each in lists
        ]
        width = 1 + max(len(cell) for each in cells for cell in each)
        text = self.varying(name, ["".join(cell.rjust(width) for cell in each) for each in cells])

        def entry(at: Term) -> Term:
            if not isinstance(text, Sql) and not isinstance(at, Sql):
                return float(lists[0][at]) if at < len(lists[0]) else 0.0
            start = at * width + 1
            start = self.cast(start, "INTEGER") if isinstance(start, Sql) else start
            cell = self.call("NULLIF", self.call("SUBSTR", text, start, width), "")
            return self.coalesce(self.double(self.cast(cell, single) if single else cell), 0.0)

        return entry

    def _folded(self, name: str, combine: Callable[[list[Term]], Term], terms: Iterable[Term]) -> Term:
        rest = list(terms)
        while len(rest) > _MOST_TERMS:
            rest[:_MOST_TERMS] = [self.let(name, combine(rest[:_MOST_TERMS]))]
        return rest[0] if len(rest) == 1 else combine(rest)

    def total(self, terms: Iterable[Term]) -> Term:
        """The sum, from left to right."""
        return self._folded("sum", lambda some: reduce(operator.add, some), terms)

    def greatest(self, *terms: Term) -> Term:
        """The engines disagree about NULL here, so give none."""
        if not any(isinstance(term, Sql) for term in terms):
            return max(terms)
        return self._folded("greatest", lambda some: self.call(self.engine.greatest, *some), terms)

    def least(self, *terms: Term) -> Term:
        if not any(isinstance(term, Sql) for term in terms):
            return min(terms)
        return self._folded("least", lambda some: self.call(self.engine.least, *some), terms)

    def first_known(self, terms: Iterable[Term]) -> Term:
        return self._folded("first", lambda some: self.coalesce(*some), terms)

    def count_known(self, terms: Iterable[Sql]) -> Term:
        return self.total(self.case((term.is_null(), 0), otherwise=1) for term in terms)

    def ratio(self, above: Sql, below: Term) -> Term:
        """above / below, for a positive `below`, of a size that can be squared without an error."""
        if not self.engine.traps:
            return above / below
        above = self.let("offset", above)
        return self.case(
            (abs(above) < below * (1 / RATIO_CAP), 0.0),
            (abs(above) > below * RATIO_CAP, self.call("SIGN", above) * RATIO_CAP),
            otherwise=above / below,
        )

    def capped(self, ratio: Term) -> Term:
        """A `ratio` that is finite on every engine."""
        if self.engine.traps:
            return ratio
        ratio = self.let("ratio", ratio)
        return self.case((ratio > RATIO_CAP, RATIO_CAP), (ratio < -RATIO_CAP, -RATIO_CAP), otherwise=ratio)

    def flushed(self, term: Term) -> Term:
        """0 in the place of a number that would underflow if it went on shrinking, where that is an error."""
        if not self.engine.traps or not isinstance(term, Sql):
            return term
        return self.case((abs(term) < 1 / RATIO_CAP, 0.0), otherwise=term)


def in_range(number: float, *, is_scale: bool = False) -> float:
    """A centre or a scale with which no step overflows."""
    if abs(number) > SQUARE_CAP or (is_scale and number < 1 / SQUARE_CAP):
        raise OptionError(
            "too_large", f"the model holds {number:g}, which could overflow in SQL; learn it in other units"
        )
    return number
