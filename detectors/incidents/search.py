"""A series' incidents: each finder on each channel, around `seasonal`'s expected values, and their spans merged."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from anomaly_protocols.data.times import usual_step
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.verdicts import Bands
from detectors.alarms import joint, weights
from detectors.alarms.episodes import episodes
from detectors.incidents.excursions import excursion, find_excursions
from detectors.incidents.merging import Event, merge
from detectors.incidents.new_cycles import find_new_cycles
from detectors.incidents.relations import find_relations
from detectors.incidents.shapes import find_shapes, signal_period
from detectors.incidents.shifts import find_departures, find_shifts
from detectors.incidents.silences import find_silences
from detectors.incidents.spans import LULL, Span
from detectors.incidents.stuck import find_stuck
from detectors.seasonal.hindsight import Expectation, Judged, Setting, expect

# Stuck rows are left out, and the rest fitted again, if they are more than this share.
_SPOILING = 0.02

# A channel's fit, and the same without long stuck runs.
_Fit = tuple[Expectation, Expectation]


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
    def _fits(self) -> list[_Fit]:
        """For each channel with enough values."""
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

    def _expect(self, channel: int, known: Mask) -> Expectation | None:
        values, instants, _, trusted = self.series
        return expect(
            channel, np.flatnonzero(known), values[:, channel], instants, trusted, self.settings[channel]
        )

    @cached_property
    def _leniency(self) -> float:
        return joint.leniency_of(sum(bool(channel.moving.any()) for channel in self.channels))

    @property
    def _is_machine(self) -> bool:
        return self._leniency > 1

    def _judge(self, fit: _Fit, widening: float = 1.0) -> Judged:
        """In a machine, a channel follows whatever lasts. One that has moved for good would drown the rest."""
        whole, own = fit
        if self._is_machine:
            whole, own = (own.following(),) * 2 if whole is own else (whole.following(), own.following())
        values = self.series.values[:, own.channel]
        return own.judge(values, own.outlook(len(values), whole), widening, follows_all=self._is_machine)

    @cached_property
    def _own(self) -> dict[int, Judged]:
        """Each channel by the band that it would have without the others."""
        return {fit[1].channel: self._judge(fit) for fit in self._fits}

    @cached_property
    def _alone(self) -> dict[int, Judged]:
        """By the band outside which it alarms alone."""
        widened = ((fit, self._widening(fit[1])) for fit in self._fits)
        return self._own | {fit[1].channel: self._judge(fit, factor) for fit, factor in widened if factor > 1}

    def _widening(self, channel: Expectation) -> float:
        """A baseline is known to be normal, so its bursts are too."""
        ratios, trusted = self._own[channel.channel].ratios, self.series.trusted
        if trusted is None or self.settings[channel.channel].rate is not None:
            return self._leniency
        if self._is_machine:
            return max(self._leniency, weights.JOINT.lone_margin * float(np.nanmax(np.abs(ratios[trusted]))))
        return joint.usual_extreme(ratios, trusted, channel.block_rows)

    def events(self, line: float) -> list[Event]:
        spans = self._joint_spans(line)
        for whole, channel in self._fits:
            spans += self._spans_of(whole, channel, line)
        spans += _apart_from(
            self._alone_only(partial(find_relations, self.channels, trusted=self.series.trusted), line), spans
        )
        return merge(spans, self.series.instants, self.step)

    def _alone_only(self, find: Callable[[float], Iterable[Span]], line: float) -> list[Span]:
        """A finder's spans, where the more channels there are, the further out one must be."""
        return [span._replace(ratio=span.ratio / self._leniency) for span in find(line * self._leniency)]

    def _joint_spans(self, line: float) -> list[Span]:
        if not self._is_machine:
            return []
        each, values = (judged.ratios for judged in self._own.values()), self.series.values
        ratios = joint.joint_ratios(
            each, self.series.trusted, max(channel.block_rows for channel in self.channels)
        )
        spans = []
        for first, stop in zip(*episodes(ratios >= line, LULL), strict=True):
            # The evidence lags behind the rows that gave it.
            rows = slice(max(0, int(first) - weights.JOINT.rows + 1), int(stop))
            sizes = np.nan_to_num(np.abs([judged.ratios[rows] for judged in self._own.values()]))
            bar = min(1.0, sizes.max())
            for channel, own in zip(self.channels, sizes, strict=True):
                if len(out := rows.start + np.flatnonzero(own >= bar)):
                    at = channel.channel
                    span = excursion(
                        channel, values[:, at], self._own[at], slice(int(out[0]), int(out[-1]) + 1)
                    )
                    spans.append(
                        span._replace(
                            ratio=float(ratios[rows].max()),
                            weight=span.weight * min(1, span.ratio / sizes.max()),
                        )
                    )
        return spans

    def _spans_of(self, whole: Expectation, channel: Expectation, line: float) -> Iterator[Span]:
        at, setting = channel.channel, self.settings[channel.channel]
        stuck = self._alone_only(partial(find_stuck, whole), line)
        # Coming unstuck is no shift.
        ends = {span.last + 1 for span in stuck}
        shifts = [
            span
            for span in self._alone_only(partial(find_shifts, channel), line)
            if ends.isdisjoint(range(span.first, span.last + 1))
        ]
        moves = [*find_excursions(channel, self.series.values[:, at], self._alone[at], line), *shifts]
        # Zeros that are a dip in their own right are told as one; any other repeat is stuck, wherever it lies.
        zeros = [span for span in stuck if span.value == 0 and setting.tolerances.watches_lower]
        stuck = [span for span in stuck if span.value != 0]
        yield from (*stuck, *_apart_from(moves, stuck), *_apart_from(zeros, moves, by_half=True))
        yield from self._alone_only(partial(find_new_cycles, channel), line)
        if self._is_machine:
            yield from _apart_from(self._alone_only(partial(find_departures, channel), line), moves)
        if period := signal_period(channel):
            yield from _apart_from(
                self._alone_only(partial(find_shapes, channel, period), line), moves + stuck
            )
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

    def band(self, channel: int, events: Sequence[Event], line: float) -> Bands:
        """The limits that the channel's values are scored by. Through a shift, they go on as they were before it."""
        own = next((each for each in self.channels if each.channel == channel), None)
        if own is None:
            return Bands(*np.full((3, len(self.series.values)), np.nan))
        band, scale = np.array(self._alone[channel][:3]), own.parts.scale
        for span in (span for event in events for span in event.spans if span.channel == channel):
            rows = slice(span.first, span.last + 1)
            if span.kind in ("spike", "dip") and self._is_machine:
                band[:, rows] = [edge[rows] for edge in self._own[channel][:3]]
            elif span.kind == "shift" and own.trusted is None:
                before = own.level[
                    max(0, np.searchsorted(own.rows, span.first) - own.parts.timeline.level_rows // 4)
                ]
                cycles = np.interp(np.arange(rows.start, rows.stop), own.rows, own.parts.held_out)
                moved = own.in_units(
                    scale.apply(band[:, rows]) + before + cycles - scale.apply(band[0, rows])
                )
                band[:, rows] = np.where(np.isinf(band[:, rows]), band[:, rows], moved)
        if line != 1:
            band[1:] = band[0] + line * (band[1:] - band[0])
        return Bands(
            *np.where(np.isinf(band), band, np.clip(band, own.tolerances.lowest, own.tolerances.highest))
        )


def _apart_from(spans: Sequence[Span], others: Sequence[Span], *, by_half: bool = False) -> list[Span]:
    """The spans that the others do not touch, or with `by_half`, do not mostly cover."""
    if not spans or not others:
        return list(spans)
    taken = np.zeros(max(span.last for span in (*spans, *others)) + 1, dtype=bool)
    for other in others:
        taken[other.first : other.last + 1] |= other.absent is None
    return [span for span in spans if taken[span.first : span.last + 1].mean() <= by_half / 2]
