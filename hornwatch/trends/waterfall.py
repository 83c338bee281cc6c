"""Drawing a change as a waterfall."""

from collections.abc import Sequence
from textwrap import shorten
from typing import TYPE_CHECKING

import numpy as np

from anomaly_protocols.printable import printable
from hornwatch.trends import wording
from hornwatch.writing import plotting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONGEST_LABEL = 60


def draw_waterfall(
    title: str, before: float, bars: Sequence[tuple[str, float]], after: float, given: "Axes | None"
) -> "Axes":
    """The two totals are marks and not bars, so that the axis need not reach 0 and a small change shows."""
    axes: Axes = plotting.axes_or_new(given)
    amounts, rows = np.array([amount for _, amount in bars]), np.arange(len(bars) + 2)
    reached = before + np.cumsum([0, *amounts])
    colours = [plotting.ALARM_COLOUR if amount < 0 else plotting.EXPECTED_COLOUR for amount in amounts]
    axes.barh(rows[1:-1], amounts, left=reached[:-1], color=colours, height=0.65)
    axes.vlines(reached, rows[:-1], rows[1:], color="grey", linewidth=0.7, zorder=0)
    axes.plot([before, after], rows[[0, -1]], "D", color=plotting.SERIES_COLOUR)
    first, last = wording.format_pair(before, after)
    ends = [before, *np.maximum(reached[:-1], reached[1:]), after]
    for row, end, text in zip(rows, ends, [first, *map(wording.signed, amounts), last], strict=True):
        axes.annotate(text, (end, row), (7, 0), textcoords="offset points", va="center", size="small")
    names = [shorten(printable(name), _LONGEST_LABEL, placeholder=" …") for name, _ in bars]
    axes.set_yticks(rows, ["before", *names, "after"], parse_math=False)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.use_sticky_edges = False
    axes.margins(x=0.1)
    axes.xaxis.set_major_formatter("{x:z,.12g}")
    axes.set_title(title, loc="left", fontsize="medium", parse_math=False)
    return axes
