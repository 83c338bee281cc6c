"""How far apart times are."""

import numpy as np

from anomaly_protocols.data.times.units import DAY, HOUR, MINUTE, SECOND, TIME, Times
from anomaly_protocols.frozen import Integers

_UNITS = ((DAY, "d"), (HOUR, "h"), (MINUTE, "min"), (SECOND, "s"), (1000, "ms"))
_CALENDAR_STEPS = {"month": (30, 31), "quarter": (91, 92), "year": (365, 366)}
# Times are regular if this share of the gaps is within a quarter of the usual step.
_REGULAR = 0.7


def _gaps(ordered: Times) -> Integers:
    return np.diff(ordered.astype(TIME, copy=False)).view(np.int64)


def usual_step(times: Times) -> int | None:
    """The median gap between distinct times, in microseconds. They may come in any order."""
    gaps = _gaps(times)
    if (gaps < 0).any() or np.isnat(times).any():
        gaps = _gaps(np.sort(times[~np.isnat(times)]))
    gaps = gaps[gaps > 0]
    return round(float(np.median(gaps))) if len(gaps) else None


def steps_between(ordered: Times) -> Integers | None:
    """How many usual steps part each time from the next, or None unless most are one step apart."""
    if (step := usual_step(ordered)) is None:
        return None
    steps = _gaps(ordered) / step
    return np.rint(steps).astype(np.int64) if np.mean(np.abs(steps - 1) < 0.25) >= _REGULAR else None


def describe_duration(microseconds: float) -> str:
    """
    >>> describe_duration(90 * MINUTE), describe_duration(1461 * DAY)
    ('1.5 h', '1,461 d')
    """
    size, unit = next((pair for pair in _UNITS if abs(microseconds) >= pair[0]), _UNITS[-1])
    count = microseconds / size
    return f"{count:.3g} {unit}" if abs(count) < 100 else f"{count:,.0f} {unit}"


def describe_spacing(times: Times) -> list[str]:
    """The step in words, and then whatever departs from it."""
    ordered = np.sort(times)
    gaps, steps = _gaps(ordered), steps_between(ordered)
    step = usual_step(ordered) or 0
    calendar = (name for name, days in _CALENDAR_STEPS.items() if days[0] <= step / DAY <= days[1])
    facts = ["unevenly spaced" if steps is None else f"every {next(calendar, describe_duration(step))}"]
    if (times[1:] < times[:-1]).any():
        facts.append("unsorted, and judged in time order")
    if repeats := np.count_nonzero(gaps == 0):
        facts.append(f"repeated times: {repeats:,}, kept in the order given")
    if steps is not None and (holes := np.count_nonzero(steps > 1)):
        facts.append(f"gaps: {holes:,}, the longest {describe_duration(int(gaps.max()))}")
    return facts
