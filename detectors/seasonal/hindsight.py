"""What `seasonal` expects of one channel with the whole series in view. The finders read it through this alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.data.times.units import HOUR, WEEK
from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.scores import score_within
from detectors.alarms import repeats
from detectors.alarms.evidence import narrowing
from detectors.alarms.judge import in_units, margin_of, reaches
from detectors.alarms.noise import SLOW, spread_slot
from detectors.alarms.residual_scale import History, learn_noise, moving_rows
from detectors.alarms.tolerances import Tolerances, tolerated
from detectors.alarms.whole_series import Judged, Outlook, Yardsticks, judge_whole, yardsticks_of
from detectors.numerics.kernels import State
from detectors.numerics.scales import quantile
from detectors.seasonal.bands import GROWTH_DOUBT
from detectors.seasonal.decomposition import (
    Decomposition,
    SharedTimeline,
    Timeline,
    decompose,
    decompose_on,
    sketch,
)
from detectors.seasonal.detector import FEWEST_VALUES
from detectors.seasonal.fitting import bare_state
from detectors.seasonal.levels import growth_of, robust_level
from detectors.seasonal.online_update import Setting

__all__ = ["Expectation", "Judged", "Outlook", "Setting", "SharedTimeline", "Timeline", "expect"]

# At steps under an hour the pattern drifts, so it is learned a few weeks at a time.
_PIECE = 4 * WEEK
# No row counts as more than this many times the metric.
_LARGEST_WEIGHT = 10.0


@dataclass(frozen=True)
class Expectation:
    """Arrays over the channel's known values, at these `rows` of the series. `level` and `usual` are on the scale."""

    channel: int
    rows: Integers
    values: Floats
    parts: Decomposition
    level: Floats
    usual: Floats
    trusted: Mask | None
    is_piecewise: bool
    tolerances: Tolerances
    yardsticks: Yardsticks
    records: State

    @property
    def _state(self) -> State:
        return self.records[0]

    @property
    def keeps_a_rate(self) -> bool:
        return bool(self._state["keeps_a_rate"])

    @property
    def settling_rows(self) -> int:
        return int(self._state["settling_rows"])

    @property
    def residuals(self) -> Floats:
        return self.parts.scaled - self.usual

    def outlook(self, count: int, whole: "Expectation") -> Outlook:
        """For all `count` rows of the series. `whole` is a fit that has its stuck rows too, and gives their cycles."""
        rows, timeline = np.arange(count), whole.parts.timeline
        if len(self.rows) == count:
            return Outlook(
                self.level, self.usual, spread_slot(self._state, timeline.clock), timeline.holidays > 0
            )
        level = np.interp(rows, self.rows, self.level)
        usual = np.interp(rows, self.rows, self.usual)
        if len(whole.rows) > len(self.rows):
            steady = np.interp(whole.rows, self.rows, whole.level[np.searchsorted(whole.rows, self.rows)])
            pattern = self.parts.scale.apply(whole.in_units(steady + whole.parts.cycles))
            pattern = np.interp(rows, whole.rows, pattern)
            usual = pattern + np.interp(rows, self.rows, self.usual - pattern[self.rows])
        near = np.minimum(np.searchsorted(whole.rows, rows), len(whole.rows) - 1)
        return Outlook(
            level, usual, spread_slot(self._state, timeline.clock[near]), timeline.holidays[near] > 0
        )

    def judge(
        self, values: Floats, outlook: Outlook, widening: float = 1.0, *, follows_all: bool = False
    ) -> Judged:
        return judge_whole(
            self.records, self.tolerances, values, outlook, self.yardsticks, widening, follows_all
        )

    @property
    def narrowest(self) -> float:
        """The share of the band that is left to rows that all lean one way."""
        return narrowing(self._state, 1.0)

    def following(self) -> "Expectation":
        """The same, with a level that is not held to a baseline."""
        return replace(self, level=self.parts.level, usual=self.parts.level + self.parts.held_out)

    def ratio_of_move(self, level: float, change: float) -> float:
        """The judge's ratio for a move of the level."""
        state = self._state
        margin = margin_of(state) * self.narrowest
        below, above = reaches(state, level, level, SLOW, 1.0, margin, margin)
        band = tolerated(self.tolerances, *in_units(state, level, below, above), state["never_negative"])
        score = score_within(float(self.in_units(np.array(level + change))), *band)
        return score / (1 - score)

    @property
    def block_rows(self) -> int:
        return int(self._state["block_rows"])

    def surprises(self, repeat_rate: float) -> Floats:
        state = self._state.copy()
        state["repeat_rate"] = repeat_rate
        return repeats.surprises(state, self.values, self.in_units(self.usual), self.residuals)

    @cached_property
    def moving(self) -> Mask:
        return moving_rows(self.values)

    def in_units(self, scaled: Floats) -> Floats:
        values = self.parts.scale.undo(scaled)
        return np.maximum(values, 0.0) if self._state["never_negative"] else values

    @cached_property
    def _size(self) -> float:
        """What a change is measured against where the expected value is near zero."""
        ordered = np.sort(self.values)
        size = max(abs(quantile(ordered, 0.5)) / 2, (quantile(ordered, 0.94) - quantile(ordered, 0.06)) / 2)
        return size or 1.0

    def weight(self, values: Floats, expected: Floats) -> float:
        shares = np.abs(values - expected) / np.maximum(np.abs(expected), self._size)
        return float(np.nansum(np.minimum(shares, _LARGEST_WEIGHT)))


