"""Alarms joined into episodes, whether they come all at once or a few at a time."""

from dataclasses import dataclass

import numpy as np

from anomaly_protocols.frozen import Integers, Mask
from detectors.numerics.runs import runs


@dataclass
class EpisodeMachine:
    """Joins stretches of rows or of time that are at most `gap` apart. Its two fields are its checkpoint."""

    gap: int
    # The start and the stop (excluded) of the episode that may yet go on.
    current: tuple[int, int] | None = None

    def extend(self, starts: Integers, stops: Integers) -> tuple[Integers, Integers]:
        """Take stretches in the order of their starts. Returns the episodes that they show to have ended."""
        if self.current is not None:
            starts, stops = np.append(self.current[0], starts), np.append(self.current[1], stops)
        if len(starts) == 0:
            return starts, stops
        reached = np.maximum.accumulate(stops)
        ends = np.flatnonzero(starts[1:] - reached[:-1] > self.gap)
        firsts = starts[np.append(0, ends + 1)]
        self.current = int(firsts[-1]), int(reached[-1])
        return firsts[:-1], reached[ends]

    def reach(self, stop: int) -> None:
        """`extend`, by a stretch that is known to belong to the current episode, or else to be the first."""
        start, reached = self.current or (stop, stop)
        self.current = start, max(reached, stop)

    def is_over(self, start: int) -> bool:
        """Whether a stretch that starts here or later would end the current episode."""
        return self.current is not None and start - self.current[1] > self.gap


def episodes(alarms: Mask, gap: int) -> tuple[Integers, Integers]:
    """The starts and stops of all episodes. At most `gap` calm rows lie between two alarms of one."""
    machine = EpisodeMachine(gap)
    starts, stops = machine.extend(*runs(alarms))
    if machine.current is None:
        return starts, stops
    return np.append(starts, machine.current[0]), np.append(stops, machine.current[1])
