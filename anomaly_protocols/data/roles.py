"""The one rule that finds the columns which describe a row without measuring anything."""

import re
from collections.abc import Collection, Iterable, Sequence
from enum import StrEnum

import numpy as np

from anomaly_protocols.data import counters
from anomaly_protocols.data.cells import is_number, to_float
from anomaly_protocols.data.columns import Coded, Column, as_coded, holds_times
from anomaly_protocols.data.counters import GLANCE_ROWS, TELLING
from anomaly_protocols.data.tables import Table
from anomaly_protocols.data.times.units import Times
from anomaly_protocols.frozen import Floats, Integers

UNNAMED_INDEX = "index"
TIME_NAMES = ("timestamp", "time", "datetime", "date", "ts")

_IDENTIFIER_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|guid)$|^(id[\W_].*|unnamed: 0)$)|[a-z](Id|ID)$")
_COUNTER_NAMES = {"idx", "row", "no", "nr", "#", "t", "step", *TIME_NAMES}
_LABEL_NAMES = {"label", "class", "anomaly", "is_anomaly", "outlier", "is_outlier", "changepoint"}
_MOST_CLASSES = 10
# A name has a word or two, and a phrase has more.
_PHRASE_WORDS = 3
# A fleet has one schema, so its longest keys vote.
_VOTING_KEYS = 9


class Role(StrEnum):
    """What a column is, if it is no measurement."""

    IDENTIFIER = "identifier"
    COUNTER = "counter"
    TEXT = "free text"
    LABELS = "labels"


def guess_roles(
    table: Table, names: Sequence[str], groups: Collection[Integers] = (), times: Times | None = None
) -> dict[str, Role]:
    """The roles of those of the columns that have one.

    Numbers are followed in the table's order and in that of `times`, and within each key's rows, `groups`.

    >>> from anomaly_protocols.data.tables import as_table
    >>> table = as_table({"n": range(30), "heat": [19, 21] * 15, "label": [0] * 30})
    >>> {name: str(role) for name, role in guess_roles(table, table.names).items()}
    {'n': 'identifier', 'label': 'labels'}
    """
    roles = evident_roles(table, names) | dict.fromkeys(label_columns(table, names), Role.LABELS)
    numeric = [name for name in names if name not in roles and _holds_numbers(table, name)]
    if numeric and table.row_count >= TELLING:
        roles |= _roles_by_shape(table, numeric, groups, times)
    return {name: roles[name] for name in names if name in roles}


def evident_roles(table: Table, names: Iterable[str]) -> dict[str, Role]:
    """The ids and free text that a column's name or words give away, which holds even for a lone column."""
    roles = {}
    for name in names:
        if not _holds_numbers(table, name):
            column = table.column(name)
            if isinstance(column, Coded) and (role := _role_of_text(name, column)):
                roles[name] = role
        elif _is_named_identifier(table, name):
            roles[name] = Role.IDENTIFIER
    return roles


def label_columns(table: Table, names: Iterable[str]) -> list[str]:
    """Those of the columns whose name and few values suggest classes."""
    named = (name for name in names if name.lower() in _LABEL_NAMES)
    return [name for name in named if len(as_coded(table.column(name)).levels) <= _MOST_CLASSES]


def is_identifier_name(name: str) -> bool:
    return name.lower() == UNNAMED_INDEX or bool(_IDENTIFIER_NAME.search(name))


def _holds_numbers(table: Table, name: str) -> bool:
    if table.numbers is not None:
        return True
    if isinstance(column := table.column(name), Coded):
        return bool(column.levels) and all(map(is_number, column.levels))
    return not holds_times(column)


def _numbers(column: Column, rows: Integers | slice = slice(None)) -> Floats:
    if isinstance(column, Coded):
        return column[rows].spread(list(map(to_float, column.levels)), np.nan, np.float64)
    return column[rows].astype(np.float64, copy=False)


