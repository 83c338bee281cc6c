"""A detection as a matplotlib figure."""

from collections.abc import Sequence
from typing import Any

from anomaly_protocols.errors import OptionError, quoted, suggestion
from anomaly_protocols.extras import require_extra
from hornwatch import plotting
from hornwatch.detecting.detection import Detection, most_to_blame
from hornwatch.detecting.traces import envelope, outline

_POINTS = 2000
_MOST_ATTRIBUTES = 4
_MOST_MARKED = 200


def draw(detection: Detection, attributes: Sequence[str] | None, key: Any) -> Any:
    require_extra("plot", "matplotlib")
    from matplotlib import pyplot

    traces = detection._traces
    if key is None:
        key = detection.incidents[0].key if detection.incidents else next(iter(traces))
    if key not in traces:
        raise OptionError(
            "unknown_key", f"there is no key {quoted(key)}; {suggestion(str(key), map(str, traces))}"
        )
    trace, incidents = traces[key], [incident for incident in detection.incidents if incident.key == key]
    names = (
        (attributes,)
        if isinstance(attributes, str)
        else tuple(attributes or most_to_blame(trace, incidents, _MOST_ATTRIBUTES))
    )
    known = [channel.name for channel in trace.channels]
    for name in set(names) - set(known):
        raise OptionError(
            "missing_attribute", f"there is no numeric attribute {name!r}; {suggestion(name, known)}"
        )
    figure, grid = pyplot.subplots(
        len(names) + 1,
        sharex=True,
        squeeze=False,
        layout="constrained",
        figsize=(11, 2.5 + 1.7 * len(names)),
        height_ratios=[2] * len(names) + [1],
    )
    *panels, score_panel = grid[:, 0]
    style = {"color": plotting.SERIES_COLOUR} | (
        {"lw": 0.7} if trace.is_series else {"ls": "", "marker": ".", "ms": 3}
    )
    for panel, channel in zip(panels, trace.channels_of(names), strict=True):
        usual = envelope(trace.places, channel.lower, channel.upper, _POINTS)
        panel.fill_between(*usual, color=plotting.EXPECTED_COLOUR, alpha=0.2, lw=0, label="usual range")
        panel.plot(*outline(trace.places, channel.values, _POINTS), **style)
        panel.set_ylabel(channel.name, parse_math=False)
    score_panel.plot(*outline(trace.places, trace.scores, _POINTS), **style)
    score_panel.axhspan(trace.threshold, 1, color=plotting.ALARM_COLOUR, alpha=0.08, lw=0)
    score_panel.set(ylim=(0, 1), ylabel="score")
    for panel in grid[:, 0]:
        for rank, incident in enumerate(incidents[:_MOST_MARKED]):
            label = None if rank else "incident"
            panel.axvspan(
                incident.start, incident.end, color=plotting.ALARM_COLOUR, alpha=0.3, lw=1.5, label=label
            )
    if trace.places.dtype.kind == "M":
        plotting.concise_dates(score_panel)
    if panels:
        figure.legend(
            *panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
        )
    grid[0, 0].set_title(
        detection.name if key is None else f"{detection.name}: {key}", loc="left", parse_math=False
    )
    return figure
