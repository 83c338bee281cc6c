"""Whether times are those of readings, which come at a pace, or of events, which come when they happen."""

import numpy as np

from anomaly_protocols.data.times import Times
from anomaly_protocols.data.times.steps import steps_between

# Times count as distinct if this share of them is, since loggers repeat a few.
DISTINCT = 0.95
# The upper quartile of the gaps between random events is 4.8 times the lower one.
_STEADY = 2.5
# Readings of which many are lost still lie no more than so many ticks of their clock apart.
_FEW_TICKS = 3


def is_evenly_spaced(times: Times) -> bool:
    ordered = np.sort(times)
    if steps_between(ordered) is not None:
        return True
    gaps = np.diff(ordered).view(np.int64)
    if len(gaps) == 0 or np.mean(gaps > 0) < DISTINCT:
        return False
    low, high = np.quantile(gaps, [0.25, 0.75])
    return bool(high <= max(_STEADY * low, _FEW_TICKS * resolution(ordered)))


def resolution(times: Times) -> int:
    """The longest step, in microseconds, on which all times lie."""
    return int(np.gcd.reduce((times - times[0]).view(np.int64))) or 1
