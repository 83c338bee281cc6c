"""A forecast's errors as ratios to how far normal values stray: a slow one, and a sudden one. 1 is the alarm line."""

from typing import NamedTuple

import numpy as np

from anomaly_protocols.frozen import Floats
from detectors.alarms.noise import ABOVE, BELOW, SLOW, SUDDEN, entry
from detectors.numerics.kernels import State

# An error of this many limits is gross.
GROSS = 3.0
# The recent offset is the median of this many rows before.
RECENT_ROWS = 9
# A value that is nearer to the level than this share of the recent offset has come back, and is no excursion.
_BACK = 0.5


class Evidence(NamedTuple):
    """Of a whole series, on its scale. `limits` is by kind (slow or sudden), then by side, then by row."""

    residuals: Floats
    offsets: Floats
    limits: Floats

    def ratios(self, kind: int, reference: Floats | float = 0.0, rows: slice = slice(None)) -> Floats:
        """Signed distances from a reference, as shares of the limit on their side."""
        residuals, limits = self.residuals[rows], self.limits[kind, :, rows]
        distances = residuals - reference
        ratios = distances / np.where(distances > 0, limits[ABOVE], limits[BELOW])
        return np.where(np.abs(residuals) < np.abs(reference) * _BACK, 0.0, ratios)


def limit_at(state: State, kind: int, side: int, slot: int) -> float:
    return float(state["limits"][kind, side] * entry(state["spreads"][kind], slot))


def is_gross(state: State, slot: int, residual: float, offset: float) -> bool:
    side = ABOVE if residual > offset else BELOW
    sudden, slow = limit_at(state, SUDDEN, side, slot), limit_at(state, SLOW, side, slot)
    return abs(residual - offset) > GROSS * sudden or abs(residual) > GROSS * slow
