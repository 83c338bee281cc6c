"""A series that is in view all at once. Its noise is learned from both sides of a row; the judge is the stream's."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import percentile_filter

from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.scores import score_of_non_finite, score_within
from detectors.alarms.evidence import follow_offset, is_followed, note_lean, running_reach
from detectors.alarms.judge import in_units, margin_of
from detectors.alarms.noise import (
    ABOVE,
    BELOW,
    BLOCKS,
    EXTREMES_A_LIMIT,
    HABIT_BLOCKS,
    HIGH,
    SLOW,
    SUDDEN,
    persistence,
)
from detectors.alarms.residual_scale import Blocks
from detectors.alarms.tolerances import Tolerances, tolerated
from detectors.numerics.kernels import Kernel, State
from detectors.numerics.scales import to_scale

# An uncompiled row costs about as much as this many of a simple kernel's steps.
_STEPS_A_ROW = 80


class Outlook(NamedTuple):
    """For each row: its level and its usual value on the scale, its slot of the spreads, and if it is a holiday."""

    level: Floats
    usual: Floats
    slots: Integers
    holidays: Mask


class Yardsticks(NamedTuple):
    """From each of the rows `starts` on, the state's `limits` and `range`."""

    starts: Integers
    limits: Floats
    ranges: Floats


class Judged(NamedTuple):
    """Each row's band, and its signed distance from the expected value as a share of the limit on that side."""

    expected: Floats
    lower: Floats
    upper: Floats
    ratios: Floats


def yardsticks_of(state: State, blocks: Blocks, is_fixed: bool) -> Yardsticks:
    """Those of the state itself if `is_fixed`, and otherwise those of the blocks round each one."""
    starts, extremes = blocks
    if is_fixed or len(starts) <= BLOCKS:
        return Yardsticks(
            np.zeros(1, dtype=np.int64), state["limits"][None].copy(), state["range"][None].copy()
        )
    limits, ranges, each = np.empty((len(starts), 2, 2)), np.empty((len(starts), 2)), np.arange(len(starts))
    for kind in (SLOW, SUDDEN):
        around = percentile_filter(extremes[kind], 50, BLOCKS)
        # Noise that grows for good is new at first, as it is to a stream.
        before = around[np.maximum(each - BLOCKS // 2, BLOCKS // 2)]
        latest = percentile_filter(extremes[kind], 25, HABIT_BLOCKS)[np.maximum(each - HABIT_BLOCKS // 2, 0)]
        limits[:, kind] = EXTREMES_A_LIMIT * np.minimum(around, np.maximum(before, latest))[:, None]
    for side in (ABOVE, BELOW):
        ranges[:, side] = np.maximum(percentile_filter(extremes[HIGH + side], 75, BLOCKS), 0.0)
    return Yardsticks(starts, limits, ranges)


def judge_whole(
    records: State,
    tolerances: Tolerances,
    values: Floats,
    outlook: Outlook,
    yardsticks: Yardsticks,
    widening: float,
    follows_all: bool,
) -> Judged:
    """`widening` is a factor on the margin, and with `follows_all` even an outage becomes the recent offset."""
    judged, records = Judged(*np.empty((4, len(values)))), records.copy()
    records[0]["recent"] = 0.0
    _judge_rows.sized(0, _STEPS_A_ROW * len(values))(
        records, tolerances, np.array(values), outlook, yardsticks, widening, follows_all, judged
    )
    return judged


@Kernel
def _judge_rows(
    records: State,
    tolerances: Tolerances,
    values: Floats,
    outlook: Outlook,
    yardsticks: Yardsticks,
    widening: float,
    follows_all: bool,
    judged: Judged,
) -> None:
    state, block = records[0], 0
    margin = widening * margin_of(state)
    for at in range(len(values)):
        if block < len(yardsticks.starts) and (at == 0 or at >= yardsticks.starts[block]):
            for side in (ABOVE, BELOW):
                state["range"][side] = yardsticks.ranges[block, side]
                for kind in (SLOW, SUDDEN):
                    state["limits"][kind, side] = yardsticks.limits[block, kind, side]
            block += 1
        value, usual, slot = values[at], outlook.usual[at], outlook.slots[at]
        offset = state["recent"] * persistence(state)
        below, above = running_reach(state, outlook.level[at], usual, offset, slot, margin)
        expected, lower, upper = in_units(
            state, usual + offset, math.inf if outlook.holidays[at] else below, above
        )
        band = tolerated(tolerances, expected, lower, upper, state["never_negative"])
        judged.expected[at], judged.lower[at], judged.upper[at] = band
        score = score_of_non_finite(value)
        if math.isfinite(value):
            value = min(max(value, -SQUARE_CAP), SQUARE_CAP)
            score = score_within(value, band[0], band[1], band[2])
            if not outlook.holidays[at]:
                note_lean(state, value, expected, lower, upper)
                residual = to_scale(state, value) - usual
                if follows_all or is_followed(state, residual, slot, value > upper or value < lower):
                    follow_offset(state, residual)
        judged.ratios[at] = math.copysign(score / (1.0 - score), value - band[0])
