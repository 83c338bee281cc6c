"""Cluster names, such as `country`=="DE" and `size`==2. They are parsed, never evaluated."""

import math
import re
from collections.abc import Mapping, Sequence

import orjson

from anomaly_protocols.data.cells import Category, to_category
from anomaly_protocols.errors import DataError, OptionError, quoted, suggestion
from hornwatch.causes.leaves import RangeNames, with_ranges

TOTAL = "total"
SKIPPED = "skipped"

Terms = dict[str, Category | None]

_TERM = re.compile(
    r"""\s*+(?:`(?P<quoted_name>(?:[^`]|``)*+)`\s*+|(?P<name>[^`="']++))==?\s*+
    (?:"(?P<double>(?:[^"\\]|\\.)*+)"|'(?P<single>(?:[^'\\]|\\.)*+)'|(?P<bare>[^\s"'`=]++))
    \s*+(?:(?P<more>and\b|&)|\Z)""",
    re.VERBOSE | re.DOTALL | re.IGNORECASE,
)
_WORDS = {"None": None, "True": True, "False": False}


def format_name(terms: Mapping[str, Category | None]) -> str:
    """
    >>> print(format_name({"country": "DE", "size": 2}))
    `country`=="DE" and `size`==2
    """
    return (
        " and ".join(f"`{name.replace('`', '``')}`=={_literal(value)}" for name, value in terms.items())
        or TOTAL
    )


def _literal(value: Category | None) -> str:
    return (
        '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"' if isinstance(value, str) else repr(value)
    )


def parse_name(name: str, measures: Sequence[str]) -> Terms:
    """The name's terms, in the order of `measures`, whatever their order, spacing and quotes.

    >>> parse_name("size == 2.0 and country=='A and B'", ["country", "size"])
    {'country': 'A and B', 'size': 2}
    """
    terms: Terms = {}
    position, more = 0, name.strip() != TOTAL
    while more:
        if (term := _TERM.match(name, position)) is None:
            raise OptionError(
                "invalid_cluster",
                f'cannot read the cluster {quoted(name)}; write it as `measure`=="value" and ...',
            )
        measure = (
            term["name"].strip() if term["quoted_name"] is None else term["quoted_name"].replace("``", "`")
        )
        require_measure(measure, measures)
        if measure in terms:
            raise OptionError("invalid_cluster", f"the cluster {quoted(name)} names {measure!r} twice")
        text = term["single"] if term["double"] is None else term["double"]
        terms[measure] = _bare_value(term["bare"]) if text is None else re.sub(r"\\([\\\"'])", r"\1", text)
        position, more = term.end(), bool(term["more"])
    return {measure: terms[measure] for measure in measures if measure in terms}


def require_measure(measure: str, measures: Sequence[str]) -> None:
    if measure not in measures:
        raise DataError(
            "unknown_measure", f"{quoted(measure)} is not a measure; {suggestion(str(measure), measures)}"
        )


def _bare_value(text: str) -> Category | None:
    if text in _WORDS:
        return _WORDS[text]
    try:
        number = orjson.loads(text) if re.fullmatch(r"[-+.\deE]{1,40}", text) else math.nan
    except ValueError:
        return text
    return to_category(number) if math.isfinite(number) else text


def in_plain_words(terms: Terms, range_names: RangeNames) -> str:
    terms = with_ranges(terms, range_names)
    return (
        ", ".join(f"{name} {'(missing)' if value is None else value}" for name, value in terms.items())
        or TOTAL
    )
