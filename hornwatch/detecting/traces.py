"""Judged rows in order, with what was expected of them: the source of incidents and of every picture."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.frozen import Floats, Integers


class Channel(NamedTuple):
    """One numeric attribute. `lower` and `upper` are its limits; they are NaN where it has none."""

    name: str
    values: Floats
    expected: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Trace:
    """`rows` are positions in the data, and `places` their times (UTC, with a `zone`) or row numbers."""

    rows: Integers
    places: NDArray[Any]
    scores: Floats
    channels: tuple[Channel, ...]
    threshold: float
    is_series: bool
    key: Any = None
    zone: str | None = None

    def around(self, first: int, last: int) -> slice:
        """An incident's points, with enough on either side to show what is usual."""
        margin = max(100, 2 * (last - first))
        return slice(max(0, first - margin), last + margin + 1)

    def channels_of(self, names: tuple[str, ...]) -> Iterator[Channel]:
        return (channel for name in names for channel in self.channels if channel.name == name)


def envelope(
    places: NDArray[Any], low: Floats, high: Floats, most: int
) -> tuple[NDArray[Any], Floats, Floats]:
    """At most so many points that keep every extreme: each stretch's first place, least and greatest."""
    starts = np.unique(np.linspace(0, len(places), most, endpoint=False).astype(np.int64))
    least, greatest = np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
    least, greatest = (np.where(np.abs(edge) < 1e300, edge, np.nan) for edge in (least, greatest))
    return places[starts], least, greatest


def outline(places: NDArray[Any], values: Floats, most: int) -> tuple[NDArray[Any], Floats]:
    """A line of few points that looks like the whole. It breaks, at a NaN, across a wide gap in time."""
    kept, least, greatest = envelope(places, values, values, most)
    spans = np.diff(kept).astype(np.float64)
    is_gap = (
        np.append(spans > max(5 * np.median(spans), 0.01 * spans.sum()), False) if len(spans) else [False]
    )
    drawn = np.column_stack([np.ones(len(kept), dtype=bool), least != greatest, is_gap])
    return kept.repeat(drawn.sum(axis=1)), np.column_stack([least, greatest, least * np.nan])[drawn]
