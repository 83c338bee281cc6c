"""Blocks of text cut at line ends of any kind."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice

from anomaly_protocols import limits
from hornwatch.reading.encodings import count_of

_LINE_END = re.compile(rb"\r\n?|\n")


def whole_lines(blocks: Iterable[bytes], name: str) -> Iterator[tuple[int, bytes]]:
    """Blocks that end with a line end, each with the number of its first line."""
    line, partial = 1, b""
    for block in blocks:
        block = partial + block if partial else block
        _check_lengths(block, line, name)
        # A final carriage return may be half of a line end.
        cut = max(block.rfind(b"\n"), block.rfind(b"\r", 0, -1)) + 1
        block, partial = block[:cut], block[cut:]
        if block:
            yield line, block
            line += _line_count(block)
    # The end-of-file mark of DOS programs.
    if partial := partial.removesuffix(b"\x1a"):
        yield line, partial + b"\n"


def after_lines(block: bytes, count: int) -> bytes:
    end = next(islice(_LINE_END.finditer(block), count - 1, None), None) if count else None
    return block if count == 0 else b"" if end is None else block[end.end() :]


def _line_count(block: bytes) -> int:
    return count_of("\n", block) + (count_of("\r", block) - block.count(b"\r\n") if b"\r" in block else 0)


def _check_lengths(block: bytes, line: int, name: str) -> None:
    start = 0
    while len(block) - start > limits.LINE_BYTES:
        stop = start + limits.LINE_BYTES + 1
        end = max(block.rfind(b"\n", start, stop), block.rfind(b"\r", start, stop))
        if end < 0:
            limits.check_size(
                stop - start, limits.LINE_BYTES, f"{name}, line {line + _line_count(block[:start])}", "bytes"
            )
        start = end + 1
