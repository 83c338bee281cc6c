"""Rows that were delivered twice."""

import numpy as np

from anomaly_protocols.data.times import Times
from anomaly_protocols.frozen import Integers
from hornwatch.detecting.preparing.rows import Rows, combinations
from hornwatch.detecting.preparing.spacing import DISTINCT, is_evenly_spaced, resolution

# More copies of an event than this are a burst, which is news.
_MOST_DELIVERIES = 3
# Chance makes like events at one time half as common as a tick apart. Deliveries make them this much more common.
_BEYOND_CHANCE = 3


def counted_once(rows: Rows, notes: list[str]) -> Rows:
    """Rows that share a time but differ in a value are all kept."""
    if (times := rows.times) is None or all(
        len(np.unique(times[own])) == len(own) for own in rows.groups.values()
    ):
        return rows
    twins = _duplicate_readings(rows, times)
    twins = _duplicate_events(rows, times) if twins is None else twins
    is_kept = twins == np.arange(len(twins))
    if is_kept.all():
        return rows
    notes.append(f"Rows that repeat an earlier one count once: {np.count_nonzero(~is_kept):,} of them.")
    return rows.only(is_kept, twins)


def _first_alike(codes: Integers) -> Integers:
    return np.unique(codes, return_index=True)[1][codes]


def _duplicate_readings(rows: Rows, times: Times) -> Integers | None:
    """Each row's first copy, if without the others the rows are readings: one at a time, at a steady pace."""
    dataset, count = rows.dataset, len(times)
    if not any(attribute.is_continuous for attribute in dataset.schema):
        return None
    moments = combinations([rows.key_numbers(), times.view(np.int64)], count)
    codes = combinations([moments, *map(dataset.table.column, dataset.attributes)], count)
    twins, distinct, own = _first_alike(codes), codes.max() + 1, rows.largest
    are_readings = (
        2 * distinct >= count
        and moments.max() + 1 >= DISTINCT * distinct
        and is_evenly_spaced(times[own[twins[own] == own]])
    )
    return twins if are_readings else None


def _duplicate_events(rows: Rows, times: Times) -> Integers:
    """Each row's first copy. Two events can be alike in every column, so copies count only beyond chance."""
    table, count, ticks = rows.dataset.table, len(times), times.view(np.int64)
    time = None if rows.dataset.instants is None else rows.dataset.instants.name
    contents = combinations([rows.key_numbers(), *(table.column(n) for n in table.names if n != time)], count)
    codes, order = combinations([contents, ticks], count), np.lexsort((ticks, contents))
    a_tick_apart = (np.diff(contents[order]) == 0) & (np.diff(ticks[order]) == resolution(times))
    copies = np.bincount(codes)
    is_resent = (copies > 1) & (copies <= _MOST_DELIVERIES)
    if is_resent.sum() <= _BEYOND_CHANCE * a_tick_apart.sum():
        return np.arange(count)
    return np.where(is_resent[codes], _first_alike(codes), np.arange(count))
