"""JSON as data files hold it."""

import json
from typing import Any

import orjson


def parse_json(text: bytes | str) -> Any:
    """Also takes the NaN and Infinity that Python writes."""
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError as error:
        try:
            return json.loads(
                text, parse_int=lambda digits: int(digits) if len(digits) < 19 else float(digits)
            )
        except (ValueError, RecursionError):
            raise error from None
