"""Lines from a file or a pipe, as soon as they arrive."""

import codecs
import io
import os
import select
import sys
from collections.abc import Iterator
from pathlib import Path

from hornwatch.reading.source import STANDARD_STREAM, unreadable

LONGEST_LINE = 1_000_000

_READ_BYTES = 1 << 16
_WAIT_SECONDS = 0.1


def arriving_lines(path: str) -> Iterator[list[str]]:
    """Batches of whole lines. An empty batch comes whenever the input is quiet, so that the caller can act.

    A line is cut just past `LONGEST_LINE`, which keeps memory bounded and leaves it recognisably too long.
    """
    partial = ""
    for text in _arriving_text(path):
        *lines, partial = (partial + text).split("\n")
        partial = partial[: LONGEST_LINE + 1]
        yield lines
    if partial:
        yield [partial]


def _arriving_text(path: str) -> Iterator[str]:
    decoder, start, after_return = None, b"", False
    for chunk in _arriving_bytes(path):
        if decoder is None:
            start += chunk
            if start in (b"", b"\xff", b"\xfe"):
                yield ""
                continue
            encoding = "utf-16" if start.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
            decoder, chunk = codecs.getincrementaldecoder(encoding)(errors="replace"), start
        text = decoder.decode(chunk)
        # A carriage return ends its line at once; a line feed that follows it later is dropped.
        whole = text.removeprefix("\n") if after_return else text
        after_return = text.endswith("\r") if text else after_return
        yield whole.replace("\r\n", "\n").replace("\r", "\n")
    if decoder is not None:
        yield decoder.decode(b"", final=True)


def _arriving_bytes(path: str) -> Iterator[bytes]:
    try:
        source = sys.stdin.fileno() if path == STANDARD_STREAM else Path(path)
        with io.FileIO(source, closefd=path != STANDARD_STREAM) as file:
            while True:
                # Windows cannot wait on a pipe, and simply blocks in the read.
                if os.name == "posix" and not select.select([file], [], [], _WAIT_SECONDS)[0]:
                    yield b""
                elif chunk := file.read(_READ_BYTES):
                    yield chunk
                else:
                    return
    except OSError as error:
        raise unreadable(path, error.strerror or error) from error
