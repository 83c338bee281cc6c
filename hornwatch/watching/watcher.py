"""Feeding a stream, writing its alarms, and keeping its checkpoint."""

import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import orjson

from anomaly_protocols.data.keys import parts_of
from anomaly_protocols.fleets.fleet import Fleet, keys_of
from anomaly_protocols.model import Model
from anomaly_protocols.stream import Readings
from hornwatch.evaluation.metrics import RunningMetrics
from hornwatch.watching.batches import Batch
from serialization import export_to_file


class Watcher:
    """A batch's alarms are written before any checkpoint that includes it, so none can be lost."""

    def __init__(self, model: Model[Any] | Fleet, checkpoint: str | None, interval: float) -> None:
        self.stream = model.stream()
        self._by = keys_of(model)
        self._attribute = model.attribute_schema[0].name
        self.unknown = 0
        self.values = 0
        self.alarms = 0
        self.metrics: RunningMetrics | None = None
        self._checkpoint, self._interval = checkpoint, interval
        self._saved_values, self._saved_at = -1, -math.inf

    def take(self, batch: Batch) -> Readings:
        values, keys = np.array(batch.values), zip(*map(parts_of, batch.keys), strict=True)
        readings = self.stream.update_many(
            {**dict(zip(self._by, keys, strict=True)), self._attribute: values}
        )
        self.unknown += int(np.count_nonzero(np.isnan(readings.score) & ~np.isnan(values)))
        self.values += len(batch.values)
        self.alarms += int(np.count_nonzero(readings.is_anomaly))
        if batch.truths:
            self.metrics = self.metrics or RunningMetrics()
            self.metrics.update(batch.truths, readings.is_anomaly)
        for at in np.flatnonzero(readings.is_anomaly | readings.regime_change):
            sys.stdout.buffer.write(_alarm_line(batch, readings, int(at)))
        sys.stdout.buffer.flush()
        return readings

    def save(self, *, only_if_due: bool = False) -> None:
        due = not only_if_due or time.monotonic() - self._saved_at >= self._interval
        if self._checkpoint is not None and due and self.values != self._saved_values:
            export_to_file(self.stream.snapshot(), self._checkpoint)
            self._saved_values, self._saved_at = self.values, time.monotonic()


def _alarm_line(batch: Batch, readings: Readings, at: int) -> bytes:
    """JSON has no infinity: an absent limit is null, and an infinite value is text."""
    value = batch.values[at]
    alarm: dict[str, Any] = {"line": batch.lines[at]} | ({"time": batch.times[at]} if batch.times else {})
    alarm |= {"key": batch.keys[at]} if batch.keys else {}
    alarm["value"] = value if math.isfinite(value) else str(value)
    for field in ("score", "expected", "lower", "upper", "regime_change"):
        alarm[field] = getattr(readings, field)[at].item()
    return orjson.dumps(alarm, option=orjson.OPT_APPEND_NEWLINE)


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
