"""Charts as inline SVG. Their size follows their width, not the number of points."""

import math
from collections.abc import Iterator, Sequence
from html import escape
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.frozen import Floats
from hornwatch.detecting.traces import Channel, Trace, envelope, outline

_WIDTH, _LEFT, _RIGHT = 1100, 70, 1090
_TITLE_HEIGHT, _AXIS_HEIGHT = 22, 22
_TIME_STEPS = (
    *((count, "ms") for count in (1, 10, 100)),
    *((count, unit) for unit in "sm" for count in (1, 5, 15, 30)),
    *((count, "h") for count in (1, 3, 6, 12)),
    *((count, "D") for count in (1, 2, 7, 14)),
    *((count, "M") for count in (1, 3, 6)),
    *((count, "Y") for count in (1, 2, 5, 10, 50, 1000)),
)


def chart(
    trace: Trace, part: slice, channels: Sequence[Channel], marks: Sequence[tuple[int, int, int]], height: int
) -> str:
    """A panel for each channel and one for the scores. A mark is an incident's rank, first and last point."""
    places = trace.places[part]
    ends = places.min(), places.max()

    low, high = np.array(ends).astype(np.float64)

    def x_of(some: NDArray[Any]) -> Floats:
        return _scaled(some.astype(places.dtype).astype(np.float64), low, high, _LEFT, _RIGHT)

    shapes, top = [], 0
    for channel in channels:
        line = outline(places, channel.values[part], _WIDTH)
        at, lower, upper = envelope(places, channel.lower[part], channel.upper[part], _WIDTH // 2)
        panel = _Panel(top, height, np.r_[line[1], lower, upper])
        shapes += [*panel.frame(channel.name), panel.band(x_of(at), lower, upper, "usual")]
        shapes.append(panel.line(x_of(line[0]), line[1], joined=trace.is_series))
        top = panel.bottom
    panel, line = _Panel(top, 60, np.array([0.0, 1.0])), outline(places, trace.scores[part], _WIDTH)
    alarm_band = panel.band(np.array([_LEFT, _RIGHT]), np.full(2, trace.threshold), np.ones(2), "alarm")
    shapes += [*panel.frame("score"), alarm_band, panel.line(x_of(line[0]), line[1], joined=trace.is_series)]
    for rank, first, last in marks:
        left, right = x_of(trace.places[[first, last]])
        shapes.append(
            f'<a href="#incident-{rank}"><rect class="incident" x="{left - 1.5:.1f}" y="{_TITLE_HEIGHT}" '
            f'width="{abs(right - left) + 3:.1f}" height="{panel.bottom - _TITLE_HEIGHT}">'
            f"<title>incident {rank}</title></rect></a>"
        )
    ticks, labels = _time_ticks(*ends) if places.dtype.kind == "M" else _row_ticks(*ends)
    for x, label in zip(x_of(ticks), labels, strict=True):
        anchor = "end" if x > _RIGHT - 50 else "middle"
        shapes.append(f'<path class="grid" d="M{x:.1f} {panel.bottom}v5"/>')
        shapes.append(f'<text x="{x:.1f}" y="{panel.bottom + 18}" text-anchor="{anchor}">{label}</text>')
    return f'<svg role="img" viewBox="0 0 {_WIDTH} {panel.bottom + _AXIS_HEIGHT}">{"".join(shapes)}</svg>'


def _scaled(numbers: Floats, low: float, high: float, start: float, stop: float) -> Floats:
    shares = (numbers - low) / (high - low) if high > low else numbers * 0 + 0.5
    return start + shares * (stop - start)


class _Panel:
    def __init__(self, top: int, height: int, drawn: Floats) -> None:
        self.top, self.bottom = top + _TITLE_HEIGHT, top + _TITLE_HEIGHT + height
        finite = drawn[np.isfinite(drawn)]
        self.low, self.high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)

    def _y_of(self, values: Floats) -> Floats:
        return _scaled(values, self.low, self.high, self.bottom, self.top)

    def frame(self, title: str) -> Iterator[str]:
        yield f'<text class="title" x="{_LEFT}" y="{self.top - 6}">{escape(title)}</text>'
        ticks = _round_numbers(self.low, self.high, 5)
        for tick, y in zip(ticks, self._y_of(ticks), strict=True):
            yield f'<path class="grid" d="M{_LEFT} {y:.1f}H{_RIGHT}"/>'
            yield f'<text x="{_LEFT - 6}" y="{y + 4:.1f}" text-anchor="end">{tick + 0:,.7g}</text>'

    def band(self, x: Floats, lower: Floats, upper: Floats, style: str) -> str:
        known = np.isfinite(lower) | np.isfinite(upper)
        edges = np.r_[np.fmax(lower[known], self.low), np.fmin(upper[known], self.high)[::-1]]
        corners = zip(np.r_[x[known], x[known][::-1]], self._y_of(edges), strict=True)
        return f'<polygon class="{style}" points="{" ".join(f"{x:.1f},{y:.1f}" for x, y in corners)}"/>'

    def line(self, x: Floats, values: Floats, *, joined: bool) -> str:
        known = np.isfinite(values)
        continues = np.append(False, known[:-1]) & joined
        points = zip(x[known], self._y_of(values[known]), continues[known], strict=True)
        path = "".join(f"L{x:.1f} {y:.1f}" if goes_on else f"M{x:.1f} {y:.1f}h0" for x, y, goes_on in points)
        return f'<path class="{"line" if joined else "line dots"}" d="{path}"/>'


def _round_numbers(low: float, high: float, most: int) -> Floats:
    if not high - low > 1e-12 * abs(low) + 1e-300:
        return np.array([low])
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (power * factor) <= most)
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1, dtype=np.float64) * float(step)


def _row_ticks(first: int, last: int) -> tuple[Floats, list[str]]:
    ticks = np.unique(_round_numbers(first, last, 10).round())
    return ticks, [f"row {tick:,.0f}" for tick in ticks]


def _time_ticks(first: np.datetime64, last: np.datetime64) -> tuple[NDArray[Any], list[str]]:
    for count, unit in _TIME_STEPS:
        low, high = np.array([first, last]).astype(f"datetime64[{unit}]").astype(np.int64)
        if (high - low) / count <= 8:
            break
    ticks = np.arange(low // count * count, high + 1, count).astype(f"datetime64[{unit}]")
    ticks = ticks[ticks >= first].astype("datetime64[m]" if unit == "h" else ticks.dtype)
    return ticks, [str(tick).replace("T", " ") for tick in ticks]
