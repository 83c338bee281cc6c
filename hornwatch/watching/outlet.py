"""Standard output, as the place where alarms must arrive whole."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path


class Outlet:
    def __init__(self) -> None:
        self._file = _regular_file()
        self._is_synced = True
        # A run that was killed may have left half a line, which would spoil the first alarm after it.
        self._opening = b"\n" if self._file is not None and _ends_in_mid_line(self._file) else b""

    def write(self, lines: bytes) -> None:
        if lines:
            opening, self._opening, self._is_synced = self._opening, b"", False
            sys.stdout.buffer.write(opening + lines)
            sys.stdout.buffer.flush()

    def sync(self) -> None:
        """A checkpoint outlives a power cut, so the alarms before it must too."""
        if self._file is not None and not self._is_synced:
            os.fsync(self._file)
        self._is_synced = True


def _regular_file() -> int | None:
    with suppress(OSError, ValueError):
        if stat.S_ISREG(os.fstat(descriptor := sys.stdout.fileno()).st_mode):
            return descriptor
    return None


def _ends_in_mid_line(descriptor: int) -> bool:
    # The descriptor itself is only open for writing.
    with suppress(OSError), Path(f"/dev/fd/{descriptor}").open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read(1) != b"\n"
    return False
