"""Frozen scoring of data that comes in pieces."""

from typing import Any

import numpy as np

from anomaly_protocols.frozen import Integers
from anomaly_protocols.observations import Observed
from anomaly_protocols.verdicts import Verdicts


class FrozenRun:
    """Gives each piece the verdicts that it would have in the whole. The model learns nothing."""

    def __init__(self, model: Any, rows: int = 0, carried: Observed | None = None) -> None:
        self.model, self.rows, self.carried = model, rows, carried

    def verdicts(self, piece: Observed) -> Verdicts:
        self.model.check_ages(piece.instants)
        joined = piece if self.carried is None else _joined(self.carried, piece)
        repeated = len(joined.values) - len(piece.values)
        verdicts = self.model.verdicts(joined, self.rows - repeated)
        self.rows += len(piece.values)
        if self.model.needs_previous_row and len(joined.values):
            self.carried = joined.take(_rows_to_carry(joined))
        return Verdicts._make(field[repeated:] for field in verdicts) if repeated else verdicts


def _rows_to_carry(observed: Observed) -> Integers:
    """Each attribute's last finite value. With no times, the rows since then too: they tell how long ago it was."""
    known = np.isfinite(observed.values)
    lasts = np.where(known.any(axis=0), len(known) - 1 - known[::-1].argmax(axis=0), 0)
    return np.arange(lasts.min(), len(known)) if observed.instants is None else np.unique(lasts)


def _joined(first: Observed, second: Observed) -> Observed:
    return Observed._make(
        None if a is None or b is None else np.concatenate([a, b]) for a, b in zip(first, second, strict=True)
    )
