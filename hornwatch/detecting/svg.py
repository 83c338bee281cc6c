"""Charts as inline SVG. Their size follows their width, not the number of points."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.data.times import to_local, to_utc
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.frozen import Floats
from anomaly_protocols.printable import as_markup
from detectors.numerics.runs import runs
from hornwatch.detecting.incidents import Incident, as_places
from hornwatch.detecting.sketches import Band, Line, outline, sketch
from hornwatch.detecting.traces import Channel, Trace

_WIDTH, _LEFT, _RIGHT = 1100, 90, 1090
_SCORE_HEIGHT = 44
_CHARACTER_WIDTH = 7.5
# A line of up to this many points shows each as a dot.
_FEW_POINTS = 200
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
    trace: Trace,
    part: slice,
    channels: Sequence[Channel],
    marks: Mapping[int, Incident],
    height: int,
    *,
    linked: bool = False,
    with_scores: bool = True,
) -> str:
    """A panel for each channel and one for the scores, with incidents by rank, `linked` to their close-ups."""
    places = trace.places[part]
    spans = {rank: as_places(trace, [each.start, each.end]) for rank, each in marks.items()}
    # A silence can reach beyond the last row.
    reached = np.concatenate([places, *spans.values()])
    ends = np.array([reached.min(), reached.max()])
    low, high = ends.astype(np.float64)

    def x_of(some: NDArray[Any]) -> Floats:
        return _scaled(some.astype(ends.dtype).astype(np.float64), low, high, _LEFT + 4, _RIGHT - 4)

    shapes, top, panels = list[str](), 0, dict[str, _Panel]()
    for channel in channels:
        drawn = sketch(trace, channel, part, _WIDTH)
        panel = panels[channel.name] = _Panel(top, height, drawn.low, drawn.high, x_of)
        shapes += [*panel.frame(drawn.name, 5), *panel.band(drawn.band, "limits")]
        shapes += [
            panel.line(drawn.expected, "expected"),
            *panel.values(drawn.values, joined=trace.is_series),
        ]
        top = panel.bottom
    if with_scores:
        panel = _Panel(top, _SCORE_HEIGHT, 0.0, 1.0, x_of)
        shapes += [
            *panel.frame("score", 2),
            *panel.band(Band(ends, np.full(2, trace.threshold), np.ones(2)), "alarm"),
        ]
        shapes += panel.values(outline(places, trace.scores[part], _WIDTH), joined=trace.is_series)
    behind = []
    for rank, span in spans.items():
        involved = [panels[name] for name in marks[rank].attributes if name in panels]
        mark = _mark(f"{rank}. {marks[rank].reason}", x_of(span), [*involved, panel])
        behind.append(f'<a href="#close-up-{rank}">{mark}</a>' if linked else mark)
    ticks, labels = _time_ticks(ends, trace.zone) if trace.is_timed else _row_ticks(*ends)
    shapes = [*behind, *shapes, *_axis(x_of(ticks), labels, panel.bottom)]
    if (
        trace.after_baseline is not None
        and ends[0] < (end := trace.places[[trace.after_baseline]])[0] <= ends[1]
    ):
        x = x_of(end)[0]
        shapes.append(f'<path class="baseline-end" d="M{x:.1f} {_TITLE_HEIGHT}V{panel.bottom}"/>')
    if trace.zone is not None:
        shapes.append(
            f'<text x="{_RIGHT}" y="{panel.top - 6}" text-anchor="end">times in {as_markup(trace.zone)}</text>'
        )
    return f'<svg role="img" viewBox="0 0 {_WIDTH} {panel.bottom + _AXIS_HEIGHT}">{"".join(shapes)}</svg>'


def _mark(title: str, edges: Floats, panels: Sequence["_Panel"]) -> str:
    left, width = edges.min() - 2, np.ptp(edges) + 4
    outlines = "".join(f"M{left:.1f} {panel.top}h{width:.1f}V{panel.bottom}H{left:.1f}z" for panel in panels)
    return f'<path class="incident" d="{outlines}"><title>{as_markup(title)}</title></path>'


def _axis(ticks: Floats, labels: Sequence[str], y: int) -> Iterator[str]:
    """A label that has no room is left out."""
    taken = 0.0
    for x, label in zip(ticks, labels, strict=True):
        yield f'<path class="grid" d="M{x:.1f} {y}v5"/>'
        half = len(label) * _CHARACTER_WIDTH / 2
        middle = min(x, _WIDTH - half)
        if middle - half >= taken:
            yield f'<text x="{middle:.1f}" y="{y + 18}" text-anchor="middle">{label}</text>'
            taken = middle + half


def _scaled(numbers: Floats, low: float, high: float, start: float, stop: float) -> Floats:
    shares = (numbers - low) / (high - low) if high > low else numbers * 0 + 0.5
    return start + shares * (stop - start)


class _Panel:
    def __init__(
        self, top: int, height: int, low: float, high: float, x_of: Callable[[NDArray[Any]], Floats]
    ) -> None:
        self.top, self.bottom = top + _TITLE_HEIGHT, top + _TITLE_HEIGHT + height
        self.low, self.high, self._x_of = low, high, x_of

    def _y_of(self, values: Floats) -> Floats:
        return _scaled(values, self.low, self.high, self.bottom, self.top)

    def _points(self, places: NDArray[Any], values: Floats) -> list[str]:
        return [f"{x:.1f},{y:.1f}" for x, y in zip(self._x_of(places), self._y_of(values), strict=True)]

    def frame(self, title: str, most_ticks: int) -> Iterator[str]:
        ticks = _round_numbers(self.low, self.high, most_ticks)
        labels = [_number(tick) for tick in ticks]
        if any(map(_excess, labels)):
            title += f" (the axis counts from {labels[0]})"
            labels = [f"{tick - ticks[0]:+,.2g}" for tick in ticks]
        yield f'<text class="title" x="{_LEFT}" y="{self.top - 6}">{as_markup(title)}</text>'
        for label, y in zip(labels, self._y_of(ticks), strict=True):
            yield f'<path class="grid" d="M{_LEFT} {y:.1f}H{_RIGHT}"/>'
            yield f'<text x="{_LEFT - 6}" y="{y + 4:.1f}" text-anchor="end">{label}</text>'

    def band(self, band: Band, style: str) -> Iterator[str]:
        for start, stop in zip(*runs(np.isfinite(band.lower + band.upper)), strict=True):
            places, lower, upper = (each[start:stop] for each in band)
            corners = self._points(places, lower) + self._points(places, upper)[::-1]
            yield f'<polygon class="{style}" points="{" ".join(corners)}"/>'

    def line(self, line: Line, style: str) -> str:
        points = self._points(*line)
        pieces = zip(*runs(np.isfinite(line.values)), strict=True)
        return f'<path class="{style}" d="{"".join("M" + " ".join(points[a:b]) for a, b in pieces)}"/>'

    def values(self, line: Line, *, joined: bool) -> Iterator[str]:
        if joined:
            yield self.line(line, "line")
        places, values = line.isolated() if joined and len(line.values) > _FEW_POINTS else line
        dots = self._points(places[np.isfinite(values)], values[np.isfinite(values)])
        yield f'<path class="line dots" d="{"".join(f"M{dot}h0" for dot in dots)}"/>'


def _number(tick: float) -> str:
    return min(f"{tick + 0:,.13g}", np.format_float_scientific(tick, 12, trim="-"), key=_excess)


def _excess(label: str) -> int:
    """How many of its characters do not fit left of a panel."""
    return max(0, len(label) - 11)


def _round_numbers(low: float, high: float, most: int) -> Floats:
    if not high - low > 1e-12 * abs(low) + 1e-300:
        return np.array([low])
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (power * factor) <= most)
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1, dtype=np.float64) * float(step)


def _row_ticks(first: int, last: int) -> tuple[Floats, list[str]]:
    ticks = np.unique(_round_numbers(first, last, 10).round())
    return ticks, [f"row {tick:,.0f}" for tick in ticks]


def _time_ticks(ends: NDArray[Any], zone: str | None) -> tuple[NDArray[Any], list[str]]:
    """Round times on the zone's clock."""
    first, last = to_local(ends.astype(TIME), zone)
    for count, unit in _TIME_STEPS:
        low, high = np.array([first, last]).astype(f"datetime64[{unit}]").astype(np.int64)
        if (high - low) / count <= 8:
            break
    ticks = np.arange(low // count * count, high + 1, count).astype(f"datetime64[{unit}]")
    ticks = ticks[ticks >= first].astype("datetime64[m]" if unit == "h" else ticks.dtype)
    return to_utc(ticks.astype(TIME), zone), [str(tick).replace("T", " ") for tick in ticks]
