"""One cluster with its fitted lines, and its part of the result tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.data.calendars import Calendar
from anomaly_protocols.frozen import Floats, Frozen, IndexVector, Vector, require
from anomaly_protocols.scores import ALARM_LINE
from detectors.seasonal.decomposition import CYCLES
from detectors.series.residuals import ResidualSearch
from detectors.series.segments import Lines, TrendFitting
from hornwatch.trends.aggregation import ClusterSeries
from hornwatch.trends.cycles import Cycles, find_cycles


class FittedCluster(Frozen):
    """A cluster's series as it was fitted, the number of events behind it, its lines, and the calendar's part."""

    name: str
    rows: int = Field(ge=1)
    positions: IndexVector
    values: Vector
    lines: Lines
    cycles: Cycles | None = None
    # Files that lack this were searched without `max_recurring`, and keep their scores.
    flags_recurring: bool = False
    # It turns the cluster's units into the total's. Files that lack it go by `rows`.
    weight: float | None = Field(default=None, ge=0, le=1)

    @classmethod
    def of(
        cls, series: ClusterSeries, fitting: TrendFitting | None, calendar: Calendar | None = None
    ) -> Self:
        """With no options, one plain least-squares line. With a calendar, its cycles are set aside first."""
        cycles = None if calendar is None else find_cycles(calendar, series.positions, series.values)
        y = series.values if cycles is None else cycles.removed_from(series.values)
        x = series.positions.astype(np.float64)
        lines = Lines.through(x, y) if fitting is None else fitting.fit_lines(x, y)
        return cls(**series._asdict(), lines=lines, cycles=cycles, flags_recurring=True)

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(len(self.positions) == len(self.values) > 0, "positions and values must be of one length")
        require(self.positions[0] >= 0 and (np.diff(self.positions) > 0).all(), "positions must rise from 0")
        require((np.abs(self.values) <= SQUARE_CAP).all(), "a value is out of range")
        if self.cycles is not None:
            require(len(self.cycles.effects) == len(self.values), "cycles and values must be of one length")
            require(len(self.lines.cycle) == 0, "a cluster has the calendar's cycles or a period, not both")
        starts = self.lines.starts
        require(
            starts[0] == self.positions[0] and np.isin(starts, self.positions).all(),
            "lines must start at points",
        )
        return self

    @property
    def straight(self) -> Floats:
        return self.lines.straight_at(self.positions.astype(np.float64))

    @property
    def trend(self) -> Floats:
        return self.with_cycles(self.straight)

    @property
    def adjusted(self) -> Floats:
        """The values without their cycles, to which the lines were fitted."""
        return self.values - self._repeated if self.cycles is None else self.cycles.removed_from(self.values)

    def with_cycles(self, levels: Floats) -> Floats:
        return levels + self._repeated if self.cycles is None else self.cycles.added_to(levels)

    @property
    def _repeated(self) -> Floats | float:
        cycle = self.lines.cycle
        return cycle[self.positions % len(cycle)] if len(cycle) else 0.0

    def scores(self, search: ResidualSearch) -> Floats:
        residuals = self.values - self.trend if self.cycles is None else self.adjusted - self.straight
        if not self.flags_recurring and "max_recurring" not in search.model_fields_set:
            search = search.replace(max_recurring=0.0)
        return search.band(residuals, self.values).scores(residuals)

    def segments(self) -> dict[str, NDArray[Any]]:
        """The columns of the trend table, with times as positions."""
        firsts = np.searchsorted(self.positions, self.lines.starts)
        counts, sums = np.diff(firsts, append=len(self.values)), np.add.reduceat(self.values, firsts)
        errors = np.abs(self.values - self.trend)
        errors -= np.repeat(np.add.reduceat(errors, firsts) / counts, counts)
        return {
            "cluster": np.full(len(firsts), self.name, dtype=object),
            "trend_start_dt": self.positions[firsts],
            "trend_end_dt": np.append(self.positions[firsts[1:]], self.positions[-1] + 1),
            "slope": self.lines.slopes,
            "intercept": self.lines.intercepts,
            "cnt": counts,
            "mean": sums / counts,
            "mae_var": np.add.reduceat(errors * errors, firsts) / counts,
            "sum": sums,
        }

    def points(self, search: ResidualSearch) -> dict[str, NDArray[Any]]:
        """The columns of the anomaly table, with times as positions."""
        scores = self.scores(search)
        return {
            "cluster": np.full(len(scores), self.name, dtype=object),
            "index": self.positions,
            "metric_value": self.values,
            "fitted_trend_value": self.trend,
            "score": scores,
            "anomaly": scores >= ALARM_LINE,
        }


def placeholder() -> FittedCluster:
    """Gives the columns of a table that has no rows, or of a cluster that is absent."""
    return FittedCluster.of(ClusterSeries("", np.zeros(1, dtype=np.int64), np.zeros(1), 1), None)


def cycle_notes(clusters: Sequence[FittedCluster]) -> Iterator[str]:
    """What was set aside, in any cluster."""
    found = [cluster.cycles for cluster in clusters if cluster.cycles is not None]
    parts = [f"the cycle of the {name}" for name in CYCLES if any(name in each.names for each in found)]
    parts += ["the uneven lengths of the steps"] * any(len(each.lengths) for each in found)
    parts += {f"a pattern of {len(c.lines.cycle):,} steps" for c in clusters if len(c.lines.cycle)}
    if parts:
        yield f"Set aside: {', '.join(parts)} (period=None keeps all cycles in)."


def stacked(parts: Sequence[Mapping[str, NDArray[Any]]], calendar: Calendar) -> dict[str, NDArray[Any]]:
    """Clusters' columns end to end, with positions as times. The first part only sets the types."""
    columns = {
        name: np.concatenate([values[:0], *(part[name] for part in parts[1:])])
        for name, values in parts[0].items()
    }
    return {name: calendar.times(v) if name.endswith(("index", "_dt")) else v for name, v in columns.items()}
