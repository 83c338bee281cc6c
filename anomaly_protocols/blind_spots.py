"""The smallest change of one attribute that would alarm, and so what a model cannot see."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from anomaly_protocols.contributions import format_distinct
from anomaly_protocols.frozen import Floats, read_only
from anomaly_protocols.summary import Reach

if TYPE_CHECKING:
    from anomaly_protocols.model import Model

# Changes from a quarter of a deviation to a million are tried by doubling, and then halved in on.
_FIRST_STEP, _DOUBLINGS, _HALVINGS = 0.25, 22, 8


class BlindSpot(NamedTuple):
    """How far one attribute may move from its usual value, with the others at theirs, before that alarms.

    Attributes:
        attribute: Its name.
        usual: Its usual value. For a band, the usual expected one.
        fall: The smallest fall that alarms; infinite if none does.
        rise: The smallest rise, likewise.
        key: Its key, in a fleet.

    >>> import hornwatch as hw
    >>> print(hw.BlindSpot("load", usual=40.0, fall=25.0, rise=30.0))
    alarms at -25 or +30 from 40; it could halve with no alarm
    """

    attribute: str
    usual: float
    fall: float
    rise: float
    key: Any = None

    @classmethod
    def of_band(cls, attribute: str, reach: Reach, threshold: float) -> "BlindSpot":
        stretch = threshold / (1 - threshold) if threshold < 1 else math.inf
        fall, rise = (
            math.inf if size is None else size and size * stretch for size in (reach.fall, reach.rise)
        )
        return cls(attribute, reach.usual, fall, rise)

    @property
    def could_halve(self) -> bool:
        return 0 < self.usual / 2 < self.fall

    def __str__(self) -> str:
        usual, fall, rise = (format_distinct(0.0, size)[1] for size in self[1:4])
        sides = [f"-{fall}"] * (self.fall < math.inf) + [f"+{rise}"] * (self.rise < math.inf)
        words = (
            f"alarms at {' or '.join(sides)} from {usual}" if sides else f"never alarms alone, from {usual}"
        )
        return words + "; it could halve with no alarm" * self.could_halve


def table_blind_spots(
    model: "Model[Any]", row: Floats, deviations: Floats, places: Sequence[int], threshold: float
) -> list[BlindSpot]:
    """Of the attributes at these places, from an encoded row. There are none if that row itself alarms."""
    if not places or not model.score_encoded(read_only(row[None].copy()))[0] < threshold:
        return []
    columns, signs = np.repeat(places, 2), np.tile([-1.0, 1.0], len(places))
    units = np.where(deviations > 0, deviations, 1e-6 * np.maximum(np.abs(row), 1.0))[columns]

    def alarms(steps: Floats, chosen: Any) -> Any:
        rows = np.tile(row, (len(steps[chosen]), 1))
        rows[np.arange(len(rows)), columns[chosen]] += (signs * units * steps)[chosen]
        return model.score_encoded(read_only(rows)) >= threshold

    calm, odd = np.zeros(len(columns)), np.full(len(columns), math.inf)
    for doubling in range(_DOUBLINGS):
        if not len(left := np.flatnonzero(np.isinf(odd))):
            break
        step = _FIRST_STEP * 2.0**doubling
        found = alarms(np.full(len(columns), step), left)
        odd[left[found]], calm[left[~found]] = step, step
    for _ in range(_HALVINGS if len(left := np.flatnonzero(np.isfinite(odd))) else 0):
        middle = (calm + odd) / 2
        found = alarms(middle, left)
        odd[left[found]], calm[left[~found]] = middle[left[found]], middle[left[~found]]
    sizes = (odd * units).reshape(-1, 2).tolist()
    return [
        BlindSpot(model.attribute_schema[at].name, row.item(at), *own)
        for at, own in zip(places, sizes, strict=True)
    ]


def stored_blind_spots(model: "Model[Any]", most: int) -> list[BlindSpot]:
    """Those of the first few numbers, from the baseline's summary alone."""
    if (summary := model.diagnostics.baseline) is None:
        return []
    if model.options.has_bands:
        reaches = list(summary.reaches.items())[:most]
        return [BlindSpot.of_band(name, reach, model.threshold()) for name, reach in reaches]
    row, schema = np.array(summary.centre), model.attribute_schema
    for at, attribute in enumerate(schema):
        if not attribute.is_continuous:
            mix = summary.mixes.get(attribute.name)
            row[at] = mix.common[0] if mix is not None and mix.common else math.nan
    places = [at for at, attribute in enumerate(schema) if attribute.is_continuous][:most]
    return table_blind_spots(model, row, np.array(summary.deviation), places, model.threshold())
