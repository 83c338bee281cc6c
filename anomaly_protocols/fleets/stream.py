"""One running stream per key."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from itertools import compress
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from anomaly_protocols.clock import table_of_row
from anomaly_protocols.data.dataset import Dataset, as_dataset
from anomaly_protocols.data.keys import Key, key_text, without_keys
from anomaly_protocols.errors import OptionError
from anomaly_protocols.fleets.keyed import KeyedModels
from anomaly_protocols.fleets.room import KeyText, Room, WhenFull
from anomaly_protocols.frozen import Integers
from anomaly_protocols.model import Model
from anomaly_protocols.observations import Observations
from anomaly_protocols.readings import UNKNOWN_READING, Reading, Readings
from anomaly_protocols.shelf import Shelf
from anomaly_protocols.stream import Stream
from anomaly_protocols.verdicts import Explained

if TYPE_CHECKING:
    from anomaly_protocols.fleets.fleet import Fleet

# The row of an update that has just one.
ONE_ROW = np.zeros(1, dtype=np.int64)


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
        fleet: KeyedModels,
        *,
        max_keys: int | None = None,
        when_full: WhenFull = "refuse",
        expire_after: float | timedelta | None = None,
    ) -> None:
        # It only has to know the keys. With their models, it would keep those in memory after every snapshot.
        self._fleet = fleet.replace(models=dict.fromkeys(fleet, next(iter(fleet.values()), None)))
        # A key has no model here while only its stream is up to date.
        self._models: dict[KeyText, tuple[Key, Model[Any] | None]] = {
            key_text(key): (key, model) for key, model in fleet.items()
        }
        self._running: dict[KeyText, Stream[Any]] = {}
        self.shelf: Shelf | None = None
        self.room = Room(self._models, max_keys, when_full, expire_after)
        if self.room.drops_keys and fleet.fallback is None:
            raise OptionError(
                "invalid_option",
                "this fleet starts no new keys, so one that expired or was evicted could never return",
            )

    @property
    def outline(self) -> "Fleet":
        """The keys, options and attributes that it began with. One model stands for those of all keys."""
        return cast("Fleet", self._fleet)

    @property
    def losses(self) -> Counter[str]:
        """How many rows were `refused`, and how many keys `expired` and were `evicted`."""
        return self.room.losses.copy()

    def _started_on(self, first: Dataset, times: Any) -> KeyedModels:
        """A fleet with no history takes its attributes, and the clock of all its keys, from the first data."""
        fleet, cold = self._fleet, self._fleet.fallback
        if cold is None or not cold.is_cold:
            return fleet
        return fleet.replace(fallback=cold.started_on(without_keys(first, fleet.by).table, times))

    def _current(self, fleet: KeyedModels, text: KeyText) -> Stream[Any]:
        """A key that was dropped is new, even if the fleet began with it."""
        if text in self._running:
            return self._running[text]
        if text not in self._models:
            return cast("Model[Any]", fleet.fallback).stream()
        key, start = self._models[text]
        self._keep(self._fleet, text, key, stream := cast("Model[Any]", start).stream())
        return stream

    def _keep(self, fleet: KeyedModels, text: KeyText, key: Key, stream: Stream[Any]) -> None:
        """A new key's stream is only kept once its rows are accepted."""
        if text not in self._running:
            stream.rest(self.shelf)
        self._fleet, self._running[text] = fleet, stream
        if (held := self._models.get(text)) is None or held[1] is not None:
            self._models[text] = key if held is None else held[0], None

    def take_over(self, streams: Mapping[Key, Stream[Any]]) -> None:
        """Some of its keys go on from these streams, which rest already, and not from their models."""
        for key, stream in streams.items():
            self._running[text := key_text(key)] = stream
            self._models[text] = key, None

    @contextmanager
    def _admitting(self, rows: dict[KeyText, Integers]) -> Iterator[list[bool]]:
        """Around an update of these keys with these rows: whether there is room for each."""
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
        key, fleet = self._fleet.key_in(row), self._fleet
        if not self._models and fleet.is_cold:
            first = as_dataset(table_of_row(row), infer_schema=False)
            fleet = self._started_on(first, None if time is None else [time])
        if (start := fleet.model_for(key)) is None or key is None:
            return Reading.of(*UNKNOWN_READING)
        numbers, text = start.numbers_of(row), key_text(key)
        with self._admitting({text: ONE_ROW}) as (is_admitted,):
            if not is_admitted:
                return Reading.of(*UNKNOWN_READING)
            reading = (stream := self._current(fleet, text)).update_checked(numbers, row, time)
            self._keep(fleet, text, key, stream)
            return reading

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
        return self.judge_rows(data, self._fleet.options.anomaly_threshold, times=times).readings

    def update_explained(self, data: Any, times: Any = None) -> Explained:
        """`update_many`, with each attribute's verdict and the reason for each alarm."""
        return self.judge_rows(data, self._fleet.options.anomaly_threshold, explain=True, times=times)

    def judge_rows(
        self, data: Any, threshold: float, *, explain: bool = False, times: Any = None
    ) -> Explained:
        """As a fleet's `judge_rows`, and it learns from them."""
        dataset, fleet = as_dataset(data, infer_schema=False), self._fleet
        if len(dataset):
            fleet, checked = fleet if self._models else self._started_on(dataset, times), []
            assigned = fleet.assign(dataset.table)
            seen = Observations(without_keys(dataset, fleet.by), fleet.attribute_schema, times)
            for key, start, rows in assigned:
                if key is not None and start is not None:
                    stream = self._current(fleet, text := key_text(key))
                    checked.append((text, key, (stream, rows, stream.check_rows(seen))))
            with self._admitting({text: part[1] for text, _, part in checked}) as admitted:
                parts = []
                for text, key, part in compress(checked, admitted):
                    self._keep(fleet, text, key, part[0])
                    parts.append(part)
                if parts:
                    return parts[0][0].judge_together(parts, seen, threshold, explain=explain)
        return Explained.gathered(fleet.judged_attributes, len(dataset), (), threshold)

    def snapshot(self) -> "Fleet":
        """Every stream as it stands, as a fleet to export, score with, or continue from.

        >>> import hornwatch as hw
        >>> stream = hw.stream("adaptive_ewma", by="host")
        >>> readings = stream.update_many({"host": ["a", "b"], "value": [10, 90]})
        >>> list(stream.snapshot())
        ['a', 'b']
        """
        self._models = {text: (key, self.snapshot_of(key)) for text, (key, _) in self._models.items()}
        return self._fleet_of(dict(self._models.values()))

    def snapshot_of(self, key: Key) -> Model[Any]:
        """The model of one key that it holds."""
        model = self._models[text := key_text(key)][1]
        return self._running[text].snapshot() if model is None else model

    def held(self) -> "Fleet":
        """As `snapshot`, but a key's model may be only its stream's outline."""
        return self._fleet_of(
            {key: model or self._running[text].outline for text, (key, model) in self._models.items()}
        )

    def _fleet_of(self, models: Mapping[Key, Model[Any] | None]) -> "Fleet":
        failures = {
            key: cause for key, cause in self._fleet.failures.items() if key_text(key) not in self._models
        }
        return cast("Fleet", self._fleet.replace(models=models, failures=failures))
