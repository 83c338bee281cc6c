"""The model of a file that may be replaced at any time."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from anomaly_protocols.clock import TIME_COLUMN
from anomaly_protocols.errors import HornwatchError, ModelFileError, listing
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.model import Model
from anomaly_protocols.printable import printable
from hornwatch.models.loading import load_scorer
from hornwatch.writing.standard_streams import say

NEW_COLUMNS = "needs_new_columns"

Ready = TypeVar("Ready")


class Loaded(NamedTuple, Generic[Ready]):
    """A model that was made ready for its work, and when its file was written, in seconds since 1970."""

    ready: Ready
    written: float


class _Version(NamedTuple):
    written: float
    changed: int
    inode: int
    size: int


def needed_columns(model: Model[Any] | Fleet) -> dict[str, bool]:
    """Each with whether it must hold numbers."""
    clock = model.time_reader
    times = () if clock is None else (clock.column or TIME_COLUMN,)
    own = {each.name: each.is_continuous for each in model.attribute_schema if each.has_weight}
    return own | dict.fromkeys((*model.key_columns, *times), False)


def _new_columns(running: dict[str, bool], wanted: dict[str, bool]) -> list[str]:
    return [name for name, is_number in wanted.items() if name not in running or is_number > running[name]]


class WatchedFile(Generic[Ready]):
    """`loaded` is replaced in one step, so work that has taken it finishes with the same model.

    `prepare` makes a model ready, or raises. With `supplies_times`, the user's rows need none. With
    `keeps_columns`, the first model's columns go on coming, so a model may return to them.
    """

    def __init__(
        self,
        path: Path,
        functor: str | None,
        prepare: Callable[[Model[Any] | Fleet], Ready],
        *,
        supplies_times: bool = False,
        keeps_columns: bool = False,
    ) -> None:
        self._path, self._functor, self._prepare = path, functor, prepare
        self._supplies_times, self._keeps_columns = supplies_times, keeps_columns
        self._version = self._file_version()
        self._columns: dict[str, bool] | None = None
        self.fault: HornwatchError | None = None
        self.reloads = self.failed_reloads = 0
        self._load()

    @property
    def status(self) -> str:
        """For a health check, which anyone may read."""
        return "ok" if self.fault is None else NEW_COLUMNS if self.fault.kind == NEW_COLUMNS else "broken"

    def _file_version(self) -> _Version | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return _Version(status.st_mtime, status.st_ctime_ns, status.st_ino, status.st_size)

    def _load(self) -> str:
        """Returns the model's description."""
        model = load_scorer(self._path, self._functor)
        columns, clock = needed_columns(model), model.time_reader
        if clock is not None and (self._supplies_times or TIME_COLUMN in (self._columns or ())):
            # Any model takes its time under the common name.
            del columns[clock.column or TIME_COLUMN]
            columns |= {} if self._supplies_times else {TIME_COLUMN: False}
        if self._columns is not None and (new := _new_columns(self._columns, columns)):
            raise ModelFileError(
                NEW_COLUMNS,
                f"{self._path} needs {listing(new)}, which the running model does not; "
                "restart to use it, once the input has them",
            )
        written = time.time() if self._version is None else self._version.written
        self.loaded = Loaded(self._prepare(model), written)
        if self._columns is None or not self._keeps_columns:
            self._columns = columns
        return repr(model)

    def refresh(self) -> bool:
        """Take up the file if it has changed, and tell of whatever is wrong with it, once. True for a new model."""
        version = self._file_version()
        is_new, self._version = version != self._version, version
        # A failure to read may pass while the file stays the same.
        if not (is_new or (self.fault is not None and self.fault.kind == "unreadable_file")):
            return False
        try:
            description = self._load()
        except Exception as error:  # Whatever the file does, the watching goes on.
            if isinstance(error, HornwatchError):
                self.fault = HornwatchError(error.kind, error.message)
            else:
                self.fault = ModelFileError("anomaly_detector", f"{self._path}: {error!r}")
            if is_new:
                self.failed_reloads += 1
                say(f"error: {printable(self.fault)}; the old model stays [{self.fault.kind}]")
            return False
        self.fault = None
        self.reloads += 1
        say(f"reloaded {printable(self._path)}: {description}")
        return True
