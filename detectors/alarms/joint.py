"""Many channels as one machine. One of them is always near its edge, so they alarm together, or else far out."""

import math
from collections.abc import Iterable

import numpy as np

from anomaly_protocols.frozen import Floats, Mask
from detectors.alarms import weights

# The joint evidence is that of so many channels, the furthest out. More channels than that are a machine.
LEADING = 3
# What this share of the normal blocks stay within is a habit.
_HABIT = 0.95


def leniency_of(channels: int) -> float:
    """How many limits out one of so many lively channels must be to alarm alone."""
    return math.sqrt(channels) if channels > LEADING else 1.0


def usual_extreme(evidence: Floats, normal: Mask | None, block_rows: int) -> float:
    own = np.nan_to_num(np.abs(evidence if normal is None else evidence[normal]))
    extremes = np.maximum.reduceat(own, np.arange(0, len(own), block_rows))
    return float(np.quantile(extremes, _HABIT, method="lower"))


def joint_ratios(channels: Iterable[Floats], normal: Mask | None, block_rows: int) -> Floats:
    """From each channel's ratios to its own limits, the machine's. 1 is the alarm line."""
    leading, joint = np.zeros((LEADING, 1)), weights.JOINT
    for ratios in channels:
        sizes = np.nan_to_num(np.abs(ratios)) / max(1.0, usual_extreme(ratios, normal, block_rows))
        leading = leading + np.zeros(len(sizes))
        for kept in leading:
            kept[:], sizes = np.maximum(kept, sizes), np.minimum(kept, sizes)
    each_row = np.log1p(np.minimum(leading, joint.most_ratio)).mean(axis=0)
    evidence = np.convolve(each_row, np.full(joint.rows, 1 / joint.rows))[: len(each_row)]
    # However still the machine was, it takes as much as one channel on its limit.
    limit = max(joint.margin * usual_extreme(evidence, normal, block_rows), math.log(2) / LEADING)
    return np.asarray(np.expm1(evidence) / math.expm1(limit))
