"""The text of the SELECT: a fleet's table, the steps that work out named values, and the added columns."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from anomaly_protocols.errors import OptionError, listing, quoted
from anomaly_protocols.scoring_columns import check_free
from serialization.sql.labels import key_matches
from serialization.sql.query import PREFIX, SOURCE, Query
from serialization.sql.terms import Sql

_FLEET = f"{PREFIX}fleet"
# Up to so many steps, pasting them into a filter on the score costs less than a fence does.
_MOST_UNFENCED_STEPS = 6


class _Step(NamedTuple):
    """`kept` and `dropped` are the values of earlier steps that later ones do and do not use."""

    name: str
    items: list[str]
    kept: list[str]
    dropped: list[str]


def statement(query: Query, table: str | Sequence[str], added: Mapping[str, Sql]) -> str:
    engine = query.engine
    parts = [table] if isinstance(table, str) or not isinstance(table, Sequence) else list(table)
    if not parts or not all(isinstance(part, str) for part in parts):
        raise OptionError(
            "invalid_option", f"table takes a name, or a list of its parts, not {quoted(table)}"
        )
    source = f"{'.'.join(map(engine.identifier, parts))} AS {SOURCE}"
    tables, joined = [], []
    if query.fleet is not None:
        matches = [match.text() for match in key_matches(query, query.fleet)]
        joined = list(query.parameters)
        engine.check_size(len(joined), engine.most_columns, "columns of parameters")
        rows = zip(*query.parameters.values(), strict=True)
        values = _listed(f"({', '.join(map(engine.literal, row))})" for row in rows)
        tables.append(f"{_FLEET} ({', '.join(joined)}) AS (VALUES{values}\n)")
        source += f"\nLEFT JOIN {_FLEET} ON {' AND '.join(matches)}"
    _check_names(query, parts[-1], added)
    if engine.exclude is None:
        select = _row_by_row(query, source, added)
    else:
        *steps, select = _flat(query, source, joined, added)
        tables += steps
    text = ("WITH " + ",\n".join(tables) + "\n" if tables else "") + select
    engine.check_size(len(text.encode()), engine.most_bytes, "bytes")
    return text


def _check_names(query: Query, table: str, added: Iterable[str]) -> None:
    read = sorted(query.columns_read)
    if own := [name for name in (table, *read) if name.lower().startswith(PREFIX)]:
        raise OptionError(
            "unsupported_export", f"the query keeps {PREFIX}* for itself; rename {listing(own)}"
        )
    fold = str.lower if query.engine.folds_names else str
    seen = list(map(fold, read))
    check_free(map(fold, added), seen, "the model's table")
    if alike := [name for name, folded in zip(read, seen, strict=True) if seen.count(folded) > 1]:
        raise OptionError("unsupported_export", f"{query.engine.name} cannot tell {listing(alike)} apart")


def _listed(items: Iterable[str]) -> str:
    return ",".join(f"\n  {item}" for item in items)


def _aliased(query: Query, columns: Mapping[str, Sql]) -> list[str]:
    return [f"{value.text()} AS {query.engine.identifier(name)}" for name, value in columns.items()]


def _steps(query: Query, results: Iterable[Sql]) -> tuple[list[_Step], list[str]]:
    """The steps that these results need, and the values that the last one holds."""
    last_use = {name: len(query.named) + 1 for result in results for name in result.uses}
    by_step: dict[int, list[str]] = {}
    for name, (step, value) in reversed(query.named.items()):
        if name in last_use:
            by_step.setdefault(step, []).insert(0, name)
            last_use |= {used: max(step, last_use.get(used, 0)) for used in value.uses}
    query.engine.check_size(len(by_step), query.engine.most_steps, "steps")
    steps, held = [], list[str]()
    for step, names in sorted(by_step.items()):
        kept = [name for name in held if last_use[name] > step]
        dropped = [name for name in held if last_use[name] <= step]
        held = kept + names
        query.engine.check_size(len(held), query.engine.most_columns, "columns")
        items = [f"{query.named[name].value.text()} AS {name}" for name in names]
        steps.append(_Step(f"{PREFIX}step{step}", items, kept, dropped))
    return steps, held


def _flat(query: Query, source: str, joined: list[str], added: Mapping[str, Sql]) -> Iterator[str]:
    """Each step adds columns to the table, and drops those that have served."""

    def without(names: list[str]) -> str:
        return f"* {query.engine.exclude} ({', '.join(names)})" if names else "*"

    steps, held = _steps(query, added.values())
    if len(steps) > _MOST_UNFENCED_STEPS:
        added = {name: query.template(query.engine.fence, value) for name, value in added.items()}
    for step in steps:
        yield f"{step.name} AS (SELECT {without(step.dropped)},{_listed(step.items)}\nFROM {source})"
        source = f"{step.name} AS {SOURCE}"
    yield f"SELECT {without(held + joined)},{_listed(_aliased(query, added))}\nFROM {source}"


def _row_by_row(query: Query, source: str, added: Mapping[str, Sql]) -> str:
    """The steps lie in a subquery, so that `*` does not show them. Without LATERAL, each column has its own."""
    if query.engine.has_lateral:
        scored = _subquery(query, added)
        return f"SELECT {SOURCE}.*, scored.*\nFROM {source}\nCROSS JOIN LATERAL {scored} AS scored"
    columns = (
        f"{_subquery(query, {name: value})} AS {query.engine.identifier(name)}"
        for name, value in added.items()
    )
    return f"SELECT {SOURCE}.*,{_listed(columns)}\nFROM {source}"


def _subquery(query: Query, columns: Mapping[str, Sql]) -> str:
    tables, origin = [], ""
    for step in _steps(query, columns.values())[0]:
        items = _listed([", ".join(step.kept), *step.items] if step.kept else step.items)
        tables.append(f"{step.name} AS (SELECT{items}\n{origin} {query.engine.fence})")
        origin = f"FROM {step.name}"
    opening = "WITH " + ",\n".join(tables) + "\n" if tables else ""
    return f"({opening}SELECT{_listed(_aliased(query, columns))}\n{origin})"
