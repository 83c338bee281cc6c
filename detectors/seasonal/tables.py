"""One cycle's table: the effect of each slot, as far as the rounds of the cycle agree on it."""

from typing import NamedTuple

import numpy as np

from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.numerics.medians import moving_median
from detectors.numerics.statistics import median_of_three
from detectors.seasonal.agreement import agreed


class Table(NamedTuple):
    """`optimism` is how much closer each row lies to the table than to one learned without the row's round."""

    effects: Floats
    optimism: Floats


class Grid:
    """Where rows fall among a cycle's rounds, which count from 0, and its slots. Several fits share it.

    With `smoothing`, what so many neighbouring slots share is judged apart from what each has alone.
    """

    def __init__(self, rounds: Integers, slots: Integers, slot_count: int, smoothing: int = 1) -> None:
        self._cells, self._slot_count, self._smoothing = rounds * slot_count + slots, slot_count, smoothing
        counts = np.bincount(self._cells, minlength=(int(rounds.max()) + 1) * slot_count)
        known = counts > 0
        self._counts, self._known = np.where(known, counts, np.nan), np.flatnonzero(known)
        self._visits = self._near_visits = self._by_slot(known)
        if smoothing > 1:
            self._near = _near(known, smoothing)
            self._near_visits = self._by_slot(self._near)

    def _by_slot(self, marked: Mask) -> Integers:
        return np.asarray(marked.reshape(-1, self._slot_count).sum(axis=0))

    def fit(self, residuals: Floats) -> Table | None:
        """The table, or None if it would not predict one round from the others."""
        if len(self._cells) >= 2.5 * len(self._known):
            # Lone spikes would spoil too many means.
            residuals = median_of_three(residuals, residuals[0], residuals[-1])
        means = np.bincount(self._cells, residuals, len(self._counts)) / self._counts
        parts = [(means, self._visits, 1)]
        if self._smoothing > 1:
            shared = self._running_median(means)
            parts = [(shared, self._near_visits, self._smoothing), (means - shared, self._visits, 1)]
        tried = [agreed(part.reshape(-1, self._slot_count), visits, width) for part, visits, width in parts]
        if not (fits := [fit for fit in tried if fit is not None]):
            return None
        effects, held_out = fits[0] if len(fits) == 1 else map(np.add, *fits)
        if len(seen := self._near_visits.nonzero()[0]) < self._slot_count:
            effects = np.interp(np.arange(self._slot_count), seen, effects[seen], period=self._slot_count)
        return Table(effects, (effects - held_out).take(self._cells))

    def _running_median(self, means: Floats) -> Floats:
        """It also bridges holes shorter than itself, since weekly dates move through the days of the year."""
        bridged, holes = means.copy(), np.flatnonzero(means != means)
        if len(holes):
            bridged[holes] = np.interp(holes, self._known, means[self._known])
        return np.where(self._near, moving_median(bridged, self._smoothing), np.nan)


def _near(known: Mask, width: int) -> Mask:
    """The cells, from the first known one to the last, that have a known one within half of `width`."""
    seen = np.cumsum(
        np.concatenate([np.zeros(width // 2 + 1, dtype=bool), known, np.zeros(width // 2, dtype=bool)])
    )
    near = seen[width:] > seen[:-width]
    near[: np.argmax(known)] = near[len(known) - np.argmax(known[::-1]) :] = False
    return np.asarray(near)
