"""What a finder reports: a stretch of one channel's rows."""

from typing import NamedTuple, SupportsIndex

import numpy as np

from anomaly_protocols.frozen import Integers, Mask
from hornwatch.detecting.incidents import Kind


class Span(NamedTuple):
    """Rows `first` to `last` of the series, both included, of which `worst` is the one to tell of.

    `ratio` is how far it goes, where 1 is the alarm line. `weight` is how much it matters: about how many rows'
    worth of the metric were lost or gained.
    """

    kind: Kind
    channel: int
    first: int
    last: int
    worst: int
    value: float
    expected: float
    ratio: float
    weight: float
    # For a silence, which lies between its rows, the first and the last instant that it lacks.
    absent: tuple[int, int] | None = None
    # For a relation, the channel that this one follows most closely.
    partner: int | None = None


def rows_at(
    rows: Integers, first: SupportsIndex, last: SupportsIndex, worst: SupportsIndex
) -> tuple[int, int, int]:
    """A span's three rows of the series, from their places among a channel's own."""
    return int(rows[first]), int(rows[last]), int(rows[worst])


def stretches(mask: Mask, lull: int = 0) -> tuple[Integers, Integers]:
    """The first and the last row of each run of true values. Runs at most `lull` rows apart are one."""
    rows = np.flatnonzero(mask)
    cuts = np.flatnonzero(np.diff(rows) > lull + 1)
    return np.append(rows[:1], rows[cuts + 1]), np.append(rows[cuts], rows[-1:])
