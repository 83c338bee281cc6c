"""Spikes and dips: the rows outside the judge's band."""

from collections.abc import Iterator

import numpy as np

from anomaly_protocols.frozen import Floats
from detectors.alarms.episodes import episodes
from detectors.incidents.spans import LULL, Kind, Span
from detectors.seasonal.hindsight import Expectation, Judged

# A long excursion flickers as it comes and goes, so those within this share of its length are part of it.
_FRINGE = 0.5


def find_excursions(channel: Expectation, values: Floats, judged: Judged, line: float) -> Iterator[Span]:
    """`values` and `judged` are over all rows of the series."""
    outside = np.abs(judged.ratios) >= line
    near = outside.copy()
    for first, stop in np.transpose(episodes(outside, LULL)).tolist():
        fringe = int(_FRINGE * (stop - first))
        near[max(0, first - fringe) : stop + fringe] = True
    for first, stop in np.transpose(episodes(near, 0)).tolist():
        own = first + np.flatnonzero(outside[first:stop])
        yield excursion(channel, values, judged, slice(int(own[0]), int(own[-1]) + 1))


def excursion(channel: Expectation, values: Floats, judged: Judged, rows: slice) -> Span:
    """One that has lasted, and is not over when the series is, is a shift."""
    worst = rows.start + int(np.nanargmax(np.abs(judged.ratios[rows])))
    ratio, is_open = float(judged.ratios[worst]), rows.stop > channel.rows[-1]
    kind: Kind = "spike" if ratio > 0 else "dip"
    is_shift = is_open and rows.stop - rows.start > channel.settling_rows
    return Span(
        "shift" if is_shift else kind,
        channel.channel,
        rows.start,
        rows.stop - 1,
        rows.start if is_shift else worst,
        value=float(np.nanmedian(values[rows][-channel.block_rows :]) if is_shift else values[worst]),
        expected=float(judged.expected[rows.start if is_shift else worst]),
        ratio=abs(ratio),
        weight=channel.weight(values[rows], judged.expected[rows]),
    )
