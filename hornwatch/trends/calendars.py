"""A table's time column as positions on an axis, and positions as times of the table's own kind."""

import datetime
import re
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import field_validator

from anomaly_protocols.data.cells import is_number
from anomaly_protocols.data.columns import MISSING_CODE, Column, as_coded, column_from_cells
from anomaly_protocols.data.tables import Table
from anomaly_protocols.errors import DataError, quoted
from anomaly_protocols.frozen import Frozen, Integers
from detectors.series.time_axis import TimeAxis


class Calendar(Frozen):
    """An axis, and the time zone whose days it counts."""

    axis: TimeAxis
    zone: str | None

    @field_validator("zone")
    @classmethod
    def _check_zone(cls, zone: str | None) -> str | None:
        from zoneinfo import ZoneInfo

        try:
            return zone and ZoneInfo(zone).key
        except (KeyError, OSError):
            raise ValueError("unknown time zone") from None

    @classmethod
    def of(cls, column: Column, zone: str | None, step: object, table: Table) -> tuple[Self, Integers]:
        """The calendar of a column whose datetimes are in UTC, and each row's position."""
        coded = as_coded(column) if not isinstance(column, np.ndarray) or column.dtype.kind != "M" else None
        if coded is None:
            distinct, codes = np.unique(np.asarray(column, dtype="datetime64[us]"), return_inverse=True)
        else:
            distinct, codes = (
                as_times(coded.levels, lambda at: table.place_of(int(np.argmax(coded.codes == at)))),
                coded.codes,
            )
        missing = np.append(distinct != distinct, True)[codes] if coded is None else codes == MISSING_CODE
        if missing.any():
            raise DataError("missing_time", f"{table.place_of(int(np.argmax(missing)))} has no time")
        if len(distinct) == 0:
            return cls(axis=TimeAxis(unit="integer", step=1, origin=0), zone=None), codes
        local = _to_local(distinct, zone)
        axis = TimeAxis.infer(distinct, local) if step is None else TimeAxis.with_step(step, distinct, local)
        return cls(axis=axis, zone=zone), axis.positions(distinct, local)[codes]

    def times(self, positions: Integers) -> NDArray[Any]:
        """Where the steps start: integers, or datetimes in UTC if there is a zone."""
        times = self.axis.times(positions)
        return _to_utc(times, self.zone) if self.axis.is_calendar else times

    def local_times(self, positions: Integers) -> NDArray[Any]:
        times = self.axis.times(positions)
        return times if self.axis.is_calendar else _to_local(times, self.zone)

    def first_position_from(self, time: Any) -> int:
        """The first step that starts at or after a time. A time without a zone is local."""
        moment = as_times([time], lambda _: "a period")
        if (moment.dtype.kind == "M") == (self.axis.unit == "integer"):
            raise DataError(
                "unparsable_time", f"a period: {quoted(time)} is not of the kind of the table's times"
            )
        has_zone = getattr(time, "tzinfo", None) or re.search(
            r":\d\d(\.\d+)? ?(Z|[+-]\d\d:?\d\d)$", str(time)
        )
        if has_zone and isinstance(time, str) and self.zone:
            moment = as_times([datetime.datetime.fromisoformat(time)], lambda _: "a period")
        utc = moment if has_zone else _to_utc(moment, self.zone)
        position = self.axis.positions(utc, _to_local(utc, self.zone))
        return int(position[0]) + int(self.times(position)[0] < utc[0])

    def label(self, position: int) -> str:
        """A step's start, as short as the step allows."""
        time = self.local_times(np.array([position]))[0]
        if self.axis.unit == "integer":
            return str(time)
        return str(np.datetime_as_string(time, unit="D" if self.axis.is_calendar else "s")).replace("T", " ")


def as_times(cells: Any, place_of: Any) -> NDArray[Any]:
    """Whole numbers, also as text, stay integers. Anything else must be a date or time."""
    whole = [_whole_number(cell) for cell in cells]
    if None not in whole:
        return np.array(whole, dtype=np.int64)
    if all(isinstance(cell, datetime.date | np.datetime64) for cell in cells):
        return np.asarray(column_from_cells(list(cells)))
    import polars as pl

    from hornwatch.reading.times import parse_times

    times = parse_times(pl.Series("time", [str(cell).strip() for cell in cells])).to_numpy()
    if (unread := np.isnat(times)).any():
        at = whole.index(None) if unread.all() else int(np.argmax(unread))
        raise DataError(
            "unparsable_time", f"{place_of(at)}: {quoted(cells[at])} is not a date, a time or a whole number"
        )
    return times


def _whole_number(cell: Any) -> int | None:
    if isinstance(cell, str):
        return int(cell) if re.fullmatch(r"\s*[-+]?\d{1,18}\s*", cell) else None
    return int(cell) if is_number(cell) and abs(cell) < 2**61 and cell == int(cell) else None


def _to_local(utc: NDArray[Any], zone: str | None) -> NDArray[Any]:
    if zone is None:
        return utc
    import polars as pl

    return (
        pl.Series(utc)
        .dt.replace_time_zone("UTC")
        .dt.convert_time_zone(zone)
        .dt.replace_time_zone(None)
        .to_numpy()
    )


def _to_utc(local: NDArray[Any], zone: str | None) -> NDArray[Any]:
    """A repeated time is the earlier one, and a skipped one is the hour after."""
    if zone is None:
        return local
    import polars as pl

    placed, later = (
        pl.Series(times).dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
        for times in (local, local + np.timedelta64(1, "h"))
    )
    return placed.fill_null(later).dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()


def zone_of(column: Any) -> str | None:
    """The named time zone of a pandas or polars column or index, or of a list of datetimes."""
    from zoneinfo import available_timezones

    dtype = getattr(column, "dtype", None)
    first = column[0] if isinstance(column, list | tuple) and column else None
    zone = getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None) or getattr(first, "tzinfo", None)
    if zone is None or str(zone) in available_timezones():
        return zone and str(zone)
    offset = zone.utcoffset(None) if isinstance(zone, datetime.tzinfo) else None
    hours = None if offset is None else offset.total_seconds() / 3600
    return f"Etc/GMT{-int(hours):+d}" if hours and hours.is_integer() else "UTC"
