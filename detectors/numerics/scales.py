"""The scale on which a series' cycles add up and its noise is even: the values, their roots, or their logarithms."""

import math
from typing import NamedTuple

import numpy as np

from anomaly_protocols.caps import SINGLE_CAP, SQUARE_CAP
from anomaly_protocols.frozen import Floats
from detectors.numerics.kernels import State

LINEAR, ROOT, LOGARITHM = 1.0, 0.5, 0.0

# Anscombe's offset, with which the root of a Poisson count has even noise.
_COUNT_OFFSET = 3 / 8
# Other values are moved from zero by this share of their typical size.
_OFFSET_SHARE = 0.01
# Within so narrow a range of ratios the three scales hardly differ.
_NARROW = 1.25
LARGEST_EXPONENT = math.log(SQUARE_CAP)


class Scale(NamedTuple):
    """A value x lies at (f(x + offset) - centre) / unit, where `power` names f."""

    power: float
    offset: float
    centre: float
    unit: float

    def apply(self, values: Floats) -> Floats:
        scaled = (_power_transform(values, self.power, self.offset) - self.centre) / self.unit
        return np.clip(scaled, -SINGLE_CAP, SINGLE_CAP)

    def undo(self, scaled: Floats) -> Floats:
        bent = scaled * self.unit + self.centre
        if self.power == LINEAR:
            return bent
        if self.power == ROOT:
            return np.square(np.maximum(bent, 0.0)) - self.offset
        return np.exp(np.minimum(bent, LARGEST_EXPONENT)) - self.offset

    def log_slope(self, values: Floats) -> Floats:
        """The logarithm of how much the scale stretches around each value, with which likelihoods compare."""
        if self.power == LINEAR:
            return np.full(len(values), -math.log(self.unit))
        slope = (self.power - 1) * np.log(np.clip(values, 0.0, SQUARE_CAP) + self.offset)
        return slope + math.log((self.power or 1.0) / self.unit)


def to_scale(state: State, value: float) -> float:
    """`Scale.apply` for a kernel."""
    bent = min(max(value, -SQUARE_CAP), SQUARE_CAP)
    if state["power"] != LINEAR:
        bent = max(bent, 0.0) + state["offset"]
        bent = math.sqrt(bent) if state["power"] == ROOT else math.log(bent)
    return float(min(max((bent - state["centre"]) / state["unit"], -SINGLE_CAP), SINGLE_CAP))


def from_scale(state: State, scaled: float) -> float:
    """`Scale.undo` for a kernel."""
    bent: float = scaled * state["unit"] + state["centre"]
    if state["power"] == LINEAR:
        return bent
    if state["power"] == ROOT:
        return float(max(bent, 0.0) * max(bent, 0.0) - state["offset"])
    return float(math.exp(min(bent, LARGEST_EXPONENT)) - state["offset"])


def _power_transform(values: Floats, power: float, offset: float) -> Floats:
    if power == LINEAR:
        return np.clip(values, -SQUARE_CAP, SQUARE_CAP)
    moved = np.clip(values, 0.0, SQUARE_CAP) + offset
    return np.sqrt(moved) if power == ROOT else np.log(moved)


def quantile(ordered: Floats, share: float) -> float:
    return float(ordered[round(share * (len(ordered) - 1))])


def are_whole(values: Floats) -> bool:
    return bool((np.rint(values) == values).all())


def is_never_negative(ordered: Floats) -> bool:
    """A few wild negative values, such as -9999 for a failed reading, do not count."""
    low, high = quantile(ordered, 0.05), quantile(ordered, 0.95)
    return low >= 0 and not ((ordered < 0) & (ordered > -2 * high)).any()


def candidate_scales(ordered: Floats) -> list[Scale]:
    """The scales worth trying for these sorted values. The first is the one to keep without good evidence."""
    low, high = quantile(ordered, 0.06), quantile(ordered, 0.94)
    if not is_never_negative(ordered) or high <= _NARROW * low:
        return [_scale(ordered, LINEAR, 0.0)]
    typical = quantile(ordered[ordered > 0], 0.5)
    offset = _COUNT_OFFSET if are_whole(ordered) else max(_OFFSET_SHARE * typical, 1 / SQUARE_CAP)
    return [_scale(ordered, ROOT, offset), _scale(ordered, LINEAR, 0.0), _scale(ordered, LOGARITHM, offset)]


def _scale(ordered: Floats, power: float, offset: float) -> Scale:
    marks = np.array([quantile(ordered, share) for share in (0.06, 0.5, 0.94)])
    low, centre, high = _power_transform(marks, power, offset).tolist()
    return Scale(power, offset, centre, max(high - low or abs(centre) or 1.0, 1 / SQUARE_CAP))
