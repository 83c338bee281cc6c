"""How wide the band is, from errors on rows that a fit did not see. Faults among them must not widen it."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from anomaly_protocols.frozen import Floats, Mask
from detectors.regression.forecast import BULK
from detectors.table.calibration import limit_for_rate

# The spread is learned at up to so many levels, from at least so many rows each.
_LEVELS, _ROWS_A_LEVEL = 12, 200
# A level's rows are cut into up to so many stretches of time, of at least so many rows.
_STRETCHES, ROWS_A_STRETCH = 25, 30
# No level's spread is taken as less than this share of the middle one, since its own may be a tie.
_QUIETEST = 0.5
# The bulk's edge is at most this many median errors. It is 2.4 for Gaussian errors, and 3.3 for Laplace's.
_MEDIANS = 3.0
# An error of more spreads than this is a fault. Laplace's law gives one in 10,000.
_FAULT = 4.0


class Widths(NamedTuple):
    levels: Floats
    spreads: Floats
    limit: float

    @classmethod
    def learn(
        cls, expected: Floats, errors: Floats, rate: float, signs: Sequence[int], is_listed: bool
    ) -> Self:
        """From rows in their order. `rate` of the normal ones may alarm, on the sides with these `signs`.

        `is_listed` says that the target takes few values, as prices do.
        """
        # Normal errors are taken to have no heavier tail than Laplace's.
        heaviest = max(1.0, math.log(min(1.0, 2 * rate / len(signs))) / math.log(1 - BULK))
        # Faults still lift a first estimate a little, so it is made again without them.
        calm = ~cls(*_spreads(expected, errors, is_listed), 1.0).are_faults(expected, errors)
        expected, errors = expected[calm], errors[calm]
        levels, spreads = _spreads(expected, errors, is_listed)
        spread = np.interp(expected, levels, spreads)
        even = np.divide(errors, spread, out=np.zeros(len(errors)), where=spread > 0)
        sizes = np.maximum.reduce([np.maximum(sign * even, 0.0) for sign in signs])
        return cls(levels, spreads, min(limit_for_rate(sizes, rate), heaviest))

    def are_faults(self, expected: Floats, errors: Floats) -> Mask:
        reach = np.interp(expected, self.levels, self.spreads) * _FAULT
        return np.asarray((np.abs(errors) > reach) & (reach > 0))


def _spreads(expected: Floats, errors: Floats, is_listed: bool) -> tuple[Floats, Floats]:
    """Some expected levels, and the spread at each."""
    count = min(max(len(errors) // _ROWS_A_LEVEL, 1), _LEVELS)
    bins = np.searchsorted(np.quantile(expected, np.arange(1, count) / count), expected)
    own = [bins == each for each in np.unique(bins)]
    spreads = np.array([_spread(np.abs(errors[rows]), is_listed) for rows in own])
    floor = _QUIETEST * (np.median(spreads) or spreads.max())
    return np.array([np.median(expected[rows]) for rows in own]), np.maximum(spreads, floor)


def _spread(sizes: Floats, is_listed: bool) -> float:
    """The bulk's edge in the middle stretch. Faults spoil only the stretches that they touch, and hardly the median.

    Listed values are mostly hit exactly, so their median error says nothing of how far the others lie.
    """
    count = min(max(len(sizes) // ROWS_A_STRETCH, 1), _STRETCHES)
    edge = float(np.median([np.quantile(each, BULK) for each in np.array_split(sizes, count)]))
    return edge if is_listed else min(edge, _MEDIANS * float(np.median(sizes)) or edge)
