"""How far normal values stray: the spread at each time of day, and limits from the extremes of blocks of rows.

An incident spoils only the blocks that it touches, so a limit drawn from the middle ones does not grow with it.
Both the batch fit and the stream's kernel call these functions.
"""

import math
from typing import Any

import numpy as np

from anomaly_protocols.frozen import Floats

# A block is a quarter of a day, within these numbers of rows; four weeks of them are kept.
FEWEST_BLOCK_ROWS, MOST_BLOCK_ROWS = 6, 360
BLOCKS = 112
MOST_SPREAD_SLOTS = 24
# The evidence for a slot's spread counts up to this many independent rows.
SPREAD_MEMORY = 56.0

# Two residuals are watched: from the level and cycles, and the sudden part of it, which recent rows do not share.
SLOW, SUDDEN = 0, 1
ABOVE, BELOW = 0, 1
# How many rows the recent offset averages over.
OFFSET_ROWS = 7.0

import os
T = lambda k, d: float(os.environ.get(k, d))
# A limit is this many median extremes, plus this many times their distance from the lower quartile.
_MEDIANS, _TAIL = T("MED", 2.2), T("TAIL", 3.5)
# With few blocks it is wider by this over their number.
_DOUBT = T("DOUBT", 3.0)
# Each side's limit is at least this share of the other's.
_BALANCE = T("BAL", 0.6)
# No slot's spread is taken as less than this share of the overall one.
_QUIETEST = 0.2
_CENS = T("CENS", 1.5)


def limit_of(extremes: Floats) -> float:
    """From the blocks' extremes on one side. For Gaussian noise it is 4.2 deviations at 6 rows a block, 7 at 360."""
    if len(extremes) == 0:
        return 0.0
    ordered, count, limit = np.sort(extremes), len(extremes), 0.0
    # The second pass leaves out the blocks that the first found far beyond its limit.
    for _ in range(2):
        median, quartile = float(ordered[count // 2]) * 1.0, float(ordered[count // 4]) * 1.0
        limit = _MEDIANS * median + _TAIL * (median - quartile)
        while count > 1 and float(ordered[count - 1]) * 1.0 > _CENS * limit > 0.0:
            count -= 1
    return limit * (1.0 + _DOUBT / len(extremes))


def renew_limits(state: Any) -> None:
    count = min(state["blocks"], BLOCKS)
    for kind in (SLOW, SUDDEN):
        above = limit_of(state["extremes"][kind, ABOVE, :count])
        below = limit_of(state["extremes"][kind, BELOW, :count])
        state["limits"][kind, ABOVE] = max(above, _BALANCE * below) * state["calibration"][kind, ABOVE]
        state["limits"][kind, BELOW] = max(below, _BALANCE * above) * state["calibration"][kind, BELOW]


def renew_spreads(state: Any) -> None:
    """Each slot's spread as a share of the usual one, shrunk to 1 as far as chance could explain it."""
    for kind in (SLOW, SUDDEN):
        squares, evidence, spreads = state["squares"][kind], state["evidence"], state["spreads"][kind]
        slots, total, weighted = 0, 0.0, 0.0
        for at in range(state["spread_slots"]):
            spreads[at] = 1.0
            slots += 1 if evidence[at] > 0 else 0
            total += float(evidence[at]) * 1.0
            weighted += float(evidence[at]) * 1.0 * float(squares[at])
        if slots < 2 or weighted <= 0.0:
            continue
        floor, mean, variance = _QUIETEST**2 * weighted / total, 0.0, 0.0
        for at in range(state["spread_slots"]):
            if evidence[at] > 0:
                log = math.log(max(float(squares[at]) * 1.0, floor)) / 2
                mean, variance = mean + log / slots, variance + log * log / slots
        # The logarithm of a deviation from n rows varies by 1 / 2n for Gaussian noise, and twice that for most real.
        real = max(0.0, variance - mean * mean - slots / total)
        for at in range(state["spread_slots"]):
            if evidence[at] > 0:
                log = math.log(max(float(squares[at]) * 1.0, floor)) / 2
                spreads[at] = math.exp((log - mean) * real / (real + 1.0 / float(evidence[at])))
