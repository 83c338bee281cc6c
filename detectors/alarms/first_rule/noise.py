"""Its limits, from the extremes of blocks of rows, and how a stream keeps them up."""

import numpy as np

from anomaly_protocols.caps import SINGLE_SQUARE_CAP
from anomaly_protocols.frozen import Floats
from detectors.alarms.noise import (
    ABOVE,
    BELOW,
    BLOCKS,
    BLOCKS_A_RENEWAL,
    SLOW,
    SUDDEN,
    entry,
    note_squares,
    renew_spreads,
)
from detectors.numerics.kernels import State

# A limit is this many median extremes, plus this many times their distance from the lower quartile.
_MEDIANS, _TAIL = 2.2, 3.5
# With few blocks it is wider by this over their number.
_DOUBT = 3.0
# Each side's limit is at least this share of the other's.
_BALANCE = 0.6
# When two thirds of the latest blocks are louder than the usual one, the limit grows by this share of that.
_LATEST_BLOCKS, _LOUD = 12, 0.9
# A block this many limits out is an incident.
_INCIDENT = 1.5
# In a slot's spread, a residual counts as no more than this share of the limit.
_SPREAD_CLIP = 0.35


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


def renew_limits(state: State) -> None:
    count = min(state["blocks"], BLOCKS)
    for kind in (SLOW, SUDDEN):
        above = limit_of(state["extremes"][kind, ABOVE, :count], state["blocks"])
        below = limit_of(state["extremes"][kind, BELOW, :count], state["blocks"])
        state["limits"][kind, ABOVE] = max(above, _BALANCE * below) * state["calibration"][kind, ABOVE]
        state["limits"][kind, BELOW] = max(below, _BALANCE * above) * state["calibration"][kind, BELOW]


def note_noise(state: State, slot: int, slow: float, sudden: float) -> None:
    note_squares(state, slot, slow, sudden, _SPREAD_CLIP)
    for kind in (SLOW, SUDDEN):
        residual = slow if kind == SLOW else sudden
        side = ABOVE if residual > 0 else BELOW
        size = abs(residual) / entry(state["spreads"][kind], slot)
        state["block"][kind, side] = max(state["block"][kind, side], size)
    state["rows_in_block"] += 1
    if state["rows_in_block"] >= state["block_rows"]:
        for kind in (SLOW, SUDDEN):
            for side in (ABOVE, BELOW):
                state["extremes"][kind, side, state["blocks"] % BLOCKS] = min(
                    state["block"][kind, side], SINGLE_SQUARE_CAP
                )
                state["block"][kind, side] = 0.0
        state["blocks"], state["rows_in_block"] = state["blocks"] + 1, 0
        if state["blocks"] % BLOCKS_A_RENEWAL == 0:
            renew_spreads(state)
            renew_limits(state)
