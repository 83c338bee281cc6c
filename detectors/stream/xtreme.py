"""After XtremePy: limits at a multiple of a sliding window's k-th extremes, and regime changes.

With c the window's centre, and H and L its k-th largest and smallest values, the limits are c + gamma (H - c) and
c + gamma (L - c). A decaying count of outliers signals a regime change when it passes `moutliers`.
"""

import math
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.caps import SUM_CAP
from anomaly_protocols.frozen import Floats, Mask, Vector, require
from anomaly_protocols.options import Search
from anomaly_protocols.scores import ALARM_LINE, score_of_non_finite, score_within
from anomaly_protocols.stream import Stream, StreamDetector, StreamModel
from detectors.numerics.kernels import Kernel
from detectors.registry import register
from detectors.stream.readings import LONGEST_MEMORY, clip_magnitude, record

_BLOCK = 16

# Rank, multiplier, whether the centre is the median, and whether the lower and upper limits exist.
_Shape = tuple[int, float, bool, bool, bool]


class Xtreme(StreamDetector):
    """Limits from a sliding window's extremes: assumes no distribution, and reports regime changes.

    >>> import hornwatch as hw
    >>> stream = hw.detectors.Xtreme(window=50, nxtrem=3).learn([9, 10, 11] * 20).stream()
    >>> stream.update_many([10, 30]).is_anomaly.tolist()
    [False, True]
    """

    name: ClassVar[str] = "xtreme"
    file_holds: ClassVar[str] = "the latest values"

    window: Annotated[int, Search(10, 300)] = Field(
        default=270, ge=2, le=LONGEST_MEMORY, description="How many values are kept."
    )
    nxtrem: Annotated[int, Search(4, 30)] = Field(
        default=11,
        ge=2,
        description="Which largest and smallest of the window set the limits; 11 is the 11th.",
    )
    gamma: Annotated[float, Search(0.5, 3.5)] = Field(
        default=2.5, gt=0, description="How many times as far from the center as those values the limits lie."
    )
    sma: Annotated[int, Search(1, 20, log=True)] = Field(
        default=1, ge=1, description="How many of the latest values are averaged for the test."
    )
    delta: Annotated[float, Search(0.9, 0.999, regimes=True)] = Field(
        default=0.99, ge=0, lt=1, description="What the count of outliers is multiplied by at each step."
    )
    moutliers: Annotated[float, Search(1, 20, regimes=True)] = Field(
        default=5.0, gt=0, description="The count of outliers above which the regime has changed."
    )
    side: Literal["upper", "lower", "both"] = Field(default="both", description="Which side alarms.")
    center: Literal["median", "zero"] = Field(
        default="median", description="Where the extremes are measured from."
    )

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        require(max(self.nxtrem, self.sma) <= self.window, "window must be at least nxtrem and sma")
        return self

    def start(self, baseline: Baseline) -> "XtremeModel":
        return XtremeModel.learned(self, baseline, values_seen=0, recent=[], outlier_count=0.0)


@register
class XtremeModel(StreamModel[Xtreme]):
    """The window, oldest value first, and the decayed count of outliers."""

    recent: Vector
    outlier_count: float = Field(ge=0)

    def check_state(self) -> None:
        require(len(self.recent) == min(self.values_seen, self.options.window), "recent must fill the window")
        require((np.abs(self.recent) <= SUM_CAP).all(), "recent is out of range")

    @property
    def zq(self) -> float:
        """The recent share of outliers."""
        return (1 - self.options.delta) * self.outlier_count

    def stream(self) -> "XtremeStream":
        return XtremeStream(self)

    def summary(self) -> Iterator[tuple[str, str]]:
        yield from super().summary()
        yield "zq", f"{self.zq:.6g}"


