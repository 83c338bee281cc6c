"""A query's checkpoint, read and written a series at a time: the models of all would not fit beside their streams."""

import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from anomaly_protocols.data.keys import Key
from anomaly_protocols.errors import HornwatchError
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.shelf import Shelf
from anomaly_protocols.stream import Stream, StreamModel
from hornwatch.models.warming import compile_update
from serialization.atomic import atomic_write, flush_to_disk
from serialization.files import load_checkpoint
from serialization.progress import Progress

# So many would have their kernel compiled in the first few polls, when time and memory are shorter.
_MANY_SERIES = 1000


class Opened(NamedTuple):
    """A key that is in `streams` has only an outline in the fleet."""

    fleet: Any
    streams: dict[Key, Stream[Any]]
    progress: Progress | None


def open_checkpoint(path: Path, shelf: Shelf | None) -> Opened:
    started: dict[int, Stream[Any]] = {}

    def start(model: Any) -> Any:
        if not isinstance(model, StreamModel):
            return model
        if len(started) == _MANY_SERIES:
            compile_update(model)
        (stream := model.stream()).rest(shelf)
        started[id(stream.outline)] = stream
        return stream.outline

    fleet, progress = load_checkpoint(path, start)
    if not isinstance(fleet, Fleet) or not started:
        return Opened(fleet, {}, progress)
    if (fallback := started.get(id(fleet.fallback))) is not None:
        fleet = fleet.replace(fallback=fallback.snapshot())
    streams = {key: started[id(model)] for key, model in fleet.items() if id(model) in started}
    return Opened(fleet, streams, progress)


class Draft:
    """A checkpoint that a thread writes beside the old one. Whatever `pieces` reads must not change until it ends."""

    def __init__(self, pieces: Iterator[bytes], path: Path) -> None:
        self._path, self._is_wanted, self._written = path, True, Future[ExitStack]()
        threading.Thread(target=self._write, args=[pieces], daemon=True).start()

    def _write(self, pieces: Iterator[bytes]) -> None:
        try:
            with ExitStack() as unfinished:
                file = unfinished.enter_context(atomic_write(self._path))
                for piece in pieces:
                    if not self._is_wanted:
                        raise _UnwantedError
                    file.write(piece)
                flush_to_disk(file)
                self._written.set_result(unfinished.pop_all())
        except BaseException as error:
            self._written.set_exception(error)

    def commit(self) -> None:
        """Wait for it, and put it in the old one's place. Raises what the writing did."""
        unfinished, old = self._written.result(), None
        # The system frees the old file when it is last closed, which is slow. Windows cannot replace an open one.
        if sys.platform != "win32" and self._path.is_file():
            with suppress(OSError):
                old = os.open(self._path, os.O_RDONLY)
        try:
            unfinished.close()
        finally:
            if old is not None:
                threading.Thread(target=os.close, args=[old], daemon=True).start()

    def discard(self) -> None:
        self._is_wanted = False
        with suppress(_UnwantedError, HornwatchError), self._written.result():
            raise _UnwantedError


class _UnwantedError(Exception):
    """Ends an atomic write without a trace."""
