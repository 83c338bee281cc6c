"""`find_causes`, and each cause's part in the change."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from anomaly_protocols.contributions import format_distinct
from anomaly_protocols.errors import DataError
from anomaly_protocols.frozen import Floats, Mask
from detectors.attribution.search import Comparison, Found, search
from detectors.attribution.segments import Segment
from hornwatch.causes.leaves import Leaves, RangeNames, read_leaves, with_ranges

# Beside the cause that moved a ratio most, another must have moved it this share as far.
_LEAST_EFFECT = 0.5
# A larger share, or one below 0, comes of changes that offset each other, and says nothing.
_LARGEST_SHARE = 1.2


@dataclass(frozen=True)
class Cause:
    """A segment that changed, as `find_causes` gives it.

    Attributes:
        segment: The value of each measure that defines it. The total's is empty.
        actual: What was seen in it.
        expected: What was expected.
        share: Its part of the whole change: negative if it moved against the whole, and NaN if the whole did not
            move.
        rate_share: For a ratio, the part of `share` that comes from its own rate.
        mix_share: For a ratio, the rest, which comes from its part of the denominator.

    >>> import hornwatch as hw
    >>> print(hw.Cause({"shop": "west"}, actual=50, expected=100, share=1.0))
    shop = west is 50, expected 100: 100% of the change
    """

    segment: dict[str, Any]
    actual: float
    expected: float
    share: float
    rate_share: float | None = None
    mix_share: float | None = None
    _range_names: RangeNames = field(default_factory=dict, repr=False, compare=False)

    @property
    def name(self) -> str:
        told = with_ranges(self.segment, self._range_names)
        return " and ".join(f"{measure} = {value}" for measure, value in told.items()) or "the total"

    def __str__(self) -> str:
        actual, expected = format_distinct(self.actual, self.expected)
        return f"{self.name} is {actual}, expected {expected}: {part_in_words(self)}"


def part_in_words(cause: Cause) -> str:
    """Its share of the change, or where changes offset each other its amount.

    >>> part_in_words(Cause({}, 600, 1000, 4.67)), part_in_words(Cause({}, 1300, 1000, -3.44))
    ('-400, which other segments offset', '+300, against the whole')
    """
    rate, mix = cause.rate_share or 0.0, cause.mix_share or 0.0
    if 0 <= cause.share <= _LARGEST_SHARE:
        if cause.rate_share is None:
            return f"{cause.share:z.0%} of the change"
        is_offset = max(abs(rate), abs(mix)) > _LARGEST_SHARE
        parts = "its rate and its mix offset each other" if is_offset else f"{rate:z.0%} rate, {mix:z.0%} mix"
        return f"{cause.share:z.0%} of the change ({parts})"
    change = cause.actual - cause.expected
    amount = ("+" if change > 0 else "") + format_distinct(0.0, change)[1]
    words = "its part of the denominator moved" if abs(mix) > abs(rate) or math.isnan(change) else amount
    return f"{words}, {'against the whole' if cause.share < 0 else 'which other segments offset'}"


def find_causes(
    leaves: Any,
    actual: str | Sequence[str] = "actual",
    expected: str | Sequence[str] = "expected",
    measures: str | Sequence[str] | None = None,
) -> list[Cause]:
    """The few segments that account for a change, best first: the total if all moved alike, none if nothing did.

    Args:
        leaves: A frame, mapping of columns or list of records, with a row for each combination of the measures.
        actual: The column of what was seen. For a ratio, a (numerator, denominator) pair of columns.
        expected: Likewise, what was expected.
        measures: The columns that define segments; by default, all the others.

    >>> import hornwatch as hw
    >>> leaves = {"shop": ["north", "north", "west", "west"], "device": ["app", "web", "app", "web"],
    ...           "actual": [101, 79, 30, 20], "expected": [100, 80, 60, 40]}
    >>> print(*hw.find_causes(leaves))
    shop = west is 50, expected 100: 100% of the change
    """
    return causes_among(read_leaves(leaves, actual, expected, measures))


def causes_among(leaves: Leaves, *, trusted: int = 0) -> list[Cause]:
    """So many of the surest causes are `trusted`, however noisy the leaves; of a ratio, one at most."""
    if not leaves.actual.size:
        return []
    return _of_sum(leaves, trusted) if len(leaves.actual) == 1 else _of_ratio(leaves, trusted > 0)


def _share(effects: Floats, own: Mask, whole: float) -> float:
    return float(effects[own].sum() / whole) if whole else math.nan


def _whole(effects: Floats) -> float:
    """The sum, or 0 if that is only the rounding of effects that cancel."""
    return float(effects.sum()) if abs(effects.sum()) > 1e-12 * np.abs(effects).sum() else 0.0


def _compared(actual: Floats, expected: Floats) -> Comparison:
    return Comparison(actual, expected, np.abs(actual) / 2 + np.abs(expected) / 2)


def _of_sum(leaves: Leaves, trusted: int) -> list[Cause]:
    (actual,), (expected,) = leaves.actual, leaves.expected
    effects, causes = actual - expected, []
    whole = _whole(effects)
    found = search(leaves.measures, _compared(actual, expected), trusted=trusted)
    for segment, own in sorted(found, key=lambda cause: -abs(effects[cause.own].sum())):
        inside = leaves.measures.leaves_of(segment)
        sums = float(actual[inside].sum()), float(expected[inside].sum())
        causes.append(Cause(leaves.spelled(segment), *sums, _share(effects, own, whole)))
    return causes


def _of_ratio(leaves: Leaves, is_certain: bool) -> list[Cause]:
    (hits, volume), (past_hits, past_volume) = leaves.actual, leaves.expected
    if not volume.any() or not past_volume.any():
        raise DataError("invalid_value", "a denominator is 0 in every leaf, so there is no ratio to compare")
    overall = past_hits.sum() / past_volume.sum()
    past_rates = np.divide(past_hits, past_volume, out=np.full(len(hits), overall), where=past_volume > 0)
    # These add up to the change of the whole ratio, times its denominator.
    growth = _common_growth(volume, past_volume)
    by_rate = hits - volume * past_rates
    by_mix = (volume - growth * past_volume) * (past_rates - overall) - growth * past_hits * (
        past_volume == 0
    )
    is_mix = bool(abs(by_mix.sum()) > abs(by_rate.sum()))
    rates = _rate_causes(leaves, by_rate, is_certain=is_certain and not is_mix)
    mixes = search(leaves.measures, _compared(volume, growth * past_volume), trusted=is_certain and is_mix)
    sides = [(rates, by_rate), (mixes, by_mix)][:: -1 if is_mix else 1]
    found = [(cause, abs(effects[cause.own].sum())) for causes, effects in sides for cause in causes]
    least = _LEAST_EFFECT * max((effect for _, effect in found), default=0.0)
    return _ratio_causes(leaves, [cause for cause, effect in found if effect > least], by_rate, by_mix)


def _rate_causes(leaves: Leaves, by_rate: Floats, *, is_certain: bool) -> list[Found]:
    (hits, volume), (past_hits, past_volume) = leaves.actual, leaves.expected
    due = hits - by_rate
    if (hits % 1 == 0).all() and min(hits.min(), past_hits.min()) >= 0 and past_hits.any():
        # A few counts say little of a rate, so each leaf's past gets one more, at the overall rate.
        due = volume * (past_hits + 1) / (past_volume + past_volume.sum() / past_hits.sum())
    found = search(leaves.measures, Comparison(hits, due, volume), trusted=is_certain)
    # Over many small leaves those add up, so most of a cause's change must be there without them.
    changes = [(cause, (hits - due)[cause.own].sum(), by_rate[cause.own].sum()) for cause in found]
    return [cause for cause, searched, plain in changes if 2 * plain * np.sign(searched) > abs(searched)]


def _common_growth(volume: Floats, past_volume: Floats) -> float:
    """How the denominator of the middle leaf grew, so that those that grew otherwise stand out."""
    known = past_volume > 0
    growths = volume[known] / past_volume[known]
    order = np.argsort(growths)
    reached = np.cumsum(np.sqrt(past_volume[known][order]))
    return float(growths[order[np.searchsorted(reached, reached[-1] / 2)]])


def _ratio_causes(leaves: Leaves, found: Sequence[Found], by_rate: Floats, by_mix: Floats) -> list[Cause]:
    whole, causes = _whole(np.append(by_rate, by_mix)), dict[Segment, Cause]()
    free = np.ones(len(by_rate), dtype=bool)
    for segment, own in found:
        if segment not in causes:
            inside = leaves.measures.leaves_of(segment)
            rate, mix = (_share(effects, own & free, whole) for effects in (by_rate, by_mix))
            ratios = (_ratio(*amounts[:, inside].sum(axis=1)) for amounts in (leaves.actual, leaves.expected))
            causes[segment] = Cause(
                leaves.spelled(segment), next(ratios), next(ratios), rate + mix, rate, mix
            )
            free &= ~own
    return list(causes.values())


def _ratio(numerator: float, denominator: float) -> float:
    return float(numerator / denominator) if denominator else math.nan
