"""Each target in its band: along the rows, and against its main input."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from anomaly_protocols import plot_style
from anomaly_protocols.banded.drawing import draw
from anomaly_protocols.data.times import Instants
from anomaly_protocols.errors import OptionError
from anomaly_protocols.frozen import Floats, Integers
from anomaly_protocols.printable import printable
from anomaly_protocols.verdicts import Verdicts

# Against the main input, the band is drawn through so many groups of rows.
_GROUPS = 60


def draw_relations(
    names: Sequence[str],
    times: Instants | Integers,
    verdicts: Verdicts,
    mains: Sequence[tuple[str, Floats] | None],
    threshold: float,
    axes: Any,
) -> Any:
    """`mains` has the label and the values of each target's main input, if it has any."""
    count = len(names) + sum(main is not None for main in mains)
    panels = plot_style.new_panels(count, share_x=False) if axes is None else np.ravel(axes).tolist()
    if len(panels) != count:
        raise OptionError(
            "invalid_option", f"ax must hold {count} axes: one a target, and one for its main input"
        )
    figure, others = draw(names, times, verdicts, threshold, panels[: len(names)]), iter(panels[len(names) :])
    for at, (name, main) in enumerate(zip(names, mains, strict=True)):
        if main is not None:
            panel = next(others)
            _draw_against(panel, main[1], Verdicts._make(field[:, at] for field in verdicts), threshold)
            panel.set_xlabel(printable(main[0]), parse_math=False)
            panel.set_ylabel(printable(name), parse_math=False)
    return figure


def _draw_against(panel: Any, places: Floats, verdicts: Verdicts, threshold: float) -> None:
    """With several inputs each row has a band of its own, so the middle one of its neighbours is shown."""
    rows = np.flatnonzero(
        (np.abs(places) < plot_style.DRAWABLE) & (np.abs(verdicts.value) < plot_style.DRAWABLE)
    )
    rows = rows[np.argsort(places[rows], kind="stable")]
    if len(rows) == 0:
        return
    is_alarm = verdicts.score[rows] >= threshold
    for own, colour in (
        (rows[~is_alarm], plot_style.SERIES_COLOUR),
        (rows[is_alarm], plot_style.ALARM_COLOUR),
    ):
        panel.plot(places[own], verdicts.value[own], ".", color=colour, markersize=3, alpha=0.5)
    edges = panel.set_ylim(panel.get_ylim())
    starts = np.unique(np.searchsorted(places[rows], np.linspace(places[rows[0]], places[rows[-1]], _GROUPS)))
    fields = (
        places,
        *(np.clip(field, *edges) for field in (verdicts.expected, verdicts.lower, verdicts.upper)),
    )
    across, expected, lower, upper = (
        [np.median(field[group]) for group in np.split(rows, starts[1:])] for field in fields
    )
    panel.fill_between(across, lower, upper, **plot_style.BAND_SHADE)
    panel.plot(across, expected, color=plot_style.EXPECTED_COLOUR, linewidth=1)
