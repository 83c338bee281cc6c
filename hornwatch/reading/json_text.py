"""JSON as data files hold it."""

import json
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import orjson

_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
# A 128-bit id and its sign. Anything longer is a measurement.
_LONGEST_INTEGER = 40
_DEEPEST_COLUMN = 8


def parse_json(text: bytes | str) -> Any:
    """Also takes the NaN and Infinity that Python writes, and keeps every digit of a long id."""
    try:
        document = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        try:
            return json.loads(text, parse_int=_integer)
        except (ValueError, RecursionError):
            raise error from None
    # orjson makes a float of an integer that outgrows 64 bits.
    shape = (text.encode() if isinstance(text, str) else text).translate(_DIGITS_AS_ZEROS)
    if b"0" * 19 in shape and (b"0" * 20 in shape or b"-" + b"0" * 19 in shape):
        with suppress(RecursionError):
            return json.loads(text, parse_int=_integer)
    return document


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) <= _LONGEST_INTEGER else float(digits)


def is_flattened(key: str, siblings: Iterable[str], depth: int) -> bool:
    """Whether the object under this key becomes columns with dotted names."""
    prefix = key + "."
    return depth < _DEEPEST_COLUMN and not any(other.startswith(prefix) for other in siblings)


def as_text(cell: Any) -> str | None:
    return cell if cell is None or isinstance(cell, str) else json.dumps(cell, ensure_ascii=False)


def flatten(record: dict[str, Any], into: dict[str, Any], prefix: str = "", depth: int = 0) -> None:
    """Add the columns and cells that one record would have in a sheet."""
    for key, cell in record.items():
        if type(cell) is dict and is_flattened(key, record, depth):
            flatten(cell, into, f"{prefix}{key}.", depth + 1)
        else:
            into[prefix + key] = as_text(cell) if type(cell) in (dict, list) else cell
