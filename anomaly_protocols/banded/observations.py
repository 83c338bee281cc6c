"""Rows as a band model takes them: checked numbers, with times read by its clock."""

from typing import Any, NamedTuple

from anomaly_protocols.banded.clock import AbsentTimeError, Clock, Timetable
from anomaly_protocols.banded.detector import BandDetector
from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.frozen import Floats, Integers, read_only


class Observed(NamedTuple):
    """`values` is (rows, attributes). Times are microseconds, or None where rows are counted."""

    values: Floats
    instants: Integers | None
    local: Integers | None

    def take(self, rows: Integers) -> "Observed":
        return Observed(read_only(self.values[rows]), *(t if t is None else t[rows] for t in self[1:]))


class Observations:
    """Data that is read once, however many models of a fleet take their rows from it."""

    def __init__(self, data: Any, schema: tuple[Attribute, ...], times: Any = None) -> None:
        dataset = as_dataset(data, infer_schema=False)
        self.timetable = Timetable(dataset.table, times, [attribute.name for attribute in schema])
        self._values = read_only(dataset.table.encode(schema))

    def by(self, clock: Clock | None, options: BandDetector) -> Observed:
        try:
            if clock is not None:
                return Observed(self._values, *self.timetable.read(clock))
        except AbsentTimeError:
            if options.require_times:
                raise
        return Observed(self._values, None, None)
