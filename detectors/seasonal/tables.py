"""One cycle's table: the effect of each slot, as far as the rounds of the cycle agree on it."""

import math
from typing import NamedTuple

import numpy as np

from anomaly_protocols.frozen import Floats, Integers
from detectors.numerics.statistics import MAD_TO_DEVIATION, median_of_three

# A cell this many deviations from its slot's median is an incident, and has no say.
_INLIER = 3.0
# One slot's effect counts on its own from this many standard errors, as a nightly job's does.
_SHARP = 4.0


class Table(NamedTuple):
    """`optimism` is how much closer each row lies to the table than to one learned without the row's round."""

    effects: Floats
    optimism: Floats


def fit_table(
    residuals: Floats, rounds: Integers, slots: Integers, slot_count: int, smoothing: int = 1
) -> Table | None:
    """The table, or None if it would not predict one round from the others. `rounds` count from 0.

    With `smoothing`, what so many neighbouring slots share is judged apart from what each has alone.
    """
    cells, size = rounds * slot_count + slots, (int(rounds.max()) + 1) * slot_count
    counts = np.bincount(cells, minlength=size)
    known = counts > 0
    visits = known.reshape(-1, slot_count).sum(axis=0)
    if smoothing == 1 and visits.max() < 2:
        return None
    if len(cells) >= 2.5 * np.count_nonzero(known):
        # Lone spikes would spoil too many means.
        residuals = median_of_three(residuals, residuals[0], residuals[-1])
    means = np.divide(np.bincount(cells, residuals, size), counts, out=np.full(size, np.nan), where=known)
    parts = [(means, 1)]
    if smoothing > 1:
        shared = _running_median(means, known, smoothing)
        parts = [(shared, smoothing), (means - shared, 1)]
    fits = [fit for part, width in parts if (fit := _agreed(part.reshape(-1, slot_count), width)) is not None]
    if not fits:
        return None
    effects, held_out = (sum(fit[at] for fit in fits) for at in (0, 1))
    seen = np.flatnonzero(np.isfinite(parts[0][0]).reshape(-1, slot_count).any(axis=0))
    if len(seen) < slot_count:
        effects = np.interp(np.arange(slot_count), seen, np.asarray(effects)[seen], period=slot_count)
    return Table(np.asarray(effects), np.ravel(effects - held_out)[cells])


def _running_median(means: Floats, known: np.ndarray, width: int) -> Floats:
    """It also bridges holes shorter than itself, since weekly dates move through the days of the year."""
    from scipy.ndimage import maximum_filter1d, median_filter

    places = np.flatnonzero(known)
    bridged = np.interp(np.arange(len(means)), places, means[places])
    near = maximum_filter1d(known, width)
    near[: places[0]] = near[places[-1] + 1 :] = False
    return np.where(near, median_filter(bridged, width, mode="reflect"), np.nan)


def _agreed(cells: Floats, width: int) -> tuple[Floats, Floats] | None:
    """Each column's effect, and for each cell the effect that the column's other cells give."""
    visits = np.count_nonzero(cells == cells, axis=0)
    repeated = visits >= 2
    if 3 * np.count_nonzero(repeated) < 2 * np.count_nonzero(visits):
        return None
    # Of two middle cells the one nearer zero stands, so that one incident in two rounds is no effect.
    anchor = np.clip(0.0, *_middles(cells, visits))
    distances = np.abs(cells - anchor)
    noise = np.maximum(_noise(cells), MAD_TO_DEVIATION * _middles(distances, visits)[0])
    inlier = distances <= _INLIER * noise
    kept = np.where(inlier, cells, 0.0)
    sums, counts = kept.sum(axis=0), inlier.sum(axis=0)
    means, errors = sums / np.maximum(counts, 1), noise**2 / np.maximum(counts, 1)
    others = (sums - kept) / np.maximum(counts - inlier, 1)
    sharp = _SHARP**2 * errors + 1e-300
    typical = np.minimum(means**2 / sharp, 1.0)[repeated].mean() * _SHARP**2
    weight = max(0.0, 1 - 1 / typical) if typical else 0.0
    # A weak pattern stays only if it lowers the error on rounds that it did not see by more than chance.
    before, after = (np.sum(np.square(kept - share * others)[inlier & repeated]) for share in (0.0, weight))
    if after > before * (1 - 1 / math.sqrt(max(1, counts.sum() / width))):
        weight = 0.0
    alone = counts >= 2

    def shrunk(effects: Floats) -> Floats:
        own = 1 - sharp / np.maximum(effects**2, sharp)
        return np.asarray(effects * np.maximum(weight, np.where(alone, 1 - (1 - own) ** 4, 0.0)))

    effects = shrunk(means)
    return (effects, shrunk(others)) if effects.any() else None


def _middles(cells: Floats, visits: Integers) -> tuple[Floats, Floats]:
    """The two middle values of each column; 0 for an empty one."""
    ordered, columns = np.sort(cells, axis=0), np.arange(cells.shape[1])
    low, high = ordered[np.maximum(visits - 1, 0) // 2, columns], ordered[visits // 2, columns]
    return np.where(visits > 0, low, 0.0), np.where(visits > 0, high, 0.0)


def _noise(cells: Floats) -> float:
    """The deviation of a cell from round to round. The upper quartile sees it even where most cells tie."""
    in_order = cells.T[cells.T == cells.T]
    same_slot = np.diff(np.nonzero(cells.T == cells.T)[0]) == 0
    steps = np.abs(np.diff(in_order))[same_slot]
    rank = 3 * len(steps) // 4
    # Three quarters of the differences between two Gaussian values are under 1.627 deviations.
    return float(np.partition(steps, rank)[rank]) / 1.627
