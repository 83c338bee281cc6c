"""One running band stream per key: with times, and with several attributes."""

from collections.abc import Iterator
from itertools import accumulate, compress
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.banded.clock import Timetable, table_of_row
from anomaly_protocols.banded.model import BandModel
from anomaly_protocols.banded.observations import Observations, Observed
from anomaly_protocols.banded.stream import BandStream, adapted
from anomaly_protocols.banded.verdicts import Explained, Verdicts
from anomaly_protocols.data.dataset import Dataset, as_dataset
from anomaly_protocols.data.keys import Key, key_text, without_keys
from anomaly_protocols.fleets.banded import gathered
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.stream import ONE_ROW, UNKNOWN_READING, FleetStream
from anomaly_protocols.frozen import Integers
from anomaly_protocols.model import Model
from anomaly_protocols.stream import Reading, Readings


class _Batch(NamedTuple):
    """Streams that read times alike, each with its rows."""

    observed: Observed
    streams: list[BandStream[Any]]
    rows: list[Integers]

    def take(self) -> tuple[Integers, Verdicts]:
        rows, edges = np.concatenate(self.rows), [0, *accumulate(map(len, self.rows))]
        return rows, self.streams[0].take_together(self.streams, self.observed.take(rows), edges)


class BandFleetStream(FleetStream):
    """A fleet with no history takes its attributes, and the clock of all its keys, from the first data."""

    def update(self, row: Any, time: Any = None) -> Reading:
        key, fleet = self._fleet.key_in(row), self._fleet
        if self._is_cold():
            fleet = self._adapted(
                as_dataset(table_of_row(row), infer_schema=False), None if time is None else [time]
            )
        if (start := fleet.model_for(key)) is None or key is None:
            return Reading.of(*UNKNOWN_READING)
        assert isinstance(start, BandModel)
        # A cold key must not take other columns than the fleet's.
        start.numbers_of(row)
        with self._admitting([(key, ONE_ROW)]) as (is_admitted,):
            if not is_admitted:
                return Reading.of(*UNKNOWN_READING)
            reading = (stream := self._current(fleet, key)).update(row, time)
            self._keep(fleet, key, start, stream)
            return reading

    def update_many(self, data: Any, times: Any = None) -> Readings:
        return self._update(data, times, explain=False).readings

    def update_explained(self, data: Any, times: Any = None) -> Explained:
        """`update_many`, with each attribute's verdict and the reason for each alarm."""
        return self._update(data, times, explain=True)

    def _update(self, data: Any, times: Any, *, explain: bool) -> Explained:
        dataset, fleet = as_dataset(data, infer_schema=False), self._fleet
        if len(dataset) and self._is_cold():
            fleet = self._adapted(dataset, times)
        names = tuple(attribute.name for attribute in fleet.attribute_schema)
        parts = self._parts(fleet, dataset, times, explain=explain) if len(dataset) else ()
        return gathered(names, len(dataset), parts, fleet.threshold())

    def _parts(
        self, fleet: Fleet, dataset: Dataset, times: Any, *, explain: bool
    ) -> Iterator[tuple[Integers, Verdicts, dict[int, str]]]:
        assigned = fleet.assign(dataset.table)
        observations = Observations(without_keys(dataset, fleet.by), fleet.attribute_schema, times)
        names, checked = tuple(attribute.name for attribute in fleet.attribute_schema), []
        for key, start, rows in assigned:
            if key is not None and start is not None:
                stream = self._current(fleet, key)
                clock = stream.clock_for(observations.timetable)
                checked.append((key, rows, start, stream, clock, observations.by(clock, start.options)))
        batches: dict[tuple[str | None, str | None], _Batch] = {}
        with self._admitting([each[:2] for each in checked]) as admitted:
            for key, rows, start, stream, clock, observed in compress(checked, admitted):
                self._keep(fleet, key, start, stream)
                if explain:
                    explained = stream.take_explained(observed.take(rows), clock, names)
                    yield rows, explained.verdicts, explained.reasons
                elif clock is None or stream.is_cold:
                    yield rows, stream.take_observed(observed.take(rows), clock, names), {}
                else:
                    batch = batches.setdefault((clock.column, clock.zone), _Batch(observed, [], []))
                    batch.streams.append(stream)
                    batch.rows.append(rows)
            for batch in batches.values():
                yield *batch.take(), {}

    def _is_cold(self) -> bool:
        fallback = self._fleet.fallback
        return not self._models and isinstance(fallback, BandModel) and fallback.is_cold

    def _adapted(self, first: Dataset, times: Any) -> Fleet:
        cold, table = self._fleet.fallback, without_keys(first, self._fleet.by).table
        assert isinstance(cold, BandModel)
        names = adapted(cold, table).diagnostics.attribute_names
        clock = Timetable(table, times, names).clock(cold.options.time_zone)
        return self._fleet.replace(fallback=cold.restarted(names, clock))

    def _current(self, fleet: Fleet, key: Key) -> BandStream[Any]:
        """A new key's stream is only kept once its rows are accepted."""
        stream = self._running.get(text := key_text(key)) or self._start(fleet, text).stream()
        assert isinstance(stream, BandStream)
        return stream

    def _keep(self, fleet: Fleet, key: Key, start: Model[Any], stream: BandStream[Any]) -> None:
        self._fleet, self._running[text := key_text(key)] = fleet, stream
        self._models.setdefault(text, (key, start))
        self._changed.add(text)
