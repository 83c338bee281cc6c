"""Its bands: how far a normal value may lie below and above the expected one, on the scale."""

import math

from detectors.alarms.noise import ABOVE, BELOW, SLOW, SUDDEN, entry, limit_at, persistence
from detectors.numerics.kernels import State

# An error of this many limits is gross.
GROSS = 3.0
# Where neighbouring values stray together, whole days do too, as with the weather. The band widens by up to this.
_PERSISTENCE = 1.1
# A slow drift alarms at its own limit. With more rows than this to a block, where a series wanders for hundreds
# of rows at a time, it must be gross.
_FINE_BLOCK_ROWS = 24
# A day's table and scale drawn from a few rounds are often off. The band starts twice as wide, and narrows to its
# own width over this many rows: a week of hours.
_YOUNG_ROWS = 168


def widening(state: State) -> float:
    """The factor on a frozen band's spread."""
    share = 0.0 if state["keeps_a_rate"] else persistence(state)
    return 1.0 + _PERSISTENCE * share * share


def frozen_reach(state: State, slot: int) -> tuple[float, float]:
    """How far below and above the expected value a normal one may lie, with no recent row in view."""
    spread, limits = entry(state["spreads"][SLOW], slot) * widening(state), state["limits"][SLOW]
    return limits[BELOW] * spread, limits[ABOVE] * spread


def running_reach(state: State, slot: int, offset: float) -> tuple[float, float]:
    """The same after rows that leave this offset: the nearer of the sudden limit and the slow one."""
    doubt = 1.0 + (max(0.0, 1.0 - state["learned"] / _YOUNG_ROWS) if state["day_slots"] > 1 else 0.0)
    below = min(limit_at(state, SUDDEN, BELOW, slot), max(_drift_limit(state, slot, BELOW) + offset, 0.0))
    above = min(limit_at(state, SUDDEN, ABOVE, slot), max(_drift_limit(state, slot, ABOVE) - offset, 0.0))
    return doubt * below, doubt * above


def _drift_limit(state: State, slot: int, side: int) -> float:
    # The first two days may only be climbing a cycle that is not known yet.
    if state["latest"] - state["earliest"] < 2 * state["day_length"]:
        return math.inf
    return float(
        (GROSS if state["block_rows"] > _FINE_BLOCK_ROWS or state["keeps_a_rate"] else 1.0)
        * state["limits"][SLOW, side]
        * entry(state["spreads"][SLOW], slot)
    )


def is_gross(state: State, slot: int, residual: float, offset: float) -> bool:
    side = ABOVE if residual > offset else BELOW
    sudden, slow = limit_at(state, SUDDEN, side, slot), limit_at(state, SLOW, side, slot)
    return abs(residual - offset) > GROSS * sudden or abs(residual) > GROSS * slow
