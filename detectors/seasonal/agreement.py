"""What the rounds of a cycle agree on. A grid of cells has a row for each round and a column for each slot.

An empty cell is NaN. The kernels work along the rows, on many slots at once.
"""

import math
from typing import Any

import numpy as np

from anomaly_protocols.frozen import Floats, Integers
from detectors.numerics.kernels import Kernel
from detectors.numerics.statistics import MAD_TO_DEVIATION

# A cell this many deviations from its slot's median is an incident, and has no say.
_INLIER = 3.0
# One slot's effect counts on its own from this many standard errors, as a nightly job's does.
_SHARP = 4.0
# Three quarters of the differences between two Gaussian values are under so many deviations.
_QUARTILE_STEP = 1.627
_STEPS_A_CELL = 20


def agreed(cells: Floats, visits: Integers, width: int) -> tuple[Floats, Floats] | None:
    """Each slot's effect, and for each cell the effect that the slot's other cells give.

    `visits` counts each slot's cells, and so many neighbouring slots as `width` are one piece of evidence.
    """
    if 3 * np.count_nonzero(visits >= 2) < 2 * np.count_nonzero(visits):
        return None
    steps = _steps.sized(cells.size)(cells)
    # The upper quartile sees the noise even where most cells tie.
    steps.partition(rank := 3 * len(steps) // 4)
    run = _effects.sized(cells.size, _STEPS_A_CELL * cells.size)
    effects, held_out = run(cells, visits, float(steps[rank]) / _QUARTILE_STEP, width)
    return (effects, held_out) if np.count_nonzero(effects) else None


@Kernel
def _steps(cells: Floats) -> Floats:
    """How far each cell is from the one before it in its slot, in any order."""
    steps, latest, count = np.empty(cells.size), np.full(cells.shape[1], math.nan), 0
    for round_ in range(cells.shape[0]):
        for slot in range(cells.shape[1]):
            cell = cells[round_, slot]
            steps[count] = step = abs(cell - latest[slot])
            count += step == step
            latest[slot] = cell if cell == cell else latest[slot]
    return steps[:count]


@_steps.in_numpy(advantage=300)
def _steps_in_numpy(cells: Floats) -> Floats:
    known = cells.T == cells.T
    return np.asarray(np.abs(np.diff(cells.T[known]))[np.diff(np.nonzero(known)[0]) == 0])


@Kernel
def _effects(cells: Floats, visits: Integers, least_noise: float, width: int) -> tuple[Floats, Floats]:
    rounds, slots = cells.shape
    # Of two middle cells the one nearer zero stands, so that one incident in two rounds is no effect.
    ordered, anchor, noise = np.empty((rounds, slots)), np.zeros(slots), np.zeros(slots)
    for round_ in range(rounds):
        for slot in range(slots):
            cell = cells[round_, slot]
            ordered[round_, slot] = cell if cell == cell else math.inf
    _sort_columns(ordered)
    for slot in range(slots):
        if visits[slot] > 0:
            anchor[slot] = min(
                max(0.0, ordered[(visits[slot] - 1) // 2, slot]), ordered[visits[slot] // 2, slot]
            )
    for round_ in range(rounds):
        for slot in range(slots):
            ordered[round_, slot] = abs(ordered[round_, slot] - anchor[slot])
    _sort_columns(ordered)
    for slot in range(slots):
        middle = ordered[(visits[slot] - 1) // 2, slot] if visits[slot] > 0 else 0.0
        noise[slot] = max(least_noise, MAD_TO_DEVIATION * middle)

    sums, counts, inlier, others = np.zeros(slots), np.zeros(slots), ordered, np.empty((rounds, slots))
    for round_ in range(rounds):
        for slot in range(slots):
            cell = cells[round_, slot]
            inlier[round_, slot] = 1.0 if abs(cell - anchor[slot]) <= _INLIER * noise[slot] else 0.0
            sums[slot] += cell if inlier[round_, slot] > 0 else 0.0
            counts[slot] += inlier[round_, slot]
    means, sharp, strength, repeated, total = np.empty(slots), np.empty(slots), 0.0, 0, 0.0
    for slot in range(slots):
        means[slot] = sums[slot] / max(counts[slot], 1.0)
        sharp[slot] = _sharp(noise[slot], max(counts[slot], 1.0))
        total += counts[slot]
        if visits[slot] >= 2:
            strength, repeated = strength + min(means[slot] * means[slot] / sharp[slot], 1.0), repeated + 1
    weight, errors = _weight(strength / repeated), np.zeros((2, slots))
    for round_ in range(rounds):
        for slot in range(slots):
            own = inlier[round_, slot]
            cell = cells[round_, slot] if own > 0 else 0.0
            others[round_, slot] = (sums[slot] - cell) / max(counts[slot] - own, 1.0)
            left = cell - weight * others[round_, slot] if own > 0 else 0.0
            errors[0, slot] += cell * cell
            errors[1, slot] += left * left
    before, after = 0.0, 0.0
    for slot in range(slots):
        if visits[slot] >= 2:
            before, after = before + errors[0, slot], after + errors[1, slot]
    weight = _proven(weight, before, after, total / width)

    for slot in range(slots):
        means[slot] = _shrunk(means[slot], sharp[slot], counts[slot] >= 2, weight)
    for round_ in range(rounds):
        for slot in range(slots):
            others[round_, slot] = _shrunk(others[round_, slot], sharp[slot], counts[slot] >= 2, weight)
    return means, others


@_effects.in_numpy(advantage=100)
def _effects_in_numpy(
    cells: Floats, visits: Integers, least_noise: float, width: int
) -> tuple[Floats, Floats]:
    def middles(grid: Floats) -> tuple[Floats, Floats]:
        ordered, slots = np.sort(grid, axis=0), np.arange(len(visits))
        low, high = ordered[np.maximum(visits - 1, 0) // 2, slots], ordered[visits // 2, slots]
        return np.where(visits > 0, low, 0.0), np.where(visits > 0, high, 0.0)

    def in_turn(terms: Floats) -> Any:
        """The sum along the first axis, rounded as a loop's is."""
        return np.cumsum(terms, axis=0)[-1]

    distances, repeated = np.abs(cells - np.clip(0.0, *middles(cells))), visits >= 2
    noise = np.maximum(least_noise, MAD_TO_DEVIATION * middles(distances)[0])
    inlier = distances <= _INLIER * noise
    kept = np.where(inlier, cells, 0.0)
    sums, counts = in_turn(kept), inlier.sum(axis=0)
    means, sharp = sums / np.maximum(counts, 1), _sharp(noise, np.maximum(counts, 1))
    others = (sums - kept) / np.maximum(counts - inlier, 1)
    weight = _weight(in_turn(np.minimum(means * means / sharp, 1.0)[repeated]) / np.count_nonzero(repeated))
    before, after = (
        in_turn(in_turn(np.square(left))[repeated]) for left in (kept, inlier * (kept - weight * others))
    )
    weight = _proven(weight, before, after, counts.sum() / width)
    return _shrunk(means, sharp, counts >= 2, weight), _shrunk(others, sharp, counts >= 2, weight)


def _sharp(noise: Any, count: Any) -> Any:
    """The square of the least effect that counts on its own."""
    return _SHARP * _SHARP * (noise * noise / count) + 1e-300


def _weight(strength: float) -> float:
    """The share of the slots' variation that is no noise, from their mean share of a sharp effect's square."""
    return max(0.0, 1.0 - 1.0 / (strength * _SHARP * _SHARP)) if strength > 0 else 0.0


def _proven(weight: float, before: float, after: float, evidence: float) -> float:
    """A weak pattern stays only if it lowers the error on rounds that it did not see by more than chance."""
    return 0.0 if after > before * (1.0 - 1.0 / math.sqrt(max(1.0, evidence))) else weight


def _shrunk(effect: Any, sharp: Any, may_stand_alone: Any, weight: float) -> Any:
    doubt = sharp / np.maximum(effect * effect, sharp)
    return effect * np.maximum(weight, may_stand_alone * (1.0 - (doubt * doubt) * (doubt * doubt)))


def _sort_columns(grid: Floats) -> None:
    """Batcher's merge exchange, whose comparisons do not depend on the values."""
    rows, top = grid.shape[0], 1
    while 2 * top < rows:
        top *= 2
    part = top
    while part > 0:
        reach, side, distance = top, 0, part
        while distance > 0:
            for first in range(rows - distance):
                if first & part == side:
                    for slot in range(grid.shape[1]):
                        one, other = grid[first, slot], grid[first + distance, slot]
                        grid[first, slot], grid[first + distance, slot] = min(one, other), max(one, other)
            reach, side, distance = reach // 2, part, reach - part
        part //= 2
