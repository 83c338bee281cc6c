"""Fences around each number on its own, so that no other attribute can hide a gross value.

A statistic of the whole row has one limit, which the noisiest attributes set. A fence depends on one attribute alone,
and lies so far out that all of them together add little to the false alarms.
"""

import math
from functools import cached_property
from typing import Self

import numpy as np

from anomaly_protocols.caps import FLOAT_CAP, RATIO_CAP
from anomaly_protocols.frozen import Floats, Frozen, Mask, Vector, read_only, require
from detectors.numerics.kernels import Kernel
from detectors.numerics.statistics import NEGLIGIBLE

# The share of the false-alarm rate that the fences aim for, divided evenly among them.
SHARE_OF_RATE = 0.1
# A tail is read no further out than this share of its side, or this rank, so that gross values do not shape it.
_OUTER_SHARE, _OUTER_RANK = 0.02, 3
_FEWEST_ON_A_SIDE = 10
# The outer step between a Gaussian's quantiles is about 0.6 of the inner one. No tail is taken for lighter than that.
_GAUSSIAN_STEP = 0.6
# Values this many times as far out as others stand clear of them. A learned fence is clear of all baseline values.
_CLEARANCE = 1.5
# The largest share of a side that may be gross. `detect` takes a larger group in a lone column for a second mode.
_MOST_GROSS = 0.08
# Inside a fence, grossness fades with this power of the distance. With less, it upsets the ranking of ordinary rows.
_FADING = 4
# Reducing shorter rows one by one takes longer than copying them into columns.
_LONG_ROW = 32


