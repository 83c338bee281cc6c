"""How each format begins."""

import re

from hornwatch.reading.json_text import parse_json

PARQUET = b"PAR1"
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def is_json(start: bytes) -> bool:
    """A header such as `[s],[V]` is not."""
    return bool(re.match(rb'\s*(\{\s*["}]|\[\s*([-\d\[\]{"]|null|NaN))', start))


def is_json_under_a_remark(start: bytes) -> bool:
    """Whether records follow a line that is a comment, or a Markdown fence."""
    return bool(re.match(rb'\s*+(//|# |```)[^\r\n]*+\s++(\[\s*+)?\{\s*+"[^"\r\n]*+"\s*+:', start))


def holds_json_lines(start: bytes) -> bool:
    """Whether the first line is a record of its own."""
    first, _, rest = start.lstrip().replace(b"\r", b"\n").partition(b"\n")
    try:
        record = parse_json(first)
    except ValueError:
        return False
    return isinstance(record, dict) and (
        bool(rest.strip()) or not any(isinstance(v, list | dict) for v in record.values())
    )
