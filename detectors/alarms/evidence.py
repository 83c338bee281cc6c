"""What the latest rows add to the judge's evidence, for a stream and for `detect` alike.

They leave an offset that the next value is likely to share, and a lean towards the side that the last one was near.
"""

from detectors.alarms.judge import reaches
from detectors.alarms.noise import ABOVE, BELOW, OFFSET_ROWS, SLOW, SUDDEN, entry, limit_at
from detectors.numerics.kernels import State

# A value that is nearer to the usual one than this share of the offset has come back, which is no alarm.
_BACK = 0.5


def narrowing(state: State, lean: float) -> float:
    """After a value that was over halfway to a limit, a second on that side needs less to alarm."""
    return float(1.0 - state["lean_weight"] * min(max(2.0 * lean - 1.0, 0.0), 1.0))


def running_reach(
    state: State, level: float, usual: float, offset: float, slot: int, margin: float
) -> tuple[float, float]:
    """Below and above `usual` + `offset`."""
    margins = margin * narrowing(state, -state["lean"]), margin * narrowing(state, state["lean"])
    spread = entry(state["spreads"][SUDDEN], slot)
    below, above = reaches(state, level, usual + offset, SUDDEN, spread, margins[0], margins[1])
    if state["keeps_a_rate"]:
        return below, above
    return max(below, (1.0 + _BACK) * offset), max(above, -(1.0 + _BACK) * offset)


def note_lean(state: State, value: float, expected: float, lower: float, upper: float) -> None:
    """The value's signed share of the way to a limit that was not narrowed."""
    sign, width = (1.0, upper - expected) if value > expected else (-1.0, expected - lower)
    share = abs(value - expected) * narrowing(state, sign * state["lean"])
    state["lean"] = sign * (share / width if share < width else 1.0 * (share > 0.0))


def is_followed(state: State, residual: float, slot: int, is_outside: bool) -> bool:
    """An alarm that is far from the usual value is not, so an outage alarms while it lasts. Nor is a drift for ever."""
    limit = limit_at(state, SLOW, ABOVE if residual > 0 else BELOW, slot)
    return bool(abs(residual) <= limit * (1.0 if is_outside else state["gross"]))


def follow_offset(state: State, residual: float) -> None:
    state["recent"] += (residual - state["recent"]) / OFFSET_ROWS
