"""A detection as a matplotlib figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from anomaly_protocols.data.times.zones import tzinfo_of
from anomaly_protocols.errors import OptionError, quoted, suggestion
from anomaly_protocols.extras import require_extra
from anomaly_protocols.plot_style import ALARM_COLOUR, BAND_SHADE, EXPECTED_COLOUR, SERIES_COLOUR
from anomaly_protocols.printable import printable
from hornwatch.detecting.incidents import Incident, as_places
from hornwatch.detecting.listing import Shown, most_to_blame
from hornwatch.detecting.sketches import Line, Sketch, outline, sketch
from hornwatch.detecting.traces import Trace

_POINTS = 2000
_MOST_ATTRIBUTES = 4
_MOST_MARKED = 200
_CLOSE_UPS_A_ROW = 3
_MARK_COLOUR = "#f6cfd0"


def draw(detection: Shown, attributes: Sequence[str] | None, key: Any, close_ups: int) -> Any:
    require_extra("plot", "matplotlib")
    from matplotlib import pyplot

    trace = _trace_of(detection, key)
    incidents = [incident for incident in detection.incidents if incident.key == trace.key]
    names = _names(trace, attributes or most_to_blame(trace, incidents, _MOST_ATTRIBUTES))
    closest = incidents[: max(close_ups, 0)] if names else []
    heights = [2.0] * len(names) + [0.8] + [1.6] * -(-len(closest) // _CLOSE_UPS_A_ROW)
    figure = pyplot.figure(layout="constrained", figsize=(11, 1.3 + 1.05 * sum(heights)))
    grid = figure.add_gridspec(len(heights), min(len(closest), _CLOSE_UPS_A_ROW) or 1, height_ratios=heights)
    whole = [figure.add_subplot(grid[0, :])]
    whole += [figure.add_subplot(grid[row + 1, :], sharex=whole[0]) for row in range(len(names))]
    for panel, channel in zip(whole, trace.channels_of(names), strict=False):
        _draw_sketch(panel, trace, sketch(trace, channel, slice(None), _POINTS))
        panel.set_ylabel(printable(channel.name), parse_math=False)
        panel.tick_params(labelbottom=False)
        panel.margins(x=0.01)
    _draw_line(whole[-1], trace, outline(trace.places, trace.scores, _POINTS))
    whole[-1].axhspan(trace.threshold, 1, color=ALARM_COLOUR, alpha=0.08, lw=0)
    whole[-1].set(ylim=(0, 1), ylabel="score", xlabel=trace.zone)
    for panel, name in zip(whole, (*names, None), strict=True):
        _mark(
            panel,
            trace,
            [each for each in incidents[:_MOST_MARKED] if name is None or name in each.attributes],
        )
        if trace.after_baseline is not None:
            panel.axvline(
                trace.places[trace.after_baseline], color="#555", ls="--", lw=0.8, label="end of the baseline"
            )
    whole[-1].margins(x=0.01)
    _label_times(whole[-1], trace, most_ticks=12)
    for at, incident in enumerate(closest):
        row, column = divmod(at, _CLOSE_UPS_A_ROW)
        _close_up(figure.add_subplot(grid[len(whole) + row, column]), trace, incident, at + 1, names)
    handles, labels = whole[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside upper right", ncols=len(handles), frameon=False)
    title = detection.name if trace.key is None else f"{detection.name}: {trace.key}"
    whole[0].set_title(printable(title), loc="left", parse_math=False)
    return figure


def _trace_of(detection: Shown, key: Any) -> Trace:
    traces = detection._traces
    if key is None:
        key = detection.listed[0].key if detection.listed else next(iter(traces))
    # A log's volume is asked for as it is printed.
    printed = {str(each): trace for each, trace in traces.items()}
    if key not in traces and str(key) not in printed:
        raise OptionError("unknown_key", f"there is no key {quoted(key)}; {suggestion(str(key), printed)}")
    return traces.get(key) or printed[str(key)]


def _names(trace: Trace, attributes: Sequence[str]) -> tuple[str, ...]:
    names = (attributes,) if isinstance(attributes, str) else tuple(attributes)
    known = [channel.name for channel in trace.channels]
    for name in set(names) - set(known):
        raise OptionError(
            "missing_attribute", f"there is no numeric attribute {name!r}; {suggestion(name, known)}"
        )
    return names


def _close_up(panel: Any, trace: Trace, incident: Incident, rank: int, names: tuple[str, ...]) -> None:
    channel = next(trace.channels_of((*incident.attributes, *names)))
    _draw_sketch(panel, trace, sketch(trace, channel, trace.around(*incident._span), _POINTS))
    _mark(panel, trace, [incident])
    _label_times(panel, trace, most_ticks=6)
    panel.set_title(
        f"{rank}. {incident.kind} in {printable(channel.name)}", loc="left", size="medium", parse_math=False
    )


def _draw_sketch(panel: Any, trace: Trace, drawn: Sketch) -> None:
    _draw_line(panel, trace, drawn.values)
    if np.isfinite(drawn.expected.values).any():
        panel.plot(*drawn.expected, color=EXPECTED_COLOUR, lw=0.6, zorder=1.5, label="expected")
    if trace.has_limits:
        panel.fill_between(*drawn.band, **BAND_SHADE, label="limits")
    panel.set_ylim(drawn.low, drawn.high)


def _draw_line(panel: Any, trace: Trace, line: Line) -> None:
    if trace.is_series:
        panel.plot(*line, color=SERIES_COLOUR, lw=0.8)
    panel.plot(*(line.isolated() if trace.is_series else line), ".", color=SERIES_COLOUR, ms=4)


def _mark(panel: Any, trace: Trace, incidents: Sequence[Incident]) -> None:
    for rank, incident in enumerate(incidents):
        edges = as_places(trace, [incident.start, incident.end])
        # The edge keeps a single point's mark in sight.
        panel.axvspan(*edges, color=_MARK_COLOUR, lw=3, zorder=0, label=None if rank else "incident")


def _label_times(panel: Any, trace: Trace, most_ticks: int) -> None:
    from matplotlib import dates

    if trace.is_timed:
        zone = tzinfo_of(trace.zone or "UTC")
        locator = dates.AutoDateLocator(zone, minticks=2, maxticks=most_ticks)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
