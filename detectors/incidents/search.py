"""A series' incidents: each finder on each channel, around `seasonal`'s expected values, and their spans merged."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from anomaly_protocols.data.times import usual_step
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.frozen import Mask
from detectors.incidents.channels import Channels, Fit, Series
from detectors.incidents.excursions import find_excursions
from detectors.incidents.merging import Event, merge
from detectors.incidents.new_cycles import find_new_cycles
from detectors.incidents.relations import Relations
from detectors.incidents.shapes import find_shapes, signal_period
from detectors.incidents.shifts import find_departures, find_shifts
from detectors.incidents.silences import find_silences
from detectors.incidents.spans import Span
from detectors.incidents.stuck import find_stuck
from detectors.incidents.together import find_together
from detectors.seasonal.hindsight import Expectation, Setting, SharedTimeline, expect

# Stuck rows are left out, and the rest fitted again, if they are more than this share.
_SPOILING = 0.02


@dataclass(frozen=True)
class Search:
    """One series, and its channels' settings. A `line` is the ratio from which to tell; 1 is a score of 0.5."""

    series: Series
    settings: Sequence[Setting]
    # The instants, each from the first up to the second, in which no value is due.
    excluded: Sequence[tuple[int, int]] = ()
    _timeline: SharedTimeline = field(default_factory=SharedTimeline)

    @cached_property
    def step(self) -> int:
        return usual_step(self.series.instants.view(TIME)) or 1

    @cached_property
    def channels(self) -> Channels:
        fits = enumerate(map(self._fit, range(self.series.values.shape[1])))
        return Channels(self.series, {channel: fit for channel, fit in fits if fit is not None})

    def _fit(self, channel: int) -> Fit | None:
        finite = np.isfinite(self.series.values[:, channel])
        if (whole := self._expect(channel, finite)) is None:
            return None
        known = finite.copy()
        for span in find_stuck(whole, 1.0):
            known[span.first : span.last + 1] = span.value == 0
        known &= finite
        is_spoiled = known.sum() < (1 - _SPOILING) * len(whole.rows)
        # The cycles of a known baseline are never learned anew.
        cuts = [span.first for span in find_new_cycles(whole, 1.0)] if whole.trusted is None else []
        own = self._expect(channel, known, cuts) if is_spoiled or cuts else None
        return Fit(whole, own or whole)

    @property
    def expectations(self) -> list[Expectation]:
        return [fit.own for fit in self.channels.fits.values()]

    @cached_property
    def relations(self) -> Relations:
        return Relations(self.expectations, len(self.series.values), self.series.trusted)

    def _expect(self, channel: int, known: Mask, cuts: Sequence[int] = ()) -> Expectation | None:
        values, instants, _, trusted = self.series
        return expect(
            channel,
            np.flatnonzero(known),
            values[:, channel],
            instants,
            trusted,
            self.settings[channel],
            self._timeline,
            cuts,
        )

    def events(self, line: float) -> list[Event]:
        spans = list(find_together(self.channels, line)) if self.channels.is_machine else []
        for fit in self.channels.fits.values():
            spans += self._spans_of(*fit, line)
        related = list(self.relations.find(line))
        return merge(spans + _apart_from(related, spans), self.series.instants, self.step)

    def _alone(self, find: Callable[[float], Iterable[Span]], line: float) -> list[Span]:
        """A finder's spans. The more channels there are, the further out one must be."""
        leniency = self.channels.leniency
        return [span._replace(ratio=span.ratio / leniency) for span in find(line * leniency)]

    def _spans_of(self, whole: Expectation, channel: Expectation, line: float) -> Iterator[Span]:
        at, setting = channel.channel, self.settings[channel.channel]
        stuck = self._alone(partial(find_stuck, whole), line)
        shifts = self._alone(partial(find_shifts, channel), line)
        shifts = [shift for shift in shifts if not any(_comes_unstuck(shift, run) for run in stuck)]
        moves = [*find_excursions(channel, self.series.values[:, at], self.channels.alone[at], line), *shifts]
        # Zeros that are a dip in their own right are told as one; any other repeat is stuck, wherever it lies.
        zeros = [span for span in stuck if span.value == 0 and setting.tolerances.watches_lower]
        stuck = [span for span in stuck if span.value != 0]
        yield from (*stuck, *_apart_from(moves, stuck), *_apart_from(zeros, moves, by_half=True))
        yield from self._alone(partial(find_new_cycles, channel), line)
        if self.channels.is_machine:
            yield from _apart_from(self._alone(partial(find_departures, channel), line), moves)
        if period := signal_period(channel):
            yield from _apart_from(self._alone(partial(find_shapes, channel, period), line), moves + stuck)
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


def _comes_unstuck(shift: Span, run: Span) -> bool:
    touches = shift.first <= run.last + 1 and shift.last >= run.first
    return touches and abs(shift.expected - run.value) < abs(shift.value - run.value)


def _apart_from(spans: Sequence[Span], others: Sequence[Span], *, by_half: bool = False) -> list[Span]:
    """The spans that the others do not touch, or with `by_half`, do not mostly cover."""
    if not spans or not others:
        return list(spans)
    taken = np.zeros(max(span.last for span in (*spans, *others)) + 1, dtype=bool)
    for other in others:
        taken[other.first : other.last + 1] |= other.absent is None
    return [span for span in spans if taken[span.first : span.last + 1].mean() <= by_half / 2]
