"""The causes of a change in some steps of the events, judged against the steps before them."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.data.calendars import Calendar
from anomaly_protocols.data.times.zones import to_utc
from anomaly_protocols.errors import DataError, OptionError
from anomaly_protocols.frozen import Floats, Integers
from detectors.attribution.expecting import expected_ratios, expected_sums, stands_out
from detectors.attribution.segments import Measures
from hornwatch.causes.finding import Cause, causes_among
from hornwatch.causes.leaves import Leaves
from hornwatch.trends.aggregation import Events
from hornwatch.trends.periods import Span, span_of

# So many earlier cycles give a leaf's expected value.
_SAMPLES = 8
# A shorter cycle, or none, is used if it foretells the total with under this share of a longer one's error.
_SHORTER_WINS = 0.8
# Causes that leave more than this share of the change unexplained have missed the main one.
_MOST = 0.5
# Fewer leaves say too little of the noise to rule a cause out.
_ENOUGH_LEAVES = 10
_STEPS_IN_A_YEAR = {"1 month": 12, "3 months": 4, "1 week": 52}


class _Past(NamedTuple):
    """`samples` is by amount, earlier cycle and leaf. The span lies `ahead` of the last, and is `laps` cycles long."""

    samples: Floats
    ahead: float
    laps: float


class History:
    """Events sorted by time once, so that each question reads only the rows that it needs."""

    def __init__(self, events: Events, calendar: Calendar) -> None:
        if not events.has_causes:
            raise OptionError(
                "invalid_option", "causes need parts that add up: set agg_func to 'sum', 'count' or 'avg'"
            )
        order = np.argsort(events.moments, kind="stable")
        self._events, self._calendar = events, calendar
        self._positions, self._cells = events.positions[events.moments[order]], events.cells[order]
        self._amounts = events.amounts()[:, order]
        self._pooled: dict[str, History] = {}

    def span_of(self, when: Any) -> Span:
        return span_of(when, self._calendar, self._events.positions)

    def pooled(self, step: str) -> "History":
        """The same events in longer steps, without the unfinished ones."""
        if step not in self._pooled:
            times = self._calendar.times(self._events.positions)
            calendar, positions = Calendar.of_times(times, self._calendar.zone, step)
            distinct, moments = np.unique(positions, return_inverse=True)
            events = replace(self._events, positions=distinct, moments=moments[self._events.moments])
            self._pooled[step] = History(events.only(*calendar.finished(positions, times)), calendar)
        return self._pooled[step]

    def causes(self, span: Span, against: Span | None = None, *, is_certain: bool = False) -> list[Cause]:
        """With `is_certain`, the span is known to have changed, so its best cause is not doubted."""
        actual = self._sums(span)
        if against is not None:
            expected = self._sums(against) * ((span[1] - span[0]) / (against[1] - against[0]))
        else:
            past = self._past(span)
            expected = self._expected(past)
        if len(actual) == 2 and not (actual[1].any() and expected[1].any()):
            return []
        leaves = self._leaves(actual, expected)
        causes = causes_among(leaves, trusted=is_certain)
        if against is None:
            is_unusual = partial(self._is_unusual, actual=actual, expected=expected, past=past)
            count = len(causes)
            causes = [cause for at, cause in enumerate(causes) if at < is_certain or is_unusual(cause)]
            is_small_sum = len(actual) == 1 and leaves.actual.shape[1] < _ENOUGH_LEAVES
            if is_small_sum and causes and sum(cause.share for cause in causes) < _MOST:
                # A few percent of a giant is lost among the leaves, but its own past shows it.
                known = [cause.segment for cause in causes]
                further = (c for c in causes_among(leaves, trusted=count + 1) if c.segment not in known)
                causes[:0] = [c for c in further if c.segment and c.share > _MOST and is_unusual(c)]
        return [replace(cause, _range_names=self._events.range_names) for cause in causes]

    def _is_unusual(self, cause: Cause, actual: Floats, expected: Floats, past: _Past) -> bool:
        """A few leaves say little of the noise, so a segment must also stand out from its own past."""
        inside = self._events.cells_with(cause.segment)
        amounts = np.concatenate([past.samples, expected[:, None], actual[:, None]], axis=1)
        series = amounts[0] @ inside
        if len(amounts) == 2:
            # What the segment adds to the whole ratio, by its rate and by its volume.
            volumes = amounts[1].sum(axis=1)
            excess = series - expected[0].sum() / volumes[-2] * (amounts[1] @ inside)
            series = excess[volumes > 0] / volumes[volumes > 0]
        return stands_out(series[:-2], (series[-1] - series[-2]) * np.sqrt(past.laps))

    def _leaves(self, actual: Floats, expected: Floats) -> Leaves:
        events, live = self._events, np.flatnonzero(actual.any(axis=0) | expected.any(axis=0))
        levels = [tuple(values) for values in events.levels.values()]
        codes = np.array([each[live] for each in events.cell_codes.values()], dtype=np.int64)
        measures = Measures(codes.reshape(len(levels), len(live)), tuple(map(len, levels)))
        return Leaves(list(events.levels), levels, measures, actual[:, live], expected[:, live])

    def _sums(self, span: Span) -> Floats:
        rows = slice(*np.searchsorted(self._positions, span))
        return self._by_cell(rows, self._amounts[:, rows])

    def _by_cell(self, rows: slice, amounts: Floats) -> Floats:
        count = self._events.cell_count
        return np.array([np.bincount(self._cells[rows], each, count) for each in amounts], dtype=np.float64)

    @cached_property
    def _mean_row_sizes(self) -> Floats:
        """The mean size of a leaf's rows that are not 0."""
        sizes, counts = (
            self._by_cell(slice(None), each) for each in (np.abs(self._amounts), self._amounts != 0)
        )
        return sizes / np.maximum(counts, 1)

    def _past(self, span: Span) -> _Past:
        start, end = span
        if (past := start - int(self._positions[:1].min(initial=start))) <= 0:
            raise DataError(
                "empty_period",
                f"no row lies before {self._calendar.label(start)}; name a period to compare with (against)",
            )
        cycle = self._cycle(start, past)
        length = cycle or max(1, min(end - start, past // _SAMPLES))
        laps, phases = np.divmod(np.arange(end - start), length)
        repeats, count = np.bincount(phases), min(_SAMPLES, past // length)
        steps = start + np.arange(len(repeats))
        lags = (back * length for back in range(count, 0, -1))
        earlier = (self._earlier(steps, lag) if cycle else steps - lag for lag in lags)
        samples = np.stack([self._weighted(each, repeats) for each in earlier], axis=1)
        # Growth is followed no further than half as far as it was seen.
        return _Past(
            samples, min(1 + float(laps.mean()), count / 2), float(repeats @ repeats / repeats.sum())
        )

    def _expected(self, past: _Past) -> Floats:
        samples, ahead, _ = past
        expected, live = np.zeros(samples[:, 0].shape), samples.any(axis=(0, 1))
        if len(samples) == 1:
            expected[:, live] = expected_sums(samples[0][:, live], ahead, self._mean_row_sizes[0, live])
        else:
            expected[:, live] = expected_ratios(samples[:, :, live], ahead, self._mean_row_sizes[:, live])
        return expected

    def _weighted(self, steps: Integers, repeats: Integers) -> Floats:
        """The sums over some steps, each counted so many times."""
        first = int(steps.min())
        weights = np.bincount(steps - first, repeats)
        rows = slice(*np.searchsorted(self._positions, (first, first + len(weights))))
        return self._by_cell(rows, self._amounts[:, rows] * weights[self._positions[rows] - first])

    def _earlier(self, steps: Integers, by: int) -> Integers:
        """The steps at the same time on the local clock, whole days before."""
        axis, zone = self._calendar.axis, self._calendar.zone
        if axis.unit != "microsecond" or zone is None:
            return steps - by
        local = self._calendar.local_times(steps) - np.timedelta64(by * axis.step, "us")
        return axis.positions(to_utc(local, zone))

    def _cycle(self, start: int, past: int) -> int | None:
        """The calendar's cycle that best foretold the total in the steps before."""
        axis = self._calendar.axis
        cycles = [n for n in (*axis.calendar_periods(), _STEPS_IN_A_YEAR.get(str(axis))) if n and n <= past]
        tried = [n for n in cycles if 1.5 * n <= past]
        if not tried:
            return next(iter(cycles), None)
        reach = min(past, _SAMPLES * tried[0])
        rows = slice(*np.searchsorted(self._positions, (start - reach, start)))
        totals = np.bincount(self._positions[rows] - (start - reach), self._amounts[0, rows], reach)
        best, least = tried[0], np.inf
        for length in (*tried, 1):
            # Without a cycle, the middle sample lies about so far back.
            lag = min(_SAMPLES // 2, tried[0] - 1) if length == 1 else length
            changes = (totals[lag:] - totals[:-lag])[tried[0] - reach :]
            errors = np.abs(changes - np.median(changes))
            if (error := np.minimum(errors, np.quantile(errors, 0.9)).mean()) < _SHORTER_WINS * least:
                best, least = length, error
        return best if best > 1 else None
