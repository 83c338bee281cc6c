"""A sentence on rows that seem to be in the table twice. They are counted all the same."""

from collections.abc import Iterator

import numpy as np
from scipy.special import pdtrc

from anomaly_protocols.data.calendars import Calendar
from anomaly_protocols.data.codes import combinations_of
from anomaly_protocols.frozen import Integers
from hornwatch.trends.aggregation import Events

# Two orders can be alike, so copies are told only if chance would give half as many less often than this.
_CHANCE = 0.001


def copies(events: Events, calendar: Calendar) -> Iterator[str]:
    """Chance is how often two rows of one cell are alike at different steps."""
    if events.aggregation in ("count", "distinct"):
        return
    # Events are sorted by their amounts, so like ones are neighbours.
    repeats = (np.diff(events.amounts()) == 0).all(axis=0)
    shared = np.flatnonzero(np.r_[repeats, False] | np.r_[False, repeats])
    amounts, cells, moments = (
        np.cumsum(np.r_[0, ~repeats])[shared],
        events.cells[shared],
        events.moments[shared],
    )
    twins, examples = combinations_of([moments, cells, amounts], len(shared))
    if not (alike := _pairs(twins)):
        return
    together = _pairs(events.moments, events.cells)
    by_chance = together * (_pairs(cells, amounts) - alike + 1) / (_pairs(events.cells) - together + 1)
    if pdtrc(alike // 2, by_chance) < _CHANCE:
        copied = events.positions[moments[examples[np.bincount(twins) > 1]]]
        first, last = calendar.label(int(copied.min())), calendar.label(int(copied.max()))
        when = f"at {first}" if first == last else f"from {first} to {last}"
        yield (
            f"Rows that repeat the step, segment and value of another, and may be copies: "
            f"{len(shared) - len(examples):,}, {when}. All are counted."
        )


def _pairs(*codes: Integers) -> float:
    """How many pairs of rows agree in all of these."""
    counts = np.bincount(combinations_of(codes, len(codes[0]))[0]).astype(np.float64)
    return float(counts @ (counts - 1) / 2)
