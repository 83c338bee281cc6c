"""Arithmetic that builds sqlglot expressions, in the order of operations that Python would take.

A term is a plain Python number or a `Sql`. A float is a double and an int is an integer; None is NULL.
"""

from collections.abc import Iterable
from typing import Any

from sqlglot import exp

from serialization.sql.engines import Engine

Term = Any

_BINDING: dict[type[Any], int] = {
    exp.Or: 0,
    exp.And: 1,
    **dict.fromkeys((exp.Is, exp.EQ, exp.LT, exp.LTE, exp.GT, exp.GTE), 2),
    **dict.fromkeys((exp.Add, exp.Sub), 3),
    **dict.fromkeys((exp.Mul, exp.Div, exp.IntDiv, exp.Mod), 4),
}
_TIGHTEST = 5


def _operator(kind: type[Any], *, reflected: bool = False) -> Any:
    def apply(self: "Sql", other: Term) -> "Sql":
        return self.joined(kind, other, self) if reflected else self.joined(kind, self, other)

    return apply


class Sql:
    """An expression, and the named values that it uses. `//` and `%` are for integers that are not negative."""

    # So that a numpy number on the left leaves the operation to us.
    __array_ufunc__ = None

    def __init__(self, engine: Engine, node: Any, uses: Iterable[str] = ()) -> None:
        self.engine, self.node, self.uses = engine, node, frozenset(uses)

    @classmethod
    def of(cls, engine: Engine, term: Term) -> "Sql":
        if isinstance(term, Sql):
            return term
        return cls.verbatim(engine, engine.literal(term.item() if hasattr(term, "item") else term))

    @classmethod
    def verbatim(cls, engine: Engine, text: str) -> "Sql":
        return cls(engine, exp.Var(this=text))

    def text(self) -> str:
        # Nodes are shared between expressions, and none of those in use is changed by being written.
        return str(self.node.sql(self.engine.name, copy=False))

    def joined(self, kind: type[Any], left: Term, right: Term) -> "Sql":
        first, second = Sql.of(self.engine, left), Sql.of(self.engine, right)
        binding = _BINDING[kind]
        if kind is exp.IntDiv and self.engine.divides_integers:
            kind = exp.Div
        node = kind(this=first._operand(binding), expression=second._operand(binding + 1))
        if kind is exp.Div:
            # As the engine divides by itself, so that sqlglot adds no cast.
            node.args |= {"typed": self.engine.divides_integers, "safe": self.engine.name == "sqlite"}
        return Sql(self.engine, node, first.uses | second.uses)

    def _operand(self, binding: int) -> Any:
        return exp.Paren(this=self.node) if _BINDING.get(type(self.node), _TIGHTEST) < binding else self.node

    __add__, __radd__ = _operator(exp.Add), _operator(exp.Add, reflected=True)
    __sub__, __rsub__ = _operator(exp.Sub), _operator(exp.Sub, reflected=True)
    __mul__, __rmul__ = _operator(exp.Mul), _operator(exp.Mul, reflected=True)
    __truediv__, __rtruediv__ = _operator(exp.Div), _operator(exp.Div, reflected=True)
    __floordiv__, __rfloordiv__ = _operator(exp.IntDiv), _operator(exp.IntDiv, reflected=True)
    __mod__, __rmod__ = _operator(exp.Mod), _operator(exp.Mod, reflected=True)
    __lt__, __le__ = _operator(exp.LT), _operator(exp.LTE)
    __gt__, __ge__ = _operator(exp.GT), _operator(exp.GTE)

    def __and__(self, other: Term) -> Term:
        return self.joined(exp.And, self, other) if isinstance(other, Sql) else self if other else False

    def __or__(self, other: Term) -> Term:
        return self.joined(exp.Or, self, other) if isinstance(other, Sql) else True if other else self

    __rand__, __ror__ = __and__, __or__

    def __abs__(self) -> "Sql":
        return Sql(self.engine, exp.Abs(this=self.node), self.uses)

    def __bool__(self) -> bool:
        raise TypeError("a SQL expression has no truth value in Python; use query.case, & or |")

    def equals(self, other: Term) -> "Sql":
        return self.joined(exp.EQ, self, other)

    def is_null(self) -> "Sql":
        return self.joined(exp.Is, self, None)


class Functions:
    """SQL's functions, spelled for one engine."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    def sql(self, term: Term) -> Sql:
        return Sql.of(self.engine, term)

    def _built(self, node: Any, parts: Iterable[Sql]) -> Sql:
        return Sql(self.engine, node, frozenset[str]().union(*(part.uses for part in parts)))

    def call(self, function: str, *terms: Term) -> Sql:
        parts = list(map(self.sql, terms))
        return self._built(exp.Anonymous(this=function, expressions=[part.node for part in parts]), parts)

    def template(self, template: str, *terms: Term) -> Sql:
        """The terms in the places {0}, {1}, ... of a text that needs no brackets around it."""
        parts = list(map(self.sql, terms))
        return self._built(exp.Var(this=template.format(*(part.text() for part in parts))), parts)

    def cast(self, term: Term, kind: str) -> Sql:
        return self.template(f"CAST({{0}} AS {kind})", term)

    def double(self, term: Term) -> Term:
        return self.cast(term, self.engine.double) if isinstance(term, Sql) else float(term)

    def failure(self, words: str, shown: Term, kind: str) -> Sql:
        """Stops the query with these words and a value, in the place of a value of that kind."""
        message = self.template("({0} || {1})", words, self.cast(shown, self.engine.text))
        return self.cast(self.template(self.engine.failure, message), kind)

    def coalesce(self, first: Term, *others: Term) -> Term:
        return self.call("COALESCE", first, *others) if others else first

    def sqrt(self, term: Term) -> Sql:
        return self.call("SQRT", term)

    def case(self, *branches: tuple[Term, Term], otherwise: Term = None) -> Term:
        """The value of the first (condition, value) that holds. Python's own conditions are settled at once."""
        kept = []
        for condition, value in branches:
            if isinstance(condition, Sql):
                kept.append((condition, self.sql(value)))
            elif condition:
                otherwise = value
                break
        if not kept:
            return otherwise
        last = self.sql(otherwise)
        ifs = [exp.If(this=condition.node, true=value.node) for condition, value in kept]
        node = exp.Case(ifs=ifs, default=None if otherwise is None else last.node)
        return self._built(node, [last, *(part for branch in kept for part in branch)])