class Fences(Frozen):
    """For each attribute, in the common scale: the median, and how far below and above it a value is gross.

    Where `to_zero` is not 0, it leads from the median to the attribute's zero. On that side, a value's distance is
    divided by the share of the median that the value still has, so that a thousandth is far beyond a tenth.
    """

    medians: Vector
    below: Vector
    above: Vector
    to_zero: Vector | None = None

    @classmethod
    def around_bulk(cls, columns: Floats, numeric: Mask, rate: float) -> Self:
        """For rows that may hold gross values. An attribute with too few values off its median has no fence."""
        medians, reaches = np.zeros(len(numeric)), np.full((2, len(numeric)), FLOAT_CAP)
        chance = SHARE_OF_RATE * rate / max(1, 2 * int(numeric.sum()))
        for at in np.flatnonzero(numeric).tolist():
            ordered = np.sort(columns[:, at])
            # Missing values sort last.
            if count := int(ordered.searchsorted(math.nan)):
                medians[at] = ordered[count // 2]
                offsets = ordered[:count] - medians[at]
                sides = (
                    -offsets[: offsets.searchsorted(0.0)],
                    offsets[offsets.searchsorted(0.0, "right") :][::-1],
                )
                below, above = (_reach_of_bulk(side, chance * count) for side in sides)
                reaches[:, at] = below or above or FLOAT_CAP, above or below or FLOAT_CAP
        return cls(medians=medians, below=reaches[0], above=reaches[1])

    def clear_of(self, columns: Floats) -> Self:
        """Widened to lie well beyond rows that are known to be normal."""
        columns = np.asfortranarray(columns) if columns.shape[1] < _LONG_ROW else columns
        return type(self)(
            medians=self.medians,
            below=np.fmax(self.below, -_CLEARANCE * (np.fmin.reduce(columns) - self.medians)),
            above=np.fmax(self.above, _CLEARANCE * (np.fmax.reduce(columns) - self.medians)),
        )

    def short_of(self, zeros: Floats, columns: Floats, rate: float) -> Self:
        """Where skewed values keep one sign and their fence lies beyond zero, it is drawn on their logarithms."""
        sizes, to_zero, reaches = (
            zeros - self.medians,
            np.zeros(len(zeros)),
            np.array([self.below, self.above]),
        )
        chance = SHARE_OF_RATE * rate / (2 * len(zeros))
        with np.errstate(all="ignore"):
            ends = 1 - (np.array([np.fmin.reduce(columns), np.fmax.reduce(columns)]) - self.medians) / sizes
        # Skewed values reach further from the median on the long side than they can on the short one.
        for at in np.flatnonzero((ends.min(axis=0) >= NEGLIGIBLE) & (ends.max(axis=0) > 2)).tolist():
            size, side = sizes[at], int(sizes[at] > 0)
            if not 0 < abs(size) < reaches[side, at] < FLOAT_CAP:
                continue
            shares = 1 - (columns[:, at] - self.medians[at]) / size
            depths = -np.log(np.sort(shares[shares < 1]))
            # A shorter tail would be read too near the median to be carried so far.
            depth = (
                _reach(depths, chance * len(shares)) if _OUTER_SHARE * len(depths) >= _OUTER_RANK else None
            )
            if depth is not None and (depth := max(depth, _CLEARANCE * depths[0])) < -math.log(NEGLIGIBLE):
                to_zero[at], reaches[side, at] = size, abs(size) * math.expm1(depth)
        if not to_zero.any():
            return self
        return type(self)(medians=self.medians, below=reaches[0], above=reaches[1], to_zero=to_zero)

    @cached_property
    def _to_zero(self) -> Floats:
        return read_only(np.zeros(len(self.medians))) if self.to_zero is None else self.to_zero

    def check(self, width: int) -> None:
        require(
            len(self.medians) == len(self.below) == len(self.above) == len(self._to_zero) == width,
            "fences must have one value an attribute",
        )
        require(
            np.minimum(self.below, self.above).min(initial=1.0) > 0, "fences must lie apart from the median"
        )

    def rows_beyond(self, columns: Floats) -> Mask:
        return self.worst_grossness(columns) > 1

    def grossness(self, columns: Floats) -> Floats:
        """Each value's distance from the median over its fence's, fading fast below 1; 0 if it is missing."""
        return faded(self._ratios(columns))

    def worst_grossness(self, columns: Floats) -> Floats:
        """Each row's largest `grossness`."""
        return faded(np.fmax.reduce(self._ratios(columns), axis=1))

    def raise_to_grossness(self, raw: Floats, columns: Floats, limit: float) -> None:
        """Make each row's statistic at least `limit` times its `worst_grossness`."""
        if raise_each := _raise_each.compiled_if_worth_it(len(columns)):
            raise_each(raw, columns, limit, self.medians, self.below, self.above, self._to_zero)
            return
        with np.errstate(over="ignore"):
            np.maximum(raw, limit * self.worst_grossness(columns), out=raw)

    def _ratios(self, columns: Floats) -> Floats:
        with np.errstate(all="ignore"):
            offsets = columns - self.medians
            if self.to_zero is not None:
                shares = np.maximum(1 - offsets / self.to_zero, NEGLIGIBLE)
                offsets = np.where(offsets * self.to_zero > 0, offsets / shares, offsets)
            return np.maximum(-offsets / self.below, offsets / self.above)


def faded(ratios: Floats) -> Floats:
    grossness = np.minimum(np.fmax(ratios, 0.0), RATIO_CAP)
    inside = np.minimum(grossness, 1.0)
    for _ in range(_FADING - 1):
        grossness *= inside
    return np.asarray(grossness)


def fade(ratio: float) -> float:
    """`faded` for kernels."""
    inside = min(ratio, 1.0)
    for _ in range(_FADING - 1):
        ratio *= inside
    return ratio


@Kernel
def _raise_each(
    raw: Floats, columns: Floats, limit: float, medians: Floats, below: Floats, above: Floats, to_zero: Floats
) -> None:
    for row in range(len(raw)):
        worst = 0.0
        for column in range(len(medians)):
            offset = columns[row, column] - medians[column]
            if offset * to_zero[column] > 0:
                offset /= max(1 - offset / to_zero[column], NEGLIGIBLE)
            ratio = abs(offset) / (below[column] if offset < 0 else above[column])
            if ratio > worst:
                worst = min(ratio, RATIO_CAP)
        if limit * fade(worst) > raw[row]:
            raw[row] = limit * fade(worst)


def _reach_of_bulk(distances: Floats, rows_beyond: float) -> float | None:
    """`_reach` without the largest group that lies beyond the reach of the rest, so that it cannot hide itself."""
    outermost = distances[: int(_MOST_GROSS * len(distances)) + 1].tolist()
    for last in reversed(range(len(outermost) - 1)):
        if outermost[last] / _CLEARANCE > outermost[last + 1]:
            reach = _reach(distances[last + 1 :], rows_beyond)
            if reach is not None and reach < outermost[last]:
                return reach
    return _reach(distances, rows_beyond)


def _reach(distances: Floats, rows_beyond: float) -> float | None:
    """The distance that leaves so many rows beyond it, given one side's distances from the median, largest first.

    Two steps lead from the median outwards, each leaving the same share of the values. Further steps are as long as
    the second, or grow as in a Pareto tail (Pickands, 1975).
    """
    if len(distances) < _FEWEST_ON_A_SIDE:
        return None
    rank = max(_OUTER_RANK, round(_OUTER_SHARE * len(distances)))
    thinning = math.sqrt(len(distances) / rank)
    inner, outer = float(distances[round(rank * thinning) - 1]), float(distances[rank - 1])
    step = max(outer - inner, _GAUSSIAN_STEP * inner)
    # Steps grow only by what exceeds a Gaussian's and its sampling error, or chance would push fences far out.
    growth = step / inner / (_GAUSSIAN_STEP * (1 + 1 / math.sqrt(rank)))
    try:
        steps = math.log(rank / rows_beyond) / math.log(thinning)
        if growth > 1:
            steps = (growth**steps - 1) / (1 - 1 / growth)
    except ArithmeticError:
        return FLOAT_CAP
    # A NaN in second place is skipped.
    return min(FLOAT_CAP, outer + step * steps)
