"""A dataset's times for those who need them: found among its text and numbers, and checked."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from anomaly_protocols.data.columns import (
    MISSING_CODE,
    Coded,
    Column,
    column_from_array,
    time_level,
    times_from_column,
)
from anomaly_protocols.data.dataset import Dataset, without_attributes
from anomaly_protocols.data.tables import SAMPLE_ROWS, Table, as_table, matching_name, row_number
from anomaly_protocols.data.time_parts import calendar_part, from_parts, with_time_of_day, year_column
from anomaly_protocols.data.times.epochs import from_numbers
from anomaly_protocols.data.times.instants import Instants, with_zone
from anomaly_protocols.data.times.reading import is_blank, is_time, require_times
from anomaly_protocols.data.times.spellings import names_a_time, spells_a_date
from anomaly_protocols.data.times.units import Times
from anomaly_protocols.errors import DataError


def as_instants(times: Any) -> Instants:
    """A list, array, index or series of datetimes, dates, Periods, text or epoch numbers, of which none is missing.

    >>> as_instants(["2026-01-15T12:00+01:00", "2026-07-15T12:00+02:00"]).zone
    'Europe/Berlin'
    """
    if isinstance(times, Instants):
        require_times(times.values, row_number)
        return times
    table = as_table(times)
    if len(table.names) != 1:
        raise DataError("invalid_dataset", f"expected one column of times, but got {len(table.names)}")
    column = times_from_column(table.column(table.names[0]), table.place_of)
    return Instants.of(require_times(column, table.place_of))


def checked_instants(dataset: Dataset, name: str | None = None) -> Instants | None:
    """The named column read as times, or else the dataset's own. A missing or unreadable time is refused."""
    table = dataset.table
    own_name = None if name is None else matching_name(name, table.names)
    if own_name is None:
        instants = dataset.instants
    else:
        if (times := from_parts(table, own_name)) is None:
            times = times_from_column(table.column(own_name), table.place_of, own_name)
        instants = Instants.of(with_time_of_day(table, times)[0], own_name)
    if instants is not None:
        require_times(instants.values, table.place_of)
    return instants


def with_times(dataset: Dataset) -> Dataset:
    """If the dataset has no times, text that holds dates, or epochs under a time's name, become its times.

    So do a year and a month. Dates that repeat are joined with the hour beside them.
    """
    dataset = _with_dates(dataset)
    if (days := dataset.instants) is None:
        return dataset
    times, parts = with_time_of_day(dataset.table, with_zone(days.values, days.zone))
    # Beside one row a day, an hour is a measurement, such as that of the peak.
    if not parts or len(np.unique(days.values)) == len(days):
        return dataset
    return without_attributes(with_time_column(dataset, days.name, times), *parts)


def with_column(dataset: Dataset, name: str, column: Column) -> Dataset:
    table = dataset.table
    return replace(dataset, table=table.derived(table.names, partial(_column_or, table, name, column)))


def with_time_column(dataset: Dataset, name: str | None, times: Times) -> Dataset:
    """With these times in the named column, which comes first and is no attribute; or else in the index."""
    if name is None:
        return replace(dataset, table=replace(dataset.table, index=times))
    table = with_column(dataset, name, times).table
    names = (name, *(other for other in table.names if other != name))
    return without_attributes(replace(dataset, table=replace(table, names=names)), name)


def _with_dates(dataset: Dataset) -> Dataset:
    table = dataset.table
    if table.numbers is not None or (table.by_position and len(table.names) == 1):
        # Bare values are all measurements, and only an index can hold their times.
        table = replace(table, names=())
    if (own := dataset.instants) is not None:
        return without_attributes(dataset, own.name)
    # Among several columns of dates, one with a time's name comes first.
    for name in sorted(table.names, key=lambda name: not names_a_time(name)):
        if (times := _as_times(table, name)) is not None:
            return with_time_column(dataset, name, times)
    index = time_level(table.index)
    if index is not None and index.dtype.kind in "OU" and holds_dates(column_from_array(index[:SAMPLE_ROWS])):
        times = times_from_column(column_from_array(index), table.place_of)
        return with_time_column(dataset, None, times)
    if (year := year_column(table)) is not None and (times := from_parts(table, year)) is not None:
        parts = [name for name in table.names if calendar_part(table, name) in ("month", "day")]
        return without_attributes(with_time_column(dataset, year, times), *parts)
    return dataset


def _as_times(table: Table, name: str) -> Times | None:
    if not (
        holds_dates(sample := table.sample(name)) or (names_a_time(name) and _may_be_epochs(sample, name))
    ):
        return None
    if isinstance(column := table.column(name), Coded) or column.dtype.kind == "M":
        return times_from_column(column, table.place_of, name)
    return from_numbers(name, column)


def _may_be_epochs(sample: Column, name: str) -> bool:
    if not isinstance(sample, Coded):
        return from_numbers(name, sample[:SAMPLE_ROWS]) is not None or bool(
            np.isnan(sample[:SAMPLE_ROWS]).all()
        )
    # A record that lacks its epoch, or has a word for it, makes the column one of cells.
    numbers = [cell for cell in sample.levels[:SAMPLE_ROWS] if type(cell) in (int, float)]
    return from_numbers(name, np.array(numbers, float)) is not None


def holds_dates(column: Column) -> bool:
    """Whether most of the first known cells are dates, or are written as such."""
    if not isinstance(column, Coded):
        return column.dtype.kind == "M"
    cells = [column.levels[code] for code in column.codes[column.codes != MISSING_CODE][:SAMPLE_ROWS]]
    known = [c for c in cells if not is_blank(c)]
    return 2 * sum(spells_a_date(c) if isinstance(c, str) else is_time(c) for c in known) > len(known)


def _column_or(table: Table, replaced: str, column: Column, name: str) -> Column:
    """Unlike a closure, a partial of this can be pickled."""
    return column if name == replaced else table.column(name)
