"""One attribute of a running stream. It is fitted anew as its first values come in, and then only updated."""

import math
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from anomaly_protocols.data.times import to_local, usual_step
from anomaly_protocols.data.times.units import DAY, TIME, WEEK
from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.scores import score_of_non_finite
from anomaly_protocols.shelf import Shelf
from detectors.alarms.tolerances import Tolerances
from detectors.alarms.weights import Judge
from detectors.numerics.scales import from_scale, to_scale
from detectors.seasonal import first_kernel, online_kernel
from detectors.seasonal.decomposition import Timeline
from detectors.seasonal.fitting import fit_state
from detectors.seasonal.online_steps import OUTSIDE, Results, Rows
from detectors.seasonal.resting import Resting
from detectors.seasonal.state import (
    MOST_OPENING_ROWS,
    ROUNDS_TO_AGREE,
    Channel,
    Fit,
    Opening,
    Total,
)
from detectors.seasonal.totals import arriving_increments, single_steps

WARM_UP_ROWS = 28
# The opening is fitted again whenever it has grown by this factor,
_GROWTH = 1.25
# until it has this many rows (two days of minutes), or, with steps under a day, lasts this long.
_ENOUGH_ROWS, _ENOUGH_TIME = 2880, 3 * WEEK
# An uncompiled row costs about as much as this many of a simple kernel's steps.
_STEPS_A_ROW = 100
_NO_ROWS: tuple[Integers, Floats] = np.empty(0, dtype=np.int64), np.empty(0)


