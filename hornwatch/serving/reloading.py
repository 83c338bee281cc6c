"""The model of a file that may be replaced at any time."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from anomaly_protocols.errors import HornwatchError, ModelFileError
from anomaly_protocols.printable import printable
from hornwatch.models.loading import load_scorer
from hornwatch.serving.answers import Answers, answers_of
from hornwatch.writing.standard_streams import say


class Served(NamedTuple):
    """A model, and when its file was written, in seconds since 1970."""

    answers: Answers
    written: float


class _Version(NamedTuple):
    written: float
    changed: int
    inode: int
    size: int


class WatchedFile:
    """`served` is replaced in one step, so a request that has taken it finishes with the same model."""

    def __init__(self, path: Path, functor: str | None, threshold: float | None) -> None:
        self._path, self._functor, self._threshold = path, functor, threshold
        self._version = self._file_version()
        self.served = self._load()
        self._warm()
        self._warmer = ThreadPoolExecutor(1)
        self.fault: HornwatchError | None = None
        self.reloads = self.failed_reloads = 0
        self._told_old: Answers | None = None

    def _file_version(self) -> _Version | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return _Version(status.st_mtime, status.st_ctime_ns, status.st_ino, status.st_size)

    def _load(self) -> Served:
        answers = answers_of(load_scorer(self._path, self._functor), self._threshold)
        return Served(answers, time.time() if self._version is None else self._version.written)

    def _warm(self) -> None:
        self.served.answers.warm()

    def refresh(self) -> None:
        """Take up the file if it has changed, and tell of whatever is wrong with it, once."""
        version = self._file_version()
        is_new = version != self._version
        # A failure to read may pass while the file stays the same.
        if is_new or (self.fault is not None and self.fault.kind == "unreadable_file"):
            self._version = version
            self._reload(is_new)
        answers = self.served.answers
        if answers is not self._told_old and (message := answers.age_warning()):
            self._told_old = answers
            say(f"warning: {message}")

    def _reload(self, is_new: bool) -> None:
        try:
            self.served = self._load()
        except Exception as error:  # Whatever the file does, the watching goes on.
            if isinstance(error, HornwatchError):
                self.fault = HornwatchError(error.kind, error.message)
            else:
                self.fault = ModelFileError("anomaly_detector", f"{self._path}: {error!r}")
            if is_new:
                self.failed_reloads += 1
                say(f"error: {printable(self.fault)}; the old model stays [{self.fault.kind}]")
        else:
            # Compiling can take seconds, for which neither this model nor the next one waits.
            self._warmer.submit(self._warm)
            self.fault = None
            self.reloads += 1
            say(f"reloaded {printable(self._path)}: {self.served.answers.model!r}")
