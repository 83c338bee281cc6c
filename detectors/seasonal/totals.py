"""Running totals, judged by how much they grow in a step."""

import numpy as np

from anomaly_protocols.data.times import usual_step
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.seasonal.state import Total

# A longer gap than this many steps has lost a reading, and its growth says nothing of any one time.
_LONGEST_GAP = 1.5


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
    result[rows] = _rates(when, total, start, step)
    return result


def _rates(times: Integers, totals: Floats, start: Total, step: int | None) -> Floats:
    """With no step, every gap counts as one."""
    with np.errstate(all="ignore"):
        gaps, growth = np.diff(times, prepend=start.time), np.diff(totals, prepend=start.value)
        steps = gaps / step if step else np.sign(gaps)
        # Near one step, the clock's jitter would only add noise, and spoil whole numbers.
        rates = growth / np.where(np.abs(steps - 1) < 0.15, 1.0, steps)
    return np.where((steps > 0) & (steps <= _LONGEST_GAP) & (growth >= 0) & np.isfinite(rates), rates, np.nan)


def arriving_increments(
    times: Integers, totals: Floats, step: int | None, before: Total | None
) -> tuple[Floats, Total | None]:
    """`increments` in the order of arrival, and the total to go on from. A late total has no known growth."""
    rows, result = np.flatnonzero(np.isfinite(totals)), np.full(len(totals), np.nan)
    if len(rows) == 0:
        return result, before
    start = before or Total(time=int(times[rows[0]]), value=float(totals[rows[0]]))
    kept, time_before = _in_order(times[rows], start)
    if len(rows := rows[kept]) == 0:
        return result, start
    result[rows] = _rates(times[rows], totals[rows], start, step)
    return result, Total(time=int(times[rows[-1]]), value=float(totals[rows[-1]]), time_before=time_before)


def _in_order(times: Integers, start: Total) -> tuple[Mask, int | None]:
    """Which times are not late, and the one before the last of those."""
    kept = np.diff(times, prepend=start.time) > 0
    if kept.all():
        return kept, int(times[-2]) if len(times) > 1 else start.time
    before, latest = start.time_before, start.time
    for at, time in enumerate(times.tolist()):
        # A time that lies nearer to the one before the latest shows that the latest was too far ahead.
        kept[at] = time > latest or (before is not None and 0 < time - before < latest - time)
        if kept[at]:
            before, latest = latest if time > latest else before, time
    return kept, before


def single_steps(times: Integers) -> Mask:
    """Of increments taken before the step was known, those that surely span no gap: at least half."""
    gaps = np.diff(times)
    return np.append(False, gaps <= _LONGEST_GAP * np.median(gaps))
