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

from anomaly_protocols.banded import BandModel, BandStream, Explained, Verdicts
from anomaly_protocols.data.keys import parts_of
from anomaly_protocols.data.tables import check_width
from anomaly_protocols.errors import DataError, listing
from anomaly_protocols.fleets.band_stream import BandFleetStream
from anomaly_protocols.fleets.fleet import Fleet, keys_of
from anomaly_protocols.fleets.stream import FleetStream
from anomaly_protocols.frozen import Floats
from anomaly_protocols.model import Contribution, Model
from anomaly_protocols.stream import Readings
from hornwatch.evaluation.metrics import RunningMetrics
from hornwatch.models.reasons import in_words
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
        if isinstance(self.stream, FleetStream):
            self.stream.room.resume({each.key: each.seconds for each in idle})
        self.consumed, self._outlet = consumed, Outlet()
        self._owes_alarms = False
        self.threshold = model.threshold()
        self.unknown = 0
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
        if self.values == 0 and adopts_columns(self._model):
            self._model = _with_attributes(self._model, batch.names)
            self.stream = self._model.stream(**self._bounds)
        names = tuple(attribute.name for attribute in self._model.attribute_schema)
        check_width(len(batch.names), names)
        keys = zip(keys_of(self._model), zip(*map(parts_of, batch.keys), strict=True), strict=True)
        columns = dict(keys) | dict(zip(names, values.T, strict=True))
        if isinstance(self.stream, BandStream | BandFleetStream):
            return self.stream.update_explained(columns, batch.instants)
        return _explained(batch.names, values, self.stream.update_many(columns))

    def warm_up_note(self) -> str | None:
        """What to say in place of an all-clear, if the stream is not ready as it stands."""
        state = self.stream.snapshot()
        models: Any = state if isinstance(state, Fleet) else {None: state}
        if not (warming := [key for key, model in models.items() if not model.ready]) and models:
            return None
        which = f" for {listing(warming, 5)}" if warming and isinstance(state, Fleet) else ""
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
    def losses(self) -> Counter[str]:
        return self.stream.losses if isinstance(self.stream, FleetStream) else Counter()

    def _progress(self) -> Progress | None:
        if self.consumed.is_estimate:
            return None
        room = self.stream.room if isinstance(self.stream, FleetStream) else None
        idle = room.idle_seconds() if room is not None and room.drops_keys else {}
        return Progress(
            consumed=tuple(KeyRows(key=key, rows=rows) for key, rows in self.consumed.rows.items()),
            idle=tuple(IdleKey(key=key, seconds=round(seconds, 3)) for key, seconds in idle.items()),
        )


def adopts_columns(model: Model[Any] | Fleet) -> bool:
    """Whether the input decides what the attributes are."""
    start = (None if len(model) else model.fallback) if isinstance(model, Fleet) else model
    return isinstance(start, BandModel) and start.adopts_columns


def _with_attributes(cold: Model[Any] | Fleet, names: tuple[str, ...]) -> Model[Any] | Fleet:
    start = cold.fallback if isinstance(cold, Fleet) else cold
    assert isinstance(start, BandModel)
    return (
        cold.replace(fallback=start.restarted(names)) if isinstance(cold, Fleet) else start.restarted(names)
    )


def _explained(names: tuple[str, ...], values: Floats, readings: Readings) -> Explained:
    """The readings of one attribute, in the form that a band stream gives."""
    wide = Readings._make(np.array(field)[:, None] for field in readings)
    band, finding = (wide.expected, wide.lower, wide.upper), wide.is_anomaly.astype(np.int8)
    verdicts = Verdicts(values, wide.score, *band, wide.ready, wide.regime_change, finding)
    reasons = {}
    for row in np.flatnonzero(readings.is_anomaly).tolist():
        usual = readings.expected[row].item()
        reasons[row] = in_words(
            [Contribution(names[0], values[row].item(), usual if usual == usual else None, 1.0)]
        )
    return Explained(names, verdicts, readings, reasons)


def _alarm_lines(batch: Batch, judged: Explained) -> Iterator[bytes]:
    """JSON has no infinity: an absent limit is null, and an infinite value is text."""
    verdicts, worst = judged.verdicts, judged.verdicts.worst()
    for row in np.flatnonzero(judged.readings.is_anomaly | judged.readings.regime_change).tolist():
        at = int(worst[row] if row in judged.reasons else verdicts.regime_change[row].argmax())
        value, name = verdicts.value[row, at].item(), judged.attributes[at]
        alarm: dict[str, Any] = {"line": batch.lines[row]} | (
            {"time": batch.times[row]} if batch.times else {}
        )
        alarm |= {"key": batch.keys[row]} if batch.keys else {}
        alarm |= {"attribute": name, "value": value if math.isfinite(value) else str(value)}
        for field in ("score", "expected", "lower", "upper"):
            alarm[field] = getattr(verdicts, field)[row, at].item()
        alarm["regime_change"] = judged.readings.regime_change[row].item()
        alarm["reason"] = judged.reasons.get(row, f"{name} has moved to a new level")
        yield orjson.dumps(alarm, option=orjson.OPT_APPEND_NEWLINE)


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
