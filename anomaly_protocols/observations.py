"""Rows as a model takes them: checked numbers, with times if it reads any."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.clock import AbsentTimeError, Clock, Timetable
from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.exclusions import Windows, are_excluded
from anomaly_protocols.frozen import Floats, Integers, read_only

# A key's rows among all, or every row.
Rows = Integers | slice
EVERY_ROW = slice(None)


class Observed(NamedTuple):
    """Rows as a band model's `bands_for` is given them.

    Attributes:
        values: A row of numbers for each, as in a `Baseline`. A category that was never declared is -1.
        instants: Their times in UTC, as microseconds since 1970; None if the model has no clock.
        local: The same on the model's wall clock.

    >>> import hornwatch as hw
    >>> hw.stream("seasonal").snapshot().observe([7]).values.tolist()
    [[7.0]]
    """

    values: Floats
    instants: Integers | None
    local: Integers | None

    def outside(self, windows: Windows, clock: Clock | None) -> "Observed":
        """With the values inside these windows missing."""
        if not windows or np.isnan(self.values).all():
            return self
        excluded = are_excluded(self.instants, windows, None if clock is None else clock.zone)
        return self._replace(values=read_only(np.where(excluded[:, None], np.nan, self.values)))

    def take(self, rows: Rows) -> "Observed":
        return Observed(read_only(self.values[rows]), *(t if t is None else t[rows] for t in self[1:]))


class Observations:
    """Data that is read once, however many models of a fleet take their rows from it."""

    def __init__(self, data: Any, schema: tuple[Attribute, ...], times: Any = None) -> None:
        self.dataset, self._times = as_dataset(data, infer_schema=False), times
        self.names = tuple(attribute.name for attribute in schema)
        self.values = read_only(self.dataset.table.encode(schema))
        self._outside_windows: dict[Clock | None, Observed] = {}

    @cached_property
    def timetable(self) -> Timetable:
        return Timetable(self.dataset.table, self._times, self.names)

    def by(self, clock: Clock | None, *, required: bool, exclude: Windows = ()) -> Observed:
        timetable = self.timetable
        try:
            observed = Observed(self.values, *((None, None) if clock is None else timetable.read(clock)))
        except AbsentTimeError:
            if required or exclude:
                raise
            return Observed(self.values, None, None)
        if not exclude:
            return observed
        if clock not in self._outside_windows:
            self._outside_windows[clock] = observed.outside(exclude, clock)
        return self._outside_windows[clock]
