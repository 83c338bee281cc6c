"""A file or standard input as blocks of bytes, unpacked if it is gzip."""

import io
import os
import select
import stat
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path

from anomaly_protocols.errors import DataError
from anomaly_protocols.limits import check_size
from anomaly_protocols.progress import Advance
from serialization.files import FilePath

STANDARD_STREAM = "-"
BLOCK_BYTES = 1 << 23

_LIVE_BYTES = 1 << 16
_WAIT_SECONDS = 0.1
_GZIP = zlib.MAX_WBITS | 16


def name_of(path: FilePath) -> str:
    return "standard input" if path == STANDARD_STREAM else Path(path).name or str(path)


def unreadable(name: object, cause: object) -> DataError:
    return DataError(
        "unreadable_file", f"cannot read {name}: {str(cause).strip().partition(chr(10))[0][:300]}"
    )


def size_of(path: FilePath) -> int | None:
    return Path(path).stat().st_size if path != STANDARD_STREAM and Path(path).is_file() else None


def is_live(path: FilePath) -> bool:
    """Whether the input may still be being written: a pipe or a terminal, and no file."""
    try:
        return not stat.S_ISREG(os.stat(sys.stdin.fileno() if path == STANDARD_STREAM else path).st_mode)  # noqa: PTH116
    except (OSError, ValueError):
        return False


def blocks_of(path: FilePath, advance: Advance | None = None, *, live: bool = False) -> Iterator[bytes]:
    """The content. The first block that is not empty is long enough to tell the format.

    With `live`, bytes come as soon as they arrive, and an empty block whenever the input is quiet.
    """
    blocks, start = _stored_blocks(path, advance, live), b""
    for block in blocks:
        start += block
        if len(start) >= 4 or start.endswith((b"\n", b"\r")):
            break
        yield b""
    if start.startswith(b"\x1f\x8b"):
        yield from _unpacked(start, blocks, name_of(path), _LIVE_BYTES if live else BLOCK_BYTES)
    else:
        yield start
        yield from blocks


def whole(blocks: Iterable[bytes], name: str, limit: int, remedy: str = "") -> bytes:
    content = io.BytesIO()
    for block in blocks:
        check_size(content.tell() + len(block), limit, name, "bytes", remedy)
        content.write(block)
    return content.getvalue()


def _stored_blocks(path: FilePath, advance: Advance | None, live: bool) -> Iterator[bytes]:
    try:
        with nullcontext(sys.stdin.buffer) if path == STANDARD_STREAM else Path(path).open("rb") as file:
            while True:
                # Windows cannot wait on a pipe, and simply blocks in the read.
                if live and os.name == "posix" and not select.select([file], [], [], _WAIT_SECONDS)[0]:
                    yield b""
                elif block := os.read(file.fileno(), _LIVE_BYTES) if live else file.read(BLOCK_BYTES):
                    yield block
                    if advance is not None:
                        advance(len(block))
                else:
                    return
    except OSError as error:
        raise unreadable(path, error.strerror or error) from error


def _unpacked(block: bytes, blocks: Iterator[bytes], name: str, size: int) -> Iterator[bytes]:
    unpacker = zlib.decompressobj(_GZIP)
    try:
        while True:
            if unpacker.eof and block.strip(b"\0"):
                unpacker = zlib.decompressobj(_GZIP)
            yield (unpacked := b"" if unpacker.eof else unpacker.decompress(block, size))
            block = unpacker.unused_data if unpacker.eof else unpacker.unconsumed_tail
            if unpacker.eof and not block.strip(b"\0"):
                block = b""
            if not block and len(unpacked) < size:
                if (following := next(blocks, None)) is None:
                    break
                block = following
    except zlib.error as error:
        raise unreadable(name, f"its gzip data is damaged ({error})") from None
    if not unpacker.eof:
        raise unreadable(name, "its gzip data is cut short")
