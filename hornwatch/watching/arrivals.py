"""Lines from a file or a pipe, as soon as they arrive."""

import re
from collections.abc import Iterator
from itertools import chain

import orjson

from anomaly_protocols.limits import LINE_BYTES
from hornwatch.reading.encodings import utf8_blocks
from hornwatch.reading.form import Form
from hornwatch.reading.signatures import PARQUET, WORKBOOKS, holds_json_lines, is_json
from hornwatch.reading.source import blocks_of, name_of, size_of


def arriving_lines(path: str, form: Form) -> Iterator[list[str]]:
    """Batches of whole lines. An empty batch comes whenever the input is quiet, so that the caller can act.

    A line is cut just past the limit, which keeps memory bounded and leaves it recognisably too long.
    """
    blocks = blocks_of(path, live=True)
    while (start := next(blocks, None)) == b"":
        yield []
    if start is None:
        return
    blocks = chain([start], blocks)
    if start.startswith((PARQUET, *WORKBOOKS)) or _is_json_document(start, path):
        yield from _as_json_lines(blocks, path, form)
        return
    partial, after_return = "", False
    for block in utf8_blocks(blocks, name_of(path), form.encoding, lenient=True):
        # A carriage return ends its line at once; a line feed that follows it later is dropped.
        text = block.decode().removeprefix("\n" if after_return else "")
        after_return = block.endswith(b"\r") if block else after_return
        *lines, partial = (partial + text.replace("\r\n", "\n").replace("\r", "\n")).split("\n")
        partial = partial[: LINE_BYTES + 1]
        yield lines
    if partial:
        yield [partial]


def _is_json_document(start: bytes, path: str) -> bool:
    """In a pipe the first record may not have arrived whole, so only its opening can tell."""
    text = next(utf8_blocks([start], "", "utf-8", lenient=True))
    if len(start) < min(size_of(path) or 0, 1000) or size_of(path) is None:
        return is_json(text) and bool(re.match(rb"\s*(\[|\{ *[\r\n])", text))
    return is_json(text) and not holds_json_lines(text)


def _as_json_lines(blocks: Iterator[bytes], path: str, form: Form) -> Iterator[list[str]]:
    """Formats without lines: each row counts as one."""
    from hornwatch.reading.formats import sheets_in

    for sheet in sheets_in(blocks, path, form):
        for rows in sheet.frame.iter_slices(5000):
            lines = rows.write_ndjson().split("\n")[:-1]
            # JSON has no infinity, and null would be a missing value.
            for column in (each for each in rows if each.dtype.is_float()):
                for at in column.is_infinite().arg_true():
                    lines[at] = orjson.dumps(
                        orjson.loads(lines[at]) | {column.name: str(column[at])}
                    ).decode()
            yield lines
