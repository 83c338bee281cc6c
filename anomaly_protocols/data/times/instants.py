"""Times together with their zone."""

import datetime
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from anomaly_protocols.data.times.units import DAY, TIME, Times
from anomaly_protocols.data.times.zone_names import zone_of_offsets
from anomaly_protocols.data.times.zones import UTC, check_zone, to_local, to_utc, tzinfo_of


@dataclass(frozen=True)
class Instants:
    """`values` are in UTC if there is a zone, and else on a wall clock. `name` is that of their column."""

    values: Times
    zone: str | None = None
    name: str | None = None

    @classmethod
    def of(cls, column: Times, name: str | None = None) -> Self:
        """From a table's column of times."""
        return cls(without_zone(column).astype(TIME, copy=False), _mark(column, "zone"), name)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Instants":
        return Instants(np.atleast_1d(self.values[rows]), self.zone, self.name)

    def local(self) -> Times:
        """The wall clock in their own zone."""
        return to_local(self.values, self.zone)

    def in_zone(self, zone: str | None) -> "Instants":
        """Times with a zone are converted, and those without are read off this zone's clock.

        None gives the times' own wall clock.
        """
        if zone is None:
            return Instants(self.local(), None, self.name)
        zone = check_zone(zone)
        return Instants(self.values if self.zone else to_utc(self.values, zone), zone, self.name)

    def tolist(self) -> list[datetime.datetime]:
        """Datetimes, which are aware if there is a zone."""
        times: list[datetime.datetime] = self.values.astype(TIME, copy=False).tolist()
        if self.zone is None:
            return times
        tzinfo = tzinfo_of(self.zone)
        return [time and time.replace(tzinfo=datetime.UTC).astimezone(tzinfo) for time in times]


def with_zone(utc: Times, zone: str | None, *, names_days: bool = False) -> Times:
    """A column of times. The zone rides on its dtype, and so follows it through indexing, copying and pickling."""
    marks = {"zone": zone, "names_days": names_days}
    return utc if zone is None else utc.view(np.dtype(utc.dtype.str, metadata=marks))


def without_zone(column: Times) -> Times:
    return column.view(column.dtype.str) if column.dtype.metadata else column


def _mark(column: Times, name: str) -> Any:
    return column.dtype.metadata.get(name) if column.dtype.metadata else None


def with_offsets(utc: Times, local: Times, *, is_text: bool) -> Times:
    """A column in the zone that its rows' offsets show, or in UTC if no zone agrees with them all.

    Text in which every time is a midnight names days.
    """
    zone = zone_of_offsets(utc, local)
    names_days = is_text and not (local[~np.isnat(local)].view(np.int64) % DAY).any()
    return local if names_days and zone is None else with_zone(utc, zone or UTC, names_days=names_days)


def plain_times(column: Times) -> Times:
    """For those who know no zones: UTC, or the days that the column names."""
    return Instants.of(column).local() if _mark(column, "names_days") else without_zone(column)
