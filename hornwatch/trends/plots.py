"""Drawing clusters' series, segments and anomalies."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from anomaly_protocols.data.times.calendars import Calendar
from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.printable import printable
from hornwatch import plotting
from hornwatch.trends.fitted import FittedCluster
from hornwatch.trends.names import SKIPPED, format_name, parse_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# matplotlib's cycle without its red, which marks anomalies.
_CYCLE = ("#1f77b4", "#ff7f0e", "#2ca02c", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf")
_MOST_LEGEND_ENTRIES = 20


class Canvas:
    """Axes on which each cluster keeps one colour."""

    def __init__(
        self,
        axes: Any,
        calendar: Calendar,
        x_label: str | None,
        y_label: str,
        measures: Sequence[str],
        colors: Mapping[str, Any] | None,
    ) -> None:
        self._colours = {
            name if name == SKIPPED else format_name(parse_name(name, measures)): colour
            for name, colour in (colors or {}).items()
        }
        self._axes: Axes = plotting.axes_or_new(axes)
        self._calendar = calendar
        self._axes.set_xlabel(printable(x_label or ""), parse_math=False)
        self._axes.set_ylabel(printable(y_label), parse_math=False)

    def _colour(self, name: str) -> Any:
        return self._colours.setdefault(name, _CYCLE[len(self._colours) % len(_CYCLE)])

    def series(self, name: str, positions: Integers, values: Floats) -> None:
        times, marker = self._calendar.local_times(positions), "." if len(values) == 1 else ""
        self._axes.plot(
            times,
            values,
            color=self._colour(name),
            linewidth=0.9,
            alpha=0.7,
            marker=marker,
            label=printable(name),
        )

    def segments(self, cluster: FittedCluster, *, labelled: bool) -> None:
        firsts = np.searchsorted(cluster.positions, cluster.lines.starts)
        ends = np.column_stack([firsts, np.append(firsts[1:], len(cluster.values)) - 1])
        # A gap after each segment keeps them apart in one line.
        times = self._calendar.local_times(cluster.positions[ends[:, [0, 1, 1]].ravel()])
        trend = cluster.lines.straight_at(cluster.positions.astype(np.float64))
        values = np.column_stack([trend[ends], np.full(len(ends), np.nan)]).ravel()
        label = printable(cluster.name) if labelled else None
        self._axes.plot(times, values, "--", color=self._colour(cluster.name), linewidth=2, label=label)

    def anomalies(self, cluster: FittedCluster, flagged: Mask) -> None:
        if flagged.any():
            times = self._calendar.local_times(cluster.positions[flagged])
            self._axes.plot(
                times, cluster.values[flagged], "o", color=plotting.ALARM_COLOUR, markersize=5, zorder=4
            )

    def finish(self) -> "Axes":
        handles, labels = self._axes.get_legend_handles_labels()
        if handles:
            title = (
                f"{_MOST_LEGEND_ENTRIES} of {len(labels):,}" if len(labels) > _MOST_LEGEND_ENTRIES else None
            )
            shown = handles[:_MOST_LEGEND_ENTRIES], labels[:_MOST_LEGEND_ENTRIES]
            legend = self._axes.legend(
                *shown, title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
            )
            for text in legend.get_texts():
                text.set_parse_math(False)
        if self._calendar.axis.unit != "integer":
            plotting.concise_dates(self._axes)
        return self._axes
