"""A band model's picture: a panel for each attribute."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from anomaly_protocols import plot_style
from anomaly_protocols.data.times import Instants
from anomaly_protocols.errors import OptionError
from anomaly_protocols.frozen import Floats, Integers
from anomaly_protocols.printable import printable
from anomaly_protocols.verdicts import Verdicts


def draw(
    names: Sequence[str], times: Instants | Integers, verdicts: Verdicts, threshold: float | None, axes: Any
) -> Any:
    """With no `threshold` there are no values, only the band."""
    rows = np.arange(len(times))
    panels = plot_style.new_panels(len(names)) if axes is None else np.ravel(axes).tolist()
    if len(panels) != len(names):
        raise OptionError("invalid_option", f"ax must hold {len(names)} axes, one for each attribute")
    order = np.argsort(times.values, kind="stable") if isinstance(times, Instants) else rows
    places = times.local()[order] if isinstance(times, Instants) else rows
    for at, (name, panel) in enumerate(zip(names, panels, strict=True)):
        own = Verdicts._make(field[order, at] for field in verdicts)
        _draw_panel(panel, places, own, threshold)
        panel.set_ylabel(printable(name), parse_math=False)
        if isinstance(times, Instants):
            plot_style.concise_dates(panel)
    panels[-1].set_xlabel((times.zone or "") if isinstance(times, Instants) else "row")
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False)
    return panels[0].figure


def _draw_panel(panel: Any, places: Any, verdicts: Verdicts, threshold: float | None) -> None:
    value, expected, lower, upper = map(
        _drawable, (verdicts.value, verdicts.expected, verdicts.lower, verdicts.upper)
    )
    panel.plot(places, expected, color=plot_style.EXPECTED_COLOUR, linewidth=1, label="expected")
    if threshold is not None:
        panel.plot(places, value, color=plot_style.SERIES_COLOUR, linewidth=1, label="value")
    panel.update_datalim([(0, y) for y in _extremes(lower, upper)], updatex=False)
    panel.autoscale_view()
    # A side with no limit, and an infinite value, reach the panel's edge.
    edges = panel.set_ylim(panel.get_ylim())
    band = np.clip(verdicts.lower, *edges), np.clip(verdicts.upper, *edges)
    panel.fill_between(places, *band, where=verdicts.ready, label="band", **plot_style.BAND_SHADE)
    if threshold is not None:
        alarms = verdicts.score >= threshold
        marks = {"color": plot_style.ALARM_COLOUR, "markersize": 5, "clip_on": False, "label": "alarm"}
        panel.plot(places[alarms], np.clip(verdicts.value[alarms], *edges), "o", in_layout=False, **marks)


def _drawable(numbers: Floats) -> Floats:
    return np.where(np.abs(numbers) < plot_style.DRAWABLE, numbers, np.nan)


def _extremes(*parts: Floats) -> list[float]:
    known = np.concatenate([part[part == part] for part in parts])
    return [known.min(), known.max()] if len(known) else []
