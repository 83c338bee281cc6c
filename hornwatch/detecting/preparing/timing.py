"""Which column is the time, and on which clock."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from anomaly_protocols.data.columns import times_from_column
from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.keys import without_keys
from anomaly_protocols.data.time_parts import from_parts, with_counted_hours
from anomaly_protocols.data.timed import checked_instants, with_time_column, with_times
from anomaly_protocols.data.times import Instants, Times, to_local
from anomaly_protocols.data.times.epochs import from_excel_days
from anomaly_protocols.data.times.instants import with_zone
from anomaly_protocols.errors import DataError, OptionError
from anomaly_protocols.frozen import Integers

_CLOCK_CHANGE = np.timedelta64(1, "h")


def timed(dataset: Dataset, name: str | None, zone: str | None, groups: Iterable[Integers]) -> Dataset:
    """With the named column or else the evident one as its times, in `zone` if there is one."""
    dataset = with_times(dataset if name is None else _timed_by(dataset, name))
    if (instants := checked_instants(dataset)) is None:
        if zone is not None:
            raise OptionError("invalid_option", "a time zone needs times; name their column (--time)")
        return dataset
    if zone is not None:
        instants = instants.in_zone(zone) if instants.zone else _resolve_repeated_hour(instants, zone, groups)
    instants = with_counted_hours(dataset.table, instants)
    return with_time_column(dataset, instants.name, with_zone(instants.values, instants.zone))


def times_of(dataset: Dataset) -> Times | None:
    return None if (instants := dataset.instants) is None else instants.values


def _timed_by(dataset: Dataset, name: str) -> Dataset:
    table = dataset.table
    column = table.column(name := table.require_column(name))
    try:
        return with_time_column(dataset, name, times_from_column(column, table.place_of, name))
    except DataError:
        if not isinstance(column, np.ndarray):
            raise
        if (parts := from_parts(table, name)) is not None:
            return with_time_column(dataset, name, parts)
        if (days := from_excel_days(column)) is not None:
            return with_time_column(dataset, name, days)
        # Numbers that only count up, such as seconds since the start, confirm the order of the rows.
        if (column[1:] >= column[:-1]).all() and (rest := without_keys(dataset, [name])).instants is None:
            return replace(rest, table=replace(rest.table, index=None))
        raise


def _resolve_repeated_hour(clock: Instants, zone: str, groups: Iterable[Integers]) -> Instants:
    """When clocks go back, an hour is written twice. In rows that are in order, its second pass is the later."""
    instants = clock.in_zone(zone)
    utc = instants.values.copy()
    is_twice = to_local(utc + _CLOCK_CHANGE, zone) == clock.values
    for rows in (rows[is_twice[rows]] for rows in groups) if is_twice.any() else ():
        days = clock.values[rows].astype("datetime64[D]")
        for night in (rows[days == day] for day in np.unique(days)):
            gaps = np.diff(clock.values[night]).view(np.int64)
            if len(back := np.flatnonzero(gaps <= 0 if len(night) == 2 else gaps < 0)) == 1:
                utc[night[back[0] + 1 :]] += _CLOCK_CHANGE
    return replace(instants, values=utc)
