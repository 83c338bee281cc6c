"""Running totals, judged by how much they grow in a step."""

import numpy as np

from anomaly_protocols.data.times import usual_step
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.frozen import Floats, Integers
from detectors.stream.seasonal.state import Total

# Across a longer gap than this many steps, the growth says nothing of any one time.
_LONGEST_GAP = 3.5


def increments(times: Integers, totals: Floats, step: int | None, before: Total | None = None) -> Floats:
    """Each row's growth since the row before it in time; NaN where that is not known.

    A total that fell has started again at an unknown moment, so the growth of that one step is not known either.

    >>> increments(np.arange(5), np.array([10.0, 14, 19, 3, 8]), 1).tolist()
    [nan, 4.0, 5.0, nan, 5.0]
    """
    rows = np.flatnonzero(np.isfinite(totals))
    rows = rows[np.argsort(times[rows], kind="stable")]
    when, total = times[rows], totals[rows]
    result = np.full(len(totals), np.nan)
    if len(rows) == 0:
        return result
    known = before is not None and before.time < when[0]
    start = before if before is not None and known else Total(time=int(when[0]), value=float(total[0]))
    step = step or usual_step(np.append(start.time, when).view(TIME)) or 1
    with np.errstate(all="ignore"):
        steps, growth = np.diff(when, prepend=start.time) / step, np.diff(total, prepend=start.value)
        # Near one step, the clock's jitter would only add noise, and spoil whole numbers.
        rates = growth / np.where(np.abs(steps - 1) < 0.15, 1.0, steps)
    result[rows] = np.where(
        (steps > 0) & (steps <= _LONGEST_GAP) & (growth >= 0) & np.isfinite(rates), rates, np.nan
    )
    return result