def expect(
    channel: int,
    rows: Integers,
    values: Floats,
    instants: Integers,
    trusted: Mask | None,
    setting: Setting,
    shared: SharedTimeline,
    cuts: Sequence[int] = (),
) -> Expectation | None:
    """From these rows of a series, or None if they are too few. `trusted` marks those of a known baseline.

    Without one, the cycles are learned anew from each of the rows `cuts`.
    """
    known = slice(None) if len(rows) == len(values) else rows
    trusted = None if trusted is None else trusted[known]
    learned = np.ones(len(rows), dtype=bool) if trusted is None else trusted
    if learned.sum() < FEWEST_VALUES:
        return None
    values = np.clip(values[known], -SQUARE_CAP, SQUARE_CAP)
    timeline = shared.like(replace(setting.timeline(instants[known], values), trusted=learned))
    is_fine = not timeline.counts_rows and timeline.slots.step < HOUR
    edges = [0, *np.searchsorted(rows, cuts if trusted is None else ()).tolist(), len(rows)]
    pieces = [slice(start, stop) for start, stop in pairwise(edges) if stop > start]
    if is_fine and trusted is None:
        pieces = [each for piece in pieces for each in _pieces(timeline, piece)]
    parts = decompose(timeline, values) if len(pieces) == 1 else _piecewise(timeline, values, pieces)
    level = parts.level if trusted is None else _held_level(parts, trusted)
    usual, records = level + parts.held_out, bare_state(parts, values, setting.rate, setting.judge)
    normal = slice(None) if trusted is None else trusted
    residuals, heights = (parts.scaled[normal] - each[normal] for each in (usual, level))
    history = History(values[normal], timeline.clock[normal], heights, residuals, residuals)
    records[0]["learned"] = len(residuals)
    blocks = learn_noise(records[0], history, setting.rate)
    blocks = blocks._replace(starts=rows[normal][blocks.starts])
    yardsticks = yardsticks_of(records[0], blocks, trusted is not None or setting.rate is not None)
    return Expectation(
        channel,
        rows,
        values,
        parts,
        level,
        usual,
        trusted,
        len(pieces) > 1,
        setting.tolerances,
        yardsticks,
        records,
    )


def _held_level(parts: Decomposition, trusted: Mask) -> Floats:
    """Outside a known baseline, the level may go only where the baseline's went, or where its growth leads."""
    elapsed, rest = parts.timeline.elapsed, (parts.scaled - parts.cycles)[trusted]
    slope = growth_of(elapsed[trusted], rest).overall
    trend = slope * elapsed
    own = robust_level(rest, parts.timeline.level_rows, slope, elapsed[trusted]) - trend[trusted]
    doubt = GROWTH_DOUBT * np.abs(trend - np.clip(trend, trend[trusted].min(), trend[trusted].max()))
    level = np.clip(parts.level - trend, own.min() - doubt, own.max() + doubt)
    level[trusted] = own
    return np.asarray(level + trend)


def _pieces(timeline: Timeline, whole: slice) -> list[slice]:
    instants, length = timeline.instants[whole], max(_PIECE, 4 * timeline.longest_period)
    count = max(1, min(int(instants[-1] - instants[0]) // length, len(instants) // 1000))
    edges = whole.start + np.linspace(0, len(instants), count + 1).astype(np.int64)
    return [slice(start, stop) for start, stop in pairwise(edges.tolist())]


def _piecewise(timeline: Timeline, values: Floats, pieces: list[slice]) -> Decomposition:
    first = sketch(replace(timeline, trusted=None), values)
    scaled, (cycles, held_out) = first.scale.apply(values), np.empty((2, len(values)))
    for piece in pieces:
        fit = decompose_on(first.scale, timeline[piece], values[piece])
        # Each piece's cycles are centred, so that the level does not jump from one to the next.
        cycles[piece], held_out[piece] = fit.cycles - fit.cycles.mean(), fit.held_out - fit.cycles.mean()
    level = robust_level(scaled - cycles, timeline.level_rows, first.growth.overall, timeline.elapsed)
    return Decomposition(timeline, first.scale, scaled, {}, cycles, held_out, level, first.growth)