class Setting(NamedTuple):
    """What one attribute is judged under. Without `is_timed`, a time is a row's number."""

    is_timed: bool
    zone: str | None
    # Their days since 1970, and their kinds.
    holidays: tuple[Integers, Integers]
    tolerances: Tolerances
    rate: float | None
    periods: tuple[int, ...]
    # None for the first rule.
    judge: Judge | None

    def kinds_of_days(self, local: Integers) -> Integers:
        days, kinds = self.holidays
        if len(days) == 0 or not self.is_timed:
            return np.zeros(len(local), dtype=np.int64)
        nearest = np.minimum(np.searchsorted(days, local // DAY), len(days) - 1)
        return np.where(days[nearest] == local // DAY, kinds[nearest], 0)

    def times_after(self, latest: int, step: int, skipped: Integers) -> tuple[Integers, Integers]:
        """For rows that come without a time: the next steps, as instants and on the wall clock."""
        instants = latest + step * (1 + skipped)
        return instants, to_local(instants.view(TIME), self.zone).view(np.int64)

    def timeline(self, times: Integers, values: Floats) -> Timeline:
        if not self.is_timed:
            return replace(Timeline.of_rows(times, values), lengths=self.periods)
        local = to_local(times.view(TIME), self.zone).view(np.int64)
        return replace(Timeline.of(times, local, self.kinds_of_days(local)), lengths=self.periods)


def opening_after(timeline: Timeline, values: Floats) -> Opening | None:
    """The rows of a fit, if it is worth making again when there are more."""
    return Opening.of(timeline.instants, values, due) if (due := _next_fit(timeline)) else None


def _next_fit(timeline: Timeline) -> int:
    """How many rows it takes; 0 if there is to be none."""
    times, slots = timeline.instants, timeline.slots
    enough = max(_ENOUGH_TIME, ROUNDS_TO_AGREE * timeline.longest_period)
    is_long = not timeline.counts_rows and slots.day_slots > 1 and times[-1] - times[0] >= enough
    if is_long or len(times) >= _ENOUGH_ROWS:
        return 0
    return min(max(WARM_UP_ROWS, math.ceil(_GROWTH * len(times))), MOST_OPENING_ROWS)


def _no_rows() -> Opening:
    return Opening.of([], [], WARM_UP_ROWS)


@cache
def new_channel() -> Channel:
    return Channel(fit=None, opening=_no_rows(), total=None)


class Outcome(NamedTuple):
    """What was judged, the results, and which rows came after the warm-up."""

    judged: Floats
    results: Results
    ready: Mask

    @classmethod
    def blank(cls, values: Floats) -> "Outcome":
        count = len(values)
        (score, expected, lower, upper), flags = np.empty((4, count)), np.zeros((3, count), dtype=bool)
        results = Results(score, expected, lower, upper, flags[0], np.zeros(count, dtype=np.int8), flags[1])
        return cls(values.copy(), results, flags[2])


class OnlineChannel:
    def __init__(self, channel: Channel, judge: Judge | None, is_total: bool = False) -> None:
        self._is_total = is_total
        self._records = None if channel.fit is None else channel.fit.record(judge)
        self._resting = Resting()
        self._total = channel.total
        self._open(channel.opening)

    @cached_property
    def _records(self) -> np.ndarray | None:
        """Reached only at the first use after `rest`."""
        return self._resting.whole()

    def rest(self, shelf: Shelf | None) -> None:
        """Take less memory until the next use."""
        if self._records is not None:
            self._resting.keep(self._records, shelf)
            del self._records

    def wake(self, first: int, last: int) -> None:
        """Just before it takes rows between these times on the wall clock, and rests again."""
        # A new fit would take the place of the record that was lent.
        if "_records" not in vars(self) and not self._due:
            self._records = self._resting.lend(first, last)

    def _open(self, opening: Opening | None) -> None:
        self._times: Integers
        self._values: Floats
        self._due = 0 if opening is None else opening.due
        self._times, self._values = _NO_ROWS if opening is None else opening.rows()

    @property
    def has_period(self) -> bool:
        return self._records is not None and self._records[0]["day_slots"] > 1

    @property
    def latest(self) -> tuple[int, int]:
        """The latest time, and the usual step."""
        if self._records is not None:
            return int(self._records[0]["latest"]), int(self._records[0]["step"])
        return int(self._times.max(initial=0)), usual_step(self._times.view(TIME)) or DAY

    def snapshot(self) -> Channel:
        records = self._records if "_records" in vars(self) else self._resting.whole()
        return Channel(
            fit=None if records is None else Fit.of(records[0]),
            opening=Opening.of(self._times, self._values, self._due) if self._due else None,
            total=self._total,
        )

    def take(self, rows: Rows, at: int, count: int, setting: Setting, outcome: Outcome) -> None:
        """Take in the rows from `at` up to `count`, and fill their places in the outcome."""
        judged, results, ready = outcome
        while at < count:
            start, fresh = at, False
            most = self._due - len(self._times) if self._due else count
            # A total's growth is measured in steps, which each fit may settle anew.
            stop = min(count, at + most) if self._is_total else count
            if self._is_total:
                judged[at:stop] = self._growth(rows, slice(at, stop))[0]
            part = Rows(judged[:stop], *rows[1:])
            if self._records is None:
                at = self._warm_up(part, at, most, results)
            else:
                kernel = (online_kernel if setting.judge else first_kernel).judge_and_update
                run = kernel.sized(0, _STEPS_A_ROW * min(stop - at, most))
                at, fresh = run(
                    self._records, setting.tolerances, part, at, most, self._needs_rounds(), results
                )
                ready[start:at] = True
            if self._is_total:
                self._note_totals(rows, slice(start, at), results)
            if fresh:
                self._resting = Resting()
                self._records = None
                self._open(_no_rows())
            elif self._due:
                taken = start + np.flatnonzero(results.taken[start:at])
                self._extend_opening(rows.instants[taken], judged[taken], setting)

    def _needs_rounds(self) -> bool:
        """Rounds can agree on nothing if the next fit comes within a day, and would only swell a checkpoint."""
        assert self._records is not None
        state, rows_between_fits = self._records[0], self._due * (1 - 1 / _GROWTH)
        return bool(not self._due or rows_between_fits * state["step"] >= state["day_length"])

    def _warm_up(self, rows: Rows, start: int, most: int, results: Results) -> int:
        latest = self._times[-1] if len(self._times) else -math.inf
        for at in range(start, len(rows.values)):
            value = rows.values[at]
            results.score[at] = 0.0 if math.isfinite(value) else score_of_non_finite(value)
            results.expected[at], results.lower[at], results.upper[at] = math.nan, -math.inf, math.inf
            results.finding[at] = OUTSIDE * math.isinf(value)
            if math.isfinite(value) and rows.instants[at] != latest:
                results.taken[at], latest, most = True, rows.instants[at], most - 1
                if most == 0:
                    return at + 1
        return len(rows.values)

    def _extend_opening(self, times: Integers, values: Floats, setting: Setting) -> None:
        if len(times) == 0:
            return
        self._times, self._values = np.append(self._times, times), np.append(self._values, values)
        # A time that the next one goes back from was wrong, or came out of order.
        order = np.argsort(self._times, kind="stable")
        self._times, self._values = self._times[order], self._values[order]
        if len(self._times) < self._due:
            return
        if self._is_total and self._records is None:
            kept = single_steps(self._times)
            self._times, self._values = self._times[kept], self._values[kept]
        timeline, earlier = setting.timeline(self._times, self._values), self._records
        self._records = fit_state(timeline, self._values, setting.rate, setting.judge)
        if earlier is not None:
            _carry_over(earlier[0], self._records[0])
        self._due = _next_fit(timeline)
        if not self._due:
            self._open(None)

    def _growth(self, rows: Rows, part: slice) -> tuple[Floats, Total | None]:
        step = None if self._records is None else int(self._records[0]["step"])
        return arriving_increments(rows.instants[part], rows.values[part], step, self._total)

    def _note_totals(self, rows: Rows, part: slice, results: Results) -> None:
        totals, scores = rows.values[part], results.score[part]
        unjudged = np.isnan(scores) & ~np.isnan(totals)
        scores[unjudged] = np.where(np.isinf(totals[unjudged]), score_of_non_finite(math.inf), 0.0)
        self._total = self._growth(rows, part)[1]


def _carry_over(earlier: np.void, state: np.void) -> None:
    """Alarms that are under way go on, and so does a change of regime that is too recent for a fit to see."""
    for name in (
        "run",
        "held",
        "lean",
        "repeats",
        "surprise",
        "before_latest",
        "former_until",
        "changed_until",
    ):
        state[name] = earlier[name]
    state["former_level"] = to_scale(state, from_scale(earlier, earlier["former_level"]))
    if earlier["latest"] <= earlier["changed_until"]:
        state["level"] = to_scale(state, from_scale(earlier, earlier["level"]))
        state["recent"] = 0.0
