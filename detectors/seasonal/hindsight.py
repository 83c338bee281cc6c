"""What `seasonal` expects of one channel with the whole series in view. The finders read it through this alone."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.data.times.units import HOUR, WEEK
from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.alarms import repeats
from detectors.alarms.evidence import Evidence
from detectors.alarms.residual_scale import moving_rows
from detectors.alarms.whole_series import Forecast, weigh
from detectors.numerics.kernels import State
from detectors.numerics.scales import quantile
from detectors.seasonal.decomposition import Decomposition, Timeline, decompose, decompose_on
from detectors.seasonal.detector import FEWEST_VALUES
from detectors.seasonal.fitting import bare_state
from detectors.seasonal.levels import robust_level
from detectors.seasonal.online_update import Setting

__all__ = ["Expectation", "Setting", "Timeline", "expect"]

# At steps under an hour the pattern and the noise drift, so they are learned a few weeks at a time.
_PIECE = 4 * WEEK
# No row counts as more than this many times the metric.
_LARGEST_WEIGHT = 10.0


@dataclass(frozen=True)
class Expectation:
    """Arrays over the channel's known values, whose places in the series are `rows`. `usual` is on the scale."""

    channel: int
    rows: Integers
    values: Floats
    parts: Decomposition
    usual: Floats
    evidence: Evidence
    trusted: Mask | None
    is_piecewise: bool
    _state: State

    @property
    def block_rows(self) -> int:
        return int(self._state["block_rows"])

    def surprises(self, repeat_rate: float) -> Floats:
        state = self._state.copy()
        state["repeat_rate"] = repeat_rate
        return repeats.surprises(state, self.values, self.in_units(self.usual), self.evidence.residuals)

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
        return float(np.minimum(shares, _LARGEST_WEIGHT).sum())


def expect(
    channel: int, rows: Integers, values: Floats, instants: Integers, trusted: Mask | None, setting: Setting
) -> Expectation | None:
    """From these rows of a series, or None if they are too few. `trusted` marks those of a known baseline."""
    trusted = None if trusted is None else trusted[rows]
    learned = np.ones(len(rows), dtype=bool) if trusted is None else trusted
    if learned.sum() < FEWEST_VALUES:
        return None
    values = np.clip(values[rows], -SQUARE_CAP, SQUARE_CAP)
    timeline = replace(setting.timeline(instants[rows], values), trusted=learned)
    is_fine = not timeline.counts_rows and timeline.slots.step < HOUR
    pieces = _pieces(timeline) if is_fine and trusted is None else [slice(None)]
    parts = decompose(timeline if len(pieces) == 1 else replace(timeline, trusted=None), values)
    if len(pieces) > 1:
        parts = _piecewise(parts, timeline, values, pieces)
    state = bare_state(parts, values, setting.rate)[0]
    forecast = Forecast(
        parts.scale, parts.level, parts.held_out, timeline.clock, timeline.holidays > 0, pieces, is_fine
    )
    evidence = weigh(state, forecast, values, trusted, setting.tolerances, setting.rate)
    usual = parts.level + parts.held_out
    return Expectation(channel, rows, values, parts, usual, evidence, trusted, len(pieces) > 1, state)


def _pieces(timeline: Timeline) -> list[slice]:
    instants, length = timeline.instants, max(_PIECE, 4 * timeline.longest_period)
    count = max(1, min(int(instants[-1] - instants[0]) // length, len(instants) // 1000))
    edges = np.linspace(0, len(instants), count + 1).astype(np.int64)
    return [slice(start, stop) for start, stop in pairwise(edges.tolist())]


def _piecewise(
    parts: Decomposition, timeline: Timeline, values: Floats, pieces: list[slice]
) -> Decomposition:
    fits = [decompose_on(parts.scale, timeline[piece], values[piece]) for piece in pieces]
    # Each piece's cycles are centred, so that the level does not jump from one to the next.
    cycles = np.concatenate([fit.cycles - fit.cycles.mean() for fit in fits])
    held_out = np.concatenate([fit.held_out - fit.cycles.mean() for fit in fits])
    level = robust_level(parts.scaled - cycles, timeline.level_rows, parts.growth.overall * timeline.elapsed)
    return parts._replace(cycles=cycles, held_out=held_out, level=level)
