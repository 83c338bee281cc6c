"""Shifts: the level moves, and stays for longer than the level's own memory. The way back is a recovery, and none."""

import math
from bisect import bisect_left
from collections.abc import Iterator

import numpy as np

from anomaly_protocols.frozen import Floats
from detectors.alarms.episodes import episodes
from detectors.incidents.spans import LULL, UNUSUAL, Span, rows_at
from detectors.numerics.medians import moving_median
from detectors.numerics.scales import quantile
from detectors.numerics.statistics import MAD_OF_STANDARD_NORMAL
from detectors.seasonal.hindsight import Expectation

_FEWEST_ROWS = 5
# The move lasts from this share of the way until the same share is left.
_ON_THE_WAY = 0.25
# A shift of this share of the metric that is later undone is odd for as long as it lasts, if single rows would alarm.
_GREAT = 0.4


def find_shifts(channel: Expectation, line: float) -> Iterator[Span]:
    parts, count = channel.parts, len(channel.values)
    width = min(parts.timeline.level_rows // 2, count // 6) | 1
    if width < _FEWEST_ROWS:
        return
    slope, elapsed = parts.growth.overall, parts.timeline.elapsed
    rest = parts.scaled - parts.cycles - slope * elapsed
    medians = moving_median(rest, width)
    # The change at each row, from the stretch before it to the stretch that it starts.
    half, cuts = width // 2, range(width, count - width // 2)
    before = medians[half : count - width]
    changes = medians[width + half :] - before
    net = _detrended(changes, width)
    noise = UNUSUAL * quantile(np.sort(np.abs(changes)), 0.5) / MAD_OF_STANDARD_NORMAL
    # `home` is the level from which the series first moved away.
    taken, home = -1, math.nan
    edges = [episodes(sign * net > line * noise, half) for sign in (1, -1)]
    for start, stop in sorted(pair for each in edges for pair in zip(*each, strict=True)):
        peak = int(start + np.argmax(np.abs(changes[start:stop])))
        old, change = float(before[peak]), float(changes[peak])
        size = float(np.abs(net[start:stop]).max())
        ratio = channel.ratio_of_move(old + slope * elapsed[cuts[peak]], math.copysign(size, change))
        ratio = min(ratio, size / noise) if noise > 0 else ratio
        low = max(cuts[peak] - width, 0)
        first, last = (low + row for row in _move((rest[low : cuts[peak] + width] - old) / change))
        if first <= taken or ratio < line or abs(old + change - home) < abs(old - home):
            continue
        home = old if math.isnan(home) else home
        back = np.flatnonzero((medians[last + half :] - old) / change < 2 * _ON_THE_WAY)
        until = last + half + int(back[0]) if len(back) else count
        expected = channel.in_units(old + slope * elapsed[first:until] + parts.cycles[first:until])
        weight = channel.weight(channel.values[first:until], expected)
        # The row to tell of is a typical one of the new level.
        settled = slice(min(last, first + width) - first, min(until, last + width, first + 2 * width) - first)
        if len(back) and weight >= _GREAT * (until - first) and ratio * channel.narrowest >= line:
            last, taken = until - 1, until + width
        else:
            weight *= min(1.0, width / (until - first))
            last, taken = min(last, first + LULL), last
        shares = (rest[first:until][settled] - old) / change
        typical = settled.start + int(np.argmin(np.abs(shares - 1)))
        yield Span(
            "shift",
            channel.channel,
            *rows_at(channel.rows, first, last, first),
            value=float(channel.values[first + typical]),
            expected=float(expected[typical]),
            ratio=ratio,
            weight=weight,
        )


def find_departures(channel: Expectation, line: float) -> Iterator[Span]:
    """Where the level first gets far from all that a known baseline had, however slowly."""
    away = channel.parts.level - channel.level
    for start, stop in np.transpose(episodes(away != 0, channel.parts.timeline.level_rows)).tolist():

        def ratio_at(row: int) -> float:
            return channel.ratio_of_move(channel.level[row], away[row])

        peak = start + int(np.argmax(np.abs(away[start:stop])))
        if ratio_at(peak) >= line:
            first = start + bisect_left(range(start, peak), line, key=ratio_at)
            value, expected = channel.in_units(channel.usual[peak] + np.array([away[peak], 0.0]))
            yield Span(
                "shift",
                channel.channel,
                *rows_at(channel.rows, first, min(first + LULL, stop - 1), first),
                value=float(value),
                expected=float(expected),
                ratio=ratio_at(peak),
                weight=channel.weight(
                    channel.values[first:stop], channel.in_units(channel.usual[first:stop])
                ),
            )


def _detrended(changes: Floats, width: int) -> Floats:
    """Less what the stretches on both sides change too, which is growth that bends and no shift."""
    # Near an end, the one side that there is stands for both.
    earlier = np.append(changes[width : 2 * width], changes[:-width])
    later = np.append(changes[width:], changes[-2 * width : -width])
    # Of the three, the one nearest to zero, if they agree in sign.
    lowest = np.minimum(np.minimum(earlier, later), changes)
    highest = np.maximum(np.maximum(earlier, later, out=later), changes, out=later)
    return np.subtract(changes, np.clip(0.0, lowest, highest, out=lowest), out=lowest)


def _move(shares: Floats) -> tuple[int, int]:
    """The first and last row of a move from 0 to 1: where it is best parted from the old level, and from the new."""
    calm = np.clip(shares, -0.5, 1.5)
    first, last = (
        int(np.argmin(np.append(0.0, np.cumsum(calm - share))[:-1]))
        for share in (_ON_THE_WAY, 1 - _ON_THE_WAY)
    )
    return first, max(first, last)
