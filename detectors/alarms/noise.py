"""How far normal values stray, from the extremes of blocks of rows, and how that differs by the time of day.

An incident spoils only the blocks that it touches, so what is drawn from the middle ones does not grow with it.
Both the batch fit and the stream's kernel call these functions.
"""

import math
from typing import Any

import numpy as np

from anomaly_protocols.caps import SINGLE_SQUARE_CAP
from anomaly_protocols.data.times.cycles import slot_of_day, weekday
from anomaly_protocols.data.times.units import DAY, MINUTE
from anomaly_protocols.frozen import Floats
from detectors.numerics.kernels import State
from detectors.numerics.ranks import at_rank

# A block is a quarter of a day, within these numbers of rows; four weeks of them are kept.
FEWEST_BLOCK_ROWS, MOST_BLOCK_ROWS = 6, 360
BLOCKS = 112
MOST_SPREAD_SLOTS = 24
# The evidence for a slot's spread counts up to this many independent rows.
SPREAD_MEMORY = 56.0
# Rows closer together than this count as less than one piece of evidence each.
_INDEPENDENT_STEP = 15 * MINUTE

# Two residuals are watched: from the level and cycles, and the sudden part of it, which recent rows do not share.
SLOW, SUDDEN = 0, 1
ABOVE, BELOW = 0, 1
# How many rows the recent offset averages over.
OFFSET_ROWS = 7.0

# No slot's spread is taken as less than this share of the overall one.
_QUIETEST = 0.2
# Limits and spreads are renewed after this many blocks.
BLOCKS_A_RENEWAL = 4

# The noise limit is this many usual extremes: 4.8 deviations of Gaussian noise at 6 rows a block, and 9 at 360.
EXTREMES_A_LIMIT = 3.0
# So many blocks make a habit. The latest ones show that the noise has grown.
HABIT_BLOCKS = 12
# A block keeps its largest residual of each kind and, from this place on, its height above and below the level.
HIGH = 2


def entry(table: Floats, at: int) -> float:
    # Compiled code would go on in the table's single precision without the factor.
    return float(table[at]) * 1.0


def spread_slot(state: State, clock: Any) -> Any:
    """The hour, or with daily steps the weekday. It takes one time or an array."""
    if state["day_slots"] == 1:
        return weekday(clock) % state["spread_slots"]
    return slot_of_day(clock, state["day_length"], state["spread_slots"])


def persistence(state: State) -> float:
    """The share of the recent offset that the next value is likely to have too."""
    if state["recent_square"] <= 0:
        return 0.0
    return float(min(max(state["recent_product"] / state["recent_square"], 0.0), 1.0))


def limit_at(state: State, kind: int, side: int, slot: int) -> float:
    return float(state["limits"][kind, side] * entry(state["spreads"][kind], slot))


def evidence_of_a_row(state: State) -> float:
    return 1.0 if state["day_length"] != DAY else float(min(1.0, state["step"] / _INDEPENDENT_STEP))


def renew_spreads(state: State) -> None:
    """Each slot's spread as a share of the usual one, shrunk to 1 as far as chance could explain it."""
    for kind in (SLOW, SUDDEN):
        squares, evidence, spreads = state["squares"][kind], state["evidence"], state["spreads"][kind]
        slots, total, weighted = 0, 0.0, 0.0
        for at in range(state["spread_slots"]):
            spreads[at] = 1.0
            slots += 1 if evidence[at] > 0 else 0
            total += entry(evidence, at)
            weighted += entry(evidence, at) * entry(squares, at)
        if slots < 2 or weighted <= 0.0:
            continue
        floor, mean, variance = _QUIETEST**2 * weighted / total, 0.0, 0.0
        for at in range(state["spread_slots"]):
            if evidence[at] > 0:
                log = math.log(max(entry(squares, at), floor)) / 2
                mean, variance = mean + log / slots, variance + log * log / slots
        # The logarithm of a deviation from n rows varies by 1 / 2n for Gaussian noise, and twice that for most real.
        real = max(0.0, variance - mean * mean - slots / total)
        for at in range(state["spread_slots"]):
            if evidence[at] > 0:
                log = math.log(max(entry(squares, at), floor)) / 2
                spreads[at] = math.exp((log - mean) * real / (real + 1.0 / entry(evidence, at)))


def blocks_seen(state: State) -> float:
    """Those in which the value stood still too."""
    return float(max(1, state["learned"] // state["block_rows"]))


def is_still(state: State) -> bool:
    return bool(state["blocks"] <= HABIT_BLOCKS and 2 * state["blocks"] < blocks_seen(state))


def renew_limits(state: State, follows: bool) -> None:
    """A stream `follows` noise that has grown, as soon as three quarters of the latest blocks show it."""
    count, ring = min(state["blocks"], BLOCKS), state["block_extremes"]
    if count == 0:
        return
    # The few moves of a nearly constant series are incidents, and count for less.
    share = (count - 1) / HABIT_BLOCKS if is_still(state) else 1.0
    for kind in (SLOW, SUDDEN):
        usual = at_rank(ring[kind, :count], (count - 1) // 2)
        if follows:
            latest = np.empty(min(HABIT_BLOCKS, count))
            for back in range(len(latest)):
                latest[back] = ring[kind, (state["blocks"] - 1 - back) % BLOCKS]
            usual = max(usual, at_rank(latest, len(latest) // 4))
        for side in (ABOVE, BELOW):
            state["limits"][kind, side] = EXTREMES_A_LIMIT * share * usual * state["calibration"][kind, side]
    for side in (ABOVE, BELOW):
        state["range"][side] = share * max(at_rank(ring[HIGH + side, :count], 3 * (count - 1) // 4), 0.0)


def note_squares(state: State, slot: int, slow: float, sudden: float, clip: float) -> None:
    """In a slot's spread, a residual counts as no more than `clip` limits."""
    share = evidence_of_a_row(state)
    evidence = min(entry(state["evidence"], slot) + share, SPREAD_MEMORY)
    state["evidence"][slot] = evidence
    for kind in (SLOW, SUDDEN):
        residual, spread = slow if kind == SLOW else sudden, entry(state["spreads"][kind], slot)
        size = min(abs(residual), clip * state["limits"][kind, ABOVE if residual > 0 else BELOW] * spread)
        square = entry(state["squares"][kind], slot)
        state["squares"][kind, slot] = (
            square + (min(size * size, SINGLE_SQUARE_CAP) - square) * share / evidence
        )


def note_extremes(state: State, slot: int, slow: float, sudden: float, height: float) -> None:
    """`height` is the value's distance above the level. A block in which the value stood still shows no noise."""
    block, spreads = state["open_block"], state["spreads"]
    sizes = (
        abs(slow) / entry(spreads[SLOW], slot),
        abs(sudden) / entry(spreads[SUDDEN], slot),
        height,
        -height,
    )
    for at in range(len(sizes)):
        size = min(max(sizes[at], -SINGLE_SQUARE_CAP), SINGLE_SQUARE_CAP)
        block[at] = size if state["rows_in_block"] == 0 else max(block[at], size)
    state["rows_in_block"] += 1
    if state["rows_in_block"] < state["block_rows"]:
        return
    state["rows_in_block"] = 0
    if state["repeats"] + 1 < state["block_rows"]:
        for at in range(len(sizes)):
            state["block_extremes"][at, state["blocks"] % BLOCKS] = block[at]
        state["blocks"] += 1
        if state["blocks"] % BLOCKS_A_RENEWAL == 0:
            renew_spreads(state)
            renew_limits(state, True)
