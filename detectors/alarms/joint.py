"""Many channels as one machine. One of them is always near its edge, so they alarm together, or far out."""

from collections.abc import Iterable

import numpy as np

from anomaly_protocols.frozen import Floats, Mask
from detectors.alarms import weights

# The joint evidence is that of so many channels, the furthest out, over so many rows.
LEADING, ROWS = 3, 4
# What this share of the normal blocks stay within is the machine's habit.
_HABIT = 0.9


def leniency_of(channels: int) -> float:
    """How many limits out one of so many lively channels must be to alarm alone."""
    return float(max(1.0, channels / LEADING) ** weights.JOINT.lone_power)


def usual_extreme(evidence: Floats, normal: Mask | None, block_rows: int) -> float:
    own = np.nan_to_num(evidence if normal is None else evidence[normal])
    return float(np.quantile(np.maximum.reduceat(own, np.arange(0, len(own), block_rows)), _HABIT))


def joint_ratios(channels: Iterable[Floats], normal: Mask | None, block_rows: int) -> Floats:
    """From each channel's ratios to its own limits, the machine's. 1 is the alarm line."""
    leading = np.zeros((LEADING, 1))
    for ratios in channels:
        sizes, leading = np.nan_to_num(np.abs(ratios)), leading + np.zeros(len(ratios))
        for kept in leading:
            kept[:], sizes = np.maximum(kept, sizes), np.minimum(kept, sizes)
    # The logarithm keeps one wild channel from speaking for all.
    evidence = np.convolve(np.log1p(leading).mean(axis=0), np.full(ROWS, 1 / ROWS))[: leading.shape[1]]
    limit = weights.JOINT.margin * usual_extreme(evidence, normal, block_rows)
    return np.asarray(np.expm1(evidence) / np.expm1(max(limit, 0.5)))
