"""One running stream per key."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from itertools import compress
from typing import Any

import numpy as np

from anomaly_protocols.data.cells import Absent
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.keys import Key, key_text, without_keys
from anomaly_protocols.errors import OptionError
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.room import KeyText, Room, WhenFull
from anomaly_protocols.frozen import Integers, read_only
from anomaly_protocols.model import Model
from anomaly_protocols.stream import Reading, Readings, Stream

# The row of an update that has just one.
ONE_ROW = np.zeros(1, dtype=np.int64)
UNKNOWN_READING = (math.nan, False, False, math.nan, -math.inf, math.inf, False)


def unknown_readings(count: int) -> Readings:
    """For a key with no model."""
    return Readings._make(np.full(count, blank) for blank in UNKNOWN_READING)


class FleetStream:
    """One running stream per key. Feed it from one thread.

    `Fleet.stream` and `hw.stream(by=...)` make one. A new key starts from the fleet's fallback, if there is one.

    Args:
        fleet: The models to start from.
        max_keys: The most keys to keep.
        when_full: Past that, "refuse" a new key or "evict" the key that is idle longest.
        expire_after: A timedelta, or seconds. A key with no row for so long is dropped.

    >>> import hornwatch as hw
    >>> stream = hw.stream("adaptive_ewma", by="host")
    >>> stream.update({"host": "a", "value": 10}).ready
    False
    """

    def __init__(
        self,
        fleet: Fleet,
        *,
        max_keys: int | None = None,
        when_full: WhenFull = "refuse",
        expire_after: float | timedelta | None = None,
    ) -> None:
        # It only has to know the keys. With their models, it would keep those in memory after every snapshot.
        self._fleet = fleet.replace(models=dict.fromkeys(fleet, next(iter(fleet.values()), None)))
        self._models = {key_text(key): (key, model) for key, model in fleet.items()}
        self._running: dict[KeyText, Stream[Any]] = {}
        self._changed: set[KeyText] = set()
        self.room = Room(self._models, max_keys, when_full, expire_after)
        if self.room.drops_keys and fleet.fallback is None:
            raise OptionError(
                "invalid_option",
                "this fleet starts no new keys, so one that expired or was evicted could never return",
            )

    @property
    def losses(self) -> Counter[str]:
        """How many rows were `refused`, and how many keys `expired` and were `evicted`."""
        return self.room.losses.copy()

    def _start(self, fleet: Fleet, text: KeyText) -> Model[Any]:
        """A key that was dropped is new, even if the fleet began with it."""
        start = self._models[text][1] if text in self._models else fleet.fallback
        assert start is not None
        return start

    def _stream(self, key: Key) -> Stream[Any]:
        if (text := key_text(key)) not in self._running:
            self._running[text] = self._models.setdefault(text, (key, self._start(self._fleet, text)))[
                1
            ].stream()
        self._changed.add(text)
        return self._running[text]

    @contextmanager
    def _admitting(self, groups: Sequence[tuple[Key, Integers]]) -> Iterator[list[bool]]:
        """Around an update of these keys with these rows: whether there is room for each."""
        rows = {key_text(key): own for key, own in groups}
        self._forget(self.room.expire(rows))
        refused = self.room.refuse({text: len(rows[text]) for text in sorted(rows, key=lambda t: rows[t][0])})
        yield [text not in refused for text in rows]
        self._forget(self.room.keep(sorted(rows.keys() - refused, key=lambda text: rows[text][-1])))
        self.room.tell()

    def expire(self) -> None:
        """Drop the keys that have been idle too long, as an update with rows does."""
        self._forget(self.room.expire(()))
        self.room.tell()

    def _forget(self, texts: Iterable[KeyText]) -> None:
        for text in texts:
            del self._models[text]
            self._running.pop(text, None)
            self._changed.discard(text)

    def update(self, row: Any, time: Any = None) -> Reading:
        """Judge the next value of a key, then learn from it. An unknown key scores NaN.

        Args:
            row: A mapping that holds the key and the value.
            time: The row's time, unless that is among its entries. Only band models read it.

        >>> import hornwatch as hw
        >>> stream = hw.stream("adaptive_ewma", by="host")
        >>> stream.update({"host": "a", "value": 10}).score
        0.0
        """
        key = self._fleet.key_in(row)
        if self._fleet.model_for(key) is None or key is None:
            return Reading.of(*UNKNOWN_READING)
        (attribute,) = self._fleet.attribute_schema
        value = attribute.encode(row.get(attribute.name, Absent.KEY))
        with self._admitting([(key, ONE_ROW)]) as (is_admitted,):
            return self._stream(key).update(value) if is_admitted else Reading.of(*UNKNOWN_READING)

    def update_many(self, data: Any, times: Any = None) -> Readings:
        """Call `update` for each row in turn, but faster. If one is refused, none is taken in.

        Args:
            data: A frame, a list of mappings or a dataset, with the key's columns and the values.
            times: A time for each row, unless the data has its own. Only band models read them.

        >>> import hornwatch as hw
        >>> stream = hw.stream("adaptive_ewma", by="host")
        >>> stream.update_many({"host": ["a"] * 41, "value": [9, 11] * 20 + [30]}).is_anomaly.nonzero()
        (array([40]),)
        """
        dataset = as_dataset(data, infer_schema=False)
        readings = unknown_readings(len(dataset))
        if len(dataset) == 0:
            return readings
        assigned = [
            (key, rows)
            for key, start, rows in self._fleet.assign(dataset.table)
            if key is not None and start is not None
        ]
        values = without_keys(dataset, self._fleet.by).table.encode(self._fleet.attribute_schema)[:, 0]
        with self._admitting(assigned) as admitted:
            for key, rows in compress(assigned, admitted):
                own = self._stream(key).update_encoded(read_only(values[rows]))
                for field, part in zip(readings, own, strict=True):
                    field[rows] = part
        return readings

    def snapshot(self) -> Fleet:
        """Every stream as it stands, as a fleet to export, score with, or continue from.

        >>> import hornwatch as hw
        >>> stream = hw.stream("adaptive_ewma", by="host")
        >>> readings = stream.update_many({"host": ["a", "b"], "value": [10, 90]})
        >>> list(stream.snapshot())
        ['a', 'b']
        """
        for text in self._changed:
            self._models[text] = self._models[text][0], self._running[text].snapshot()
        self._changed.clear()
        failures = {
            key: cause for key, cause in self._fleet.failures.items() if key_text(key) not in self._models
        }
        return self._fleet.replace(models=dict(self._models.values()), failures=failures)
