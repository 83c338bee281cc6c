"""Two periods side by side, with the clusters that moved the total most first."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.data.calendars import Calendar
from anomaly_protocols.errors import DataError
from anomaly_protocols.frozen import Floats, Mask
from hornwatch.trends.aggregation import ClusterSeries, Events
from hornwatch.trends.breakdowns import Selector
from hornwatch.trends.clusters import FittedCluster, placeholder, stacked
from hornwatch.trends.names import TOTAL

Period = tuple[Any, Any]


def in_period(events: Events, calendar: Calendar, period: Period) -> Events:
    within = events.between(*calendar.span(period, 0, int(events.positions.max(initial=0)) + 1))
    if len(within.values) == 0:
        raise DataError("empty_period", f"no row lies in the period from {period[0]} to {period[1]}")
    return within


def _by_name(events: Events, chosen: Sequence[Selector]) -> dict[str, ClusterSeries]:
    return {series.name: series for series in events.series([*chosen, ()])}


def _sides_of_ratio(events: Events, chosen: Sequence[Selector], names: Sequence[str]) -> Floats:
    """Each cluster's whole numerator and denominator."""
    sides = [_by_name(replace(events, values=each, denominators=None), chosen) for each in events.amounts()]
    return np.array([[side[name].values.sum() if name in side else 0.0 for name in names] for side in sides])


def pulls(sides: Floats, level: float, volume: float) -> Floats:
    """How far each cluster pulls a ratio with this whole denominator from a level, by its rate and by its volume."""
    return np.asarray((sides[0] - level * sides[1]) / volume)


def compare(
    events: Events, calendar: Calendar, periods: tuple[Period, Period], chosen: Sequence[Selector]
) -> tuple[dict[str, NDArray[Any]], dict[str, Mask]]:
    """The comparison's columns, and which of their cells are absent."""
    withins = [in_period(events, calendar, period) for period in periods]
    sides = [_by_name(within, chosen) for within in withins]
    names = list(dict.fromkeys([TOTAL, *sides[0], *sides[1]]))
    columns: dict[str, NDArray[Any]] = {"cluster": np.array(names, dtype=object)}
    absent, blank = {}, placeholder().segments()
    for suffix, side in zip(("_x", "_y"), sides, strict=True):
        parts = [FittedCluster.of(side[name], None).segments() if name in side else blank for name in names]
        for column, values in list(stacked([blank, *parts], calendar).items())[1:]:
            columns[column + suffix] = values
            absent[column + suffix] = np.array([name not in side for name in names])
    if events.is_additive:
        change = effect = columns["sum_y"] - columns["sum_x"]
    elif events.denominators is not None:
        before, after = (_sides_of_ratio(within, chosen, names) for within in withins)
        with np.errstate(divide="ignore", invalid="ignore"):
            columns["mean_x"], columns["mean_y"] = (
                np.where(volume > 0, hits / volume, math.nan) for hits, volume in (before, after)
            )
            first, second = (pulls(side, columns["mean_x"][0], side[1, 0]) for side in (before, after))
        change, effect = columns["mean_y"] - columns["mean_x"], second - first
    elif events.aggregation == "distinct":
        change = effect = np.nan_to_num(columns["mean_y"]) - np.nan_to_num(columns["mean_x"])
    else:
        # An average moves the total in proportion to its share of the rows.
        change = np.where(
            absent["mean_x"] | absent["mean_y"], math.nan, columns["mean_y"] - columns["mean_x"]
        )
        rows = np.array([sum(side[name].rows for side in sides if name in side) for name in names])
        effect = change * rows / rows[0]
    columns |= {"change": change, "share_of_change": effect / (effect[0] or math.nan)}
    order = np.argsort(-np.abs(effect), kind="stable")
    order = order if not all(chosen) else order[order != 0]
    return {name: v[order] for name, v in columns.items()}, {name: v[order] for name, v in absent.items()}
