"""Times that lie far from all the others, such as 1970-01-01 from a clock that is not set, or 9999-12-31 for none."""

from collections.abc import Callable

import numpy as np

from anomaly_protocols.data.times.cycles import YEAR
from anomaly_protocols.data.times.units import TIME, Times
from anomaly_protocols.frozen import Mask

# At most one time in so many strays at each end, behind a gap so many times as long as the others last.
_ORDER_OF_MAGNITUDE = 10


def are_strays(times: Times) -> Mask:
    """No time may be missing. A pause of less than a year is never a reason.

    >>> days = np.arange("2026-01-01", "2026-02-01", dtype="datetime64[D]").astype(TIME)
    >>> days[3] = np.datetime64("9999-12-31")
    >>> np.flatnonzero(are_strays(days))
    array([3])
    """
    ticks, few = times.astype(TIME, copy=False).view(np.int64), len(times) // _ORDER_OF_MAGNITUDE
    if few == 0 or int(ticks.max()) - int(ticks.min()) <= YEAR:
        return np.zeros(len(times), dtype=bool)
    ordered = np.sort(ticks)
    longest = max(_ORDER_OF_MAGNITUDE * (float(ordered[-1 - few]) - float(ordered[few])), YEAR)
    cuts = 1 + np.flatnonzero(np.diff(ordered) > longest)
    first, stop = cuts[cuts <= few].max(initial=0), cuts[cuts >= len(ticks) - few].min(initial=len(ticks))
    return np.asarray((ticks < ordered[first]) | (ticks > ordered[stop - 1]))


def strays_in_words(times: Times, strays: Mask, place_of: Callable[[int], str]) -> str:
    first, count = int(np.argmax(strays)), int(strays.sum())
    others = f", and {count - 1:,} more" * (count > 1)
    day = np.datetime_as_string(times[first], "D")
    return f"a time far from all the others: {day} in {place_of(first)}{others}"
