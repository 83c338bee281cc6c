"""A query's first fleet, learned from its history."""

import tempfile
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
import polars as pl

from anomaly_protocols.errors import DataError
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.learning import Outcomes
from anomaly_protocols.frozen import Floats
from anomaly_protocols.model import Model
from anomaly_protocols.stream import StreamDetector
from hornwatch.api import for_each_key
from hornwatch.prometheus.client import Client, Window
from hornwatch.prometheus.gaps import Gaps
from hornwatch.prometheus.settings import Query
from hornwatch.reading.prometheus import KEY, samples_of, series_name
from serialization.atomic import writing_to


def learn_history(client: Client, query: Query, times: range, latest: int, gaps: Gaps) -> Fleet:
    """A model from these times for each series that has not expired. Those alive at `latest` get room first."""
    instants = pl.Series(np.array(times).astype("datetime64[ms]")).dt.replace_time_zone("UTC")
    folder, outcomes = query.checkpoint.parent, Outcomes()
    with writing_to(folder), tempfile.TemporaryFile(dir=folder) as file:
        for name, values in _histories(client, query, _Spool(file, times, query.max_series), latest, gaps):
            client.check_running()
            if (known := np.isfinite(values)).any():
                frame = pl.DataFrame({"time": instants, "value": values}).filter(known)
                outcomes.attempt(name, partial(_learn, query.detector, frame))
    if outcomes.models:
        return outcomes.fleet((KEY,), "fallback")
    return for_each_key(query.detector.stream().snapshot(), KEY)


def _learn(detector: StreamDetector, history: pl.DataFrame) -> Model[Any]:
    try:
        return detector.learn(history)
    except DataError as error:
        if error.kind != "too_few_values":
            raise
    stream = detector.stream()
    stream.update_many(history)
    model: Model[Any] = stream.snapshot()
    return model


class _Spool:
    """A row of values for each series, in a file: the histories of thousands would not fit in memory."""

    def __init__(self, file: IO[bytes], times: range, most_series: int) -> None:
        self.times, self._file, self._most_series = times, file, most_series
        self._blank = np.full(len(times), np.nan)
        self._offsets: dict[str, int] = {}

    def admit(self, window: Window) -> None:
        for name in (series_name(one["metric"]) for one in window.series):
            if name not in self._offsets and len(self._offsets) < self._most_series:
                self._offsets[name] = self._file.seek(len(self._offsets) * self._blank.nbytes)
                self._file.write(self._blank.tobytes())

    def store(self, window: Window) -> None:
        times = window.times
        for one in window.series:
            if (offset := self._offsets.get(name := series_name(one["metric"]))) is not None:
                seconds, values = samples_of(one, name).T
                places = np.rint((seconds * 1000 - times.start) / times.step).astype(np.int64)
                if ((places < 0) | (places >= len(times))).any():
                    raise DataError("failed_query", f"{name} came with times that were not asked for")
                row = self._blank[: len(times)].copy()
                row[places] = values
                self._file.seek(offset + row.itemsize * self.times.index(times.start))
                self._file.write(row.tobytes())

    def __iter__(self) -> Iterator[tuple[str, Floats]]:
        for name, offset in self._offsets.items():
            self._file.seek(offset)
            yield name, np.frombuffer(self._file.read(self._blank.nbytes))


def _histories(client: Client, query: Query, spool: _Spool, latest: int, gaps: Gaps) -> _Spool:
    times = spool.times
    for window in client.windows(query.expression, range(latest, latest + 1, query.step), gaps):
        spool.admit(window)
    older = range(times.start, min(times.stop, latest - query.expire_after), times.step)
    for window in client.windows(query.expression, times[len(older) :], gaps):
        spool.admit(window)
        spool.store(window)
    for window in client.windows(query.expression, older, gaps):
        spool.store(window)
    return spool
