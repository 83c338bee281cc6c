"""`MetricFrame`: a table of events, and what its columns mean."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.data.attributes import CONTINUOUS, Attribute
from anomaly_protocols.data.calendars import Calendar, times_and_zone
from anomaly_protocols.data.columns import Coded, as_array, as_coded, column_from_array, encode_column
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.tables import Table, as_names, as_table
from anomaly_protocols.data.times.strays import are_strays, strays_in_words
from anomaly_protocols.errors import DataError, OptionError, listing, quoted, suggestion
from anomaly_protocols.frozen import Floats
from anomaly_protocols.progress import progress
from detectors.series.segments import TrendFitting
from hornwatch.causes.finding import Cause
from hornwatch.causes.leaves import is_quantity
from hornwatch.trends import changes, comparing, discretising, periods
from hornwatch.trends.absences import absences
from hornwatch.trends.aggregation import Aggregation, ClusterSeries, Events, Propagation, filled, in_order
from hornwatch.trends.breakdowns import Breakdowns, selectors
from hornwatch.trends.clusters import FittedCluster, cycle_notes
from hornwatch.trends.copies import copies
from hornwatch.trends.fitted import Ranges, Trends, require_top
from hornwatch.trends.history import History
from hornwatch.trends.names import require_measure
from hornwatch.trends.results import TableKind, kind_of, result_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Fewer distinct times are readings to be shown as they are.
_FEWEST_EVENTS = 20


@dataclass(frozen=True, eq=False, repr=False)
class MetricFrame:
    """A table of events, and what its columns mean: where the search for trends and causes starts.

    It never changes, and it copies the columns in use. Once made, `measures_types`, `discretized_measures_mapping`,
    `discretized_measures` and `step` also hold what was derived.

    Args:
        table: A pandas or polars frame, a dataset, or a mapping of columns.
        index_name: The time column. By default, the table's index.
        metric_name: The column to analyse, or for a ratio of two sums a (numerator, denominator) pair.
        measures_names: The columns whose values define segments, such as country and device; in BI tools, dimensions.
        measures_types: Lists of measures under "categorical" and "continuous". The continuous are cut into ranges.
        agg_func: How the events of one time are combined: "sum", "avg", "count", "distinct" or a function.
        discretized_measures_mapping: Your own ranges, as `{measure: {label: [[low, high], ...]}}`, high excluded.
        discretized_measures: For a continuous measure, your own label for each row.
        discretizer: The function that groups a continuous measure's sorted values. By default, a Gaussian mixture.
        step: The time step, such as "day" or "15 minutes". By default, it is found from the times.

    >>> import hornwatch as hw
    >>> sales = [{"day": day, "shop": shop, "sold": 20 if shop == "west" and day >= 20 else 50}
    ...          for day in range(30) for shop in ("north", "west")]
    >>> frame = hw.MetricFrame(sales, index_name="day", metric_name="sold", measures_names=["shop"])
    >>> frame.find_causes(20)[0].segment
    {'shop': 'west'}
    """

    table: Any
    _: KW_ONLY
    index_name: str | None = None
    metric_name: str | tuple[str, str] | None = None
    measures_names: Sequence[str] = ()
    measures_types: Mapping[str, Sequence[str]] | None = None
    agg_func: Aggregation = "sum"
    discretized_measures_mapping: Mapping[str, Mapping[Any, Any]] | None = None
    discretized_measures: Mapping[str, Any] | None = None
    discretizer: discretising.Discretizer = discretising.gaussian_mixture
    step: Any = None

    def __post_init__(self) -> None:
        given = {name: getattr(self, name) for name in self.__dataclass_fields__}
        names = (
            [self.measures_names] if isinstance(self.measures_names, str) else list(self.measures_names or ())
        )
        self.__dict__.update(_given=given, measures_names=names)
        source = as_dataset(self.table, infer_schema=False).table
        self._check_metadata(source)
        times, zone = self._read_times(source)
        strays = are_strays(times) if times.dtype.kind == "M" else np.zeros(len(times), dtype=bool)
        told = [f"Left out, for {strays_in_words(times, strays, source.place_of)}."] if strays.any() else []
        # They keep their rows, at another's time and with no amount.
        times = np.where(strays, times[np.argmin(strays)], times) if told else times
        calendar, positions = Calendar.of_times(times, zone, self.step)
        is_pooled = self.step is not None and len(positions) > 0
        finished = calendar.finished(positions, times) if is_pooled else (0, int(positions.max(initial=0)))
        declared = self._continuous_measures()
        quantities = self._quantities(source, declared)
        continuous = [name for name in names if name in (*declared, *quantities)]
        mappings = {
            name: self._intervals(source, name, is_declared=name in declared)
            for name in continuous
            if name not in (self.discretized_measures or {})
        }
        measures = {name: self._read_measure(source, name, mappings.get(name)) for name in names}
        numbered = {
            name: discretising.range_names(intervals)
            for name, intervals in mappings.items()
            if name not in (self.discretized_measures_mapping or {}) and 0 in intervals
        }
        values = None if self.metric_name is None else self._read_amounts(source)
        missing = 0 if values is None else np.count_nonzero(np.isnan(values).any(axis=0))
        if missing:
            told.append(
                f"Left out for lack of a value of {self.metric_label}: {missing:,} of {len(positions):,} rows."
            )
        if values is not None:
            values[:, strays] = np.nan
        self.__dict__.update(
            _left_out=told,
            _parts=(calendar, positions, values, measures),
            _finished=finished,
            _quantity_names=quantities,
            _range_names=numbered,
            step=str(calendar.axis),
            measures_types={
                "categorical": [name for name in names if name not in continuous],
                "continuous": continuous,
            },
            discretized_measures_mapping=mappings,
            discretized_measures={name: as_array(measures[name]) for name in continuous},
        )

    def replace(self, **changes: Any) -> "MetricFrame":
        """Make a new, checked frame with some arguments changed. What was derived is derived again.

        Args:
            **changes: Any arguments of `MetricFrame`.

        >>> import hornwatch as hw
        >>> sales = [{"day": day, "shop": shop, "sold": 20 if shop == "west" and day >= 20 else 50}
        ...          for day in range(30) for shop in ("north", "west")]
        >>> frame = hw.MetricFrame(sales, index_name="day", metric_name="sold", measures_names=["shop"])
        >>> frame.replace(agg_func="avg").agg_func
        'avg'
        """
        given = self.__dict__["_given"]
        for name in changes.keys() - given.keys():
            raise OptionError("invalid_option", f"a frame has no {name!r}; {suggestion(name, given)}")
        return MetricFrame(**given | changes)

    def _check_metadata(self, source: Table) -> None:
        index = None if self._uses_own_index(source) else self.index_name
        used = [name for name in (index, *self._metric_columns(), *self.measures_names) if name is not None]
        for name in used:
            source.require_column(name)
        if repeated := {name for name in used if used.count(name) > 1}:
            raise OptionError(
                "invalid_option", f"{listing(repeated)} is named twice among the time, metric and measures"
            )
        if not (callable(self.agg_func) or self.agg_func in ("sum", "avg", "count", "distinct")):
            raise OptionError(
                "invalid_option",
                f"agg_func must be 'sum', 'avg', 'count', 'distinct' or a function, not {quoted(self.agg_func)}",
            )

    def _metric_columns(self) -> list[str]:
        if not isinstance(self.metric_name, tuple | list):
            return [] if self.metric_name is None else [self.metric_name]
        if len(self.metric_name) != 2:
            raise OptionError(
                "invalid_option",
                f"a ratio is a (numerator, denominator) pair, not {quoted(self.metric_name)}",
            )
        if self.agg_func != "sum":
            raise OptionError(
                "invalid_option", "a ratio divides one sum by another, so leave agg_func as 'sum'"
            )
        return list(self.metric_name)

    @property
    def metric_label(self) -> str:
        return "distinct " * (self.agg_func == "distinct") + " / ".join(map(str, self._metric_columns()))

    def _uses_own_index(self, source: Table) -> bool:
        own_name = getattr(getattr(self.table, "index", None), "name", None)
        return self.index_name is None or (self.index_name == own_name and own_name not in source.names)

    def _read_times(self, source: Table) -> tuple[NDArray[Any], str | None]:
        if self._uses_own_index(source):
            column = column_from_array(np.arange(source.row_count) if source.index is None else source.index)
        else:
            column = source.named(str(self.index_name))
        return times_and_zone(column, source.place_of)

    def _continuous_measures(self) -> list[str]:
        types = self.measures_types or {}
        mapped, labelled = self.discretized_measures_mapping or {}, self.discretized_measures or {}
        if strays := types.keys() - {"categorical", "continuous"}:
            raise OptionError(
                "invalid_option", f"measures are 'categorical' or 'continuous', not {listing(strays)}"
            )
        continuous = [*types.get("continuous", ()), *mapped, *labelled]
        for name in (*types.get("categorical", ()), *continuous):
            require_measure(name, self.measures_names)
        if both := set(types.get("categorical", ())) & set(continuous):
            raise OptionError("invalid_option", f"{listing(both)} cannot be both categorical and continuous")
        if both := mapped.keys() & labelled.keys():
            raise OptionError("invalid_option", f"{listing(both)} has both a mapping and labels; give one")
        return [name for name in self.measures_names if name in continuous]

    def _quantities(self, source: Table, continuous: Sequence[str]) -> list[str]:
        """The measures of no declared type that have too many numbers to make clusters."""
        typed = (*continuous, *(self.measures_types or {}).get("categorical", ()))
        untyped = (name for name in self.measures_names if name not in typed)
        return [name for name in untyped if is_quantity(as_coded(source.named(name)).levels)]

    def _intervals(self, source: Table, name: str, *, is_declared: bool) -> discretising.Intervals:
        if name in (mappings := self.discretized_measures_mapping or {}):
            return discretising.checked_intervals(name, mappings[name])
        if not is_declared and self.discretizer is discretising.gaussian_mixture:
            return discretising.even_ranges(_measured(source, name))
        return discretising.derive_intervals(_measured(source, name), self.discretizer)

    def _read_measure(self, source: Table, name: str, intervals: discretising.Intervals | None) -> Coded:
        if intervals is not None:
            return discretising.label_values(_measured(source, name), intervals)
        if name not in (self.discretized_measures or {}):
            return deepcopy(as_coded(source.named(name)))
        labels = as_table((self.discretized_measures or {})[name])
        if labels.row_count != source.row_count or len(labels.names) != 1:
            raise OptionError(
                "invalid_option", f"{name!r} needs {source.row_count:,} labels, not {labels.row_count:,}"
            )
        return deepcopy(as_coded(labels.column(labels.names[0])))

    def _read_amounts(self, source: Table) -> Floats:
        names = self._metric_columns()
        amounts = np.array([self._read_metric(source, name) for name in names])
        if len(names) == 2 and (negative := amounts[1] < 0).any():
            place = source.place_of(int(np.argmax(negative)))
            raise DataError("invalid_value", f"{place}: the denominator {names[1]!r} is negative")
        return amounts

    def _read_metric(self, source: Table, name: str) -> Floats:
        if self.agg_func == "distinct":
            codes, levels = in_order(as_coded(source.named(name)))
            return np.where(codes == len(levels) - 1, np.nan, codes)
        values = np.zeros(source.row_count) if self.agg_func == "count" else _numbers(source, name)
        if (huge := np.abs(values) > SQUARE_CAP / 1e10).any():
            raise DataError(
                "finite_number", f"{source.place_of(int(np.argmax(huge)))}: {name!r} is infinite, or nearly"
            )
        return values

    @property
    def calendar(self) -> Calendar:
        calendar: Calendar = self.__dict__["_parts"][0]
        return calendar

    @cached_property
    def events(self) -> Events:
        _, positions, values, measures = self.__dict__["_parts"]
        if values is None:
            raise OptionError(
                "invalid_option", "name the column to analyse first: frame.replace(metric_name=...)"
            )
        events = Events.of(positions, values, measures, self.agg_func).only(*self.__dict__["_finished"])
        return replace(events, range_names=self.__dict__["_range_names"])

    @property
    def notes(self) -> list[str]:
        """What was left out, is absent, seems copied or was cut into ranges, in sentences."""
        return list(self._notes)

    @cached_property
    def _notes(self) -> list[str]:
        calendar, positions, amounts, _ = self.__dict__["_parts"]
        notes: list[str] = calendar.unfinished_notes(positions, *self.__dict__["_finished"])
        for name in self.__dict__["_quantity_names"]:
            notes.append(
                f"{name!r} has too many different numbers to make segments, so it is cut into ranges."
            )
        if amounts is None:
            return notes
        return [
            *notes,
            *self.__dict__["_left_out"],
            *absences(self.events, calendar),
            *copies(self.events, calendar),
        ]

    @cached_property
    def history(self) -> History:
        """For many questions by position: `history.causes((start, end), against, is_certain=...)`."""
        return History(self.events, self.calendar)

    def _events_on(self, calendar: Calendar, measures: Sequence[str]) -> tuple[Events, TableKind]:
        frame = self if self.calendar == calendar else pooled(self)
        if frame.calendar != calendar or frame.measures_names != list(measures):
            raise DataError(
                "invalid_value", "these trends were fitted to other times or measures than the frame's"
            )
        return frame.events, kind_of(self.table)

    def _series(
        self, breakdowns: Breakdowns, propagation: Propagation, *sizes: int | None
    ) -> list[ClusterSeries]:
        series = self.events.series(selectors(breakdowns, self.measures_names), *sizes)
        return filled(series, propagation, self.step, self.events.zeros_until)

    def find_causes(self, when: Any, *, against: Any = None) -> list[Cause]:
        """The few segments that account for a change, best first: the total if all moved alike, or none.

        Args:
            when: A time, a date, or a (start, end) period whose end is excluded. None leaves a side open.
            against: The time or period that gives the expected values. By default, the cycles before `when`.

        >>> import hornwatch as hw
        >>> sales = [{"day": day, "shop": shop, "sold": 20 if shop == "west" and day >= 20 else 50}
        ...          for day in range(30) for shop in ("north", "west")]
        >>> frame = hw.MetricFrame(sales, index_name="day", metric_name="sold", measures_names=["shop"])
        >>> print(*frame.find_causes((20, 30), against=(10, 20)))
        shop = west is 200, expected 500: 100% of the change
        """
        history = self.history
        if self.__dict__["_given"]["step"] is None and self.calendar.axis.pooling_step(self.events.positions):
            history = history.pooled(periods.fitting_step((when, against), self.calendar))
        return history.causes(history.span_of(when), None if against is None else history.span_of(against))

    def fit_trends(
        self,
        breakdowns: Breakdowns = "no",
        metric_propagate: Propagation = None,
        min_cluster_size: int | None = None,
        max_cluster_size: int | None = None,
        **fitting: Any,
    ) -> Trends:
        """Cut the metric's series into straight segments, for the total or for each cluster of rows.

        Args:
            breakdowns: Which clusters: "no" for the total, "all" for every combination of measures, a list of lists
                of measures, or a list of cluster names such as "shop=='west'".
            metric_propagate: Fill a cluster's gaps with "zeros" or by "ffill". None leaves them open.
            min_cluster_size: The fewest distinct times that a cluster may have, before filling.
            max_cluster_size: The most. The rows of the clusters outside these bounds are pooled as "skipped".
            **fitting: `method`, `max_trends`, `penalty`, `noise`, `min_segment`, `min_var_reduction` and `period`,
                which `help(hw.detectors.Trend)` describes. The calendar's cycles are set aside, unless `period` is
                a number of steps, or None for no cycle.

        >>> import hornwatch as hw
        >>> sales = [{"day": day, "shop": shop, "sold": 20 if shop == "west" and day >= 20 else 50}
        ...          for day in range(30) for shop in ("north", "west")]
        >>> frame = hw.MetricFrame(sales, index_name="day", metric_name="sold", measures_names=["shop"])
        >>> frame.fit_trends().table["trend_start_dt"].to_list()
        [0, 20]
        """
        # A period counts this frame's own steps.
        if fitting.get("period") in (None, "auto") and (coarser := pooled(self)) is not self:
            return coarser.fit_trends(
                breakdowns, metric_propagate, min_cluster_size, max_cluster_size, **fitting
            )
        calendar = self.calendar if fitting.get("period", "auto") == "auto" else None
        if calendar is not None:
            fitting.pop("period", None)
        options = TrendFitting(**fitting)
        for size in (min_cluster_size, max_cluster_size):
            if not (size is None or (isinstance(size, int | np.integer) and size >= 0)):
                raise OptionError(
                    "invalid_option", f"a cluster size is a whole number or None, not {quoted(size)}"
                )
        if len(self.events.values) == 0 < len(self.__dict__["_parts"][1]):
            raise DataError(
                "known_attribute_values", f"{self.metric_label!r} has no value in any row; name another"
            )
        series = self._series(breakdowns, metric_propagate, min_cluster_size, max_cluster_size)
        clusters = []
        with progress("fitting trends", len(series)) as advance:
            for one in series:
                clusters.append(FittedCluster.of(one, options, calendar))
                advance(1)
        return Trends(
            index_name=self.index_name,
            metric_name=self.metric_label,
            measures_names=tuple(self.measures_names),
            calendar=self.calendar,
            options=options,
            clusters=tuple(clusters),
            additive=self.events.is_additive,
            notes=(*self.notes, *cycle_notes(clusters)),
            ranges=tuple(
                Ranges(measure=name, names=tuple(own)) for name, own in self.events.range_names.items()
            ),
        ).of_frame(self)

    def compare_clusters(
        self, period1: comparing.Period, period2: comparing.Period, breakdowns: Breakdowns = "no"
    ) -> Any:
        """Compare each cluster's metric between two periods.

        Args:
            period1: The first (start, end) period, whose end is excluded. None leaves a side open.
            period2: The second.
            breakdowns: Which clusters, as in `fit_trends`.

        Returns:
            A frame with a row for each cluster, with its `change` and `share_of_change`.

        >>> import hornwatch as hw
        >>> sales = [{"day": day, "shop": shop, "sold": 20 if shop == "west" and day >= 20 else 50}
        ...          for day in range(30) for shop in ("north", "west")]
        >>> frame = hw.MetricFrame(sales, index_name="day", metric_name="sold", measures_names=["shop"])
        >>> frame.compare_clusters((10, 20), (20, 30), [["shop"]])["cluster"][0]
        '`shop`=="west"'
        """
        chosen = selectors(breakdowns, self.measures_names)
        columns, absent = comparing.compare(self.events, self.calendar, (period1, period2), chosen)
        return result_table(columns, kind_of(self.table), self.calendar.zone, absent)

    def explain_change(
        self,
        period1: comparing.Period,
        period2: comparing.Period,
        by: str | Sequence[str] | None = None,
        top: int | None = 10,
    ) -> changes.Change:
        """Split the change between two periods into each segment's part and a remainder, whether or not any is a cause.

        Args:
            period1: The first (start, end) period, whose end is excluded. None leaves a side open.
            period2: The second.
            by: The measures whose combinations are the segments. By default, all of them.
            top: How many segments to name, or None for all.

        Returns:
            A `Change`, which prints as text, and gives a frame and a waterfall.

        >>> import hornwatch as hw
        >>> sales = [{"day": day, "shop": shop, "sold": 20 if shop == "west" and day >= 20 else 50}
        ...          for day in range(30) for shop in ("north", "west")]
        >>> frame = hw.MetricFrame(sales, index_name="day", metric_name="sold", measures_names=["shop"])
        >>> frame.explain_change((10, 20), (20, 30), by="shop").parts[0].contribution
        -300.0
        """
        require_top(top)
        (measures,) = selectors(
            [list(self.measures_names if by is None else as_names(by))], self.measures_names
        )
        return changes.explain(
            self.events,
            self.calendar,
            (period1, period2),
            tuple(measures),
            top,
            self.metric_label,
            kind_of(self.table),
        )

    def plot(
        self,
        breakdowns: Breakdowns = "no",
        metric_propagate: Propagation = None,
        colors: Mapping[str, Any] | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each cluster's series, with no fit. Needs the `plot` extra.

        Args:
            breakdowns: Which clusters, as in `fit_trends`.
            metric_propagate: Fill a cluster's gaps with "zeros" or by "ffill". None leaves them open.
            colors: Matplotlib colours by cluster name.
            ax: The matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.

        >>> import hornwatch as hw
        >>> sales = [{"day": day, "shop": shop, "sold": 20 if shop == "west" and day >= 20 else 50}
        ...          for day in range(30) for shop in ("north", "west")]
        >>> frame = hw.MetricFrame(sales, index_name="day", metric_name="sold", measures_names=["shop"])
        >>> axes = frame.plot([["shop"]])
        """
        from hornwatch.trends.plots import Canvas

        series = self._series(breakdowns, metric_propagate)
        canvas = Canvas(ax, self.calendar, self.index_name, self.metric_label, self.measures_names, colors)
        for one in series:
            canvas.series(one.name, one.positions, one.values)
        return canvas.finish()

    def __repr__(self) -> str:
        return f"<MetricFrame of {self.metric_name!r} at a step of {self.step}, by {listing(self.measures_names)}>"


def pooled(frame: MetricFrame) -> MetricFrame:
    """Raw event times only say something when pooled by day, hour or minute."""
    if frame.__dict__["_given"]["step"] is not None or len(frame.events.positions) < _FEWEST_EVENTS:
        return frame
    step = frame.calendar.axis.pooling_step(frame.events.positions)
    return frame if step is None else frame.replace(step=step)


def _measured(source: Table, name: str) -> Floats:
    """A measure's numbers, which are text if a file's column was read as categories."""
    if is_quantity((coded := as_coded(source.named(name))).levels):
        return coded.spread(list(map(float, coded.levels)), np.nan, np.float64)
    return _numbers(source, name)


def _numbers(source: Table, name: str) -> Floats:
    return encode_column(Attribute(name=name, values=CONTINUOUS), source.named(name), source.place_of)
