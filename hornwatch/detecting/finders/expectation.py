"""What `seasonal` expects of one channel with the whole series in view, and how far normal values stray from that."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter

from anomaly_protocols.data.times.units import HOUR, WEEK
from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.seasonal.bands import count_limits, persistence
from detectors.seasonal.decomposition import Decomposition, Timeline, decompose, decompose_on
from detectors.seasonal.fitting import bare_state
from detectors.seasonal.follower import Setting
from detectors.seasonal.levels import robust_level
from detectors.seasonal.noise import ABOVE, BELOW, SLOW
from detectors.seasonal.scales import Scale, quantile
from detectors.seasonal.state import State
from detectors.seasonal.straying import learn_noise, moving_rows, spread_slots, sudden_part

# The recent offset is the median of this many rows before.
RECENT_ROWS = 9
# At steps under an hour the pattern and the noise drift, so they are learned a few weeks at a time.
_PIECE = 4 * WEEK
# What rounding may cost, as a share of the series' range.
_ROUNDING = 1e-7
# With a baseline, a limit is at least what this share of its blocks stay within.
_SEEN = 0.97
# A whole file is read at once, and a clean one should have no incident, so limits are wider than a stream's.
_MARGIN = 1.2
# Peaks of the cycles are rare above this quantile, and their limits are widened up to so many times.
_COMMON, _MOST_WIDENING = 0.9, 3.0
# A collapse is a fall to this share of the series' usual worst, which is its lowest 1% or its lowest few.
_COLLAPSE, _FEW = 0.1, 3
# No row counts as more than this many times the metric.
_LARGEST_WEIGHT = 10.0


@dataclass(frozen=True)
class Expectation:
    """Arrays over the channel's known values, whose places in the series are `rows`.

    `usual`, `residuals`, `offsets` and `limits` are on the scale. `limits` is by kind (slow or sudden), then by side.
    """

    channel: int
    rows: Integers
    values: Floats
    parts: Decomposition
    state: State
    usual: Floats
    residuals: Floats
    offsets: Floats
    limits: Floats
    is_piecewise: bool

    @cached_property
    def moving(self) -> Mask:
        return moving_rows(self.values)

    def in_units(self, scaled: Floats) -> Floats:
        values = self.parts.scale.undo(scaled)
        return np.maximum(values, 0.0) if self.state["never_negative"] else values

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
    channel: int, rows: Integers, values: Floats, timeline: Timeline, setting: Setting, trusted: Mask | None
) -> Expectation:
    """`trusted` marks the rows of a known baseline."""
    learned = np.ones(len(values), dtype=bool) if trusted is None else trusted
    timeline = replace(timeline, trusted=learned)
    pieces = [slice(None)] if trusted is not None else _pieces(timeline)
    parts = decompose(timeline if len(pieces) == 1 else replace(timeline, trusted=None), values)
    if len(pieces) > 1:
        parts = _piecewise(parts, timeline, values, pieces)
    state, residuals = bare_state(parts, values, setting.rate)[0], parts.residuals
    moving = np.zeros(len(values), dtype=bool)
    moving[learned] = moving_rows(values[learned])
    sudden_part(state, residuals[learned], moving[learned])
    share = persistence(state)
    offsets = share * np.append(0.0, median_filter(residuals, RECENT_ROWS, origin=RECENT_ROWS // 2)[:-1])
    both, limits = np.array([residuals, residuals - offsets]), np.empty((2, 2, len(values)))
    for piece in pieces:
        clock = timeline.clock[piece]
        learn_noise(state, both[:, piece], clock, moving[piece], setting.rate)
        spreads = state["spreads"][:, spread_slots(state, clock)]
        if trusted is not None and setting.rate is None:
            _cover_baseline(state, (both / spreads)[:, trusted])
        limits[:, :, piece] = state["limits"][:, :, None] * spreads[:, None, :]
    if not timeline.counts_rows and timeline.slots.step < HOUR:
        # Where neighbouring values stray together, a series wanders far in the course of hundreds of rows.
        limits[SLOW] *= 1 + share * share
    usual = parts.level + parts.held_out
    _bound(limits, state, parts, usual, values, setting)
    return Expectation(
        channel, rows, values, parts, state, usual, residuals, offsets, limits, len(pieces) > 1
    )


def _bound(
    limits: Floats, state: State, parts: Decomposition, usual: Floats, values: Floats, setting: Setting
) -> None:
    """Move the limits that the noise gave to where they make sense."""
    margin = _MARGIN if setting.rate is None else 1.0
    limits *= margin * (
        _peak_widening(parts.scale, parts.held_out, parts.level) if state["never_negative"] else 1.0
    )
    if setting.rate is None:
        limits[SLOW, BELOW] = np.minimum(limits[SLOW, BELOW], _collapse_reach(parts.scale, usual, values))
    np.maximum(limits, margin * _least_reach(state, parts.scale, usual), out=limits)
    np.maximum(limits, _tolerated_reach(state, parts, usual, setting), out=limits)


def _pieces(timeline: Timeline) -> list[slice]:
    instants = timeline.instants
    count = int(instants[-1] - instants[0]) // _PIECE
    if timeline.counts_rows or timeline.slots.step >= HOUR or count < 2:
        return [slice(None)]
    edges = np.linspace(0, len(instants), min(count, max(1, len(instants) // 1000)) + 1).astype(np.int64)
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


def _cover_baseline(state: State, even: Floats) -> None:
    """A baseline is known to be normal, so even its rare bursts are."""
    size = min(int(state["block_rows"]), even.shape[1])
    blocks = even[:, : even.shape[1] // size * size].reshape(2, -1, size)
    for side, sign in ((ABOVE, 1), (BELOW, -1)):
        reached = np.quantile((sign * blocks).max(axis=2), _SEEN, axis=1, method="lower")
        state["limits"][:, side] = np.maximum(state["limits"][:, side], reached)


def _peak_widening(scale: Scale, cycles: Floats, level: Floats) -> Floats:
    """Too few rows show the noise of a rare peak, such as a monthly bill, so it is taken to grow in proportion."""
    common = scale.undo(level + quantile(np.sort(cycles), _COMMON))
    heights = scale.undo(level + cycles) / np.where(common > 0, common, np.inf)
    return np.asarray(np.clip(heights, 1.0, _MOST_WIDENING) ** scale.power)


def _collapse_reach(scale: Scale, usual: Floats, values: Floats) -> Floats:
    """Where a noisy series' band reaches below zero, a fall to next to nothing would never leave it."""
    expected = scale.undo(usual)
    if values.min() < 0 or expected.min() <= 0:
        return np.full(len(usual), np.inf)
    low = np.sort(values / expected)[max(_FEW, len(values) // 100)]
    if low < _COLLAPSE:
        return np.full(len(usual), np.inf)
    return usual - scale.apply(_COLLAPSE * low * expected)


def _least_reach(state: State, scale: Scale, usual: Floats) -> Floats:
    """What coarse readings and small counts call for."""
    expected = scale.undo(usual)
    lower, upper = expected - 1.5 * state["resolution"], expected + 1.5 * state["resolution"]
    if state["count_deviations"] > 0:
        fewest, most = count_limits(
            state, np.maximum(expected, 0.0), np.maximum(expected, state["count_rate"])
        )
        lower, upper = np.minimum(lower, fewest), np.maximum(upper, most)
    return _reach(state, scale, usual, lower, upper)


def _tolerated_reach(state: State, parts: Decomposition, usual: Floats, setting: Setting) -> Floats:
    """What the user's options and holidays call for."""
    tolerances, expected = setting.tolerances, parts.scale.undo(usual)
    least = np.maximum(tolerances.min_relative_change * np.abs(expected), tolerances.min_change)
    reach = _reach(state, parts.scale, usual, expected - least, expected + least)
    reach[ABOVE] = reach[ABOVE] if tolerances.watches_upper else np.inf
    reach[BELOW, parts.timeline.holidays | (not tolerances.watches_lower)] = np.inf
    return reach


def _reach(state: State, scale: Scale, usual: Floats, lower: Floats, upper: Floats) -> Floats:
    """By side, how far these limits are on the scale."""
    reach = np.empty((2, len(usual)))
    reach[ABOVE], reach[BELOW] = scale.apply(upper) - usual, usual - scale.apply(lower)
    if state["never_negative"]:
        # A zero that lies on the limit is inside it.
        reach[BELOW] *= np.where(lower <= 0, 1.5, 1.0)
    return np.maximum(reach, _ROUNDING)
