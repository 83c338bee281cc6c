"""How a band model finds the times among its data, and reads them."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import field_validator

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.data.columns import Coded, column_from_cells
from anomaly_protocols.data.dataset import DEFAULT_NAME, Dataset
from anomaly_protocols.data.tables import Table, as_table, matching_name, table_from_columns
from anomaly_protocols.data.timed import as_instants, checked_instants, with_times
from anomaly_protocols.data.times import Instants, check_zone, read_time
from anomaly_protocols.data.times.reading import is_time
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.errors import DataError, listing
from anomaly_protocols.frozen import Frozen, Integers

# The name that a time may always go by.
TIME_COLUMN = "time"


class AbsentTimeError(DataError):
    """The data has no times at all, as opposed to a missing one."""


class Clock(Frozen):
    """How a band model reads times.

    Attributes:
        column: The history's time column, or None for an index.
        zone: The zone whose wall clock the cycles follow. With None, each time is taken as its own clock shows it.

    >>> import hornwatch as hw
    >>> hw.Clock(column="time", zone="Europe/Berlin").zone
    'Europe/Berlin'
    """

    column: str | None
    zone: str | None

    @field_validator("zone")
    @classmethod
    def _check_zone(cls, zone: str | None) -> str | None:
        return None if zone is None else check_zone(zone)

    def read_row(self, row: Any, time: Any, attributes: Collection[str]) -> tuple[int, int]:
        """(instant, wall clock) of `time`, or if that is None, of the row's own."""
        if time is None and type(row) is dict:
            time = row.get(self.column) if self.column in row else row.get(TIME_COLUMN)
        if time is not None:
            return read_time(time, self.zone)
        instants, local = Timetable(table_of_row(row), None, attributes).read(self)
        return int(instants[0]), int(local[0])

    def timing(self, empty: Baseline) -> Baseline:
        """A baseline of no rows, as if this clock had been learned from it."""
        return replace(empty, times=np.empty(0, TIME), zone=self.zone, time_name=self.column)

    def absent(self, doubt: str = "") -> DataError:
        return AbsentTimeError(
            "missing_time",
            f"the time {self.column or TIME_COLUMN!r} is absent{doubt}; "
            "this model judges a row by its time, so give it",
        )

    def __str__(self) -> str:
        return repr(self.column or TIME_COLUMN) + ("" if self.zone is None else f", in {self.zone}")


def blank_table(row_count: int) -> Table:
    return replace(table_from_columns({}), row_count=row_count)


def table_of_row(row: Any) -> Table:
    """A row's named entries. The name of a pandas row is its index."""
    if not hasattr(row, "items"):
        return blank_table(1)
    index = column_from_cells([name]) if is_time(name := getattr(row, "name", None)) else None
    table = as_table([dict(row.items())])
    index = np.array([name], dtype=object) if isinstance(index, Coded) else index
    # Only the caller knows which row of its own this is.
    return replace(table, index=index, place_of=lambda _: "the row")


class Timetable:
    """The times of a table, or `times` given beside it. Each clock's reading is worked out once."""

    def __init__(self, table: Table, times: Any, attributes: Collection[str]) -> None:
        taken = {matching_name(name, table.names) for name in attributes}
        names = () if table.by_position else tuple(name for name in table.names if name not in taken)
        self._table = replace(table, names=names, by_position=False, numbers=None)
        self._given = None if times is None else as_instants(times)
        if self._given is not None and len(self._given) != table.row_count:
            raise DataError(
                "invalid_dataset",
                f"expected one time for each of {table.row_count:,} rows, but got {len(self._given):,}",
            )
        self._clocks: dict[str | None, Clock | None] = {}
        self._read: dict[tuple[str | None, str | None], tuple[Integers, Integers]] = {}

    def clock(self, zone: str | None) -> Clock | None:
        """The clock that these times call for, in `zone` or else their own. None if there are none."""
        if zone not in self._clocks:
            own = self.own()
            self._clocks[zone] = None if own is None else Clock(column=own.name, zone=zone or own.zone)
        return self._clocks[zone]

    def own(self) -> Instants | None:
        """The times for a model that has no clock yet. A "time" of numbers such as 1, 2, 3 only counts the rows."""
        if self._given is not None:
            return self._given
        if (
            found := checked_instants(with_times(self._only(self._table.names, with_index=True)))
        ) is not None:
            return found
        if (name := matching_name(TIME_COLUMN, self._table.names)) is None or self._table.row_count == 0:
            return None
        column = self._table.column(name)
        return self._column(name) if isinstance(column, Coded) or np.isnan(column).all() else None

    def read(self, clock: Clock) -> tuple[Integers, Integers]:
        """The instants and the wall clock, in microseconds."""
        if (key := (clock.column, clock.zone)) not in self._read:
            instants = self.as_given(clock).in_zone(clock.zone)
            self._read[key] = instants.values.view(np.int64), instants.local().view(np.int64)
        return self._read[key]

    def as_given(self, clock: Clock) -> Instants:
        """By the clock's column, or else the column "time", or else the only times that there are."""
        if self._given is not None:
            return self._given
        if self._table.row_count == 0:
            return Instants(np.empty(0, TIME), clock.zone)
        for wanted in (clock.column, TIME_COLUMN):
            if wanted is not None and (name := matching_name(wanted, self._table.names)) is not None:
                return self._column(name)
        found = list(self._candidates())
        if len(found) == 1 or (found and clock.column is None and found[0].name is None):
            return found[0]
        doubt = f" ({listing(each.name or 'the index' for each in found)} could each be it)" if found else ""
        raise clock.absent(doubt)

    def _candidates(self) -> Iterator[Instants]:
        parts = [self._only((), with_index=True), *(self._only((name,)) for name in self._table.names)]
        return (found for part in parts if (found := checked_instants(with_times(part))) is not None)

    def _column(self, name: str) -> Instants:
        try:
            found = checked_instants(self._only((name,)), name)
        except DataError as error:
            if error.kind != "missing_time":
                raise
            raise DataError(error.kind, f"{error} in the column {name!r}") from None
        assert found is not None
        return found

    def _only(self, names: tuple[str, ...], *, with_index: bool = False) -> Dataset:
        index = self._table.index if with_index else None
        return Dataset(DEFAULT_NAME, (), replace(self._table, names=names, index=index))
