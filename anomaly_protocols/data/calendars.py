"""A table's time column as positions on an axis, and positions as times of the table's own kind."""

import re
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import field_validator

from anomaly_protocols.data.cells import is_number
from anomaly_protocols.data.columns import Column, as_coded, holds_instants, times_from_column
from anomaly_protocols.data.times.axis import TimeAxis
from anomaly_protocols.data.times.instants import Instants
from anomaly_protocols.data.times.reading import PlaceOf, read_time, require_times
from anomaly_protocols.data.times.units import NO_TIME, TIME
from anomaly_protocols.data.times.zones import check_zone, to_local, to_utc
from anomaly_protocols.errors import DataError, OptionError, quoted
from anomaly_protocols.frozen import Frozen, Integers


class Calendar(Frozen):
    """An axis, and the time zone whose days it counts."""

    axis: TimeAxis
    zone: str | None

    @field_validator("zone")
    @classmethod
    def _check_zone(cls, zone: str | None) -> str | None:
        return zone and check_zone(zone)

    @classmethod
    def of(cls, column: Column, step: object, place_of: PlaceOf) -> tuple[Self, Integers]:
        """The calendar of a column of times or whole numbers, and each row's position."""
        return cls.of_times(*times_and_zone(column, place_of), step)

    @classmethod
    def of_times(cls, times: NDArray[Any], zone: str | None, step: object) -> tuple[Self, Integers]:
        distinct, codes = np.unique(times, return_inverse=True)
        if len(distinct) == 0:
            return cls(axis=TimeAxis(unit="integer", step=1, origin=0), zone=None), codes
        local = to_local(distinct, zone)
        axis = TimeAxis.infer(distinct, local) if step is None else TimeAxis.with_step(step, distinct, local)
        return cls(axis=axis, zone=zone), axis.positions(distinct, local)[codes]

    def times(self, positions: Integers) -> NDArray[Any]:
        """Where the steps start: integers, or datetimes in UTC if there is a zone."""
        times = self.axis.times(positions)
        return to_utc(times, self.zone) if self.axis.is_calendar else times

    def python_times(self, positions: Integers) -> list[Any]:
        """`times` as integers, or as datetimes in the zone."""
        times = self.times(positions)
        return list(Instants(times, self.zone).tolist() if times.dtype.kind == "M" else times.tolist())

    def local_times(self, positions: Integers) -> NDArray[Any]:
        times = self.axis.times(positions)
        return times if self.axis.is_calendar else to_local(times, self.zone)

    def span(self, period: Any, first: int, beyond: int) -> tuple[int, int]:
        """The steps that start in a (start, end) period. A side that is None is `first` or `beyond`."""
        if not isinstance(period, tuple | list) or len(period) != 2:
            raise OptionError("invalid_option", f"a period is a (start, end) pair, not {quoted(period)}")
        start = first if period[0] is None else self._first_position_from(period[0])
        return start, beyond if period[1] is None else self._first_position_from(period[1])

    def _first_position_from(self, time: Any) -> int:
        """The first step that starts at or after a time. A time without a zone is local."""
        position, utc = self._locate(time)
        return int(position[0]) + int(self.times(position)[0] < utc[0])

    def position_of(self, time: Any) -> int:
        """The step that holds a time."""
        return int(self._locate(time)[0][0])

    def local_time_of(self, time: Any) -> Any:
        return to_local(self._locate(time)[1], self.zone)[0]

    def _locate(self, time: Any) -> tuple[Integers, NDArray[Any]]:
        whole = _whole_number(time)
        try:
            utc = (
                np.array([read_time(time, self.zone)[0]], dtype=TIME) if whole is None else np.array([whole])
            )
        except DataError as error:
            raise error.at("a period") from None
        if (whole is None) == (self.axis.unit == "integer"):
            raise DataError(
                "unparsable_time", f"a period: {quoted(time)} is not of the kind of the table's times"
            )
        return self.axis.positions(utc, to_local(utc, self.zone)), utc

    def finished(self, positions: Integers, times: NDArray[Any]) -> tuple[int, int]:
        """The first and last step that the data covers: its events reach as near the edge as in the others."""
        ordered, rows = np.unique(times, return_index=True)
        filled, firsts = np.unique(positions[rows], return_index=True)
        # With one time in each step nothing was pooled, however the lengths of days and years differ.
        if len(filled) < 3 or len(filled) == len(ordered):
            return int(filled[0]), int(filled[-1])
        leads = ordered[firsts] - self.times(filled)
        tails = self.times(filled + 1) - ordered[np.append(firsts[1:], len(ordered)) - 1]

        def is_short(edge_first: Integers) -> bool:
            usual, wide = np.quantile(edge_first[1:], [0.5, 0.9])
            return bool(edge_first[0] > 2 * wide - usual)

        return (
            int(filled[0]) + is_short(leads.view(np.int64)),
            int(filled[-1]) - is_short(tails.view(np.int64)[::-1]),
        )

    def unfinished_notes(self, positions: Integers, first: int, last: int) -> list[str]:
        left_out = np.unique(positions[(positions < first) | (positions > last)])
        labels = " and that of ".join(map(self.label, left_out))
        return [f"Left out as unfinished: the bucket of {labels}."] if labels else []

    def label(self, position: int) -> str:
        """A step's start, as short as the step allows."""
        time = self.local_times(np.array([position]))[0]
        if self.axis.unit == "integer":
            return str(time)
        return str(np.datetime_as_string(time, unit="D" if self.axis.is_calendar else "s")).replace("T", " ")


def times_and_zone(column: Column, place_of: PlaceOf) -> tuple[NDArray[Any], str | None]:
    """Whole numbers, also as text, stay integers. Anything else must be a date or time."""
    if not holds_instants(column):
        coded = as_coded(column)
        whole = [_whole_number(cell) for cell in coded.levels]
        if None not in whole:
            numbers = coded.spread(whole, NO_TIME, np.int64)
            require_times(numbers.view(TIME), place_of)
            return numbers, None
        if all(map(is_number, coded.levels)):
            at = whole.index(None)
            fault = f"{quoted(coded.levels[at])} is not a date, a time or a whole number"
            raise DataError("unparsable_time", fault).at(place_of(coded.first_row(at)))
    instants = Instants.of(require_times(times_from_column(column, place_of), place_of))
    return instants.values, instants.zone and check_zone(instants.zone)


def _whole_number(cell: Any) -> int | None:
    if isinstance(cell, str):
        return int(cell) if re.fullmatch(r"\s*[-+]?\d{1,18}\s*", cell) else None
    return int(cell) if is_number(cell) and abs(cell) < 2**61 and cell == int(cell) else None
