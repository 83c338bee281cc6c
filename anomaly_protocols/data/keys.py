"""Keys, such as a host or a (region, product) pair, and data parted by them."""

import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import cache
from typing import Any

import numpy as np

from anomaly_protocols import limits
from anomaly_protocols.data.cells import Absent, Category, is_duration, is_missing, to_category
from anomaly_protocols.data.codes import combinations_of
from anomaly_protocols.data.columns import MISSING_CODE, as_array, as_coded
from anomaly_protocols.data.dataset import Dataset, without_attributes
from anomaly_protocols.data.tables import Table
from anomaly_protocols.data.times.reading import times_from_cells
from anomaly_protocols.errors import DataError, OptionError, listing, quoted
from anomaly_protocols.frozen import Integers

Key = Category | tuple[Category, ...]
By = str | Sequence[str]
# The rows of each key, in order. Those with no key are under None.
Groups = dict[Key | None, Integers]

_RESPELLED = re.compile(r"(?i)(-?\d+)\.0|(true|false)")


def key_columns(by: By) -> tuple[str, ...]:
    names = tuple(by) if isinstance(by, Iterable) and not isinstance(by, str) else (by,)
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise OptionError(
            "invalid_option", f"by takes a column's name, or a list of distinct names, not {quoted(by)}"
        )
    return names


def key_of(cells: Sequence[Any], by: Sequence[str]) -> Key | None:
    """One column's value, or a tuple of several; None if any is missing."""
    if len(cells) == 1 and type(cells[0]) is str:
        return cells[0]
    if any(cell is Absent.KEY for cell in cells):
        raise DataError("missing_attribute", f"a row lacks its key, {listing(by)}")
    if any(map(is_missing, cells)):
        return None
    return _key_part(cells[0]) if len(cells) == 1 else tuple(map(_key_part, cells))


def _key_part(cell: Any) -> Category:
    """The same for a lone value as for that value in a column of any library."""
    if type(cell) is str:
        return cell
    if isinstance(cell, datetime.date | np.datetime64):
        cell = times_from_cells([cell])[0]
    elif isinstance(cell, datetime.timedelta):
        cell = datetime.timedelta(cell.days, cell.seconds, cell.microseconds)
    elif isinstance(cell, np.timedelta64) and is_duration(cell):
        cell = cell.astype("timedelta64[us]")
    elif isinstance(cell, Decimal):
        if cell.is_finite() and cell == cell.to_integral_value():
            cell = int(cell)
        else:
            cell = float(cell) if Decimal(repr(float(cell))) == cell else f"{cell:f}".rstrip("0")
    return to_category(cell)


def parts_of(key: Any) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) else (key,)


def key_text(key: Any) -> tuple[str, ...]:
    """What identifies a key, so that one read from a text file is the same as one from a frame.

    >>> key_text(7) == key_text("7") == key_text("7.0") != key_text("007")
    True
    """
    return tuple(map(_part_text, key)) if isinstance(key, tuple) else (_part_text(key),)


def _part_text(part: Any) -> str:
    text = part if type(part) is str else str(to_category(part))
    return found[1] or found[2].lower() if (found := _RESPELLED.fullmatch(text)) else text


def key_order(key: Key | None) -> list[tuple[bool, Any]]:
    return [] if key is None else [(isinstance(part, str), part) for part in parts_of(key)]


def group_rows(table: Table, by: Sequence[str], respelled: Callable[[Key], Key] | None = None) -> Groups:
    """`respelled` gives the key under which a key's rows go."""
    if table.row_count == 0:
        return {}
    columns = [as_coded(table.named(name)) for name in by]
    codes, examples = combinations_of([column.codes - MISSING_CODE for column in columns], table.row_count)
    limits.check_size(len(examples), limits.KEYS, f"the key {listing(by)}", "values")
    cells = [as_array(column[examples]).tolist() for column in columns]
    groups: dict[object, tuple[int, Key | None]] = {}
    numbers = []
    for row in zip(*cells, strict=True):
        if (key := key_of(row, by)) is not None and respelled is not None:
            key = respelled(key)
        numbers.append(groups.setdefault(None if key is None else key_text(key), (len(groups), key))[0])
    # Numpy sorts integers of 16 bits in linear time.
    codes = np.array(numbers, dtype=np.min_scalar_type(len(groups)))[codes]
    order, edges = np.argsort(codes, kind="stable"), [0, *np.cumsum(np.bincount(codes)).tolist()]
    return {
        key: order[edges[at] : edges[at + 1]]
        for at, key in sorted(groups.values(), key=lambda group: key_order(group[1]))
    }


def without_keys(dataset: Dataset, by: Sequence[str]) -> Dataset:
    """The key's columns are no attributes."""
    table = dataset.table
    keys = set(map(table.require_column, by))
    names = tuple(name for name in table.names if name not in keys)
    table = replace(table, names=names, column=cache(table.column), by_position=False, numbers=None)
    return without_attributes(replace(dataset, table=table), *keys)