def _is_named_identifier(table: Table, name: str) -> bool:
    if is_identifier_name(name) and counters.are_whole(_numbers(table.column(name))):
        return True
    if name.lower() not in _COUNTER_NAMES and not is_identifier_name(name):
        return False
    values = _numbers(table.column(name))
    return len(values) > 2 and bool((values[1:] >= values[:-1]).all() and values[-1] > values[0])


def _role_of_text(name: str, column: Coded) -> Role | None:
    """The share of values seen just once is the chance that the next one is new (Good 1953)."""
    is_named = is_identifier_name(name)
    if _are_remarks(column):
        return Role.TEXT
    if len(column.levels) < (2 if is_named else TELLING):
        return None
    codes = column.codes[column.codes >= 0]
    counts = np.bincount(codes, minlength=1)
    distinct, singles = np.count_nonzero(counts), np.count_nonzero(counts == 1)
    is_often_new = singles >= max(TELLING, len(codes) / TELLING)
    # As an order's number does: it stands on a few rows in a row, and never comes back.
    runs = 1 + np.count_nonzero(codes[1:] != codes[:-1])
    never_returns = runs == distinct and distinct**2 >= TELLING * len(codes)
    is_mostly_new = 2 * distinct > len(codes) if is_named else is_often_new and 2 * singles > len(codes)
    if not (is_often_new or never_returns or is_mostly_new):
        return None
    some = column.levels[:: 1 + len(column.levels) // GLANCE_ROWS]
    words = [len(level.split()) for level in some if isinstance(level, str)]
    if 2 * len(words) <= len(some):
        return None
    if np.median(words) >= _PHRASE_WORDS:
        return Role.TEXT
    return Role.IDENTIFIER if never_returns or is_mostly_new else None


def _are_remarks(column: Coded) -> bool:
    """A few words beside the odd row, seldom the same twice."""
    known = int(np.count_nonzero(column.codes >= 0))
    is_rare = TELLING * known <= len(column.codes) and 2 * len(column.levels) > known
    return is_rare and any(isinstance(level, str) and " " in level.strip() for level in column.levels)


def _roles_by_shape(
    table: Table, names: Sequence[str], groups: Collection[Integers], times: Times | None
) -> dict[str, Role]:
    longest = sorted(groups, key=len, reverse=True)[:_VOTING_KEYS]
    voters: list[Integers | None] = [rows for rows in longest if len(rows) > TELLING]
    ballots = [_roles_in_rows(table, names, rows, times) for rows in voters or [None]]
    votes = {name: [ballot[name] for ballot in ballots if name in ballot] for name in set().union(*ballots)}
    return {name: roles[0] for name, roles in votes.items() if 2 * len(roles) > len(ballots)}


def _roles_in_rows(
    table: Table, names: Sequence[str], rows: Integers | None, times: Times | None
) -> dict[str, Role]:
    orders, roles = [rows], dict[str, Role]()
    if times is not None and ((own := times if rows is None else times[rows])[1:] < own[:-1]).any():
        by_time = np.argsort(own, kind="stable")
        orders.append(by_time if rows is None else rows[by_time])
    count = table.row_count if rows is None else len(rows)
    spread = np.arange(0, count, -(-count // GLANCE_ROWS))
    for order in orders:
        glance = _glance(table, names, spread if order is None else order[spread])
        may_count, may_be_serial = counters.may_count(glance), counters.may_be_serial(glance, count)
        for at in np.flatnonzero(may_count | may_be_serial).tolist():
            values = _numbers(table.column(names[at]), slice(None) if order is None else order)
            if may_count[at] and counters.numbers_rows(values):
                roles[names[at]] = Role.IDENTIFIER
            elif may_count[at] and counters.is_counter(values):
                roles.setdefault(names[at], Role.COUNTER)
            elif may_be_serial[at] and counters.is_serial(values):
                roles.setdefault(names[at], Role.IDENTIFIER)
    return roles


def _glance(table: Table, names: Sequence[str], rows: Integers) -> Floats:
    if table.numbers is not None and tuple(names) == table.names:
        return table.numbers[rows].astype(np.float64, copy=False)
    return np.array([_numbers(table.column(name), rows) for name in names]).T
