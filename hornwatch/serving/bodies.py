"""A request's body as rows, within limits."""

from codecs import BOM_UTF8
from collections.abc import Collection
from typing import Any

import orjson

from anomaly_protocols.errors import DataError, quoted

Row = dict[str, Any]

MOST_NESTING = 16
_CONTAINERS = frozenset({dict, list})


def parse(body: bytes | bytearray, max_rows: int) -> Any:
    try:
        document = orjson.loads(body.removeprefix(BOM_UTF8))
    except orjson.JSONDecodeError as error:
        raise DataError(
            "invalid_json", f"the body is not valid JSON ({error}); write a missing value as null"
        ) from None
    if type(document) is list and len(document) > max_rows:
        raise DataError(
            "too_many_rows", f"the list has {len(document):,} rows; send at most {max_rows:,} at a time"
        )
    return document


def check_row(row: Any, fields: Collection[str]) -> None:
    """The fields that the model reads hold single values. Others may be nested a little."""
    if type(row) is not dict:
        raise DataError("invalid_dataset", "a row is a JSON object with the model's attributes; see /model")
    if _CONTAINERS.isdisjoint(map(type, row.values())):
        return
    level = list(row.values())
    for _ in range(MOST_NESTING):
        level = [
            inner
            for outer in level
            if type(outer) in _CONTAINERS
            for inner in (outer.values() if type(outer) is dict else outer)
        ]
    if level:
        raise DataError("too_deep", f"a value is nested more than {MOST_NESTING} levels deep")
    for name in fields:
        if type(row.get(name)) in _CONTAINERS:
            raise DataError("invalid_dataset", f"{name!r} takes a single value, not {quoted(row[name])}")
