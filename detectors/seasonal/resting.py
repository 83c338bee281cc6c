"""A channel's record between two uses, in less memory.

Empty rare arrays are left out. The rounds that have ended, nearly half of the rest, may go on a shelf: a kernel reads
them only when a day ends, and otherwise at most clears them.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.data.times.cycles import week_number
from anomaly_protocols.data.times.units import DAY
from anomaly_protocols.shelf import Shelf, Shelved
from detectors.numerics.kernels import State
from detectors.seasonal.bands import clock_of
from detectors.seasonal.state import RARE, ROUNDS_TO_AGREE, record_type

# Stands first in a round that stayed on the shelf, so that clearing it shows.
_MARK = 1


class _Layout(NamedTuple):
    """Parts of a record's bytes. Each that is `held` comes with its place in what is kept."""

    held: list[tuple[slice, slice]]
    shelved: list[slice]
    size: int


@cache
def _rare_zeros() -> bytes:
    return bytes(sum(record_type()[name].itemsize for name in RARE))


@cache
def _layout(end: int, rounds: tuple[int, ...]) -> _Layout:
    """`rounds` are the rows of the day and the week that are being filled. With none, nothing is shelved."""
    fields: Any = record_type().fields
    shelved: list[slice] = []
    for name, current in zip(("past_days", "past_weeks"), rounds, strict=False):
        first, size = fields[name][1], fields[name][0].itemsize // ROUNDS_TO_AGREE
        starts = (first + at * size for at in range(ROUNDS_TO_AGREE) if at != current)
        shelved += [slice(start, start + size) for start in starts]
    held, start, size = [], 0, 0
    for gap in [*shelved, slice(end, end)]:
        if length := gap.start - start:
            held.append((slice(start, gap.start), slice(size, size + length)))
        start, size = gap.stop, size + length
    return _Layout(held, shelved, size)


def _same_round(state: State) -> range:
    """The times on the wall clock at which neither the day's round nor the week's ends."""
    start = int(state["day_round"]) * DAY
    if state["week_slots"] > 1 and week_number(start) != state["week_round"]:
        return range(0)
    start -= int(clock_of(state, 0))
    return range(start, start + DAY)


class Resting:
    """The same bytes serve each time, so that thousands of these do not churn the heap."""

    __slots__ = ("_held", "_is_partial", "_layout", "_shelved", "_today")

    def __init__(self) -> None:
        self._held, self._layout, self._today = bytearray(), _Layout([], [], 0), range(0)
        self._shelved: Shelved | None = None
        self._is_partial = False

    def whole(self) -> np.ndarray:
        record = self._without_shelved()
        if self._shelved is not None:
            self._fill_in(record, everywhere=True)
        return np.frombuffer(record, record_type())

    def lend(self, first: int, last: int) -> np.ndarray:
        """A record that will do for rows between these times on the wall clock. Give it back to `keep` at once."""
        self._is_partial = self._shelved is not None and first in self._today and last in self._today
        if not self._is_partial:
            return self.whole()
        record = self._without_shelved()
        for part in self._layout.shelved:
            record[part.start] = _MARK
        return np.frombuffer(record, record_type())

    def keep(self, records: np.ndarray, shelf: Shelf | None) -> None:
        record = records.view(np.uint8).data
        was_partial, self._is_partial = self._is_partial, False
        if not was_partial or not all(record[part.start] for part in self._layout.shelved):
            if was_partial:
                self._fill_in(record, everywhere=False)
            self._lay_out(record, records[0], shelf)
        held = memoryview(self._held)
        for part, place in self._layout.held:
            held[place] = record[part]

    def _lay_out(self, record: memoryview, state: State, shelf: Shelf | None) -> None:
        short = len(record) - len(_rare_zeros())
        end = short if record[short:].tobytes() == _rare_zeros() else len(record)
        shelved = None
        if shelf is not None and state["day_length"] == DAY and state["day_slots"] > 1:
            rounds = int(state["days"]) % ROUNDS_TO_AGREE, int(state["weeks"]) % ROUNDS_TO_AGREE
            before, self._layout, self._today = self._layout, _layout(end, rounds), _same_round(state)
            ended = b"".join([record[part] for part in self._layout.shelved])
            # On a holiday no round ends, and every row would write the same again.
            is_same = self._layout is before and self._shelved is not None and self._shelved.read() == ended
            shelved = self._shelved if is_same else shelf.put(ended)
        if shelved is None:
            self._layout = _layout(end, ())
        self._shelved = shelved
        if len(self._held) != self._layout.size:
            self._held = bytearray(self._layout.size)

    def _without_shelved(self) -> memoryview:
        record, held = memoryview(bytearray(record_type().itemsize)), memoryview(self._held)
        for part, place in self._layout.held:
            record[part] = held[place]
        return record

    def _fill_in(self, record: memoryview, *, everywhere: bool) -> None:
        """From the shelf; unless `everywhere`, only the rounds that still have their mark."""
        assert self._shelved is not None
        ended, at = memoryview(self._shelved.read()), 0
        for part in self._layout.shelved:
            size = part.stop - part.start
            if everywhere or record[part.start]:
                record[part] = ended[at : at + size]
            at += size
