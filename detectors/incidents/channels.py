"""A series' channels: what `seasonal` expects of each, and the judge's bands, for one alone or as part of a machine."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.verdicts import Bands
from detectors.alarms import joint, weights
from detectors.incidents.spans import Span
from detectors.numerics.kernels import for_each_block
from detectors.seasonal.hindsight import Expectation, Judged

# A thread takes as many channels at a time as have about so many values.
_ROWS_A_BLOCK = 50_000


class Series(NamedTuple):
    """Rows in order. Without times, `instants` number them. `end` is the instant until which values are due."""

    values: Floats
    instants: Integers
    end: int
    trusted: Mask | None


class Fit(NamedTuple):
    """A channel's fit of all its values, and its `own`, which leaves out stuck runs and knows new cycles."""

    whole: Expectation
    own: Expectation


@dataclass(frozen=True)
class Channels:
    """Those that have enough values, by their places in the series."""

    series: Series
    fits: dict[int, Fit]

    @cached_property
    def leniency(self) -> float:
        return joint.leniency_of(sum(bool(fit.own.moving.any()) for fit in self.fits.values()))

    @property
    def is_machine(self) -> bool:
        return self.leniency > 1

    @cached_property
    def apart(self) -> dict[int, Judged]:
        """Each by the band that it would have without the others."""
        return self._each(self._judge)

    @cached_property
    def alone(self) -> dict[int, Judged]:
        """Each by the band outside which it alarms alone."""
        # Before the threads start, or each of them might work it out.
        apart = self.apart
        return self._each(lambda fit: self._judge_alone(fit, apart[fit.own.channel]))

    def _each(self, judge: Callable[[Fit], Judged]) -> dict[int, Judged]:
        places, judged = list(self.fits), dict[int, Judged]()

        def judge_some(part: slice) -> None:
            with np.errstate(all="ignore"):
                judged.update({at: judge(self.fits[at]) for at in places[part]})

        for_each_block(judge_some, len(places), 1 + _ROWS_A_BLOCK // len(self.series.values), "judging")
        return {at: judged[at] for at in places}

    def _judge(self, fit: Fit, widening: float = 1.0) -> Judged:
        """In a machine, a channel follows whatever lasts. One that has moved for good would drown the rest."""
        whole, own = (each.following() for each in fit) if self.is_machine else fit
        values = self.series.values[:, own.channel]
        return own.judge(values, own.outlook(len(values), whole), widening, follows_all=self.is_machine)

    def _judge_alone(self, fit: Fit, judged: Judged) -> Judged:
        """A baseline is known to be normal, so its bursts are too."""
        own = fit.own
        if self.is_machine:
            seen = 0.0 if own.trusted is None else float(np.ptp(own.values[own.trusted]))
            least = max(own.tolerances.min_change, weights.JOINT.lone_ranges * seen)
            tolerant = replace(own, tolerances=own.tolerances._replace(min_change=least))
            return self._judge(fit._replace(own=tolerant), self.leniency)
        if own.trusted is None or own.keeps_a_rate:
            return judged
        widening = joint.usual_extreme(judged.ratios, self.series.trusted, own.block_rows)
        return self._judge(fit, widening) if widening > 1 else judged

    def band(self, at: int, spans: Iterable[Span], line: float) -> Bands:
        """The limits that the channel's values are scored by, given the spans that were found."""
        if at not in self.fits:
            return Bands(*np.full((3, len(self.series.values)), np.nan))
        own, band = self.fits[at].own, np.array(self.alone[at][:3])
        for span in (span for span in spans if span.channel == at):
            rows = slice(span.first, span.last + 1)
            if span.kind in ("spike", "dip") and self.is_machine:
                band[:, rows] = [edge[rows] for edge in self.apart[at][:3]]
            elif span.kind == "shift" and own.trusted is None:
                band[:, rows] = _as_before(own, band[:, rows], range(rows.start, rows.stop))
        if line != 1:
            band[1:] = band[0] + line * (band[1:] - band[0])
        if np.isfinite(bounds := (own.tolerances.lowest, own.tolerances.highest)).any():
            np.clip(band, *bounds, out=band, where=~np.isinf(band))
        return Bands(*band)


def _as_before(channel: Expectation, band: Floats, rows: Sequence[int]) -> Floats:
    """Through a shift, the band stays at the level from before it."""
    parts = channel.parts
    before = channel.level[
        max(0, int(np.searchsorted(channel.rows, rows[0])) - parts.timeline.level_rows // 4)
    ]
    usual, scaled = before + np.interp(rows, channel.rows, parts.held_out), parts.scale.apply(band)
    return np.where(
        np.isinf(band) | (band == 0) & (band < band[0]), band, channel.in_units(scaled + usual - scaled[0])
    )
