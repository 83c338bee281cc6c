"""How far normal values stray: the spread at each time of day, and limits from the extremes of blocks of rows.

An incident spoils only the blocks that it touches, so a limit drawn from the middle ones does not grow with it.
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

# A limit is this many median extremes, plus this many times their distance from the lower quartile.
_MEDIANS, _TAIL = 2.2, 3.5
# With few blocks it is wider by this over their number.
_DOUBT = 3.0
# Each side's limit is at least this share of the other's.
_BALANCE = 0.6
# No slot's spread is taken as less than this share of the overall one.
_QUIETEST = 0.2
# When two thirds of the latest blocks are louder than the usual one, the limit grows by this share of that.
_LATEST_BLOCKS, _LOUD = 12, 0.9
# A block this many limits out is an incident.
_INCIDENT = 1.5
# In a slot's spread, a residual counts as no more than this share of the limit.
_SPREAD_CLIP = 0.35
# Limits and spreads are renewed after this many blocks.
_BLOCKS_A_RENEWAL = 4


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


def limit_of(extremes: Floats, blocks: int) -> float:
    """From the blocks' extremes on one side. For Gaussian noise: 4.2 deviations at 6 rows a block, 7 at 360."""
    if len(extremes) == 0:
        return 0.0
    ordered, count, limit = np.sort(extremes), len(extremes), 0.0
    # The second pass leaves out the blocks that the first found far beyond its limit.
    for _ in range(2):
        median, quartile = entry(ordered, count // 2), entry(ordered, count // 4)
        limit = _MEDIANS * median + _TAIL * (median - quartile)
        while count > 1 and entry(ordered, count - 1) > _INCIDENT * limit > 0.0:
            count -= 1
    usual = entry(ordered, len(ordered) // 2)
    latest = np.empty(min(_LATEST_BLOCKS, len(extremes)))
    for back in range(len(latest)):
        latest[back] = extremes[(blocks - 1 - back) % len(extremes)]
    louder = entry(np.sort(latest), len(latest) // 3) / usual if usual > 0 else 0.0
    return float(limit * max(1.0, _LOUD * louder) * (1.0 + _DOUBT / len(extremes)))


def evidence_of_a_row(state: State) -> float:
    return 1.0 if state["day_length"] != DAY else float(min(1.0, state["step"] / _INDEPENDENT_STEP))


def renew_limits(state: State) -> None:
    count = min(state["blocks"], BLOCKS)
    for kind in (SLOW, SUDDEN):
        above = limit_of(state["extremes"][kind, ABOVE, :count], state["blocks"])
        below = limit_of(state["extremes"][kind, BELOW, :count], state["blocks"])
        state["limits"][kind, ABOVE] = max(above, _BALANCE * below) * state["calibration"][kind, ABOVE]
        state["limits"][kind, BELOW] = max(below, _BALANCE * above) * state["calibration"][kind, BELOW]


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


def note_noise(state: State, slot: int, slow: float, sudden: float) -> None:
    share = evidence_of_a_row(state)
    evidence = min(entry(state["evidence"], slot) + share, SPREAD_MEMORY)
    state["evidence"][slot] = evidence
    for kind in (SLOW, SUDDEN):
        residual, spread = slow if kind == SLOW else sudden, entry(state["spreads"][kind], slot)
        side = ABOVE if residual > 0 else BELOW
        state["block"][kind, side] = max(state["block"][kind, side], abs(residual) / spread)
        size, square = (
            min(abs(residual), _SPREAD_CLIP * state["limits"][kind, side] * spread),
            entry(state["squares"][kind], slot),
        )
        state["squares"][kind, slot] = (
            square + (min(size * size, SINGLE_SQUARE_CAP) - square) * share / evidence
        )
    state["rows_in_block"] += 1
    if state["rows_in_block"] >= state["block_rows"]:
        for kind in (SLOW, SUDDEN):
            for side in (ABOVE, BELOW):
                state["extremes"][kind, side, state["blocks"] % BLOCKS] = min(
                    state["block"][kind, side], SINGLE_SQUARE_CAP
                )
                state["block"][kind, side] = 0.0
        state["blocks"], state["rows_in_block"] = state["blocks"] + 1, 0
        if state["blocks"] % _BLOCKS_A_RENEWAL == 0:
            renew_spreads(state)
            renew_limits(state)
