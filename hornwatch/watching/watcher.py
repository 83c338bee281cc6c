"""Feeding a model, writing its alarms or events, and keeping its checkpoint."""

import math
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import orjson

from anomaly_protocols.data.dataset import Dataset, as_dataset
from anomaly_protocols.data.keys import parts_of
from anomaly_protocols.data.tables import check_width
from anomaly_protocols.data.times import Instants
from anomaly_protocols.data.times.units import SECOND, TIME
from anomaly_protocols.errors import DataError, listing
from anomaly_protocols.frozen import Floats
from anomaly_protocols.verdicts import Explained
from hornwatch.evaluation.metrics import RunningMetrics
from hornwatch.models.running import Run
from hornwatch.paging.causes import judge_for_causes
from hornwatch.paging.events import Event, as_json
from hornwatch.paging.pager import Pager, Paging
from hornwatch.watching.alarms import Alarm, alarms_in
from hornwatch.watching.batches import Batch
from hornwatch.watching.outlet import Outlet
from hornwatch.watching.starting import Start
from serialization.files import save_checkpoint
from serialization.progress import IdleKey, KeyRows, Progress

# Events bring a checkpoint forward, but only so far that saving takes this share of the time.
_SAVING_SHARE = 0.05
_SECONDS_BETWEEN_LOOKS = 0.25


