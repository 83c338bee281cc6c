"""One target's bands, from its relation's plain arrays."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from anomaly_protocols.caps import SINGLE_CAP, SQUARE_CAP, SUM_CAP
from anomaly_protocols.frozen import Floats, Integers
from detectors.alarms.tolerances import Tolerances, tolerated
from detectors.numerics.kernels import Kernel, State
from detectors.numerics.scales import Scale, from_scale
from detectors.numerics.trees import sum_of_leaves
from detectors.regression.calendar import PARTS, calendar_part
from detectors.regression.state import Relation

NUMBER, CATEGORY, CALENDAR = range(3)
# What the trees see of a missing input: less than any value, or more.
MISSING = SUM_CAP
# The time of a row that has none.
NO_TIME = np.iinfo(np.int64).min
# The band reaches at least this far on the scale, on which the usual range is 1, so that rounding is no alarm.
LEAST_REACH = 1e-6

_KINDS = {"number": NUMBER, "category": CATEGORY, "calendar": CALENDAR}
_NUMBERS = (*Scale._fields, "base", "limit")
_HEAD = np.dtype([*((name, "f8") for name in _NUMBERS), ("depth", "i8"), ("never_negative", "?")], align=True)
_INPUT = np.dtype(
    [(name, "i8") for name in ("kind", "source", "first_effect")]
    + [(name, "f8") for name in ("low", "high", "doubt_below", "doubt_above")],
    align=True,
)


class Packed(NamedTuple):
    """A relation as the kernel takes it."""

    head: State
    inputs: State
    effects: Floats
    columns: Integers
    thresholds: Floats
    leaves: Floats
    levels: Floats
    spreads: Floats

    @classmethod
    def of(cls, relation: Relation, names: Sequence[str]) -> "Packed":
        trees, inputs, effects = relation.trees, [], np.empty(0)
        for each in relation.inputs:
            source = list(PARTS if each.kind == "calendar" else names).index(each.name)
            inputs.append(
                (
                    _KINDS[each.kind],
                    source,
                    len(effects),
                    each.low,
                    each.high,
                    each.doubt_below,
                    each.doubt_above,
                )
            )
            effects = np.append(effects, each.effects)
        head = (*(getattr(relation, name) for name in _NUMBERS), trees.depth, relation.never_negative)
        arrays = trees.columns, trees.thresholds, trees.leaves, relation.levels, relation.spreads
        return cls(np.array([head], _HEAD), np.array(inputs, _INPUT), effects, *arrays)


def _read(packed: Packed, values: Floats, local: int, seen: Floats) -> tuple[float, float, float]:
    """Fill in what the trees see of a row. Returns its categories' effects, and its doubt below and above."""
    effects, below, above = 0.0, 0.0, 0.0
    for at in range(len(packed.inputs)):
        own, value = packed.inputs[at], math.nan
        if own["kind"] == CALENDAR:
            value = math.nan if local == NO_TIME else 1.0 * calendar_part(own["source"], local)
        elif own["kind"] == NUMBER:
            value = values[own["source"]]
        elif values[own["source"]] >= 0:
            value = packed.effects[own["first_effect"] + int(values[own["source"]])]
        if math.isnan(value):
            seen[2 * at], seen[2 * at + 1] = -MISSING, MISSING
            below, above = below + own["doubt_below"], above + own["doubt_above"]
            continue
        value = min(max(value, -SQUARE_CAP), SQUARE_CAP)
        seen[2 * at], seen[2 * at + 1] = value, value
        beyond = max(own["low"] - value, value - own["high"])
        if own["kind"] == CATEGORY:
            effects += value
        elif own["kind"] == NUMBER and beyond > 0:
            # Trees do not extrapolate. The target may move as much again as it did over the input's whole range.
            share = min(beyond / max(own["high"] - own["low"], 1 / SQUARE_CAP), SINGLE_CAP)
            doubt = share * (own["doubt_below"] + own["doubt_above"])
            below, above = below + doubt, above + doubt
    return effects, below, above


def _spread_at(levels: Floats, spreads: Floats, middle: float) -> float:
    for at in range(len(levels)):
        if middle < levels[at]:
            if at == 0:
                return float(spreads[0])
            share = (middle - levels[at - 1]) / (levels[at] - levels[at - 1])
            return float(spreads[at - 1] + share * (spreads[at] - spreads[at - 1]))
    return float(spreads[len(spreads) - 1])


@Kernel
def relation_bands(
    packed: Packed, tolerances: Tolerances, values: Floats, local: Integers, bands: Floats
) -> None:
    """`bands` gets each row's expected value, lower limit and upper limit."""
    head, seen = packed.head[0], np.empty(2 * len(packed.inputs))
    for row in range(len(values)):
        effects, below, above = _read(packed, values[row], local[row], seen)
        middle = (
            head["base"]
            + effects
            + sum_of_leaves(head["depth"], packed.columns, packed.thresholds, packed.leaves, seen)
        )
        reach = head["limit"] * _spread_at(packed.levels, packed.spreads, middle)
        expected = from_scale(head, middle)
        lower = from_scale(head, middle - max(reach + below, LEAST_REACH))
        upper = from_scale(head, middle + max(reach + above, LEAST_REACH))
        if head["never_negative"]:
            expected, lower, upper = max(expected, 0.0), max(lower, 0.0), max(upper, 0.0)
        bands[row, 0], bands[row, 1], bands[row, 2] = tolerated(
            tolerances, expected, lower, upper, head["never_negative"]
        )
