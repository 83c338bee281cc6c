"""Rows of events as one series for each cluster."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from anomaly_protocols.data.cells import to_category
from anomaly_protocols.data.codes import combinations_of, compact
from anomaly_protocols.data.columns import Coded
from anomaly_protocols.errors import DataError, OptionError, quoted
from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.numerics.runs import equal_runs
from hornwatch.causes.leaves import RangeNames
from hornwatch.trends.breakdowns import Selector
from hornwatch.trends.names import SKIPPED, Terms, format_name

Aggregation = Literal["sum", "avg", "count", "distinct"] | Callable[[Floats], float]
Propagation = Literal["zeros", "ffill"] | None

MOST_CLUSTERS = 100_000
MOST_FILLED_POINTS = 20_000_000


class ClusterSeries(NamedTuple):
    """`rows` counts the events behind the series. `weight` turns its units into the total's."""

    name: str
    positions: Integers
    values: Floats
    rows: int
    weight: float = 1.0


def in_order(column: Coded) -> tuple[Integers, list[Any]]:
    """Codes that do not depend on row order: numbers, then text, then None."""
    values = [*map(to_category, column.levels), None]
    levels = [*sorted(set(values[:-1]), key=lambda value: (isinstance(value, str), value)), None]
    codes = {level: code for code, level in enumerate(levels)}
    return np.array([codes[value] for value in values])[column.codes], levels


