"""One running stream per key."""

import math
from typing import Any

import numpy as np

from anomaly_protocols import limits
from anomaly_protocols.data.cells import Absent
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.keys import Key, key_text, without_keys
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.frozen import read_only
from anomaly_protocols.model import Model
from anomaly_protocols.stream import Reading, Readings, Stream

UNKNOWN_READING = (math.nan, False, False, math.nan, -math.inf, math.inf, False)


def unknown_readings(count: int) -> Readings:
    """For a key with no model."""
    return Readings._make(np.full(count, blank) for blank in UNKNOWN_READING)


class FleetStream:
    """A new key starts from the fleet's fallback, if there is one. Feed it from one thread."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._models = {key_text(key): (key, model) for key, model in fleet.items()}
        self._running: dict[tuple[str, ...], Stream[Any]] = {}
        self._changed: set[tuple[str, ...]] = set()

    def _stream(self, key: Key, start: Model[Any]) -> Stream[Any]:
        if (text := key_text(key)) not in self._running:
            self._running[text] = self._models.setdefault(text, (key, start))[1].stream()
        self._changed.add(text)
        return self._running[text]

    def _check_room(self, keys: list[Key]) -> None:
        new = sum(key_text(key) not in self._models for key in keys)
        limits.check_size(len(self._models) + new, limits.KEYS, "the fleet", "keys")

    def update(self, row: Any, time: Any = None) -> Reading:
        """Judge the next value of a key, from a mapping that holds both. An unknown key scores NaN."""
        key = self._fleet.key_in(row)
        if (start := self._fleet.model_for(key)) is None or key is None:
            return Reading.of(*UNKNOWN_READING)
        (attribute,) = self._fleet.attribute_schema
        value = attribute.encode(row.get(attribute.name, Absent.KEY))
        self._check_room([key])
        return self._stream(key, start).update(value)

    def update_many(self, data: Any, times: Any = None) -> Readings:
        """`update` for each row in turn. If one is refused, none is taken in."""
        dataset = as_dataset(data, infer_schema=False)
        readings = unknown_readings(len(dataset))
        if len(dataset) == 0:
            return readings
        assigned = [
            (key, start, rows)
            for key, start, rows in self._fleet.assign(dataset.table)
            if key is not None and start is not None
        ]
        values = without_keys(dataset, self._fleet.by).table.encode(self._fleet.attribute_schema)[:, 0]
        self._check_room([key for key, _, _ in assigned])
        for key, start, rows in assigned:
            own = self._stream(key, start).update_encoded(read_only(values[rows]))
            for field, part in zip(readings, own, strict=True):
                field[rows] = part
        return readings

    def snapshot(self) -> Fleet:
        """Every stream as it stands, as a fleet to export, score with, or continue from."""
        for text in self._changed:
            self._models[text] = self._models[text][0], self._running[text].snapshot()
        self._changed.clear()
        failures = {
            key: cause for key, cause in self._fleet.failures.items() if key_text(key) not in self._models
        }
        return self._fleet.replace(models=dict(self._models.values()), failures=failures)
