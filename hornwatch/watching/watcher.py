"""Feeding a stream, writing its alarms, and keeping its checkpoint."""

import math
import signal
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import orjson

from anomaly_protocols.data.attributes import UNSEEN_CATEGORY, Attribute
from anomaly_protocols.data.keys import parts_of
from anomaly_protocols.data.tables import check_width
from anomaly_protocols.errors import DataError, listing
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.room import Room
from anomaly_protocols.fleets.stream import FleetStream
from anomaly_protocols.frozen import Floats
from anomaly_protocols.model import Model
from anomaly_protocols.verdicts import Explained
from hornwatch.evaluation.metrics import RunningMetrics
from hornwatch.watching.alarms import alarms_in
from hornwatch.watching.batches import Batch
from hornwatch.watching.consumed import Consumed
from hornwatch.watching.outlet import Outlet
from serialization.files import save_checkpoint
from serialization.progress import IdleKey, KeyRows, Progress


class Watcher:
    """A batch's alarms are written before any checkpoint that includes it, so none can be lost.

    `bounds` are the arguments of a fleet's stream, and `consumed` and `idle` come from the checkpoint.
    """

    def __init__(
        self,
        model: Model[Any] | Fleet,
        checkpoint: str | None,
        interval: float,
        bounds: Mapping[str, Any],
        consumed: Consumed,
        idle: Iterable[IdleKey] = (),
    ) -> None:
        self._model, self.stream, self._bounds = model, model.stream(**bounds), bounds
        if self._room is not None:
            self._room.resume({each.key: each.seconds for each in idle})
        self.consumed, self._outlet = consumed, Outlet()
        self._owes_alarms = False
        self.threshold = model.threshold()
        self.unknown = 0
        self.unknown_cause = "not judged" if model.options.passes_rows_over else "of keys with no model"
        self.values = 0
        self.judged = 0
        self.alarms = 0
        self.metrics: RunningMetrics | None = None
        self._checkpoint, self._interval = checkpoint, interval
        self._saved_values, self._saved_at = -1, -math.inf

    def take(self, batch: Batch) -> Explained:
        values = batch.matrix()
        self._owes_alarms = True
        try:
            judged = self._judge(batch, values)
        except DataError:
            # A stream takes in none of the rows that it refuses.
            self._owes_alarms = False
            raise
        readings, is_known = judged.readings, ~np.isnan(values).all(axis=1)
        self.unknown += int(np.count_nonzero(np.isnan(readings.score) & is_known))
        self.values += len(batch.values)
        self.judged += int(np.count_nonzero(readings.ready & is_known))
        self.alarms += int(np.count_nonzero(readings.is_anomaly))
        if batch.truths:
            self.metrics = self.metrics or RunningMetrics()
            self.metrics.update(batch.truths, readings.is_anomaly)
        self._outlet.write(b"".join(_alarm_lines(batch, judged)))
        self.consumed.add(batch)
        self._owes_alarms = False
        return judged

    def _judge(self, batch: Batch, values: Floats) -> Explained:
        if self.values == 0 and self._model.adopts_columns:
            self._model = self._model.with_columns(batch.names)
            self.stream = self._model.stream(**self._bounds)
        schema = self._model.attribute_schema
        check_width(len(batch.names), [attribute.name for attribute in schema])
        keys = zip(self._model.key_columns, zip(*map(parts_of, batch.keys), strict=True), strict=True)
        columns = dict(keys) | {
            each.name: _cells(each, own) for each, own in zip(schema, values.T, strict=True)
        }
        judged = self.stream.judge_rows(columns, self.threshold, explain=True, times=batch.instants)
        return judged if self._model.options.has_bands else _renamed(judged, *batch.names)

    def warm_up_note(self) -> str | None:
        """What to say in place of an all-clear, if the stream is not ready as it stands."""
        state = self.stream.snapshot()
        models: Any = state.models_by_key()
        if not (warming := [key for key, model in models.items() if not model.ready]) and models:
            return None
        which = f" for {listing(warming, 5)}" if warming and state.key_columns else ""
        return f"{state.options.name} is still warming up{which}" + (
            "" if self.judged else ", so nothing was judged"
        )

    def save(self, *, only_if_due: bool = False) -> None:
        due = not only_if_due or time.monotonic() - self._saved_at >= self._interval
        if self._checkpoint is None or self._owes_alarms or not due or self.values == self._saved_values:
            return
        # After a failure the system may forget the unwritten pages, and call a second attempt a success.
        self._owes_alarms = True
        self._outlet.sync()
        self._owes_alarms = False
        save_checkpoint(self.stream.snapshot(), self._progress(), self._checkpoint)
        self._saved_values, self._saved_at = self.values, time.monotonic()

    @property
    def _room(self) -> Room | None:
        return self.stream.room if isinstance(self.stream, FleetStream) else None

    @property
    def losses(self) -> Counter[str]:
        return Counter() if self._room is None else self._room.losses

    def _progress(self) -> Progress | None:
        if self.consumed.is_estimate:
            return None
        room = self._room
        idle = room.idle_seconds() if room is not None and room.drops_keys else {}
        return Progress(
            consumed=tuple(KeyRows(key=key, rows=rows) for key, rows in self.consumed.rows.items()),
            idle=tuple(IdleKey(key=key, seconds=round(seconds, 3)) for key, seconds in idle.items()),
        )


def _renamed(judged: Explained, column: str) -> Explained:
    """A stream of one attribute is told by the column that it watches."""
    cut = len(judged.attributes[0])
    return judged._replace(
        attributes=(column,), reasons={row: column + text[cut:] for row, text in judged.reasons.items()}
    )


def _cells(attribute: Attribute, values: Floats) -> Any:
    """Codes are categories again. An unseen one becomes a text that no category has."""
    if attribute.is_continuous:
        return values
    return ["\0" if code == UNSEEN_CATEGORY else attribute.decode(code) for code in values.tolist()]


def _alarm_lines(batch: Batch, judged: Explained) -> Iterator[bytes]:
    """JSON has no infinity: an absent limit is null, and an infinite value is text."""
    for alarm in alarms_in(judged):
        line: dict[str, Any] = {"line": batch.lines[alarm.row]}
        line |= {"time": batch.times[alarm.row]} if batch.times else {}
        line |= {"key": batch.keys[alarm.row]} if batch.keys else {}
        line |= {name: cell for name, cell in alarm._asdict().items() if name not in ("row", "time", "key")}
        line["value"] = alarm.value if math.isfinite(alarm.value) else str(alarm.value)
        yield orjson.dumps(line, option=orjson.OPT_APPEND_NEWLINE)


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
