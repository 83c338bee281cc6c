"""Windows of time, such as maintenance, that neither teach nor alarm."""

from functools import lru_cache
from typing import Any

import numpy as np

from anomaly_protocols.data.times import read_time
from anomaly_protocols.errors import DataError, quoted
from anomaly_protocols.frozen import Integers, Mask, require

# Each from its first time up to its second, as text. A time with no offset is on the model's wall clock.
Windows = tuple[tuple[str, str], ...]

_FORM = 'give pairs such as [("2026-03-01", "2026-03-03")], or START..END'


def checked_windows(given: Any) -> Windows:
    """From pairs of times, or texts START..END.

    >>> checked_windows("2026-03-01..2026-03-03 12:00")
    (('2026-03-01', '2026-03-03 12:00'),)
    """
    listed = [given] if isinstance(given, str) else given
    require(isinstance(listed, list | tuple), _FORM)
    windows = []
    for window in listed:
        ends = window.split("..") if isinstance(window, str) else window
        require(isinstance(ends, list | tuple) and len(ends) == 2, _FORM)
        require(all(end is not None and str(end).strip() for end in ends), "a window needs both ends")
        first, stop = (str(end).strip() for end in ends)
        try:
            is_forward = read_time(first, "UTC")[0] < read_time(stop, "UTC")[0]
        except DataError as error:
            raise ValueError(error.message) from None
        require(is_forward, f"the window from {quoted(first)} must end after it starts")
        windows.append((first, stop))
    return tuple(windows)


@lru_cache(maxsize=64)
def spans_of(windows: Windows, zone: str | None) -> tuple[tuple[int, int], ...]:
    """As instants in order, with those that overlap joined."""
    spans: list[tuple[int, int]] = []
    for first, stop in sorted(
        (read_time(first, zone)[0], read_time(stop, zone)[0]) for first, stop in windows
    ):
        if spans and first <= spans[-1][1]:
            first, earlier_stop = spans.pop()
            stop = max(stop, earlier_stop)
        spans.append((first, stop))
    return tuple(spans)


def are_excluded(instants: Integers | None, windows: Windows, zone: str | None) -> Mask:
    if instants is None:
        raise DataError("missing_time", "exclude needs times, and the data has none")
    inside: Mask = np.searchsorted(np.ravel(spans_of(windows, zone)), instants, side="right") % 2 == 1
    return inside


def require_rows_outside(excluded: Mask) -> None:
    if excluded.all():
        raise DataError("non_empty_baseline_training_data", "exclude leaves no row to learn from")
