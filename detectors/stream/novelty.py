"""How far the present lies from everything remembered, in several views at once."""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.caps import SUM_CAP
from anomaly_protocols.data.times import find_period
from anomaly_protocols.frozen import Floats, Frozen, Integers, Mask, Vector, require
from anomaly_protocols.options import Search
from anomaly_protocols.stream import Stream, StreamDetector, StreamModel
from detectors.registry import register
from detectors.stream import novelty_kernel
from detectors.stream.novelty_kernel import CAPACITY, DELAY, HISTORY, VIEWS, Memory, Settings, State

_MEMORY_FIELDS = ("first", "second", "born", "matched")


class Novelty(StreamDetector):
    """Alarms once at the start of anything unlike the past, with no range or period given.

    >>> import hornwatch as hw
    >>> hw.detectors.Novelty().stream().update_many([9, 10, 11] * 60 + [30]).is_anomaly.nonzero()
    (array([180]),)
    """

    name: ClassVar[str] = "novelty"
    file_holds: ClassVar[str] = "the latest values, and patterns of earlier ones"

    threshold: Annotated[float, Search(0.003, 0.2, log=True)] = Field(
        default=0.016, gt=0, le=1, description="The novelty that scores 0.5, as a share of the range seen."
    )
    warm_up: int = Field(
        default=150, ge=DELAY, lt=2**53, description="How many values pass before any is flagged."
    )
    quiet_steps: Annotated[int, Search(0, 100)] = Field(
        default=50,
        ge=0,
        lt=2**31,
        description="How many calm steps end an incident; 0 alarms on every odd value.",
    )
    memory: int = Field(
        default=20_000,
        ge=100,
        lt=2**53,
        description="After how many steps a pattern that never recurs is forgotten.",
    )

    def start(self, baseline: Baseline) -> "NoveltyModel":
        views = [dict.fromkeys(_MEMORY_FIELDS, ())] * VIEWS
        state = {
            "recent": [],
            "period": 0,
            "views": views,
            "novelties": np.zeros(DELAY),
            "alarm": np.zeros(3),
        }
        return NoveltyModel.learned(self, baseline, values_seen=0, **state)


class View(Frozen):
    """Remembered points, with the step at which each was first and last met."""

    first: Vector
    second: Vector
    born: Vector
    matched: Vector


@register
class NoveltyModel(StreamModel[Novelty]):
    """The latest values, oldest first; the period found in them; each view's memory; and the state of alarms.

    `novelties` is a ring of the latest. `alarm` holds their fading peak, and the current incident's end and peak.
    """

    recent: Vector
    period: int = Field(ge=0, le=HISTORY // 2)
    views: tuple[View, ...] = Field(min_length=VIEWS, max_length=VIEWS)
    novelties: Vector
    alarm: Vector

    def check_state(self) -> None:
        require(len(self.recent) == min(self.values_seen, HISTORY), "recent must match values_seen")
        require(
            len(self.novelties) == DELAY and len(self.alarm) == 3, "novelties or alarm has the wrong length"
        )
        require((np.abs(self.recent) <= SUM_CAP).all(), "recent is out of range")
        for view in self.views:
            lengths = {len(getattr(view, field)) for field in _MEMORY_FIELDS}
            require(len(lengths) == 1 and max(lengths) <= CAPACITY, "a view's arrays have the wrong length")
        points = np.concatenate([axis for view in self.views for axis in (view.first, view.second)])
        require((np.abs(points) <= 4 * SUM_CAP).all(), "a view's point is out of range")

    def stream(self) -> "NoveltyStream":
        return NoveltyStream(self)

    def summary(self) -> Iterator[tuple[str, str]]:
        yield from super().summary()
        yield "period", str(self.period or "none found")


def _memory_of(views: tuple[View, ...]) -> Memory:
    fields = {field: np.zeros((VIEWS, CAPACITY)) for field in _MEMORY_FIELDS}
    counts, lows, highs = np.empty(VIEWS), np.empty((VIEWS, 2)), np.empty((VIEWS, 2))
    for at, view in enumerate(views):
        for field, slots in fields.items():
            slots[at, : len(view.first)] = getattr(view, field)
        points = np.array([view.first, view.second])
        counts[at] = len(view.first)
        lows[at], highs[at] = points.min(axis=1, initial=np.inf), points.max(axis=1, initial=-np.inf)
    return Memory(**fields, counts=counts, lows=lows, highs=highs)


class NoveltyStream(Stream[NoveltyModel]):
    def __init__(self, model: NoveltyModel) -> None:
        super().__init__(model)
        options, self._seen, self._period = model.options, model.values_seen, model.period
        # Until the ring is full, the first value stands in for what came before it.
        ring = np.full(HISTORY, model.recent[0] if self._seen else 0.0)
        ring[self._slots()] = model.recent
        self._running = State(ring, _memory_of(model.views), model.novelties.copy(), model.alarm.copy())
        self._settings = Settings(options.threshold, options.warm_up, options.quiet_steps, options.memory)

    def _slots(self) -> Integers:
        return np.arange(max(0, self._seen - HISTORY), self._seen) % HISTORY

    def advance(self, values: Floats, numbers: Floats, flags: Mask) -> None:
        run, at = novelty_kernel.run.sized(len(values), len(values) * VIEWS * CAPACITY), 0
        while at < len(values):
            # The period is found again at fixed counts, so that chunking cannot change it.
            interval = 128 if self._seen < HISTORY else 1024
            until = (self._seen // interval + 1) * interval
            at, self._seen = run(
                values, at, self._seen, until, self._period, self._running, self._settings, numbers, flags
            )
            if self._seen == until:
                recent = self._running.ring[self._slots()]
                self._period = find_period(recent, len(recent) // 2 - 1, least_rise=0.2)

    def state(self) -> dict[str, Any]:
        ring, memory, novelties, alarm = self._running
        views = [
            {field: getattr(memory, field)[at, : int(count)] for field in _MEMORY_FIELDS}
            for at, count in enumerate(memory.counts)
        ]
        state = {"recent": ring[self._slots()], "novelties": novelties, "alarm": alarm}
        return state | {"values_seen": self._seen, "period": self._period, "views": views}