class XtremeStream(Stream[XtremeModel]):
    def __init__(self, model: XtremeModel) -> None:
        super().__init__(model)
        options = model.options
        self._seen, self._count = model.values_seen, model.outlier_count
        # Value number i lives in slot i % window. Unused slots hold infinity, which sorts last.
        self._ring = np.full(options.window, math.inf)
        self._ring[self._slots(len(model.recent))] = model.recent
        self._ordered = np.sort(self._ring)
        sides = (options.side != "upper", options.side != "lower")
        self._shape = (options.nxtrem, options.gamma, options.center == "median", *sides)
        self._settings = (options.sma, options.delta, options.moutliers)

    def _slots(self, count: int) -> Any:
        return np.arange(self._seen - count, self._seen) % len(self._ring)

    @property
    def zq(self) -> float:
        """The recent share of outliers."""
        return self.snapshot().zq

    def advance(self, values: Floats, numbers: Floats, flags: Mask) -> None:
        self._seen, self._count = _run.sized(len(values), len(values) * len(self._ring))(
            values,
            self._ring,
            self._ordered,
            self._seen,
            self._count,
            self._shape,
            self._settings,
            numbers,
            flags,
        )

    def state(self) -> dict[str, Any]:
        recent = self._ring[self._slots(min(self._seen, len(self._ring)))]
        return {"values_seen": self._seen, "recent": recent, "outlier_count": self._count}


def _count_below(ordered: Floats, value: float) -> int:
    """Counts blocks, then values in one block. A binary search is slower: its branches cannot be guessed."""
    blocks = 0
    for block in range(len(ordered) // _BLOCK):
        blocks += int(ordered[np.uintp(_BLOCK * block + _BLOCK - 1)] < value)
    count = start = max(0, min(_BLOCK * blocks, len(ordered) - _BLOCK))
    for offset in range(min(_BLOCK, len(ordered))):
        count += int(ordered[np.uintp(start + offset)] < value)
    return count


def _exchange(ordered: Floats, leaving: float, entering: float) -> None:
    gap, place = _count_below(ordered, leaving), _count_below(ordered, entering)
    # With unsigned positions, these loops compile to block moves.
    one = np.uintp(1)
    if place > gap:
        place -= 1
        for at in range(np.uintp(gap), np.uintp(place)):
            ordered[np.uintp(at)] = ordered[np.uintp(at) + one]
    else:
        for back in range(np.uintp(gap - place)):
            target = np.uintp(gap) - np.uintp(back)
            ordered[target] = ordered[target - one]
    ordered[np.uintp(place)] = entering


def _limits(ordered: Floats, shape: _Shape) -> tuple[float, float, float]:
    rank, gamma, centred, has_lower, has_upper = shape
    size = len(ordered)
    center = (ordered[(size - 1) // 2] + ordered[size // 2]) / 2 if centred else 0.0
    lower = center + gamma * (ordered[rank - 1] - center) if has_lower else -math.inf
    upper = center + gamma * (ordered[size - rank] - center) if has_upper else math.inf
    return center, lower, upper


def _trailing_mean(ring: Floats, newest: int, length: int) -> float:
    """Summed as differences, so that the mean of equal values is exactly that value."""
    total = 0.0
    for back in range(1, length):
        total += ring[newest - back] - ring[newest]
    return ring[newest] + total / length  # type: ignore[no-any-return]


@Kernel
def _run(
    values: Floats,
    ring: Floats,
    ordered: Floats,
    seen: int,
    count: float,
    shape: _Shape,
    settings: tuple[int, float, float],
    numbers: Floats,
    flags: Mask,
) -> tuple[int, float]:
    sma, delta, moutliers = settings
    window = len(ring)
    slot = seen % window
    for at in range(len(values)):
        ready, finite = seen + 1 >= window, math.isfinite(values[at])
        score = 0.0 if finite else score_of_non_finite(values[at])
        center, lower, upper = math.nan, -math.inf, math.inf
        if finite:
            # Adding zero turns -0.0 into 0.0, so the sorted window does not depend on its past.
            value = clip_magnitude(values[at]) + 0.0
            _exchange(ordered, ring[slot], value)
            ring[slot] = value
            seen += 1
        if seen >= window:
            center, lower, upper = _limits(ordered, shape)
        if finite:
            if ready:
                score = score_within(_trailing_mean(ring, slot, sma), center, lower, upper)
                count = delta * count + (score >= ALARM_LINE)
                if count > moutliers:
                    flags[1, at] = True
                if count > moutliers or count < 1 / SUM_CAP:  # Denormal numbers are slow.
                    count = 0.0
            slot = slot + 1 if slot + 1 < window else 0
        record(numbers, flags, at, score, center, lower, upper, ready)
    return seen, count
