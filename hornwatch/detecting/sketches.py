"""What a panel shows, in few enough points to draw. The report and the figure draw the same sketches."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.plot_style import DRAWABLE
from hornwatch.detecting.traces import Channel, Trace

# A line breaks where a step is this many times the usual one, and this share of the whole width.
_GAP_STEPS, _GAP_SHARE = 4, 0.005
# A panel grows by at most this share of the values' range on each side to show limits, so as not to flatten them.
_FURTHEST_LIMIT = 0.5
_PADDING = 0.05


class Line(NamedTuple):
    """It breaks at a NaN."""

    places: NDArray[Any]
    values: Floats

    def isolated(self) -> "Line":
        """The points that are joined to no other place, and that a line therefore does not show."""
        is_known = np.isfinite(self.values)
        places, values = self.places[is_known], self.values[is_known]
        pieces = np.cumsum(~is_known)[is_known]
        first, stop = (np.searchsorted(pieces, pieces, side) for side in ("left", "right"))
        is_alone = places[first] == places[stop - 1]
        return Line(places[is_alone], values[is_alone])


class Band(NamedTuple):
    """It breaks at a NaN."""

    places: NDArray[Any]
    lower: Floats
    upper: Floats


class Sketch(NamedTuple):
    """A panel from `low` to `high`. Infinite values and absent limits lie on its edges."""

    name: str
    values: Line
    expected: Line
    band: Band
    low: float
    high: float


def sketch(trace: Trace, channel: Channel, part: slice, most: int) -> Sketch:
    places, values = trace.places[part], channel.values[part]
    lower, upper = (limit[part] for limit in trace.limits(channel))
    low, high = _extent(values, (lower, upper))
    expected = channel.expected[part] if len(places) <= most else np.full(len(places), np.nan)
    return Sketch(
        channel.name,
        outline(places, np.clip(values, low, high), most),
        outline(places, np.where((low <= expected) & (expected <= high), expected, np.nan), most),
        _envelope(places, np.clip(lower, low, high), np.clip(upper, low, high), most),
        low,
        high,
    )


def _extent(values: Floats, limits: Sequence[Floats]) -> tuple[float, float]:
    values, edges = (numbers[np.abs(numbers) < DRAWABLE] for numbers in (values, np.concatenate(limits)))
    if len(values) == 0:
        return 0.0, 1.0
    low, high = float(values.min()), float(values.max())
    if len(edges):
        reach = _FURTHEST_LIMIT * (high - low) or np.inf
        low, high = min(low, max(edges.min(), low - reach)), max(high, min(edges.max(), high + reach))
    padding = max(_PADDING * (high - low), 1e-11 * abs(high)) if high > low else _PADDING * abs(high) or 1.0
    return low - padding, high + padding


def _stretches(places: NDArray[Any], most: int) -> tuple[Integers, Mask]:
    """The first points of about so many stretches, and whether a wide gap in time follows each stretch."""
    steps = np.abs(np.diff(places).astype(np.float64))
    widest = max(_GAP_STEPS * np.median(steps), _GAP_SHARE * steps.sum()) if len(steps) else 0.0
    after_gaps = np.flatnonzero(steps > widest) + 1
    starts = np.union1d(np.linspace(0, len(places), most, endpoint=False).astype(np.int64), after_gaps)
    return starts, np.append(np.isin(starts[1:], after_gaps), False)


def _envelope(places: NDArray[Any], lower: Floats, upper: Floats, most: int) -> Band:
    """The widest limits of each stretch."""
    starts, before_gap = _stretches(places, most)
    gaps = np.flatnonzero(before_gap) + 1
    return Band(
        np.insert(places[starts], gaps, places[starts[gaps]]),
        np.insert(np.fmin.reduceat(lower, starts), gaps, np.nan),
        np.insert(np.fmax.reduceat(upper, starts), gaps, np.nan),
    )


def outline(places: NDArray[Any], values: Floats, most: int) -> Line:
    """A line that keeps the extremes of about so many stretches, and breaks across a wide gap in time."""
    starts, before_gap = _stretches(places, most)
    least, greatest = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    drawn = np.column_stack([np.ones(len(starts), dtype=bool), least < greatest, before_gap])
    heights = np.column_stack([least, greatest, np.full(len(starts), np.nan)])
    return Line(places[starts].repeat(drawn.sum(axis=1)), heights[drawn])
