"""How each format begins."""

import re

PARQUET = b"PAR1"
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def is_json(start: bytes) -> bool:
    """A header such as `[s],[V]` is not."""
    return bool(re.match(rb'\s*(\{\s*["}]|\[\s*([-\d\[\]{"]|null|NaN))', start))
