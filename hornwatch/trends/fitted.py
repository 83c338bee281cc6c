"""Fitted trends: a frozen value that holds each cluster's series and lines."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Protocol, Self

import numpy as np
from pydantic import model_validator

from anomaly_protocols.data.calendars import Calendar
from anomaly_protocols.errors import DataError, OptionError, listing, quoted
from anomaly_protocols.frozen import Frozen, Integers, require
from anomaly_protocols.model import Exportable
from anomaly_protocols.scores import ALARM_LINE
from detectors.series.residuals import ResidualSearch
from detectors.series.segments import TrendFitting
from hornwatch.trends.aggregation import Events
from hornwatch.trends.breakdowns import Breakdowns, selectors
from hornwatch.trends.clusters import FittedCluster, placeholder, stacked
from hornwatch.trends.findings import Finder, Findings, TrendFinding
from hornwatch.trends.names import SKIPPED, TOTAL, format_name, parse_name
from hornwatch.trends.results import TableKind, result_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Frame(Protocol):
    """What trends need of the `MetricFrame` that they were fitted to."""

    def _events_on(self, calendar: Calendar, measures: Sequence[str]) -> tuple[Events, TableKind]: ...


def require_top(top: object) -> None:
    if not (top is None or (isinstance(top, int | np.integer) and top >= 1)):
        raise OptionError("invalid_option", f"top is a whole number from 1, or None, not {quoted(top)}")


class Ranges(Frozen):
    measure: str
    names: tuple[str, ...]


class Trends(Exportable):
    """The result of `MetricFrame.fit_trends`. It exports and loads like any model.

    Attributes:
        term: The name of this kind of value in a model file.
        index_name: The frame's time column.
        metric_name: The metric that was fitted.
        measures_names: The columns that define the clusters.
        calendar: The step and the zone of the times.
        options: The options of the fit.
        clusters: Each cluster's series and lines; `table` gives the segments as a frame.
        additive: Whether the clusters add up to the total, as sums and counts do.
        notes: What was left out, absent or set aside, in sentences.
        ranges: Each measure that was cut into the labels 0, 1, ..., with the ranges that they stand for.

    >>> import hornwatch as hw
    >>> sales = [{"day": day, "shop": shop, "sold": 20 if shop == "west" and day >= 20 else 50}
    ...          for day in range(30) for shop in ("north", "west")]
    >>> frame = hw.MetricFrame(sales, index_name="day", metric_name="sold", measures_names=["shop"])
    >>> trends = frame.fit_trends("all")
    >>> trends
    set of trends of 'sold': 5 segments in 3 clusters
    """

    term: Literal["trends"] = "trends"
    index_name: str | None
    metric_name: str
    measures_names: tuple[str, ...]
    calendar: Calendar
    options: TrendFitting
    clusters: tuple[FittedCluster, ...]
    additive: bool = True
    notes: tuple[str, ...] = ()
    ranges: tuple[Ranges, ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [cluster.name for cluster in self.clusters]
        require(len(set(names)) == len(names), "clusters must be distinct")
        last = max((int(cluster.positions[-1]) for cluster in self.clusters), default=0)
        axis = self.calendar.axis
        reach = {"integer": 2**62, "microsecond": 2**58, "day": 3_000_000}.get(axis.unit, 100_000)
        require(
            -reach < axis.origin + axis.step * (last + 1) < reach and axis.origin > -reach,
            "a time is out of range",
        )
        return self

    @cached_property
    def _kind(self) -> TableKind:
        return "polars"

    @cached_property
    def _events(self) -> Events | None:
        return None

    @property
    def _range_names(self) -> dict[str, tuple[str, ...]]:
        return {each.measure: each.names for each in self.ranges}

    def of_frame(self, frame: _Frame) -> Self:
        """Give loaded trends their events back, in which `findings` looks for causes. A file holds no events.

        Args:
            frame: The `MetricFrame` to which the trends were fitted.

        >>> import hornwatch as hw
        >>> sales = [{"day": day, "shop": shop, "sold": 20 if shop == "west" and day >= 20 else 50}
        ...          for day in range(30) for shop in ("north", "west")]
        >>> frame = hw.MetricFrame(sales, index_name="day", metric_name="sold", measures_names=["shop"])
        >>> trends = frame.fit_trends("all")
        >>> loaded = hw.load_clauses(hw.export_to_clauses(trends))
        >>> loaded.of_frame(frame).findings()[0].causes[0].segment
        {'shop': 'west'}
        """
        events, kind = frame._events_on(self.calendar, self.measures_names)
        twin = self.giving(kind)
        twin.__dict__["_events"] = events
        return twin

    def __getstate__(self) -> dict[Any, Any]:
        state = super().__getstate__()
        return state | {"__dict__": {name: v for name, v in state["__dict__"].items() if name != "_events"}}

    def giving(self, kind: TableKind) -> Self:
        """The same trends, with result tables of this kind: "pandas" or "polars"."""
        twin = self.model_copy()
        twin.__dict__["_kind"] = kind
        return twin

    @property
    def table(self) -> Any:
        """One row a segment, in time order within each cluster."""
        parts = [cluster.segments() for cluster in (placeholder(), *self.clusters)]
        return result_table(stacked(parts, self.calendar), self._kind, self.calendar.zone)

    def times_at(self, positions: Integers) -> list[Any]:
        """Where these steps start: integers, or datetimes in the zone of the data."""
        return self.calendar.python_times(positions)

    def findings(self, top: int | None = 10) -> Findings:
        """Say what happened, where and why, most important first. This is what `hornwatch trends` prints.

        Args:
            top: How many findings to give, or None for all.

        Returns:
            A list of `TrendFinding`, which prints as text.

        >>> import hornwatch as hw
        >>> sales = [{"day": day, "shop": shop, "sold": 20 if shop == "west" and day >= 20 else 50}
        ...          for day in range(30) for shop in ("north", "west")]
        >>> frame = hw.MetricFrame(sales, index_name="day", metric_name="sold", measures_names=["shop"])
        >>> trends = frame.fit_trends("all")
        >>> first = trends.findings()[0]
        >>> first.kind, first.start, first.segment
        ('shift', 20, {'shop': 'west'})
        """
        require_top(top)
        finder = Finder(
            self.calendar,
            self.metric_name,
            self.measures_names,
            self.additive,
            self._events,
            self._range_names,
        )
        findings, needed = finder.find(self.clusters, top), 2 * self.options.min_segment
        longest = max((len(cluster.positions) for cluster in self.clusters), default=0)
        return findings if longest >= needed else findings.of_too_few_steps(longest, needed)

    def plot_findings(
        self, findings: Sequence[TrendFinding] | None = None, figure: "Figure | None" = None
    ) -> "Figure":
        """Draw the total with each finding's number, above a panel for each of the first causes.

        Args:
            findings: The findings to mark. By default, those of `findings()`.
            figure: The matplotlib figure to draw in. By default, a new one.

        Returns:
            The figure.

        >>> import hornwatch as hw
        >>> sales = [{"day": day, "shop": shop, "sold": 20 if shop == "west" and day >= 20 else 50}
        ...          for day in range(30) for shop in ("north", "west")]
        >>> frame = hw.MetricFrame(sales, index_name="day", metric_name="sold", measures_names=["shop"])
        >>> trends = frame.fit_trends("all")
        >>> figure = trends.plot_findings()
        """
        from hornwatch.trends.plots import draw_findings

        marked, labels = (
            self.findings() if findings is None else findings,
            (self.index_name, self.metric_name),
        )
        return draw_findings(
            marked,
            self.clusters,
            self._events,
            self.calendar,
            labels,
            self.measures_names,
            self._range_names,
            figure,
        )

    def select(self, breakdowns: Breakdowns | None = None) -> list[FittedCluster]:
        """The fitted clusters that `breakdowns` names; all of them for None."""
        if breakdowns is None or breakdowns == "all":
            return list(self.clusters)
        wanted: Any = [SKIPPED] if breakdowns == SKIPPED else breakdowns
        names = [SKIPPED] if isinstance(wanted, list | tuple) and SKIPPED in wanted else []
        others = [item for item in wanted if item != SKIPPED] if names else wanted
        for selector in selectors(others, self.measures_names) if others or not names else ():
            matches = (
                self._by_measures.get(selector, [])
                if isinstance(selector, tuple)
                else [format_name(selector)]
            )
            if not matches:
                raise DataError(
                    "unknown_cluster", f"no cluster by {listing(selector) if selector else TOTAL} was fitted"
                )
            names += matches
        if unknown := [name for name in names if name not in self._by_name]:
            raise DataError("unknown_cluster", f"the cluster {unknown[0]} was not fitted")
        return [self._by_name[name] for name in dict.fromkeys(names)]

    @cached_property
    def _by_name(self) -> dict[str, FittedCluster]:
        return {cluster.name: cluster for cluster in self.clusters}

    @cached_property
    def _by_measures(self) -> dict[tuple[str, ...], list[str]]:
        groups: dict[tuple[str, ...], list[str]] = {}
        for name in self._by_name:
            if name != SKIPPED:
                groups.setdefault(tuple(parse_name(name, self.measures_names)), []).append(name)
        return groups

    def find_anomalies(
        self, breakdowns: Breakdowns | None = None, return_all_points: bool = False, **options: Any
    ) -> Any:
        """Find the points that lie oddly far from their trend.

        Args:
            breakdowns: Which of the fitted clusters, as in `MetricFrame.fit_trends`. By default, all of them.
            return_all_points: Whether to give the normal points too.
            **options: `p_large`, `p_low`, `n_neighbors`, `min_z` and `max_recurring`, which
                `help(hw.detectors.Trend)` describes.

        Returns:
            A frame with a row for each point.

        >>> import hornwatch as hw
        >>> frame = hw.MetricFrame({"sold": [50] * 15 + [90] + [50] * 15}, metric_name="sold")
        >>> frame.fit_trends().find_anomalies()["index"].to_list()
        [15]
        """
        search = ResidualSearch(**options)
        parts = [cluster.points(search) for cluster in (placeholder(), *self.select(breakdowns))]
        if not return_all_points:
            parts = [{name: values[part["anomaly"]] for name, values in part.items()} for part in parts]
        return result_table(stacked(parts, self.calendar), self._kind, self.calendar.zone)

    def plot(
        self,
        breakdowns: Breakdowns | None = None,
        show_metric: bool = True,
        show_anomalies: bool = True,
        colors: Mapping[str, Any] | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each cluster's segments, dashed, over its series in the same colour. Needs the `plot` extra.

        Args:
            breakdowns: Which of the fitted clusters, as in `MetricFrame.fit_trends`. By default, all of them.
            show_metric: Whether to draw the series.
            show_anomalies: Whether to mark the anomalies.
            colors: Matplotlib colours by cluster name.
            ax: The matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.

        >>> import hornwatch as hw
        >>> sales = [{"day": day, "shop": shop, "sold": 20 if shop == "west" and day >= 20 else 50}
        ...          for day in range(30) for shop in ("north", "west")]
        >>> frame = hw.MetricFrame(sales, index_name="day", metric_name="sold", measures_names=["shop"])
        >>> trends = frame.fit_trends("all")
        >>> axes = trends.plot([["shop"]])
        """
        from hornwatch.trends.plots import Canvas

        canvas = Canvas(ax, self.calendar, self.index_name, self.metric_name, self.measures_names, colors)
        for cluster in self.select(breakdowns):
            if show_metric:
                canvas.series(cluster.name, cluster.positions, cluster.values)
            canvas.segments(cluster, labelled=not show_metric)
            if show_anomalies:
                canvas.anomalies(cluster, cluster.scores(ResidualSearch()) >= ALARM_LINE)
        return canvas.finish()

    def __repr__(self) -> str:
        segments = sum(len(cluster.lines.starts) for cluster in self.clusters)
        return (
            f"set of trends of {self.metric_name!r}: {segments:,} segments in {len(self.clusters):,} clusters"
        )

    __str__ = __repr__
