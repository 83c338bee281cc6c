"""Keys and categories. The type of their column is not known, so the model's own labels say how to compare them."""

import ipaddress
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from anomaly_protocols.data.attributes import UNSEEN_CATEGORY, Attribute
from anomaly_protocols.data.cells import folded
from anomaly_protocols.data.key_spellings import ISO_TIME
from anomaly_protocols.data.keys import key_text, parts_of
from anomaly_protocols.data.times import read_time
from anomaly_protocols.errors import DataError, OptionError
from anomaly_protocols.fleets.fleet import Fleet
from serialization.sql.query import Query
from serialization.sql.terms import Sql, Term
from serialization.sql.times import microseconds

_DIGITS = "0123456789"
# What `_without_zeros` takes for a number with a point.
_DECIMAL = re.compile(r"[-0-9]+\.[0-9]+")
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?")
# As Python prints a duration, and no engine does.
_DURATION = re.compile(r"\d:\d\d:\d\d.*|-?\d+ days?,? .*")


def category(query: Query, attribute: Attribute, value_of: Callable[[int], float | None]) -> Term:
    """`value_of` the cell's code: by its exact text, or else in lower case, without spaces around or zeros behind."""

    def lookup(text: Sql, spellings: list[str], otherwise: Term) -> Term:
        codes = {spelling: attribute.encode(spelling) for spelling in spellings}
        branches = (
            (text.equals(spelling), value_of(int(code)))
            for spelling, code in codes.items()
            if code != UNSEEN_CATEGORY and not math.isnan(code)
        )
        return query.case(*branches, otherwise=otherwise)

    exact = [str(each) for each in attribute.categories]
    others = [*(_shortest(folded(each)) for each in exact), "true", "false", "1", "0"]
    text = query.let("text", _text(query, query.column(attribute.name), exact))
    plain = query.call("LOWER", query.call("TRIM", text))
    if any(_NUMBER.fullmatch(each) and attribute.encode(each) != UNSEEN_CATEGORY for each in others):
        plain = _without_zeros(query, plain)
    plain = query.let("plain", plain)
    holds_numbers = not any(isinstance(each, str) for each in attribute.categories)
    found = lookup(text, exact, lookup(plain, others, value_of(int(UNSEEN_CATEGORY))))
    return query.case((text.is_null() | (plain.equals("nan") & holds_numbers), None), otherwise=found)


def key_matches(query: Query, fleet: Fleet) -> Iterator[Sql]:
    """The conditions that join a row to its key's row in the fleet's table, and to no other."""
    if len(fleet) == 0:
        raise OptionError("unsupported_export", "the fleet has no key yet; export its fallback")
    for name, parts in zip(fleet.by, zip(*map(parts_of, fleet), strict=True), strict=True):
        cell, texts = query.column(name), [key_text(part)[0] for part in parts]
        kinds = set(map(type, parts))
        if float in kinds and kinds <= {float, int} and len(set(map(float, parts))) == len(set(parts)):
            yield _as_number(query, cell, list(map(float, parts)))
        elif (instants := _instants(texts)) is not None:
            is_time = query.template("({0} LIKE '____-__-__%')", query.cast(cell, query.engine.text))
            yield query.case((is_time, microseconds(query, cell))).equals(query.fleet_column("key", instants))
        else:
            yield from _as_text(query, cell, parts, texts)


def _as_number(query: Query, cell: Sql, keys: list[float]) -> Sql:
    number = query.double(cell)
    with np.errstate(over="ignore"):
        are_widened = np.array_equal(np.array(keys, dtype=np.float32), keys)
    if not are_widened:
        # In single precision, 0.1 is the key 0.1 only as it is printed.
        printed = query.double(query.cast(cell, query.engine.text))
        number = query.case((query.template(query.engine.is_single, cell), printed), otherwise=number)
    return query.sql(number).equals(query.fleet_column("key", keys))


def _instants(texts: list[str]) -> list[int] | None:
    """None unless each is a time of its own. As in Python, a key with no zone is in UTC."""
    if not all(map(ISO_TIME.fullmatch, texts)):
        return None
    try:
        instants = [read_time(text, "UTC")[0] for text in texts]
    except DataError:
        return None
    return instants if len(set(instants)) == len(set(texts)) else None


def _as_text(query: Query, cell: Sql, parts: Sequence[Any], texts: list[str]) -> Iterator[Sql]:
    engine, text = query.engine, _text(query, cell, texts)
    is_number, lower = query.template(engine.is_number, cell), query.call("LOWER", text)
    respelled: list[tuple[Term, Term]] = []
    for digit, word in (("1", "true"), ("0", "false")):
        if word in texts:
            is_stored_so = not engine.has_booleans and digit not in texts
            respelled.append((lower.equals(word) | (is_number & text.equals(digit) & is_stored_so), word))
    if any(map(_DURATION.fullmatch, texts)):
        failure = query.failure(
            "a key cannot be an interval; cast it to text as Python prints it: ", cell, engine.text
        )
        respelled.append(
            (query.template(engine.is_duration, cell) & (query.call("LENGTH", text) > 0), failure)
        )
    if not any(map(_NUMBER.fullmatch, texts)):
        yield query.case(*respelled, otherwise=text).equals(query.fleet_column("key", texts))
        return
    shortest = list(map(_shortest, texts))
    by_value = query.case(*respelled, otherwise=_without_zeros(query, text))
    yield by_value.equals(query.fleet_column("key", shortest))
    if shortest == texts and not any(isinstance(part, str) and _NUMBER.fullmatch(part) for part in parts):
        return
    # As text, 1.1 and 1.10 are two keys, and only 7.0 is 7. A number takes the only key of its value, or the shortest.
    rivals = Counter(map(_shortest, set(texts)))
    takes_numbers = [
        int(own == short or (rivals[short] == 1 and _PLAIN_NUMBER.fullmatch(own) is not None))
        for own, short in zip(texts, shortest, strict=True)
    ]
    is_whole = query.template(engine.left_trim, text, "-" + _DIGITS).equals(".0")
    exact = query.case(*respelled, (is_whole, _without_zeros(query, text)), otherwise=text)
    yield query.case(
        (is_number, query.fleet_column("takes_numbers", takes_numbers) > 0),
        otherwise=exact.equals(query.fleet_column("key", texts)),
    )


def _text(query: Query, cell: Sql, labels: Sequence[str]) -> Sql:
    """The cell as it is printed, if the labels show that they were learned so, and otherwise as it is cast."""
    if set(labels) <= {"t", "f"} or any(label.endswith(" ") or _is_address(label) for label in labels):
        cell = query.template(query.engine.printed, cell)
    return query.template(query.engine.label, cell)


def _is_address(label: str) -> bool:
    try:
        ipaddress.ip_address(label)
    except ValueError:
        return False
    return True


def _shortest(text: str) -> str:
    """`_without_zeros`, in Python."""
    return text.rstrip("0").rstrip(".") if _DECIMAL.fullmatch(text) else text


def _without_zeros(query: Query, text: Sql) -> Sql:
    """7.50 is 7.5 and 7.00 is 7, with every digit kept that a double would lose."""
    left, right = query.engine.left_trim, query.engine.right_trim
    point = query.template(right, query.template(left, text, "-" + _DIGITS), _DIGITS)
    is_decimal = point.equals(".") & query.template("({0} LIKE '_%._%')", text)
    short = query.template(right, query.template(right, text, "0"), ".")
    return query.sql(query.case((is_decimal, short), otherwise=text))
