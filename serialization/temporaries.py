"""The temporary files of atomic writes, and the removal of those that a killed writer left.

A writer locks its file before the first byte, and the system drops the lock when the writer dies.
"""

import os
import re
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

_NAME_LENGTH = 50
_TEMPORARY = re.compile(r"\.(.+)\.[0-9a-f]{12}\.tmp", re.DOTALL)
# Seconds: within which a new file is locked, and after which one is given up where there are no locks.
_LOCKED_WITHIN, _GIVEN_UP_AFTER = 60, 86_400


def temporary_for(target: Path) -> Path:
    return target.with_name(f".{target.name[:_NAME_LENGTH]}.{os.urandom(6).hex()}.tmp")


@contextmanager
def claim(file: BinaryIO) -> Iterator[None]:
    """Mark the file as being written for the length of the block, even once it is closed."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.dup(file.fileno())
    try:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


def remove_abandoned(target: Path) -> None:
    for path in _found_in(target.parent).pop(target.name[:_NAME_LENGTH], ()):
        with suppress(OSError):
            if _is_abandoned(path):
                path.unlink()


@lru_cache(maxsize=64)
def _found_in(folder: Path) -> dict[str, list[Path]]:
    """By their target's name. A folder is listed once, so that filling it with files stays cheap."""
    found: dict[str, list[Path]] = {}
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if named := _TEMPORARY.fullmatch(entry.name):
                found.setdefault(named[1], []).append(folder / entry.name)
    return found


def _is_abandoned(path: Path) -> bool:
    status = path.lstat()
    age = time.time() - status.st_mtime
    if not stat.S_ISREG(status.st_mode) or (status.st_size == 0 and age < _LOCKED_WITHIN):
        return False
    if sys.platform != "win32":
        import fcntl

        with path.open("rb") as file, suppress(OSError):
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            return True
    return age > _GIVEN_UP_AFTER
