"""The user's own ids and columns, put back beside what `detect` found."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from anomaly_protocols.data.columns import as_array, holds_times
from anomaly_protocols.data.roles import Role, evident_roles
from anomaly_protocols.data.tables import Table
from anomaly_protocols.data.times import Instants
from anomaly_protocols.errors import DataError
from anomaly_protocols.frozen import Integers
from hornwatch.detecting.incidents import Incident
from hornwatch.detecting.origin import Origin


def rows_of(incidents: Sequence[Incident], origin: Origin) -> Integers:
    """For each incident of one row of a table, that row's position in the input; otherwise -1."""
    sizes = np.cumsum([0, *(len(trace.rows) for trace in origin.traces)])
    starts = {
        trace.key: start
        for trace, start in zip(origin.traces, sizes.tolist(), strict=False)
        if not trace.is_series
    }
    points = [
        starts[each.key] + each._span[0]
        if each.key in starts and each._span[0] == each._span[1]
        else sizes[-1]
        for each in incidents
    ]
    # Of rows that were counted once, the first stands for all.
    rows, judged = np.full(sizes[-1] + 1, -1), np.flatnonzero(origin.points >= 0)[::-1]
    rows[origin.points[judged]] = judged
    return rows[np.array(points, dtype=np.int64)]


def _readable(table: Table, taken: Collection[str]) -> list[str]:
    """A column that was ignored may hold anything, such as lists."""
    names = []
    for name in (name for name in table.names if name not in taken):
        with suppress(DataError):
            table.column(name)
            names.append(name)
    return names


def id_column(table: Table, judged: Collection[str]) -> tuple[str, Any] | None:
    """An index that is no mere position, or else the first column that was left out as an identifier."""
    index = table.index
    if index is not None and index.dtype.kind != "M" and not np.array_equal(index, np.arange(len(index))):
        return "id", index
    roles = evident_roles(table, _readable(table, judged))
    name = next((name for name, role in roles.items() if role == Role.IDENTIFIER), None)
    return None if name is None else (name, table.column(name))


def with_ids(incidents: Sequence[Incident], origin: Origin, judged: Collection[str]) -> list[Incident]:
    rows = rows_of(incidents, origin) if any(each.kind == "row" for each in incidents) else None
    if rows is None or origin.table is None or (found := id_column(origin.table, judged)) is None:
        return list(incidents)
    ids = _cells(found[1], rows)
    return [replace(each, id=own, _id_name=found[0]) for each, own in zip(incidents, ids, strict=True)]


def _cells(column: Any, rows: Integers) -> list[Any]:
    cells = as_array(column[np.maximum(rows, 0)]).tolist()
    # A table holds every number as a float, and an id is better without its ".0".
    is_whole = all(
        cell != cell or (isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**63)
        for cell in cells
    )
    return [
        None if row < 0 or cell != cell else int(cell) if is_whole else cell
        for row, cell in zip(rows.tolist(), cells, strict=True)
    ]


def other_columns(origin: Origin, rows: Integers, taken: Collection[str]) -> dict[str, Any]:
    """The input's columns at these rows, but for those whose names are taken."""
    if (table := origin.table) is None:
        return {}
    columns: dict[str, Any] = {}
    for name in _readable(table, taken):
        if holds_times(column := table.column(name)):
            times = Instants.of(column)[np.maximum(rows, 0)]  # type: ignore[arg-type]
            columns[name] = replace(times, values=np.where(rows < 0, np.datetime64("NaT"), times.values))
            continue
        cells = _cells(column, rows)
        kinds = set(map(type, cells)) - {type(None)}
        columns[name] = cells if len(kinds) < 2 else [None if cell is None else str(cell) for cell in cells]
    return columns