@dataclass(frozen=True)
class Events:
    """Rows in the order of their values, so that every sum is the same whatever order they came in.

    Rows with the same measures share a cell, and clusters are chosen among cells, which are far fewer.
    A ratio has `denominators`, and its `values` are the numerators. Those of a distinct count are codes.
    """

    values: Floats
    moments: Integers
    cells: Integers
    positions: Integers
    cell_codes: dict[str, Integers]
    levels: dict[str, list[Any]]
    cell_count: int
    aggregation: Aggregation
    denominators: Floats | None = None
    range_names: RangeNames = field(default_factory=dict)

    @classmethod
    def of(
        cls, positions: Integers, amounts: Floats, measures: Mapping[str, Coded], aggregation: Aggregation
    ) -> "Events":
        """`amounts` has one row, or for a ratio two. An event with a missing amount is left out."""
        values = amounts[0]
        ordered = {name: in_order(column) for name, column in measures.items()}
        cells, examples = combinations_of([codes for codes, _ in ordered.values()], len(values))
        rows = np.flatnonzero(~np.isnan(amounts).any(axis=0))
        if aggregation != "count":
            rows = rows[np.argsort(values[rows]) if len(amounts) == 1 else np.lexsort(amounts[:, rows])]
        distinct, moments = compact(positions)
        cell_codes = {name: codes[examples] for name, (codes, _) in ordered.items()}
        levels = {name: levels for name, (_, levels) in ordered.items()}
        denominators = amounts[1] if len(amounts) == 2 else None
        return cls(
            values, moments, cells, distinct, cell_codes, levels, len(examples), aggregation, denominators
        )._rows(rows)

    @property
    def is_additive(self) -> bool:
        """Whether clusters add up to the total, so that a step with no row has the value 0."""
        return self.aggregation in ("sum", "count") and self.denominators is None

    @property
    def has_causes(self) -> bool:
        return self.aggregation in ("sum", "count", "avg")

    @property
    def zeros_until(self) -> int:
        """The position up to which a cluster that has stopped is known to be 0."""
        return int(self.positions.max(initial=0)) if self.is_additive or self.aggregation == "distinct" else 0

    def amounts(self) -> Floats:
        """What each event adds: to a sum or a count, or to the two sides of a ratio or an average."""
        if self.denominators is not None:
            return np.array([self.values, self.denominators])
        ones = np.ones(len(self.values))
        if self.is_additive:
            return np.array([ones if self.aggregation == "count" else self.values])
        return np.array([self.values, ones])

    def between(self, start: int, end: int) -> "Events":
        """The rows from one position up to, but not including, another."""
        kept = ((self.positions >= start) & (self.positions < end))[self.moments]
        return self._rows(kept)

    def only(self, first: int, last: int) -> "Events":
        """Without the rows and the steps that lie outside two positions."""
        start, end = np.searchsorted(self.positions, (first, last + 1))
        if end - start == len(self.positions):
            return self
        within = self.between(first, last + 1)
        return replace(within, moments=within.moments - start, positions=self.positions[start:end])

    def _rows(self, kept: Mask | Integers) -> "Events":
        return replace(
            self,
            values=self.values[kept],
            moments=self.moments[kept],
            cells=self.cells[kept],
            denominators=None if self.denominators is None else self.denominators[kept],
        )

    def series(
        self, chosen: Sequence[Selector], smallest: int | None = None, largest: int | None = None
    ) -> list[ClusterSeries]:
        """Each cluster once. Those with too few or too many distinct times are pooled as `skipped`."""
        groupings, count = [], 0
        for selector in chosen:
            groupings.append(grouping := self._grouping(selector))
            if (count := count + len(grouping[1])) > MOST_CLUSTERS:
                raise DataError(
                    "too_large",
                    f"this breakdown gives {count:,} clusters or more, and the limit is {MOST_CLUSTERS:,}; "
                    "use fewer measures, or declare a numeric one continuous so that it is cut into ranges",
                )
        found: dict[str, ClusterSeries] = {}
        excluded = np.zeros(self.cell_count, dtype=bool)
        for selector, (clusters, examples) in zip(chosen, groupings, strict=True):
            left_out = np.zeros(len(examples) + 1, dtype=bool)
            for cluster, one in self._aggregate(clusters):
                if (smallest or 0) <= len(one.values) <= (math.inf if largest is None else largest):
                    name = self._name(selector, examples[cluster])
                    found[name] = one._replace(name=name)
                else:
                    left_out[cluster] = True
            excluded |= left_out[clusters]
        pooled = self._aggregate(np.where(excluded, 0, -1)) if excluded.any() else ()
        return [*found.values(), *(one for _, one in pooled)]

    def every_series(self, selector: Selector) -> Iterator[ClusterSeries]:
        """The clusters of one selector, however many."""
        clusters, examples = self._grouping(selector)
        for cluster, one in self._aggregate(clusters):
            yield one._replace(name=self._name(selector, examples[cluster]))

    def _name(self, selector: Selector, cell: int) -> str:
        return format_name(self.terms_of(selector, cell))

    def terms_of(self, selector: Selector, cell: int) -> Terms:
        return {measure: self.levels[measure][self.cell_codes[measure][cell]] for measure in selector}

    def _grouping(self, selector: Selector) -> tuple[Integers, Integers]:
        """Each cell's cluster, or -1, and one cell of each cluster."""
        if isinstance(selector, tuple):
            return combinations_of([self.cell_codes[measure] for measure in selector], self.cell_count)
        members = self.cells_with(selector)
        if selector and not members.any():
            raise DataError("unknown_cluster", f"no row is in the cluster {format_name(selector)}")
        return np.where(members, 0, -1), np.flatnonzero(members)[:1]

    def cells_with(self, terms: Terms) -> Mask:
        members = np.ones(self.cell_count, dtype=bool)
        for measure, value in terms.items():
            members &= np.array([level == value for level in self.levels[measure]])[self.cell_codes[measure]]
        return members

    def _aggregate(self, cluster_of_cell: Integers) -> Iterator[tuple[int, ClusterSeries]]:
        """Each cluster's number and series, which is `skipped` until it is named."""
        clusters, events = cluster_of_cell[self.cells], self
        if (cluster_of_cell < 0).any():
            kept = clusters >= 0
            clusters, events = clusters[kept], self._rows(kept)
        keys, slots = compact(clusters * len(self.positions) + events.moments)
        counts = np.bincount(slots)
        results = self._reduce(slots, events.values, counts) if len(keys) else np.zeros(0)
        weights = counts / max(len(self.values), 1)
        if events.denominators is not None and self.denominators is not None:
            # A step whose denominator is 0 has no ratio.
            volumes = np.bincount(slots, weights=events.denominators)
            known = volumes > 0
            keys, counts, results = keys[known], counts[known], results[known] / volumes[known]
            weights = volumes[known] / self.denominators.sum()
        is_weighted = not self.is_additive and self.aggregation != "distinct"
        owners, moments = np.divmod(keys, len(self.positions))
        for part in map(slice, *equal_runs(owners)):
            series = ClusterSeries(
                SKIPPED,
                self.positions[moments[part]],
                results[part],
                int(counts[part].sum()),
                min(float(weights[part].sum()), 1.0) if is_weighted else 1.0,
            )
            yield int(owners[part.start]), series

    def _reduce(self, slots: Integers, values: Floats, counts: Integers) -> Floats:
        if self.aggregation == "distinct":
            firsts = combinations_of([slots, values.astype(np.int64)], len(slots))[1]
            return np.bincount(slots[firsts]).astype(np.float64)
        if not callable(self.aggregation):
            sums = counts if self.aggregation == "count" else np.bincount(slots, weights=values)
            return np.asarray(sums / (counts if self.aggregation == "avg" else 1.0), dtype=np.float64)
        groups = np.split(values[np.argsort(slots, kind="stable")], np.cumsum(counts)[:-1])
        results = [self.aggregation(group) for group in groups]
        for result in results:
            if not (np.isscalar(result) and not isinstance(result, str) and np.isfinite(result)):
                raise DataError(
                    "finite_number", f"agg_func must give a finite number, but gave {quoted(result)}"
                )
        return np.array(results, dtype=np.float64)


def filled(
    series: list[ClusterSeries], propagation: Propagation, step: str, zeros_until: int
) -> list[ClusterSeries]:
    """Each series with the steps that it lacks between its own first and last. Zeros go on to `zeros_until`."""
    if propagation is None:
        return series
    if propagation not in ("zeros", "ffill"):
        raise OptionError(
            "invalid_option", f"metric_propagate must be None, 'zeros' or 'ffill', not {quoted(propagation)}"
        )
    ends = [max(int(one.positions[-1]), zeros_until if propagation == "zeros" else 0) + 1 for one in series]
    if (points := sum(ends) - sum(int(one.positions[0]) for one in series)) > MOST_FILLED_POINTS:
        raise DataError(
            "too_large",
            f"filling the gaps at a step of {step} gives {points:,} points, and the limit is {MOST_FILLED_POINTS:,}; "
            "set a longer step (--step), or leave the gaps",
        )
    results = []
    for one, end in zip(series, ends, strict=True):
        positions = np.arange(one.positions[0], end)
        last = np.searchsorted(one.positions, positions, side="right") - 1
        values = one.values[last]
        if propagation == "zeros":
            values[one.positions[last] != positions] = 0.0
        results.append(one._replace(positions=positions, values=values))
    return results
