"""What a finder reports: a stretch of one channel's rows."""

from typing import Literal, NamedTuple, SupportsIndex

from anomaly_protocols.frozen import Integers

Kind = Literal["spike", "dip", "shift", "stuck", "silence", "shape", "relation", "row"]
# Odd rows with at most this many steps between them are one incident.
LULL = 7
# A lasting change is one that is this many times as large as such changes usually are.
UNUSUAL = 5.0
# A span counts in full from this many limits out, so that what is barely odd ranks lower.
_CERTAIN = 3.0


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

    @property
    def severity(self) -> float:
        return self.weight * min(self.ratio / _CERTAIN, 1.0)


def rows_at(
    rows: Integers, first: SupportsIndex, last: SupportsIndex, worst: SupportsIndex
) -> tuple[int, int, int]:
    """A span's three rows of the series, from their places among a channel's own."""
    return int(rows[first]), int(rows[last]), int(rows[worst])
