"""Keys and categories. They are compared as text, since the type of their column is not known."""

import math
from collections.abc import Callable
from typing import Any

from anomaly_protocols.data.attributes import UNSEEN_CATEGORY, Attribute
from anomaly_protocols.data.cells import folded
from anomaly_protocols.data.keys import key_text, parts_of
from anomaly_protocols.errors import OptionError
from anomaly_protocols.fleets.fleet import Fleet
from serialization.sql.query import Query
from serialization.sql.terms import Sql, Term

_MIDNIGHT = " 00:00:00"


def category(query: Query, attribute: Attribute, value_of: Callable[[int], float | None]) -> Term:
    """`value_of` the cell's code: by its exact text, or else by its text in lower case and without spaces around."""

    def lookup(text: Sql, spellings: list[str], otherwise: Term) -> Term:
        codes = {spelling: attribute.encode(spelling) for spelling in spellings}
        branches = (
            (text.equals(spelling), value_of(int(code)))
            for spelling, code in codes.items()
            if code != UNSEEN_CATEGORY and not math.isnan(code)
        )
        return query.case(*branches, otherwise=otherwise)

    text = query.let("text", query.cast(query.column(attribute.name), query.engine.text))
    plain = query.let("plain", query.call("LOWER", query.call("TRIM", text)))
    exact = [str(each) for each in attribute.categories]
    others = [*map(folded, exact), "true", "false"]
    others += [
        f"{int(each)}{end}" for each in attribute.categories if isinstance(each, int) for end in ("", ".0")
    ]
    holds_numbers = not any(isinstance(each, str) for each in attribute.categories)
    found = lookup(text, exact, lookup(plain, others, value_of(int(UNSEEN_CATEGORY))))
    return query.case((text.is_null() | (plain.equals("nan") & holds_numbers), None), otherwise=found)


def joined_keys(query: Query, fleet: Fleet) -> list[tuple[Sql, list[Any]]]:
    """For each of the key's columns: the cell, and what it must equal for each model."""
    if len(fleet) == 0:
        raise OptionError("unsupported_export", "the fleet has no key yet; export its fallback")
    parts = zip(*map(parts_of, fleet), strict=True)
    return [
        _compared(query, query.column(name), list(own)) for name, own in zip(fleet.by, parts, strict=True)
    ]


def _compared(query: Query, cell: Sql, parts: list[Any]) -> tuple[Sql, list[Any]]:
    if any(isinstance(part, float) for part in parts) and not any(isinstance(part, str) for part in parts):
        return query.double(cell), list(map(float, parts))
    texts = [key_text(part)[0] for part in parts]
    text = query.cast(cell, query.engine.text)
    if set(texts) <= {"true", "false"}:
        # SQLite holds a boolean as a number.
        spelled = query.case((text.equals("1"), "true"), (text.equals("0"), "false"), otherwise=text)
        return query.call("LOWER", spelled), texts
    if all(each.endswith(_MIDNIGHT) for each in texts):
        return query.call("REPLACE", text, _MIDNIGHT, ""), [each.replace(_MIDNIGHT, "") for each in texts]
    if any(each.removeprefix("-").isdecimal() for each in texts):
        # As in `key_text`, 7.0 is 7.
        trim = "TRIM(LEADING {1} FROM {0})" if query.engine.name == "spark" else "LTRIM({0}, {1})"
        is_whole = query.template(trim, text, "-0123456789").equals(".0")
        return query.case((is_whole, query.call("REPLACE", text, ".0", "")), otherwise=text), texts
    return text, texts
