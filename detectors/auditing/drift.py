"""How one attribute's later values differ from its baseline.

A change counts if it is large enough to matter, and beyond chance for rows that are as alike as the baseline's were.
Its size is in deviations, or what is as grave: doublings of the spread, or Cohen's h for a share.
"""

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np

from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.data.attributes import UNSEEN_CATEGORY
from anomaly_protocols.frozen import Floats
from anomaly_protocols.summary import CLIP, SAMPLED_ROWS, Mix, Summary, clipped
from detectors.numerics.statistics import MAD_TO_DEVIATION

Kind = Literal["level", "spread", "missing", "new", "mix"]

# The chance that an audit of rows like the baseline finds any change beyond chance. The error of `memory` adds to it.
_SIGNIFICANCE = 0.01
# Cohen's medium effect: half of the changes that must be found, which are one deviation and one doubling.
_MATTERS = 0.5
# Cohen's large effect, so that an outage is no drift: from no missing value, it takes 15%.
_MISSING_MATTERS = 0.8
# Every row with a new category alarms, so a smaller effect matters: from none, it takes 1%.
_NEW_MATTERS = 0.2
# However slow the baseline was, a change near the clip is no chance.
_GROSS = 2.5
_LARGEST = 1e6


class Change(NamedTuple):
    """`before` and `after` are shares, or in the attribute's units. `category` is the position of that in question."""

    kind: Kind
    size: float
    is_drift: bool
    before: float
    after: float
    category: int = 0


class Evidence(NamedTuple):
    """The baseline's rows, the later ones, and how many things the whole audit looks at."""

    baseline_rows: int
    rows: int
    looks: int

    def chance(self, memory: float, sampled: int) -> float:
        """How far apart, in deviations, chance may put the two means."""
        variance = memory / self.baseline_rows + memory / self.rows + (1 / sampled - 1 / self.rows)
        variance += min(memory, SAMPLED_ROWS / 16) / SAMPLED_ROWS * (self.baseline_rows > SAMPLED_ROWS)
        return -NormalDist().inv_cdf(_SIGNIFICANCE / (2 * self.looks)) * math.sqrt(max(variance, 0.0))


def changes_of(
    column: Floats, summary: Summary, at: int, mix: Mix | None, evidence: Evidence
) -> Iterator[Change]:
    """`column` is a sample of the later values."""
    known, memory = column[column == column], summary.memory[at]
    missing = 1 - len(known) / len(column)
    yield _of_share(
        "missing", summary.missing[at], missing, max(_MISSING_MATTERS, evidence.chance(memory, len(column)))
    )
    if not len(known) or summary.missing[at] == 1:
        return
    evidence = evidence._replace(rows=max(len(known), round(evidence.rows * (1 - missing))))
    chance = evidence.chance(memory, len(known))
    if mix is None:
        yield from _of_numbers(known, summary, at, chance)
        return
    new = float(np.mean(known == UNSEEN_CATEGORY))
    # Where the baseline met no category just once, its order says nothing of new ones.
    least = max(_NEW_MATTERS, chance if mix.new else evidence.chance(1.0, len(known)))
    if new > mix.new:
        yield _of_share("new", mix.new, new, least)
    for code, share in zip(mix.common, mix.shares, strict=True):
        # Beside those that it knew, since new ones are told already.
        now = (
            int(np.count_nonzero(known == code))
            / max(1, int(np.count_nonzero(known >= 0)))
            * (1 - min(new, mix.new))
        )
        if new < 1:
            yield _of_share("mix", share, now, max(_MATTERS, chance))._replace(category=code)


def _of_share(kind: Kind, before: float, after: float, least: float) -> Change:
    size = 2 * abs(math.asin(math.sqrt(after)) - math.asin(math.sqrt(before)))
    return Change(kind, size, size >= min(least, _GROSS), before, after)


def _of_numbers(known: Floats, summary: Summary, at: int, chance: float) -> Iterator[Change]:
    centre, deviation, spread = summary.centre[at], summary.deviation[at], summary.spread[at]
    known = np.clip(known, -SQUARE_CAP, SQUARE_CAP)
    median = float(np.partition(known, (len(known) - 1) // 2)[(len(known) - 1) // 2])
    shift = float(clipped(known, centre, deviation).mean()) - summary.level[at]
    is_drift = abs(shift) >= min(max(_MATTERS, chance), _GROSS)
    if deviation == 0:
        others = known[np.abs(clipped(known, centre, deviation)) > 1]
        size = float(np.abs(clipped(known, centre, deviation)).mean()) - spread
        yield Change(
            "level", abs(size), size >= _MATTERS, centre, float(np.median(others)) if len(others) else centre
        )
        return
    # The clip hides how far a gross change went, which the median still shows.
    if is_drift and abs(median - centre) > CLIP / 2 * deviation:
        yield Change("level", min(abs(median - centre) / deviation, _LARGEST), True, centre, median)
    else:
        usual = centre + summary.level[at] * deviation
        yield Change("level", abs(shift), is_drift, usual, usual + shift * deviation)
    now = float(np.abs(clipped(known, median, deviation)).mean())
    ratio = max(now / max(spread, 1 / _LARGEST), 1 / _LARGEST)
    # The sizes of the distances vary by this share of their mean.
    variation = math.sqrt(max(1 - spread**2, 0.0)) / max(spread, 1 / _LARGEST)
    least = min(max(_MATTERS, chance * variation / math.log(2)), _GROSS)
    # Where nearly all values are the same, a few incidents would multiply the spread.
    is_drift = abs(math.log2(ratio)) >= least and abs(now - spread) >= _MATTERS / 2
    if ratio > 1:
        ratio = min(
            max(ratio, MAD_TO_DEVIATION * float(np.median(np.abs(known - median))) / deviation * is_drift),
            _LARGEST,
        )
    yield Change("spread", abs(math.log2(ratio)), is_drift, deviation, deviation * ratio)
