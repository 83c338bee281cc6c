"""Keys that have sent no known value for too long, by the data's clock or this machine's."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from anomaly_protocols import limits
from anomaly_protocols.data.keys import Key
from anomaly_protocols.data.times.units import SECOND
from anomaly_protocols.fleets.room import KeyText
from anomaly_protocols.frozen import Integers, Mask
from hornwatch.paging.rules import Length
from hornwatch.paging.state import FEED, Feed, Heard, Hearing, text_of


class Turn(NamedTuple):
    """Just before this row is taken, a key falls silent; or it is back, after so long."""

    row: int
    is_back: bool
    text: KeyText
    heard: Heard
    length: int = 0


class Keys(NamedTuple):
    """The keys of a batch, and each row's position among them."""

    given: list[Key | None]
    texts: list[KeyText]
    owners: Integers


def rounds_of(feed: Feed, keys: Keys, counts: Mask) -> Integers:
    """The clock for a count of rows. A round ends whenever a key comes a second time."""
    if keys.texts == [FEED] and feed.in_round == {FEED}:
        rounds: Integers = feed.rounds + np.cumsum(counts)
    else:
        each, now = [], feed.rounds
        for text, is_counted in zip(
            map(keys.texts.__getitem__, keys.owners.tolist()), counts.tolist(), strict=True
        ):
            if is_counted and (text in feed.in_round or len(feed.in_round) >= limits.KEYS):
                now += 1
                feed.in_round.clear()
            feed.in_round.add(text)
            each.append(now)
        rounds = np.array(each, dtype=np.int64)
    feed.rounds = int(rounds[-1])
    return rounds


def without_spans(times: Integers, spans: Sequence[tuple[int, int]]) -> Integers:
    """A clock that stands still during the spans."""
    passed: Integers = times - sum(np.clip(times - first, 0, stop - first) for first, stop in spans)
    return passed


class Silences:
    """A key is heard at the feed's clock and not at its own time, so one that lags behind the others is not silent."""

    def __init__(self, limit: Length, saved: Iterable[Heard], wall: float) -> None:
        self.limit = limit
        # The key that was heard longest ago comes first.
        self.heard, self.silent = Hearing(), dict[KeyText, Heard]()
        for each in saved:
            (self.heard if each.id is None else self.silent)[text_of(each.key)] = replace(each, wall=wall)

    def __contains__(self, text: KeyText) -> bool:
        return text in self.heard or text in self.silent

    def expect(self, keys: Iterable[Key | None], wall: float) -> None:
        """From now on, these keys can be missed."""
        for key in keys:
            if (text := text_of(key)) not in self:
                self.heard[text] = Heard(key, None, None, wall)

    def take(self, keys: Keys, known: Integers, clock: Integers, places: Integers, wall: float) -> list[Turn]:
        """`known` are the rows that have a value. With none, the one entry of `clock` only tells the time."""
        for heard in reversed(self.heard.values()):
            if heard.clock is not None:
                break
            heard.clock, heard.place = int(clock[0]), int(places[0]) if heard.place is None else heard.place
        turns = [*self._hear(keys, known, clock, places, wall)] if len(known) else []
        while self.heard and clock[-1] - (next(iter(self.heard.values())).clock or 0) > self.limit.amount:
            turns.append(self._fall(*self.heard.popitem(last=False), clock))
            self.silent[turns[-1].text] = turns[-1].heard
        return sorted(turns, key=lambda turn: turn[:3])

    def _fall(self, text: KeyText, heard: Heard, clock: Integers) -> Turn:
        return Turn(
            int(np.searchsorted(clock, (heard.clock or 0) + self.limit.amount, "right")), False, text, heard
        )

    def _hear(
        self, keys: Keys, known: Integers, clock: Integers, places: Integers, wall: float
    ) -> Iterator[Turn]:
        if FEED in self and keys.texts != [FEED]:
            yield from self._back(FEED, int(known[0]), clock)
        rows = known if len(keys.texts) == 1 else known[np.argsort(keys.owners[known], kind="stable")]
        owners = keys.owners[rows]
        is_same = owners[1:] == owners[:-1]
        for at in np.flatnonzero(is_same & (np.diff(clock[rows]) > self.limit.amount)).tolist():
            last, owner = rows[at], owners[at]
            before = Heard(keys.given[owner], int(places[last]), int(clock[last]))
            yield self._fall(keys.texts[owner], before, clock)
            yield Turn(
                int(rows[at + 1]), True, keys.texts[owner], before, int(clock[rows[at + 1]] - clock[last])
            )
        firsts, lasts = rows[np.append(True, ~is_same)], rows[np.append(~is_same, True)]
        order = np.argsort(lasts)
        firsts, lasts = firsts[order], lasts[order]
        latest = (each[lasts].tolist() for each in (keys.owners, places, clock))
        for first, since, owner, place, now in zip(
            firsts.tolist(), clock[firsts].tolist(), *latest, strict=True
        ):
            text = keys.texts[owner]
            if (heard := self.heard.get(text)) is not None and since - heard.clock <= self.limit.amount:
                heard.place, heard.clock, heard.wall = place, now, wall
                self.heard.move_to_end(text)
                continue
            yield from self._back(text, first, clock)
            if len(self.heard) + len(self.silent) < limits.KEYS:
                self.heard[text] = Heard(keys.given[owner], place, now, wall)

    def _back(self, text: KeyText, row: int, clock: Integers) -> Iterator[Turn]:
        """Forget the key, and tell of the silence that this row ends, if there is one."""
        was_silent = text in self.silent
        if (heard := self.silent.pop(text, None) or self.heard.pop(text, None)) is None:
            return
        length = 0 if heard.clock is None else int(clock[row]) - heard.clock
        if not was_silent and length > self.limit.amount:
            yield self._fall(text, heard, clock)
        if was_silent or length > self.limit.amount:
            yield Turn(row, True, text, heard, length)

    def overdue(self, wall: float) -> Iterator[Turn]:
        """The keys that are silent by this machine's clock."""
        while self.heard and (wall - next(iter(self.heard.values())).wall) * SECOND > self.limit.amount:
            text, heard = self.heard.popitem(last=False)
            self.silent[text] = heard
            yield Turn(0, False, text, heard)

    def excuse(self, wall: float) -> None:
        """Nobody is missed for the time up to now."""
        for heard in self.heard.values():
            heard.wall = wall
