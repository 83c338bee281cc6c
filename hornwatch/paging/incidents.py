"""Judged rows turned into events. However the rows are cut into batches, the same incidents open and close."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.keys import Key
from anomaly_protocols.data.times import Instants
from anomaly_protocols.data.times.units import DAY, HOUR, SECOND, TIME
from anomaly_protocols.errors import DataError, listing
from anomaly_protocols.exclusions import spans_of
from anomaly_protocols.fleets.room import KeyText
from anomaly_protocols.frozen import Integers
from anomaly_protocols.scores import ALARM_LINE, score_from_raw
from anomaly_protocols.verdicts import Explained
from detectors.alarms.episodes import EpisodeMachine
from hornwatch.models.running import Run
from hornwatch.paging.absorption import note_alarm, note_calm
from hornwatch.paging.causes import causes_of
from hornwatch.paging.events import Ending, Event
from hornwatch.paging.rules import Rules
from hornwatch.paging.silences import Keys, Silences, Turn, rounds_of, without_spans
from hornwatch.paging.state import FEED, Alarms, Feed, Heard, Peak, Saved, text_of

# A time that leaps further ahead of the row before it is only believed if the next row follows, or leaps are the rule.
_LEAP = DAY + HOUR


class _Batch(NamedTuple):
    judged: Explained
    keys: Keys
    alarm_rows: list[int]
    places: Integers
    times: Integers
    # Each row's worst attribute, for a stream.
    worst: Any


class _Draft(NamedTuple):
    """An event whose words may be still to come."""

    id: str
    key: Key | None
    opening: Peak
    peak: Peak
    start: int
    end: int | None = None
    ending: Ending | None = None


class Incidents:
    """`source` sets the ids apart from those of other watchers. `wall` is the time now, in seconds since 1970."""

    def __init__(self, run: Run, rules: Rules, source: str, wall: float, saved: Saved | None = None) -> None:
        self.rules, self._source, self._run, self._wall = rules, source, run, wall
        # How many incidents of each key began at the place where the latest one did. A replay starts with none.
        self._last_start: int | None = None
        self._starts = Counter[str]()
        saved = saved or Saved(Feed(), [], [])
        self._feed, self._drafts = saved.feed, list[_Draft]()
        self._alarms = {text_of(each.key): each for each in saved.alarms}
        self._silences = (
            None if rules.silent_after is None else Silences(rules.silent_after, saved.heard, wall)
        )
        self._fit_to_rules(saved.heard)
        self.follow()

    def _fit_to_rules(self, heard: Iterable[Heard]) -> None:
        """A restart may bring other rules."""
        feed, (_, clear_after, silent_after) = self._feed, self.rules
        for each in self._alarms.values():
            if each.episode.gap != clear_after.amount - 1:
                mark = (feed.latest or 0) if clear_after.is_time else each.rows
                each.episode = EpisodeMachine(clear_after.amount - 1, (mark, mark))
        if self._silences is None:
            self._drafts += [
                self._silence(each, "no_data", each.place) for each in heard if each.id is not None
            ]
        elif feed.counts_time != self._silences.limit.is_time:
            self.excuse()
        feed.counts_time = silent_after is not None and silent_after.is_time

    def follow(self, run: Run | None = None, *, is_replacement: bool = False) -> None:
        """Go on with another run, or with this one's new model. A new model may take for normal what was a fault."""
        run = self._run = run or self._run
        self._losses = run.losses
        if self._feed.by != run.model.key_columns:
            self._drop(self._known_keys())
            self._feed.by = run.model.key_columns
        self._drop([text for text in self._known_keys() if text != FEED and not run.has_model(text)])
        run.expect(text for text in self._known_keys() if text != FEED)
        for each in self._alarms.values() if is_replacement else ():
            each.trail, each.is_absorbed = None, each.is_absorbed or not each.is_calm
        if self._silences is not None:
            keys = list(run.model.models_by_key()) if run.model.key_columns else []
            has_any = self._silences.heard or self._silences.silent
            self._silences.expect(keys or ([] if has_any else [None]), self._wall)

    def excuse(self) -> None:
        """The time up to the next row was not watched, so it is nobody's silence."""
        for last in self.saved().heard:
            last.clock = None

    def flush(self) -> list[Event]:
        """What the start, or `follow`, has closed. Take it before saving."""
        return self._flush()

    def saved(self) -> Saved:
        silences = self._silences
        heard = [] if silences is None else [*silences.heard.values(), *silences.silent.values()]
        return Saved(self._feed, list(self._alarms.values()), heard)

    def open_events(self) -> list[Event]:
        """The incidents that are open, each as it stands."""
        silent = () if self._silences is None else self._silences.silent.values()
        drafts = [self._draft(each) for each in self._alarms.values() if each.id is not None]
        return self._events([*drafts, *map(self._silence, silent)])

    def check_times(self, times: Instants | None) -> None:
        if times is None and (names := self.rules.durations):
            raise DataError(
                "missing_time", f"{names[0]} is a duration, but the rows have no times; give a count of rows"
            )

    def take(
        self, dataset: Dataset, judged: Explained, times: Instants | None, wall: float, first: int = 0
    ) -> list[Event]:
        """`judged` is from `judge_for_causes`. Rows before `first` are passed over."""
        if len(dataset) <= first:
            return self._flush()
        if first:
            rows = np.arange(first, len(dataset))
            dataset, judged, times = dataset.take(rows), judged.take(rows), times and times[rows]
        self._wall, feed, earlier = wall, self._feed, []
        if feed.is_timed not in (None, times is not None):
            # Rows and times cannot be compared.
            self._drop(self._known_keys())
            earlier, feed.previous, feed.latest = self._flush(), None, None
            self.follow()
        places, elapsed = self._places(len(dataset), times)
        alarm_rows = judged.alarms()
        if alarm_rows or self._alarms or self._silences is not None:
            worst = None if self._run.is_frozen or not alarm_rows else judged.verdicts.worst()
            batch = _Batch(judged, self._keys(dataset), alarm_rows, places, elapsed, worst)
            self._walk(batch, self._turns(batch.keys, ~np.isnan(judged.readings.score), places, elapsed))
            self._word(dataset, judged)
        feed.rows += len(dataset)
        return earlier + self._flush()

    def pass_time(self, time: Instants, wall: float) -> list[Event]:
        """The data's clock has come to this time, with no row."""
        self._wall = wall
        places, elapsed = self._places(1, time)
        nobody = Keys([], [], np.zeros(1, dtype=np.int64))
        for turn in self._turns(nobody, np.zeros(1, dtype=bool), places, elapsed):
            self._turn(turn, int(places[0]))
        return self._flush()

    def sweep(self) -> list[Event]:
        """Close what is open for keys that the run does not hold."""
        return self._flush(sweeps=True)

    def wait(self, wall: float) -> list[Event]:
        """No row has come up to now, so only this machine's clock can tell that a key is silent."""
        silences, feed = self._silences, self._feed
        if silences is not None and silences.limit.is_time:
            # Where the data's clock would be.
            now = round(wall * SECOND if feed.latest is None else feed.latest + (wall - self._wall) * SECOND)
            if any(first <= now < stop for first, stop in self._spans()):
                silences.excuse(wall)
            for turn in silences.overdue(wall):
                if turn.heard.place is None:
                    feed.is_timed, feed.zone = True, feed.zone if feed.is_timed else "UTC"
                    turn.heard.place = round(turn.heard.wall * SECOND)
                self._turn(turn, 0)
        return self._flush()

    def _spans(self) -> tuple[tuple[int, int], ...]:
        model = self._run.model
        windows = model.options.excluded_windows
        return spans_of(windows, model.time_reader and model.time_reader.zone) if windows else ()

    def _places(self, count: int, times: Instants | None) -> tuple[Integers, Integers]:
        """Each row's place for the user, and its time for measuring, on the model's clock."""
        feed = self._feed
        feed.is_timed = times is not None
        if times is None:
            return (places := feed.rows + np.arange(count)), places
        feed.zone, clock = times.zone, self._run.model.time_reader
        own = times if clock is None or (times.zone and clock.zone) else times.in_zone(clock.zone)
        elapsed = own.values.view(np.int64)
        before = np.append(elapsed[0] if feed.previous is None else feed.previous, elapsed[:-1])
        leaps = elapsed - before > _LEAP
        is_stray = (
            leaps
            & ~np.append(feed.has_leapt, leaps[:-1])
            & (np.append(elapsed[1:], before[-1]) - before <= _LEAP)
        )
        feed.previous, feed.has_leapt = int(elapsed[-1]), bool(leaps[-1])
        return times.values.view(np.int64), np.where(is_stray, before, elapsed)

    def _keys(self, dataset: Dataset) -> Keys:
        groups, owners = self._run.groups(dataset), np.zeros(len(dataset), dtype=np.int64)
        if len(groups) > 1:
            sizes = [len(rows) for rows in groups.values()]
            owners[np.concatenate(list(groups.values()))] = np.repeat(np.arange(len(sizes)), sizes)
        return Keys(list(groups), list(map(text_of, groups)), owners)

    def _turns(self, keys: Keys, is_known: Any, places: Integers, elapsed: Integers) -> list[Turn]:
        feed, silences = self._feed, self._silences
        latest = np.maximum.accumulate(elapsed) if silences is not None else elapsed.max(keepdims=True)
        latest = latest if feed.latest is None else np.maximum(latest, feed.latest)
        feed.latest = int(latest[-1])
        if silences is None:
            return []
        spans = self._spans()
        if silences.limit.is_time:
            clock = without_spans(latest, spans)
        else:
            clock = rounds_of(feed, keys, np.searchsorted(np.ravel(spans), elapsed, "right") % 2 == 0)
        return silences.take(keys, np.flatnonzero(is_known), clock, places, self._wall)

    def _walk(self, batch: _Batch, turns: list[Turn]) -> None:
        row = 0
        for turn in turns:
            self._walk_rows(batch, row, row := turn.row)
            self._turn(turn, int(batch.places[row]))
        self._walk_rows(batch, row, len(batch.places))

    def _walk_rows(self, batch: _Batch, row: int, stop: int) -> None:
        """While no key has alarms under way, calm rows are passed over."""
        under_way, texts, alarm_rows = self._alarms, batch.keys.texts, batch.alarm_rows
        score_at, owner_at, threshold = (
            batch.judged.readings.score.item,
            batch.keys.owners.item,
            self._run.threshold,
        )
        while True:
            if not under_way:
                following = bisect_left(alarm_rows, row)
                row = alarm_rows[following] if following < len(alarm_rows) else stop
            if row >= stop:
                return
            text = texts[owner_at(row)]
            if (score := score_at(row)) >= threshold:
                self._alarm(batch, row, text, score)
            elif text in under_way and score == score:
                self._calm(batch, row, text)
            row += 1

    def _alarm(self, batch: _Batch, row: int, text: KeyText, score: float) -> None:
        (alarm_after, clear_after, _), place, time = self.rules, batch.places.item(row), batch.times.item(row)
        if (alarms := self._alarms.get(text)) is None:
            key, episode = (
                batch.keys.given[batch.keys.owners.item(row)],
                EpisodeMachine(clear_after.amount - 1),
            )
            alarms = self._alarms[text] = Alarms(key, place, place, time, 0, Peak(score, row), episode)
        elif score > alarms.peak.score:
            alarms.peak = Peak(score, row)
        alarms.rows += 1
        alarms.end, alarms.is_calm, alarms.is_absorbed = max(place, alarms.end), False, False
        alarms.episode.reach(time if clear_after.is_time else alarms.rows)
        if batch.worst is not None:
            has_cycles = self._run.model.options.has_bands
            note_alarm(alarms, batch.judged.verdicts, row, batch.worst.item(row), has_cycles=has_cycles)
        lasted = time - alarms.since if alarm_after.is_time else alarms.rows
        if alarms.id is None and lasted >= alarm_after.amount:
            alarms.id, alarms.opening = self._new_id("alarms", text, alarms.start), alarms.peak
            self._drafts.append(self._draft(alarms))

    def _calm(self, batch: _Batch, row: int, text: KeyText) -> None:
        alarms = self._alarms[text]
        if alarms.id is None:
            del self._alarms[text]
            return
        alarms.rows += 1
        if alarms.trail is not None:
            note_calm(alarms, batch.judged.verdicts, row, has_cycles=self._run.model.options.has_bands)
        alarms.is_calm = True
        if alarms.episode.is_over(batch.times.item(row) if self.rules.clear_after.is_time else alarms.rows):
            self._close(text, "absorbed" if alarms.is_absorbed else "recovered")

    def _close(self, text: KeyText, ending: Ending) -> None:
        if (alarms := self._alarms.pop(text, None)) is not None and alarms.id is not None:
            self._drafts.append(self._draft(alarms)._replace(end=alarms.end, ending=ending))

    def _turn(self, turn: Turn, place: int) -> None:
        if turn.is_back:
            self._drafts.append(self._silence(turn.heard, "recovered", place, turn.length))
            return
        self._close(turn.text, "no_data")
        turn.heard.id = self._new_id("silence", turn.text, turn.heard.place)
        self._drafts.append(self._silence(turn.heard))

    def _known_keys(self) -> list[KeyText]:
        return list(dict.fromkeys([*self._alarms, *(text_of(each.key) for each in self.saved().heard)]))

    def _drop(self, texts: Iterable[KeyText]) -> None:
        """Nothing more will be heard of these keys."""
        for text in texts:
            self._close(text, "no_data")
            if self._silences is not None:
                self._silences.heard.pop(text, None)
                if (heard := self._silences.silent.pop(text, None)) is not None:
                    self._drafts.append(self._silence(heard, "no_data", heard.place))

    def _new_id(self, family: str, text: KeyText, start: int | None) -> str:
        """Rows may share a time, so incidents that start at the same one are numbered."""
        if start != self._last_start:
            self._last_start, self._starts = start, Counter()
        own = repr((family, text))
        number = self._starts[own]
        self._starts[own] += 1
        parts = self._source, self._run.model.judged_attributes, own, start, number
        return blake2b(ascii(parts).encode(), digest_size=8).hexdigest()

    @staticmethod
    def _draft(alarms: Alarms) -> _Draft:
        return _Draft(alarms.id or "", alarms.key, alarms.opening or alarms.peak, alarms.peak, alarms.start)

    def _silence(
        self, heard: Heard, ending: Ending | None = None, end: int | None = None, length: int = 0
    ) -> _Draft:
        limit, names = self.rules.silent_after, self._run.model.judged_attributes
        score = ALARM_LINE if limit is None else max(ALARM_LINE, score_from_raw(length, limit.amount))
        what = f"of {listing(names, 3)}" if len(names) == 1 else "at all"
        reason = f"no value {what}" + ("" if limit is None else f" for more than {limit.text}")
        peak = Peak(score, None, "silence", names, reason)
        return _Draft(heard.id or "", heard.key, peak, peak, heard.place or 0, end, ending)

    def _word(self, dataset: Dataset, judged: Explained) -> None:
        """Only the peaks that will be told or kept."""
        holders: list[Any] = [*self._drafts, *self._alarms.values()]
        peaks = [
            p for each in holders for p in (each.opening, each.peak) if p is not None and p.row is not None
        ]
        rows = sorted({peak.row for peak in peaks})
        found = dict(zip(rows, causes_of(self._run, dataset, judged, rows), strict=True))
        for peak in peaks:
            if peak.row is not None:
                peak.kind, peak.attributes, peak.reason = found[peak.row][:3]
                peak.row = None

    def _flush(self, *, sweeps: bool = False) -> list[Event]:
        if sweeps or self._run.losses != self._losses:
            self._losses = self._run.losses
            self._drop([text for text in self._known_keys() if text != FEED and not self._run.holds(text)])
        drafts, self._drafts = self._drafts, []
        return self._events(drafts)

    def _events(self, drafts: list[_Draft]) -> list[Event]:
        places: list[Any] = [
            place for each in drafts for place in (each.start, max(each.start, each.end or each.start))
        ]
        if self._feed.is_timed and drafts:
            places = Instants(np.array(places).view(TIME), self._feed.zone).tolist()
        return [
            Event(
                each.id,
                "closed" if each.ending else "open",
                each.opening.kind,
                each.key,
                each.peak.attributes,
                start,
                end if each.ending else None,
                each.peak.score,
                each.peak.reason,
                each.ending,
            )
            for each, start, end in zip(drafts, places[::2], places[1::2], strict=True)
        ]
