"""A file in which a fleet's streams keep what they seldom need, so that it takes no memory."""

import os
import tempfile
import threading
import weakref
from collections import defaultdict


class Shelf:
    """The file has no name, and goes with the process. Nothing in it is needed after a restart."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self._lock, self._end = threading.Lock(), 0
        # The offsets that were given up, by their size.
        self._free = defaultdict[int, list[int]](list)
        weakref.finalize(self, self._file.close)

    def put(self, content: bytes) -> "Shelved | None":
        """None if the disk has no room, in which case the caller keeps the content."""
        with self._lock:
            if free := self._free[len(content)]:
                offset = free.pop()
            else:
                offset, self._end = self._end, self._end + len(content)
            shelved = Shelved(self, offset, len(content))
            try:
                self._file.seek(offset)
                return shelved if self._file.write(content) == len(content) else None
            except OSError:
                return None

    def read(self, offset: int, size: int) -> bytes:
        with self._lock:
            self._file.seek(offset)
            return self._file.read(size)

    def release(self, offset: int, size: int) -> None:
        self._free[size].append(offset)


class Shelved:
    """Some bytes on a shelf, whose place is free again once this is dropped."""

    __slots__ = ("_offset", "_shelf", "_size")

    def __init__(self, shelf: Shelf, offset: int, size: int) -> None:
        self._shelf, self._offset, self._size = shelf, offset, size

    def read(self) -> bytes:
        return self._shelf.read(self._offset, self._size)

    def __del__(self) -> None:
        self._shelf.release(self._offset, self._size)
