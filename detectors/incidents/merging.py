"""The finders' spans as events: one for each, however many finders and channels saw it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from anomaly_protocols.frozen import Integers
from detectors.alarms.episodes import EpisodeMachine
from detectors.incidents.spans import LULL, Span


class Event(NamedTuple):
    """From instant `start` to `end`, with its spans, the one that matters most first."""

    start: int
    end: int
    spans: list[Span]

    @property
    def ratio(self) -> float:
        return max(span.ratio for span in self.spans)

    @property
    def leading(self) -> list[Span]:
        """Each channel's first span."""
        firsts = dict[int, Span]()
        for span in self.spans:
            firsts.setdefault(span.channel, span)
        return list(firsts.values())

    def rows(self, instants: Integers) -> slice:
        return slice(
            int(np.searchsorted(instants, self.start)), int(np.searchsorted(instants, self.end, "right"))
        )


def merge(spans: Iterable[Span], instants: Integers, step: int) -> list[Event]:
    events, machine = list[Event](), EpisodeMachine(LULL * step)
    timed = [(span.absent or (int(instants[span.first]), int(instants[span.last])), span) for span in spans]
    for (start, end), span in sorted(timed, key=lambda each: each[0]):
        if is_new := not events or _is_stuck_anew(events[-1], span):
            machine.current = None
        ended, _ = machine.extend(np.array([start]), np.array([end + step]))
        assert machine.current is not None
        own = [] if is_new or len(ended) else events.pop().spans
        own.append(span)
        events.append(Event(machine.current[0], machine.current[1] - step, own))
    for event in events:
        event.spans.sort(key=lambda span: span.severity, reverse=True)
    return events


def _is_stuck_anew(event: Event, span: Span) -> bool:
    return span.kind == "stuck" and any(
        other.kind == "stuck" and other.channel == span.channel and other.value != span.value
        for other in event.spans
    )