class Watcher:
    """A batch's lines are written before any checkpoint that includes it, so none can be lost.

    An event is delivered only after a checkpoint includes it, so no restart can forget an incident that has paged.
    With `is_live`, the rows arrive as they happen.
    """

    def __init__(
        self,
        start: Start,
        run: Run,
        paging: Paging | None,
        checkpoint: str | None,
        interval: float,
        is_live: bool,
    ) -> None:
        self.run, self._file, self.consumed, self._outlet = run, start.file, start.consumed, Outlet()
        self._schema = [each for each in run.model.attribute_schema if each.has_weight]
        progress = start.progress or Progress(consumed=())
        run.resume(progress.frozen or ())
        if run.room is not None:
            run.room.resume({each.key: each.seconds for each in progress.idle})
        self._paging_state, self._is_live = progress.paging, is_live
        self.pager = None if paging is None else Pager(run, paging, progress.paging)
        self._owes_alarms = False
        self.unknown_cause = "not judged" if run.model.options.passes_rows_over else "of keys with no model"
        self.unknown = self.values = self.judged = self.alarms = 0
        self.metrics: RunningMetrics | None = None
        self._checkpoint, self._interval = checkpoint, interval
        self._saved, self._saved_at, self._saving_took = (-1, 0, 0), -math.inf, 0.0
        self._looked_at = time.monotonic()
        if self.pager is not None:
            self._tell(self.pager, self.pager.incidents.flush())

    def take(self, batch: Batch) -> Explained:
        values, times = batch.matrix(), self._times_of(batch)
        self._look_at_file()
        self._owes_alarms = True
        try:
            rows = self._rows(batch, values)
            judged = judge_for_causes(self.run, rows, batch.instants)
        except DataError:
            # A stream takes in none of the rows that it refuses.
            self._owes_alarms = False
            raise
        if judged.attributes and not self.run.model.options.has_bands:
            # A stream of one attribute is told by the column that it watches.
            judged = judged._replace(attributes=batch.names)
        readings, is_known = judged.readings, ~np.isnan(values).all(axis=1)
        self.unknown += int(np.count_nonzero(np.isnan(readings.score) & is_known))
        self.values += len(batch.values)
        self.judged += int(np.count_nonzero(readings.ready & is_known))
        self.alarms += int(np.count_nonzero(readings.is_anomaly))
        if batch.truths:
            self.metrics = self.metrics or RunningMetrics()
            self.metrics.update(batch.truths, readings.is_anomaly)
        if self.pager is None:
            self._write(_alarm_line(batch, alarm) for alarm in alarms_in(self.run, rows, judged))
        else:
            self._tell(self.pager, self.pager.incidents.take(rows, judged, times, time.time()))
        self.consumed.add(batch)
        self._owes_alarms = False
        return judged

    def wait(self) -> None:
        """The input is quiet."""
        self._look_at_file()
        if self.pager is not None and self._is_live:
            self._owes_alarms = True
            self._tell(self.pager, self.pager.incidents.wait(time.time()))
            self._owes_alarms = False

    def _times_of(self, batch: Batch) -> Instants | None:
        """If a duration needs times and a live feed has none, a row's time is that of its arrival."""
        times = batch.instants
        if self.pager is not None:
            if times is None and self._is_live and self.pager.incidents.rules.durations:
                times = Instants(np.full(len(batch.values), round(time.time() * SECOND)).view(TIME), "UTC")
            self.pager.incidents.check_times(times)
        return times

    def _look_at_file(self) -> None:
        if self._file is None or time.monotonic() - self._looked_at < _SECONDS_BETWEEN_LOOKS:
            return
        self._looked_at = time.monotonic()
        if self._file.refresh():
            self.run.take_up(self._file.loaded.ready)
            if self.pager is not None:
                self.pager.incidents.follow(is_replacement=True)
                self._tell(self.pager, self.pager.incidents.flush())

    def _rows(self, batch: Batch, values: Floats) -> Dataset:
        if self.values == 0 and self.run.model.adopts_columns:
            self.run.adopt(batch.names)
            self._schema = list(self.run.model.attribute_schema)
        check_width(len(batch.names), [attribute.name for attribute in self._schema])
        keys = zip(self.run.model.key_columns, zip(*map(parts_of, batch.keys), strict=True), strict=True)
        columns = dict[str, Any](keys) | {
            each.name: values[:, at] if each.is_continuous else [row[at] for row in batch.categories]
            for at, each in enumerate(self._schema)
        }
        return as_dataset(columns, infer_schema=False)

    def _tell(self, pager: Pager, events: list[Event]) -> None:
        self._write(map(as_json, pager.post(events)))

    def _write(self, lines: Iterable[dict[str, Any]]) -> None:
        self._outlet.write(b"".join(orjson.dumps(line, option=orjson.OPT_APPEND_NEWLINE) for line in lines))

    def warm_up_note(self) -> str | None:
        """What to say in place of an all-clear, if the stream is not ready as it stands."""
        if self.run.is_frozen:
            return None
        state = self.run.snapshot()
        models: Any = state.models_by_key()
        if not (warming := [key for key, model in models.items() if not model.ready]) and models:
            return None
        which = f" for {listing(warming, 5)}" if warming and state.key_columns else ""
        return f"{state.options.name} is still warming up{which}" + (
            "" if self.judged else ", so nothing was judged"
        )

    def save(self, *, only_if_due: bool = False) -> None:
        if self._owes_alarms:
            return
        pager, started = self.pager, time.monotonic()
        state = (self.values, 0, 0) if pager is None else (self.values, pager.events, pager.undelivered)
        interval = self._interval
        if state[1] != self._saved[1]:
            interval = min(interval, self._saving_took / _SAVING_SHARE)
        is_due = not only_if_due or started - self._saved_at >= interval
        if self._checkpoint is not None and is_due and state != self._saved:
            # After a failure the system may forget the unwritten pages, and call a second attempt a success.
            self._owes_alarms = True
            self._outlet.sync()
            self._owes_alarms = False
            save_checkpoint(self.run.snapshot(), self._progress(), self._checkpoint)
            self._saved, self._saved_at = state, time.monotonic()
            self._saving_took = self._saved_at - started
        if pager is not None:
            if self._checkpoint is None or state[1] == self._saved[1]:
                pager.release()
            pager.tell()

    def _progress(self) -> Progress | None:
        if self.consumed.is_estimate and self.pager is None:
            return None
        room = self.run.room
        idle = room.idle_seconds() if room is not None and room.drops_keys else {}
        return Progress(
            consumed=tuple(KeyRows(key=key, rows=rows) for key, rows in self.consumed.rows.items()),
            idle=tuple(IdleKey(key=key, seconds=round(seconds, 3)) for key, seconds in idle.items()),
            frozen=self.run.places() if self.run.is_frozen else None,
            paging=self._paging_state if self.pager is None else self.pager.state(),
        )


def _alarm_line(batch: Batch, alarm: Alarm) -> dict[str, Any]:
    """JSON has no infinity: an absent limit is null, and an infinite value is text."""
    line: dict[str, Any] = {"line": batch.lines[alarm.row]}
    line |= {"time": batch.times[alarm.row]} if batch.times else {}
    line |= {"key": batch.keys[alarm.row]} if batch.keys else {}
    line |= {name: cell for name, cell in alarm._asdict().items() if name not in ("row", "time", "key")}
    is_infinite = isinstance(alarm.value, float) and not math.isfinite(alarm.value)
    return line | ({"value": str(alarm.value)} if is_infinite else {})


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """SIGINT and SIGTERM only set this event, so that they never cut an update in half."""
    stop = threading.Event()
    previous = {
        number: signal.signal(number, lambda *_: stop.set()) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
