"""The evidence of a series that is in view all at once: its limits are learned from the very rows that they judge."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.alarms.evidence import RECENT_ROWS, Evidence
from detectors.alarms.judge import count_limits
from detectors.alarms.noise import ABOVE, BELOW, SLOW, persistence, spread_slot
from detectors.alarms.residual_scale import learn_noise, moving_rows, sudden_part
from detectors.alarms.tolerances import Tolerances
from detectors.numerics.kernels import State
from detectors.numerics.scales import Scale, quantile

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


class Forecast(NamedTuple):
    """Each row's level and cycles on the `scale`, and its time. The noise is learned for each of the `pieces`."""

    scale: Scale
    level: Floats
    cycles: Floats
    clock: Integers
    holidays: Mask
    pieces: list[slice]
    # Whether its steps are under an hour.
    is_fine: bool


def weigh(
    state: State,
    forecast: Forecast,
    values: Floats,
    trusted: Mask | None,
    tolerances: Tolerances,
    rate: float | None,
) -> Evidence:
    """`trusted` marks the rows of a known baseline. The noise is left in the state."""
    scale, learned = forecast.scale, slice(None) if trusted is None else trusted
    residuals, moving = (
        scale.apply(values) - forecast.level - forecast.cycles,
        np.zeros(len(values), dtype=bool),
    )
    moving[learned] = moving_rows(values[learned])
    sudden_part(state, residuals[learned], moving[learned])
    share = persistence(state)
    offsets = share * np.append(0.0, median_filter(residuals, RECENT_ROWS, origin=RECENT_ROWS // 2)[:-1])
    both, limits = np.array([residuals, residuals - offsets]), np.empty((2, 2, len(values)))
    for piece in forecast.pieces:
        clock = forecast.clock[piece]
        learn_noise(state, both[:, piece], clock, moving[piece], rate)
        spreads = state["spreads"][:, spread_slot(state, clock)]
        if trusted is not None and rate is None:
            _cover_baseline(state, (both / spreads)[:, trusted])
        limits[:, :, piece] = state["limits"][:, :, None] * spreads[:, None, :]
    if forecast.is_fine:
        # Where neighbouring values stray together, a series wanders far in the course of hundreds of rows.
        limits[SLOW] *= 1 + share * share
    # The limits that the noise gave are moved to where they make sense.
    usual, margin = forecast.level + forecast.cycles, _MARGIN if rate is None else 1.0
    limits *= margin * (
        _peak_widening(scale, forecast.cycles, forecast.level) if state["never_negative"] else 1.0
    )
    if rate is None:
        limits[SLOW, BELOW] = np.minimum(limits[SLOW, BELOW], _collapse_reach(scale, usual, values))
    np.maximum(limits, margin * _least_reach(state, scale, usual), out=limits)
    np.maximum(limits, _tolerated_reach(state, forecast, usual, tolerances), out=limits)
    return Evidence(residuals, offsets, limits)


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


def _tolerated_reach(state: State, forecast: Forecast, usual: Floats, tolerances: Tolerances) -> Floats:
    """What the user's options and holidays call for."""
    expected = forecast.scale.undo(usual)
    least = np.maximum(tolerances.min_relative_change * np.abs(expected), tolerances.min_change)
    reach = _reach(state, forecast.scale, usual, expected - least, expected + least)
    reach[ABOVE] = reach[ABOVE] if tolerances.watches_upper else np.inf
    reach[BELOW, forecast.holidays | (not tolerances.watches_lower)] = np.inf
    return reach


def _reach(state: State, scale: Scale, usual: Floats, lower: Floats, upper: Floats) -> Floats:
    """By side, how far these limits are on the scale."""
    reach = np.empty((2, len(usual)))
    reach[ABOVE], reach[BELOW] = scale.apply(upper) - usual, usual - scale.apply(lower)
    if state["never_negative"]:
        # A zero that lies on the limit is inside it.
        reach[BELOW] *= np.where(lower <= 0, 1.5, 1.0)
    return np.maximum(reach, _ROUNDING)
