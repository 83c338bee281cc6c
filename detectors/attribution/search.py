"""Take the segment that moved most surely, set its leaves aside, and repeat until the rest is noise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, xlogy

from anomaly_protocols.frozen import Floats, Mask
from detectors.attribution.segments import Measures, Segment, SegmentSums

MOST_CAUSES = 10
# A further cause must gain this share of what the first did.
_MINOR = 0.01
# The chance of naming a cause in pure noise.
_CHANCE = 0.005
# With few leaves to show the noise, it is taken to be near this share of a leaf, as if so many more had shown it.
_PRIOR_NOISE, _PRIOR_LEAVES = 0.02, 2
# The noise is measured apart for small and large leaves, in up to so many groups of at least so many.
_GROUPS, _GROUP_LEAVES = 8, 50
# What was expected counts as at least this share of a segment's size, so a new one's gain is finite.
_LEAST_EXPECTED = 1e-3
# Sums below this share of the whole are the rounding errors of leaves set aside.
_ROUNDING = 1e-12


class Comparison(NamedTuple):
    """By leaf: what was seen, what was expected, and the volume, of which more makes the two more reliable."""

    actual: Floats
    expected: Floats
    volume: Floats


class Found(NamedTuple):
    """`own` marks the segment's leaves that no other cause has."""

    segment: Segment
    own: Mask


def search(measures: Measures, leaves: Comparison, *, trusted: int = 0) -> list[Found]:
    """Best first. So many are `trusted`: not doubted here, as the caller has other evidence."""
    sizes = np.abs(leaves.actual) / 2 + np.abs(leaves.expected) / 2
    if not sizes.any():
        return []
    changes, sizes = leaves.actual / sizes.max() - leaves.expected / sizes.max(), sizes / sizes.max()
    # A leaf counts by the root of its volume: large ones are steadier, but one giant must not speak for its segment.
    weights = np.divide(1.0, np.sqrt(leaves.volume), out=np.zeros(len(sizes)), where=leaves.volume > 0)
    amounts = np.array([changes, sizes]) * weights
    noise = _Noise(amounts, leaves.volume)
    found, kept = list[Found](), 0
    for cause, drift in _candidates(measures, amounts, trusted):
        found.append(cause)
        if noise.rules_out_chance(cause, drift, measures.rivals(cause.segment), sizes):
            kept = len(found)
    found = found[: max(kept, trusted)]
    claimed = np.any([cause.own for cause in found if cause.segment] or [np.zeros(len(sizes), bool)], axis=0)
    return [cause if cause.segment else Found((), ~claimed) for cause in found]


def _candidates(measures: Measures, amounts: Floats, trusted: int) -> Iterator[tuple[Found, float]]:
    """Each with the drift that it stands out from. The total claims no leaves, and is the drift of later ones."""
    sums, free = SegmentSums(measures, amounts), amounts[1] > 0
    drift, first, least = 0.0, 0.0, _ROUNDING * amounts[1].sum()
    # With a cause for most leaves, none would be left to show the noise.
    for rank in range(min(MOST_CAUSES, max(1, free.sum() // 2))):
        gain, segment = sums.best(lambda table, drift=drift: _gain(table, drift, least))  # type: ignore[misc]
        if gain <= max(_MINOR * first * (rank >= trusted), least) or (drift and not segment):
            return
        first, own = first or gain, measures.leaves_of(segment) & free
        yield Found(segment, own), drift
        if segment:
            sums.remove(own)
            free = free & ~own
        if (drift or not segment) and free.any():
            drift = float(amounts[0, free].sum() / amounts[1, free].sum())


def _gain(table: Floats, drift: float, least: float) -> Floats:
    """Poisson's log-likelihood ratio, A ln(A / E) - (A - E), from change and size so that any sign will do."""
    change, size = table
    move = np.clip(change / np.maximum(size, least) - drift, -2.0, 2.0)
    actual, expected = 1 + move / 2, np.maximum(1 - move / 2, _LEAST_EXPECTED)
    return np.where(size > least, size * (xlogy(actual, actual / expected) - actual + expected), 0.0)


class _Noise:
    """How far leaves stray from the move of the cause that they belong to, as causes are added."""

    def __init__(self, amounts: Floats, volume: Floats) -> None:
        self._changes, self._sizes = amounts
        self._live = self._sizes > 0
        count = int(self._live.sum())
        edges = np.linspace(0, 1, min(_GROUPS, max(1, count // _GROUP_LEAVES)) + 1)[1:-1]
        self._groups = np.searchsorted(np.quantile(volume[self._live], edges), volume) if count else volume
        self._residuals, self._freedom = self._changes.copy(), count + _PRIOR_LEAVES

    def rules_out_chance(self, cause: Found, drift: float, rivals: float, plain_sizes: Floats) -> bool:
        own, sizes = cause.own, self._sizes
        move = self._changes[own].sum() / sizes[own].sum()
        self._residuals[own] = self._changes[own] - move * sizes[own]
        self._freedom -= 1
        squares = np.divide(self._residuals**2, sizes, out=np.zeros(len(sizes)), where=self._live)
        prior = _PRIOR_LEAVES * _PRIOR_NOISE**2 * np.bincount(self._groups, sizes)
        counts = np.maximum(np.bincount(self._groups, self._live), 1)
        # Each group gives up its share of the degrees of freedom.
        spread = (np.bincount(self._groups, squares) + prior / counts) / (
            counts * self._freedom / counts.sum()
        )
        variances = spread[self._groups[own]] * sizes[own]
        surprise = self._changes[own] - drift * sizes[own]
        weighted = surprise.sum() / np.sqrt(variances.sum())
        # Weights depend on the values, which biases small counts a little. So the plain sum must agree.
        unweigh = plain_sizes[own] / sizes[own]
        plain = np.sign(weighted) * (surprise @ unweigh) / np.sqrt(variances @ unweigh**2)
        return bool(2 * stdtr(self._freedom, -abs(weighted)) * rivals < _CHANCE and plain > 2.5)
