"""A file or standard input as bytes and as text."""

import sys
from pathlib import Path

from anomaly_protocols.errors import DataError
from serialization.files import FilePath

STANDARD_STREAM = "-"


def name_of(path: FilePath) -> str:
    return "standard input" if path == STANDARD_STREAM else str(path)


def unreadable(path: FilePath, cause: object) -> DataError:
    return DataError("unreadable_file", f"cannot read {name_of(path)}: {str(cause).strip().splitlines()[0]}")


def read_bytes(path: FilePath) -> bytes:
    try:
        return sys.stdin.buffer.read() if path == STANDARD_STREAM else Path(path).read_bytes()
    except OSError as error:
        raise unreadable(path, error.strerror) from error


def decode(content: bytes, path: FilePath) -> str:
    encoding = "utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise unreadable(path, f"line {line} is not UTF-8 text; save the file as UTF-8") from None
