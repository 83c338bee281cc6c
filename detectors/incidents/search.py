"""A series' incidents: each finder on each channel, around `seasonal`'s expected values, and their spans merged."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from anomaly_protocols.caps import SINGLE_CAP
from anomaly_protocols.data.times import usual_step
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.verdicts import Bands
from detectors.alarms.evidence import RECENT_ROWS
from detectors.alarms.judge import whole_reaches
from detectors.incidents.excursions import find_excursions
from detectors.incidents.merging import Event, merge
from detectors.incidents.relations import find_relations
from detectors.incidents.shapes import find_shapes, signal_period
from detectors.incidents.shifts import find_shifts
from detectors.incidents.silences import find_silences
from detectors.incidents.spans import Kind, Span
from detectors.incidents.stuck import find_stuck
from detectors.seasonal.hindsight import Expectation, Setting, expect

# More channels give more chances of a false alarm, so the limits widen by their number to this power.
_LENIENCY = 0.1
# Stuck rows are left out, and the rest fitted again, if they are more than this share.
_SPOILING = 0.02


class Series(NamedTuple):
    """Rows in order. Without times, `instants` number them. `end` is the instant until which values are due."""

    values: Floats
    instants: Integers
    end: int
    trusted: Mask | None


@dataclass(frozen=True)
class Search:
    """One series, and its channels' settings. A `line` is the ratio from which to tell; 1 is a score of 0.5."""

    series: Series
    settings: Sequence[Setting]
    # The instants, each from the first up to the second, in which no value is due.
    excluded: Sequence[tuple[int, int]] = ()

    @cached_property
    def step(self) -> int:
        return usual_step(self.series.instants.view(TIME)) or 1

    @cached_property
    def _fits(self) -> list[tuple[Expectation, Expectation]]:
        """For each channel with enough values: its fit, and the same without long stuck runs."""
        fits = []
        for channel, column in enumerate(self.series.values.T):
            known = np.isfinite(column)
            if (whole := self._expect(channel, known)) is not None:
                for span in find_stuck(whole, 1.0):
                    known[span.first : span.last + 1] = span.value == 0
                known &= np.isfinite(column)
                is_spoiled = known.sum() < (1 - _SPOILING) * len(whole.rows)
                fits.append((whole, (self._expect(channel, known) if is_spoiled else None) or whole))
        return fits

    @property
    def channels(self) -> list[Expectation]:
        return [channel for _, channel in self._fits]

    @cached_property
    def _leniency(self) -> float:
        return float(max(1, sum(channel.moving.any() for channel in self.channels)) ** _LENIENCY)

    def _expect(self, channel: int, known: Mask) -> Expectation | None:
        values, instants, _, trusted = self.series
        return expect(
            channel, np.flatnonzero(known), values[:, channel], instants, trusted, self.settings[channel]
        )

    def events(self, line: float) -> list[Event]:
        spans = [span for at in range(len(self.settings)) for span in self._impossible(at, line)]
        for whole, channel in self._fits:
            spans += self._spans_of(whole, channel, line * self._leniency)
        related = find_relations(self.channels, line * self._leniency, self.series.trusted)
        spans += _apart_from(list(related), spans)
        spans = [span._replace(ratio=span.ratio / self._leniency) for span in spans]
        return merge(spans, self.series.instants, self.step)

    def _spans_of(self, whole: Expectation, channel: Expectation, line: float) -> Iterator[Span]:
        setting = self.settings[channel.channel]
        stuck = list(find_stuck(whole, line))
        # Coming unstuck is no shift.
        ends = {span.last + 1 for span in stuck}
        shifts = [
            span for span in find_shifts(channel, line) if ends.isdisjoint(range(span.first, span.last + 1))
        ]
        moves = [*find_excursions(channel, line), *shifts]
        # Zeros that are a dip in their own right are told as one; any other repeat is stuck, wherever it lies.
        zeros = [span for span in stuck if span.value == 0 and setting.tolerances.watches_lower]
        stuck = [span for span in stuck if span.value != 0]
        yield from (*stuck, *_apart_from(moves, stuck), *_apart_from(zeros, moves, by_half=True))
        if period := signal_period(channel):
            yield from _apart_from(list(find_shapes(channel, period, line)), moves + stuck)
        if setting.is_timed:
            silences = map(self._outside_windows, find_silences(whole, self.series.end, line))
            yield from (span for span in silences if span.ratio >= line)

    def _outside_windows(self, silence: Span) -> Span:
        """Only the part of a silence that is not excluded counts."""
        assert silence.absent is not None
        first, stop = silence.absent[0], silence.absent[1] + self.step
        share = 1 - sum(max(0, min(stop, end) - max(first, start)) for start, end in self.excluded) / (
            stop - first
        )
        return silence._replace(ratio=share * silence.ratio, weight=share * silence.weight)

    def _impossible(self, channel: int, line: float) -> Iterator[Span]:
        """Values that are infinite, or beyond a bound on a side that is watched."""
        own, values = self.settings[channel].tolerances, self.series.values[:, channel]
        above, below = (values > own.highest) & own.watches_upper, (values < own.lowest) & own.watches_lower
        if not len(rows := np.flatnonzero(above | below | np.isinf(values))):
            return
        usual = self.band(channel, [], 1.0).expected
        for row, value, expected in zip(
            rows.tolist(), values[rows].tolist(), usual[rows].tolist(), strict=True
        ):
            kind: Kind = "spike" if above[row] or value == math.inf else "dip"
            reach = abs((own.highest if above[row] else own.lowest) - expected)
            ratio = abs(value - expected) / reach if math.isfinite(value) and reach > 0 else math.inf
            if ratio >= line:
                weight = 10.0 if math.isinf(value) else 1.0
                yield Span(kind, channel, row, row, row, value, expected, ratio * self._leniency, weight)

    def band(self, channel: int, events: Sequence[Event], line: float) -> Bands:
        """The limits that the channel's values are scored by. Through an event, they go on as they were before it."""
        band = np.full((3, len(self.series.values)), np.nan)
        for whole, own in (fit for fit in self._fits if fit[1].channel == channel):
            usual, offsets = own.usual.copy(), own.evidence.offsets.copy()
            for span in (span for event in events for span in event.spans if span.channel == channel):
                first, stop = np.searchsorted(own.rows, [span.first, span.last + 1])
                if span.kind in ("spike", "dip") and math.isfinite(span.value):
                    offsets[first : stop + RECENT_ROWS] = offsets[first]
                elif span.kind == "shift":
                    before = max(0, first - own.parts.timeline.level_rows // 4)
                    usual[first:stop] += own.parts.level[before] - own.parts.level[first:stop]
                    offsets[first:stop] = 0.0
            rows, widening = np.arange(len(self.series.values)), line * self._leniency
            pattern = _pattern(whole, own, rows)
            usual -= pattern[own.rows]
            for edge, reach in zip(band, whole_reaches(own.evidence.limits, widening, offsets), strict=True):
                rest = usual + np.clip(reach, -SINGLE_CAP, SINGLE_CAP)
                edge[:] = own.in_units(pattern + np.interp(rows, own.rows, rest))
            tolerances = self.settings[channel].tolerances
            np.clip(band, tolerances.lowest, tolerances.highest, out=band)
            band[1] = band[1] if tolerances.watches_lower else -math.inf
            band[2] = band[2] if tolerances.watches_upper else math.inf
        return Bands(*band)


def _pattern(whole: Expectation, own: Expectation, rows: Integers) -> Floats:
    """Level and cycles at every row. Stuck rows are not in a channel's own fit, so the whole one gives theirs."""
    level = np.interp(whole.rows, own.rows, whole.parts.level[np.searchsorted(whole.rows, own.rows)])
    return np.interp(rows, whole.rows, own.parts.scale.apply(whole.in_units(level + whole.parts.cycles)))


def _apart_from(spans: Sequence[Span], others: Sequence[Span], *, by_half: bool = False) -> list[Span]:
    """The spans that the others do not touch, or with `by_half`, do not mostly cover."""
    if not spans or not others:
        return list(spans)
    taken = np.zeros(max(span.last for span in (*spans, *others)) + 1, dtype=bool)
    for other in others:
        taken[other.first : other.last + 1] |= other.absent is None
    return [span for span in spans if taken[span.first : span.last + 1].mean() <= by_half / 2]
