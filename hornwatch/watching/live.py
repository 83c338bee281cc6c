"""The live view: a stream's trailing values, its limits, detections and true anomalies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.data.tables import LONE_COLUMN
from anomaly_protocols.data.times import Instants
from anomaly_protocols.errors import OptionError
from anomaly_protocols.extras import require_extra
from anomaly_protocols.frozen import Floats
from anomaly_protocols.plot_style import BAND_SHADE, DRAWABLE
from anomaly_protocols.printable import printable
from anomaly_protocols.readings import Readings
from hornwatch.evaluation.metrics import RunningMetrics
from hornwatch.writing import plotting
from serialization.atomic import atomic_write

_SIZE, _INCHES_A_PANEL = (10, 4), 1.5
_FRAME_MILLISECONDS = 80


class LiveView:
    """Draws in a window, or with `save` to a picture of the last frame or a GIF of every frame."""

    def __init__(self, title: str, span: int, save: str | None) -> None:
        require_extra("plot", "matplotlib")
        self._span, self._save, self._count = span, save, 0
        self._animated = save is not None and plotting.picture_format(save, "gif") == "gif"
        self._frames: list[Any] = []
        self._title, self._panels = title, list[_Panel]()
        # Positions, or times on their own wall clock.
        self._places: NDArray[Any] = np.empty(0)
        self._metrics: RunningMetrics | None = None
        self.figure = _new_figure(on_screen=save is None)

    @property
    def closed(self) -> bool:
        if self._save is not None:
            return False
        from matplotlib import pyplot

        return not pyplot.fignum_exists(self.figure.number)

    def show(
        self,
        values: Sequence[float] | Floats,
        readings: Readings,
        truths: Sequence[bool],
        metrics: RunningMetrics | None,
        names: Sequence[str] = (LONE_COLUMN,),
        times: Instants | None = None,
    ) -> None:
        """Add one frame's worth of values. With several `names`, values and readings have a column for each."""
        count = len(values)
        places = np.arange(self._count, self._count + count) if times is None else times.local()
        if not self._panels:
            self._add_panels(names, times)
            self._places = places[:0]
        fields = (values, readings.expected, readings.lower, readings.upper, readings.is_anomaly)
        arrivals = np.array(fields).reshape(len(fields), count, len(names))
        for at, panel in enumerate(self._panels):
            panel.add(np.vstack([arrivals[:, :, at], truths or np.zeros(count)]), self._span)
        self._places = np.concatenate([self._places, places])[-self._span :]
        self._count, self._metrics = self._count + count, metrics
        if self._save is None or self._animated:
            self._draw()
        if self._animated:
            from PIL import Image

            self.figure.canvas.draw()
            self._frames.append(
                Image.fromarray(np.asarray(self.figure.canvas.buffer_rgba())).convert("RGB").quantize()
            )
        self.keep_responsive()

    def keep_responsive(self) -> None:
        if self._save is None:
            self.figure.canvas.flush_events()

    def _add_panels(self, names: Sequence[str], times: Instants | None) -> None:
        height = _SIZE[1] + _INCHES_A_PANEL * (len(names) - 1)
        self.figure.set_size_inches(_SIZE[0], height)
        self.figure.subplots_adjust(left=0.08, right=0.98, top=1 - 0.36 / height, bottom=0.84 / height)
        column = self.figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        if times is not None:
            column[-1].xaxis_date()
            plotting.concise_dates(column[-1])
        self._panels = [_Panel(axes, name) for axes, name in zip(column, names, strict=True)]
        column[0].set_title(printable(self._title), loc="left", parse_math=False)
        column[-1].set_xlabel("position" if times is None else times.zone or "time")

    def _draw(self) -> None:
        if not self._panels:
            self._add_panels([LONE_COLUMN], None)
        for panel in self._panels:
            panel.draw(self._places)
        top, bottom = self._panels[0], self._panels[-1]
        if self._places.dtype.kind != "M":
            top.axes.set_xlim(self._count - len(self._places), max(self._count, 10))
        elif self._places.min() < self._places.max():
            top.axes.set_xlim(self._places.min(), self._places.max())
        top.axes.set_title(str(self._metrics or ""), loc="right")
        shown = [line for line in bottom.lines[: 6 if self._metrics else 5] if line is not bottom.lines[3]]
        self.figure.legends.clear()
        self.figure.legend(handles=shown, loc="lower center", ncols=5, frameon=False)
        if self._save is None:
            self.figure.canvas.draw_idle()

    def finish(self) -> None:
        """Write the file, if there is one."""
        if self._save is not None and self._frames:
            with atomic_write(self._save) as file:
                first, *rest = self._frames
                first.save(
                    file, "GIF", save_all=True, append_images=rest, duration=_FRAME_MILLISECONDS, loop=0
                )
        elif self._save is not None and not self._animated:
            self._draw()
            plotting.save_figure(self.figure, self._save)


class _Panel:
    """One attribute's trailing values."""

    def __init__(self, axes: Any, name: str) -> None:
        self.axes = axes
        axes.set_ylabel(printable(name), parse_math=False)
        # Rows: value, expected, lower, upper, is_anomaly, truth.
        self._recent = np.empty((6, 0))
        limit = {"color": "grey", "linestyle": "--", "linewidth": 0.8}
        self.lines = [
            *axes.plot([], color=plotting.SERIES_COLOUR, linewidth=1, label="series"),
            *axes.plot([], color=plotting.EXPECTED_COLOUR, linewidth=1.2, label="expected"),
            *axes.plot([], label="limits", **limit),
            *axes.plot([], **limit),
            *axes.plot([], "o", color=plotting.ALARM_COLOUR, markersize=5, zorder=4, label="detected"),
            *axes.plot(
                [], "x", color=plotting.TRUTH_COLOUR, markersize=11, markeredgewidth=2, label="true anomaly"
            ),
        ]

    def add(self, arrivals: Floats, span: int) -> None:
        self._recent = np.hstack([self._recent, arrivals])[:, -span:]

    def draw(self, places: NDArray[Any]) -> None:
        recent = np.where(np.abs(self._recent) < DRAWABLE, self._recent, np.nan)
        for line, row in zip(self.lines[:4], recent, strict=False):
            line.set_data(places, row)
        for line, marked in zip(self.lines[4:], recent[4:] > 0, strict=True):
            line.set_data(places[marked], recent[0, marked])
        for earlier in list(self.axes.collections):
            earlier.remove()
        self.axes.relim()
        self.axes.fill_between(places, recent[2], recent[3], **BAND_SHADE)
        self.axes.autoscale_view(scalex=False)


def _new_figure(*, on_screen: bool) -> Any:
    if on_screen:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=_SIZE)
        if figure.canvas.required_interactive_framework is None:
            pyplot.close(figure)
            raise OptionError("no_display", "there is no display to draw on; use --save FILE.png or FILE.gif")
        pyplot.show(block=False)
    else:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        figure = FigureCanvasAgg(Figure(figsize=_SIZE)).figure
    return figure
