"""Standard output takes every byte or raises, and a message that cannot be shown costs nothing else."""

import errno
import io
import os
import select
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any, BinaryIO, TextIO, cast

from anomaly_protocols.printable import printable_lines
from serialization.atomic import writing_to


class _WholeWriter(io.BufferedIOBase):
    """Holds nothing back: once `write` has returned, the system has the bytes, and no later flush can fail."""

    def __init__(self, file: Any, name: str) -> None:
        self._file, self.name = getattr(file, "raw", file), name
        self._is_terminal = file is not None and file.isatty()

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._is_terminal

    def fileno(self) -> int:
        return super().fileno() if self._file is None else int(self._file.fileno())

    def write(self, data: Any) -> int:
        rest = given = memoryview(data).cast("B")
        if self._is_terminal:
            text = str(given, "utf-8", "backslashreplace").replace("\r\n", "\n")
            rest = memoryview(printable_lines(text).encode())
        with writing_to(self.name):
            while rest:
                if self._file is None:
                    raise OSError(errno.EBADF, "it is closed")
                if (count := self._file.write(rest)) is None:  # A non-blocking pipe is full for now.
                    select.select([], [self._file], [])
                rest = rest[count or 0 :]
        return len(given)


class _PrintableText(io.TextIOWrapper):
    def write(self, text: str) -> int:
        super().write(printable_lines(text))
        return len(text)


def whole_writer(file: BinaryIO | None, name: str) -> BinaryIO:
    """A file that takes each write whole, or raises. Data stays exact unless the file is a terminal."""
    return cast(BinaryIO, _WholeWriter(file, name))


def _guarded(stream: TextIO | None, name: str) -> TextIO:
    if stream is not None:
        if not hasattr(stream, "buffer"):
            return stream
        with writing_to(name):
            stream.flush()
    file, encoding = (None, "utf-8") if stream is None else (stream.buffer, stream.encoding)
    return _PrintableText(whole_writer(file, name), encoding, "backslashreplace", write_through=True)


@contextmanager
def guarded_stdout() -> Iterator[None]:
    """Within this block, printed text is printable, and a write that fails raises `unwritable_file`.

    A reader that has left raises `BrokenPipeError`.
    """
    with redirect_stdout(_guarded(sys.stdout, "standard output")):
        yield


def say(message: str) -> None:
    """A message on standard error. If that is full or closed, the work and its exit status still stand."""
    if sys.stderr is None:
        return
    try:
        print(printable_lines(message), file=sys.stderr, flush=True)
    except OSError:
        # Python's last flush would fail too, and change the status to 120.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), sys.stderr.fileno())
