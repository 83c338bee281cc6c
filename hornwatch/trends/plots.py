"""Drawing clusters' series, segments and anomalies."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from anomaly_protocols.data.calendars import Calendar
from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.plot_style import FIGURE, new_panels
from anomaly_protocols.printable import printable
from hornwatch.causes.leaves import RangeNames
from hornwatch.trends.aggregation import Events
from hornwatch.trends.clusters import FittedCluster
from hornwatch.trends.findings import TrendFinding
from hornwatch.trends.names import SKIPPED, TOTAL, Terms, format_name, in_plain_words, parse_name
from hornwatch.writing import plotting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# matplotlib's cycle without its red, which marks anomalies.
_CYCLE = ("#1f77b4", "#ff7f0e", "#2ca02c", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf")
_MOST_LEGEND_ENTRIES = 20
_MOST_PANELS = 5
_INCHES_A_PANEL = 2.2
# Findings closer than this share of the axis have one label.
_LABEL_WIDTH = 0.025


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
        colour, label = self._colour(name), printable(name)
        self._axes.plot(times, values, color=colour, linewidth=0.9, alpha=0.7, marker=marker, label=label)

    def segments(self, cluster: FittedCluster, *, labelled: bool) -> None:
        firsts = np.searchsorted(cluster.positions, cluster.lines.starts)
        ends = np.column_stack([firsts, np.append(firsts[1:], len(cluster.values)) - 1])
        # A gap after each segment keeps them apart in one line.
        times = self._calendar.local_times(cluster.positions[ends[:, [0, 1, 1]].ravel()])
        trend = cluster.lines.line_at(cluster.positions.astype(np.float64))
        values = np.column_stack([trend[ends], np.full(len(ends), np.nan)]).ravel()
        label = printable(cluster.name) if labelled else None
        self._axes.plot(times, values, "--", color=self._colour(cluster.name), linewidth=2, label=label)

    def anomalies(self, cluster: FittedCluster, flagged: Mask) -> None:
        if flagged.any():
            times = self._calendar.local_times(cluster.positions[flagged])
            self._axes.plot(
                times, cluster.values[flagged], "o", color=plotting.ALARM_COLOUR, markersize=5, zorder=4
            )

    def finish(self, *, legend: bool = True) -> "Axes":
        handles, labels = self._axes.get_legend_handles_labels()
        if handles and legend:
            title = (
                f"{_MOST_LEGEND_ENTRIES} of {len(labels):,}" if len(labels) > _MOST_LEGEND_ENTRIES else None
            )
            shown = handles[:_MOST_LEGEND_ENTRIES], labels[:_MOST_LEGEND_ENTRIES]
            box = self._axes.legend(
                *shown, title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
            )
            for text in box.get_texts():
                text.set_parse_math(False)
        if self._calendar.axis.unit != "integer":
            plotting.concise_dates(self._axes)
        return self._axes


def draw_findings(
    findings: Sequence[TrendFinding],
    clusters: Sequence[FittedCluster],
    events: Events | None,
    calendar: Calendar,
    labels: tuple[str | None, str],
    measures: Sequence[str],
    range_names: RangeNames,
    figure: "Figure | None",
) -> "Figure":
    """A panel for the total, and one for each cause, or else for the finding's own cluster.

    A cluster that was not fitted is drawn from `events`.
    """
    ranked = {TOTAL: list(enumerate(findings, start=1))}
    for rank, finding in ranked[TOTAL]:
        for name in [format_name(cause.segment) for cause in finding.causes] or [finding.cluster]:
            if name != TOTAL:
                ranked.setdefault(name, []).append((rank, finding))
    fitted = {cluster.name: cluster for cluster in clusters}
    shown = [name for name in ranked if name in fitted or events is not None][:_MOST_PANELS]
    x_label, y_label = labels
    count = max(1, len(shown))
    if figure is None:
        panels = new_panels(count)
    else:
        width, height = FIGURE["figsize"]
        figure.set_size_inches(width, max(height, count * _INCHES_A_PANEL))
        panels = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    for axes, name in zip(panels, shown, strict=False):
        canvas = Canvas(axes, calendar, x_label if axes is panels[-1] else None, y_label, measures, None)
        terms: Terms = {} if name == SKIPPED else parse_name(name, measures)
        if name in fitted:
            canvas.series(name, fitted[name].positions, fitted[name].values)
            canvas.segments(fitted[name], labelled=False)
        elif events is not None:
            for series in events.series([terms or ()]):
                canvas.series(name, series.positions, series.values)
        canvas.finish(legend=False)
        title = name if name == SKIPPED else in_plain_words(terms, range_names)
        axes.set_title(printable(title), loc="left", fontsize="medium", pad=14, parse_math=False)
        _mark(axes, ranked[name])
    drawn: Figure = panels[0].figure
    return drawn


def _mark(axes: Any, ranked: Sequence[tuple[int, TrendFinding]]) -> None:
    colour, labels = plotting.ALARM_COLOUR, dict[float, list[str]]()
    crowded = _LABEL_WIDTH * np.ptp(axes.get_xlim())
    for rank, finding in ranked:
        times = (t if isinstance(t, int) else t.replace(tzinfo=None) for t in (finding.start, finding.end))
        start, end = (float(axes.convert_xunits(time)) for time in times)
        axes.axvline(start, color=colour, linewidth=0.8, alpha=0.6, zorder=0)
        if finding.kind == "episode":
            axes.axvspan(start, end, color=colour, alpha=0.12, linewidth=0)
        labels.setdefault(next((x for x in labels if abs(x - start) < crowded), start), []).append(str(rank))
    style = {"transform": axes.get_xaxis_transform(), "color": colour, "size": "small"}
    for x, ranks in labels.items():
        axes.text(x, 1.01, ",".join(ranks), ha="center", va="bottom", **style)
