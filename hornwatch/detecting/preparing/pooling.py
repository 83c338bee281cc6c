"""Events pooled into buckets of time."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from anomaly_protocols import limits
from anomaly_protocols.data.attributes import CONTINUOUS, Attribute
from anomaly_protocols.data.calendars import Calendar
from anomaly_protocols.data.columns import as_coded
from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.tables import table_from_columns
from anomaly_protocols.data.times import Instants, Times, read_time
from anomaly_protocols.data.times.instants import with_zone
from anomaly_protocols.data.times.units import DAY, HOUR, MINUTE, TIME, WEEK
from anomaly_protocols.errors import DataError, OptionError, quoted, suggestion
from anomaly_protocols.exclusions import Windows
from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.seasonal.detector import FEWEST_VALUES
from hornwatch.detecting.preparing.rows import NOWHERE, Rows
from hornwatch.detecting.preparing.spacing import resolution

Aggregate = Literal["count", "sum", "mean", "median", "min", "max"]
COUNT = "count"

_STEPS = {"minute": MINUTE, "10 minutes": 10 * MINUTE, "hour": HOUR, "day": DAY, "week": WEEK}
# With so many events in the average bucket, an empty one stands out.
_EVENTS_A_BUCKET = 8
_MOST_BUCKETS = 10_000_000
_QUANTILES = {"min": 0.0, "median": 0.5, "max": 1.0}


def check_aggregate(agg: str | None) -> None:
    if agg is not None and agg not in get_args(Aggregate):
        raise OptionError(
            "invalid_option", f"agg cannot be {quoted(agg)}; {suggestion(str(agg), get_args(Aggregate))}"
        )


def fitting_step(times: Times) -> str | None:
    """The shortest step whose buckets are well filled, of those that give enough buckets for a series."""
    # The middle half tells the pace, whatever stray times lie outside it.
    early, late = np.quantile(times.view(np.int64), [0.25, 0.75])
    span, finest = 2 * (late - early), resolution(times)
    steps = [name for name, size in _STEPS.items() if finest <= size <= span / FEWEST_VALUES]
    filled = [name for name in steps if len(times) * _STEPS[name] >= _EVENTS_A_BUCKET * span]
    return next(iter(filled or steps[::-1]), None)


def over_whole_buckets(windows: Windows, rows: Rows) -> Windows:
    """A bucket goes by its start, so a window that begins inside one must reach back to that."""
    assert rows.times is not None
    starts, zone = np.unique(rows.times.astype(TIME)).view(np.int64), rows.dataset.zone
    end, widened = starts[-1] + np.diff(starts).max(initial=0), []
    for first, stop in windows:
        if starts[0] < (instant := read_time(first, zone)[0]) < end:
            start = starts[np.searchsorted(starts, instant, side="right") - 1]
            first = first if start == instant else f"{np.datetime64(int(start), 'us')}{'Z' * bool(zone)}"
        widened.append((first, stop))
    return tuple(widened)


def pooled(rows: Rows, step: object, agg: str, notes: list[str]) -> Rows:
    """A row for each key and bucket. A count is of each attribute's known values or, with none, of the rows."""
    dataset, instants = rows.dataset, rows.dataset.instants
    if instants is None:
        raise DataError("missing_time", "pooling needs times; name their column (--time)")
    if step is None and (step := fitting_step(instants.values[rows.largest])) is None:
        raise DataError("too_few_values", "the times span too little to choose a step; give one (--step)")
    calendar, positions = Calendar.of(with_zone(instants.values, instants.zone), step, dataset.table.place_of)
    first, last = calendar.finished(positions, instants.values)
    notes += calendar.unfinished_notes(positions, first, last)
    # A key's buckets start with its first event. They go on to the end, so that one which stops shows.
    starts = np.array([max(first, positions[own].min()) for own in rows.groups.values()])
    sizes = np.maximum(last + 1 - starts, 0)
    limits.check_size(int(sizes.sum()), _MOST_BUCKETS, dataset.name, "buckets", "give a longer step (--step)")
    offsets, keys = np.cumsum(sizes) - sizes, rows.key_numbers()
    buckets = np.where(
        (first <= positions) & (positions <= last), positions + (offsets - starts)[keys], NOWHERE
    )
    places = np.arange(sizes.sum()) - np.repeat(offsets - starts, sizes)
    columns = {name: _aggregate(values, buckets, len(places), agg) for name, values in _metrics(dataset, agg)}
    groups = {
        key: np.arange(offset, offset + size)
        for key, offset, size in zip(rows.groups, offsets, sizes, strict=True)
        if size
    }
    notes.append(
        f"{len(dataset):,} rows are pooled by {agg} into {len(places):,} buckets of {calendar.axis}."
    )
    return Rows(
        _as_dataset(dataset.name, replace(instants, values=calendar.times(places)), columns),
        groups,
        np.where(rows.homes == NOWHERE, NOWHERE, buckets[rows.homes]),
        None if rows.baseline is None else _baseline(rows.baseline, buckets, places, positions),
    )


def _metrics(dataset: Dataset, agg: str) -> list[tuple[str, Floats]]:
    if agg != COUNT:
        return list(zip(dataset.attributes, dataset.table.encode(dataset.schema).T, strict=True))
    known = [(name, as_coded(dataset.table.column(name)).codes >= 0) for name in dataset.attributes]
    return [(name, np.where(is_known, 1.0, np.nan)) for name, is_known in known] or [
        (COUNT, np.ones(len(dataset)))
    ]


def _aggregate(values: Floats, buckets: Integers, count: int, agg: str) -> Floats:
    """An empty bucket has a count and a sum of 0, and no other value."""
    is_used = (buckets != NOWHERE) & ~np.isnan(values)
    values, buckets = values[is_used], buckets[is_used]
    sums, sizes = (
        np.bincount(buckets, values, count).astype(np.float64),
        np.bincount(buckets, minlength=count),
    )
    if agg in (COUNT, "sum"):
        return sums
    result, is_filled = np.full(count, np.nan), sizes > 0
    if agg == "mean":
        result[is_filled] = sums[is_filled] / sizes[is_filled]
        return result
    ordered = values[np.lexsort((values, buckets))]
    at = (np.cumsum(sizes) - sizes + _QUANTILES[agg] * (sizes - 1))[is_filled]
    result[is_filled] = ordered[np.floor(at).astype(int)] / 2 + ordered[np.ceil(at).astype(int)] / 2
    return result


def _baseline(is_normal: Mask, buckets: Integers, places: Integers, positions: Integers) -> Mask:
    """The buckets, up to the last normal event, that hold no other kind."""
    baseline = places <= positions[is_normal].max()
    baseline[buckets[~is_normal & (buckets != NOWHERE)]] = False
    return np.asarray(baseline)


def _as_dataset(name: str, instants: Instants, columns: dict[str, Floats]) -> Dataset:
    times = with_zone(instants.values, instants.zone)
    table = (
        table_from_columns(columns, index=times)
        if instants.name is None
        else table_from_columns({instants.name: times, **columns})
    )
    return Dataset(name, tuple(Attribute(name=column, values=CONTINUOUS) for column in columns), table)
