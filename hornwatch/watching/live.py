"""The live view: a stream's trailing values, its limits, detections and true anomalies."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from anomaly_protocols.errors import OptionError
from anomaly_protocols.extras import require_extra
from anomaly_protocols.stream import Readings
from hornwatch import plotting
from hornwatch.evaluation.metrics import RunningMetrics
from serialization.atomic import atomic_write

_DRAWABLE = 1e300
_FRAME_MILLISECONDS = 80


class LiveView:
    """Draws in a window, or with `save` to a picture of the last frame or a GIF of every frame."""

    def __init__(self, title: str, span: int, save: str | None) -> None:
        require_extra("plot", "matplotlib")
        self._span, self._save, self._count = span, save, 0
        self._animated = save is not None and plotting.picture_format(save, "gif") == "gif"
        self._frames: list[Any] = []
        # Rows: value, expected, lower, upper, is_anomaly, truth.
        self._recent = np.empty((6, 0))
        self._metrics: RunningMetrics | None = None
        self.figure = _new_figure(on_screen=save is None)
        self._axes = axes = self.figure.add_subplot(xlabel="position", ylabel="value")
        axes.set_title(title, loc="left", parse_math=False)
        limit = {"color": "grey", "linestyle": "--", "linewidth": 0.8}
        self._lines = [
            *axes.plot([], color=plotting.SERIES_COLOUR, linewidth=1, label="series"),
            *axes.plot([], color=plotting.EXPECTED_COLOUR, linewidth=1.2, label="expected"),
            *axes.plot([], label="limits", **limit),
            *axes.plot([], **limit),
            *axes.plot([], "o", color=plotting.ALARM_COLOUR, markersize=5, zorder=4, label="detected"),
            *axes.plot(
                [], "x", color=plotting.TRUTH_COLOUR, markersize=11, markeredgewidth=2, label="true anomaly"
            ),
        ]

    @property
    def closed(self) -> bool:
        if self._save is not None:
            return False
        from matplotlib import pyplot

        return not pyplot.fignum_exists(self.figure.number)

    def show(
        self,
        values: Sequence[float],
        readings: Readings,
        truths: Sequence[bool],
        metrics: RunningMetrics | None,
    ) -> None:
        """Add one frame's worth of values."""
        marks = truths or np.zeros(len(values))
        arrivals = np.array(
            [values, readings.expected, readings.lower, readings.upper, readings.is_anomaly, marks]
        )
        self._recent = np.hstack([self._recent, arrivals])[:, -self._span :]
        self._count, self._metrics = self._count + len(values), metrics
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

    def _draw(self) -> None:
        recent = np.where(np.abs(self._recent) < _DRAWABLE, self._recent, np.nan)
        positions = np.arange(self._count - recent.shape[1], self._count)
        for line, row in zip(self._lines[:4], recent, strict=False):
            line.set_data(positions, row)
        for line, marked in zip(self._lines[4:], recent[4:] > 0, strict=True):
            line.set_data(positions[marked], recent[0, marked])
        self._axes.relim()
        self._axes.autoscale_view(scalex=False)
        self._axes.set_xlim(self._count - recent.shape[1], max(self._count, 10))
        self._axes.set_title(str(self._metrics or ""), loc="right")
        shown = [line for line in self._lines[: 6 if self._metrics else 5] if line is not self._lines[3]]
        self._axes.legend(
            handles=shown, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=5, frameon=False
        )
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


def _new_figure(*, on_screen: bool) -> Any:
    size, margins = (10, 4), {"left": 0.08, "right": 0.98, "top": 0.91, "bottom": 0.21}
    if on_screen:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size)
        if figure.canvas.required_interactive_framework is None:
            pyplot.close(figure)
            raise OptionError("no_display", "there is no display to draw on; use --save FILE.png or FILE.gif")
        pyplot.show(block=False)
    else:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        figure = FigureCanvasAgg(Figure(figsize=size)).figure
    figure.subplots_adjust(**margins)
    return figure
