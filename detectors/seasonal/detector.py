"""The default stream detector, which is also a frozen model that knows what time it is."""

import datetime
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, field_validator

from anomaly_protocols.banded import BandModel, Bands, BandStream, Verdicts
from anomaly_protocols.banded.model import NEEDS_PREVIOUS_ROW
from anomaly_protocols.baseline import Baseline
from anomaly_protocols.clock import Clock
from anomaly_protocols.data.times import cycles, describe_duration
from anomaly_protocols.data.times.units import DAY, TIME, WEEK
from anomaly_protocols.errors import DataError, OptionError, suggestion, warn
from anomaly_protocols.frozen import Floats, Integers, Mask, require, unchecked_copy
from anomaly_protocols.observations import Observed
from anomaly_protocols.options import InOlderFiles, Search
from anomaly_protocols.shelf import Shelf
from detectors.alarms import weights
from detectors.alarms.tolerances import Tolerances, TolerantDetector
from detectors.alarms.weights import Judge
from detectors.numerics.runs import equal_runs
from detectors.registry import register
from detectors.seasonal.bands import frozen_band, frozen_bands
from detectors.seasonal.decomposition import CYCLES, NAMED, TWO_ROUNDS, Decomposition, SharedTimeline
from detectors.seasonal.fitting import fit_state
from detectors.seasonal.holidays import KINDS, UNNAMED, HolidayList, Holidays, checked_holidays, holiday_dates
from detectors.seasonal.online_steps import Rows
from detectors.seasonal.online_update import OnlineChannel, Outcome, Setting, new_channel, opening_after
from detectors.seasonal.periods import Periods, check_clock, checked_periods, lengths_of
from detectors.seasonal.state import Channel, Count, Fit, Total
from detectors.seasonal.totals import increments

FEWEST_VALUES = 14

_NOT_READY = (math.nan, -math.inf, math.inf)
_CYCLE_NAMES = {"day": "time of day", "week": "day of week", "month": "day of month", "year": "time of year"}
_FROZEN_ARRAYS = (
    *CYCLES,
    NAMED,
    "periods",
    "period_layout",
    "knot_times",
    "knot_levels",
    "spreads",
    "limits",
    "range",
)
# A model is old after as long again as its history lasted, within these bounds.
_YOUNGEST_OLD, _OLDEST_YOUNG, _OLDEST_YOUNG_STEPS = 8 * WEEK, cycles.YEAR, 24
_STEPS_A_ROW = 25
# What the judge lets through of clean hourly noise: about one false incident in a year.
_USUAL_RATE = 1e-4
# A gauge falls at about half of its steps, and a total that restarts each day at 6-hour steps at a quarter.
_MOST_RESETS = 1 / 3


class Seasonal(TolerantDetector):
    """The default stream: a band for each time of day, week and year, frozen or following the level.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> hours = np.arange("2026-01-05", "2026-02-02", dtype="datetime64[h]")
    >>> load = np.tile([20] * 8 + [100] * 10 + [20] * 6, 28) + np.random.default_rng(0).normal(0, 2, 672)
    >>> model = hw.detectors.Seasonal().learn({"time": hours, "load": load})
    >>> [str(model.predict({"time": f"2026-02-03 {hour}", "load": 100})) for hour in ("03:00", "12:00")]
    ['anomaly', 'normal']
    """

    name: ClassVar[str] = "seasonal"
    file_holds: ClassVar[str] = "the usual value at each time, and a short history whole"

    false_alarm_rate: Annotated[float | None, Search(1e-5, 0.05, log=True)] = Field(
        default=None,
        ge=1e-12,
        le=0.5,
        description="The share of normal values that may alarm; by default about one in 10,000 or fewer.",
    )
    holidays: Holidays = Field(
        default=None, description="Dates, lists of dates by name, or a country such as DE or US-CA."
    )
    periods: Annotated[Periods, InOlderFiles(())] = Field(
        default=(),
        description="Cycles beside the calendar's, such as 5h or 14d; without times, numbers of rows.",
    )
    counter: bool | tuple[str, ...] = Field(
        default=False,
        description="Whether the values are running totals, with resets; or which attributes are.",
    )

    _check_holidays = field_validator("holidays", mode="before")(staticmethod(checked_holidays))
    _check_periods = field_validator("periods", mode="before")(staticmethod(checked_periods))

    @property
    def aimed_rate(self) -> float:
        return self.false_alarm_rate or _USUAL_RATE

    def settings(
        self, names: Sequence[str], is_timed: bool, zone: str | None, dates: HolidayList, judge: Judge | None
    ) -> list[Setting]:
        """One for each attribute. They differ only in their tolerances and rate."""
        days, lengths, settings = dates.as_arrays(), lengths_of(self.periods), []
        for own in map(self.tolerances_of, names):
            rate = self.false_alarm_rate and self.false_alarm_rate / (own.watches_upper + own.watches_lower)
            settings.append(Setting(is_timed, zone, days, own, rate, lengths, judge))
        return settings

    @field_validator("counter", mode="before")
    @classmethod
    def _check_counter(cls, counter: Any) -> Any:
        require(not isinstance(counter, str), f'give true, false or a list of names, such as ["{counter}"]')
        return tuple(counter) if isinstance(counter, list) else counter

    def check_names(self, names: Sequence[str]) -> None:
        super().check_names(names)
        for name in () if isinstance(self.counter, bool) else set(self.counter) - set(names):
            raise OptionError(
                "invalid_option", f"counter: there is no attribute {name!r}; {suggestion(name, names)}"
            )

    def are_totals(self, names: Sequence[str]) -> list[bool]:
        if isinstance(self.counter, bool):
            return [self.counter] * len(names)
        return [name in self.counter for name in names]

    def start(self, baseline: Baseline) -> "SeasonalModel":
        # An unknown country is refused now. Its dates wait for the first time.
        dates = holiday_dates(self.holidays, 0, 0)
        return SeasonalModel.learned(
            self,
            baseline,
            values_seen=0,
            rows=0,
            judge=weights.JUDGE,
            **_as_fields(HolidayList() if isinstance(self.holidays, str) else dates),
            channels=[new_channel()] * len(baseline.schema),
        )

    def fit(self, baseline: Baseline, parts: Mapping[str, Decomposition] | None = None) -> "SeasonalModel":
        """`parts` holds, by attribute, any decomposition of just these values that the caller has already."""
        names = [attribute.name for attribute in baseline.schema]
        self.check_names(names)
        rows = np.arange(len(baseline.values)) if baseline.rows is None else baseline.rows
        times = rows if baseline.times is None else baseline.times.astype(TIME, copy=False).view(np.int64)
        check_clock(self.periods, baseline.times is not None)
        if self.holidays and baseline.times is None:
            raise DataError("missing_time", "holidays need times, and the data has none")
        order = slice(None) if (times[1:] >= times[:-1]).all() else np.argsort(times, kind="stable")
        times, values = times[order], baseline.values[order]
        dates = holiday_dates(self.holidays, int(times[0]) - DAY, int(times[-1]))
        settings = self.settings(names, baseline.times is not None, baseline.zone, dates, weights.JUDGE)
        shared = SharedTimeline()
        return SeasonalModel.learned(
            self,
            baseline,
            values_seen=int(np.isfinite(values).any(axis=1).sum()),
            rows=int(rows.max()) + 1,
            judge=weights.JUDGE,
            **_as_fields(dates),
            channels=[
                _learn_channel(name, times, column, setting, is_total, (parts or {}).get(name), shared)
                for name, column, setting, is_total in zip(
                    names, values.T, settings, self.are_totals(names), strict=True
                )
            ],
        )


def _as_fields(holidays: HolidayList) -> dict[str, Any]:
    return {"holidays": " ".join(holidays.dates), "holiday_kinds": holidays.kinds}


def _learn_channel(
    name: str,
    times: Integers,
    values: Floats,
    setting: Setting,
    is_total: bool,
    parts: Decomposition | None,
    shared: SharedTimeline,
) -> Channel:
    total = None
    if is_total:
        last = np.flatnonzero(np.isfinite(values))[-1]
        if np.count_nonzero(np.diff(values) < 0) > _MOST_RESETS * len(values):
            warn(f"{name!r} falls too often for a running total; leave it out of `counter`")
        total, values = (
            Total(time=int(times[last]), value=float(values[last])),
            increments(times, values, None),
        )
    if not (known := np.isfinite(values)).all():
        times, values = times[known], values[known]
    if (distinct := np.count_nonzero(times[1:] != times[:-1]) + bool(len(times))) < FEWEST_VALUES:
        raise DataError(
            "too_few_values",
            f"the history is too short: seasonal needs {FEWEST_VALUES} values at different times, and two weeks to "
            f"learn a weekly cycle, but {name!r} has {distinct}",
        )
    timeline = shared.like(setting.timeline(times, values)) if parts is None else parts.timeline
    for length, slots, _ in timeline.periods.values():
        if slots == 1 or times[-1] - times[0] + 2 * timeline.slots.step < TWO_ROUNDS * length:
            period = describe_duration(length) if setting.is_timed else f"{length:,} rows"
            warn(f"{name!r} cannot show the period of {period}, which takes two rounds of two steps or more")
    fit = Fit.of(fit_state(timeline, values, setting.rate, setting.judge, parts)[0])
    return Channel(fit=fit, opening=opening_after(timeline, values), total=total)


@register
class SeasonalModel(BandModel[Seasonal]):
    """A channel for each attribute. `rows` is the number of the next row, and `holidays` holds ISO dates.

    A file with no `judge` follows `alarms.first_rule`.
    """

    rows: Count
    holidays: str
    holiday_kinds: tuple[Annotated[int, Field(ge=UNNAMED, lt=KINDS)], ...] = ()
    judge: Judge | None = None
    channels: tuple[Channel, ...]

    def check_state(self) -> None:
        require(
            len(self.channels) == len(self.attribute_schema), "there must be a channel for each attribute"
        )
        dates, kinds = self.holiday_list
        require(not dates or checked_holidays(dates) == dates, "holidays must be dates")
        require(len(kinds) in (0, len(dates)), "holiday_kinds must have one number a date")

    @property
    def holiday_list(self) -> HolidayList:
        return HolidayList(tuple(self.holidays.split()), self.holiday_kinds)

    @cached_property
    def settings(self) -> list[Setting]:
        zone = None if self.clock is None else self.clock.zone
        return self.options.settings(
            self.diagnostics.attribute_names, self.clock is not None, zone, self.holiday_list, self.judge
        )

    @cached_property
    def _fits(self) -> list[Fit]:
        return [channel.fit for channel in self.channels if channel.fit is not None]

    @cached_property
    def _plain(self) -> tuple[list[tuple[dict[str, Any] | None, Tolerances]], dict[int, int]]:
        """The states as dictionaries and lists, which plain Python reads fastest."""
        states = [
            None if channel.fit is None else _plain_state(channel.fit, self.judge)
            for channel in self.channels
        ]
        tolerances = [setting.tolerances for setting in self.settings]
        days, kinds = (each.tolist() for each in self.settings[0].holidays)
        return list(zip(states, tolerances, strict=True)), dict(zip(days, kinds, strict=True))

    def band_at(self, instant: int | None, local: int | None) -> list[tuple[float, float, float]]:
        states, holidays = self._plain
        if instant is None and self.clock is not None:
            return super().band_at(None, None)
        if instant is None or local is None:
            instant, local, holidays = self.rows, self.rows, {}
        holiday = holidays.get(local // DAY, 0)
        return [
            frozen_band(state, tolerances, instant, local, holiday) if state else _NOT_READY
            for state, tolerances in states
        ]

    def bands_at(self, instants: Integers | None, local: Integers | None, count: int) -> Bands:
        if instants is None or local is None:
            return self.bands_after(0, count)
        bands = np.empty((len(self.channels), 3, count))
        times = np.array(instants), np.array(local), self.settings[0].kinds_of_days(local)
        for channel, setting, own in zip(self.channels, self.settings, bands, strict=True):
            if channel.fit is None:
                own.T[:] = _NOT_READY
            else:
                frozen_bands.sized(0, _STEPS_A_ROW * count)(
                    channel.fit.record(self.judge), setting.tolerances, *times, own
                )
        return Bands(*bands.transpose(1, 2, 0))

    def bands_after(self, skipped: int, count: int) -> Bands:
        steps = skipped + np.arange(count)
        if self.clock is None:
            return self.bands_at(self.rows + steps, self.rows + steps, count)
        latest = max(OnlineChannel(channel, self.judge).latest for channel in self.channels)
        return self.bands_at(*self.settings[0].times_after(*latest, steps), count)

    @property
    def needs_previous_row(self) -> bool:
        return bool(self.options.counter)

    def judged(self, values: Floats, instants: Integers | None) -> Floats:
        if not self.options.counter:
            return values
        times = self.rows + np.arange(len(values)) if instants is None else instants
        growth = np.column_stack(
            [
                increments(times, totals, channel.fit.shape.step if channel.fit else None, channel.total)
                if is_total
                else totals
                for channel, totals, is_total in zip(
                    self.channels,
                    values.T,
                    self.options.are_totals(self.diagnostics.attribute_names),
                    strict=True,
                )
            ]
        )
        if len(values) == 1 and (np.isnan(growth) & np.isfinite(values)).any():
            warn(f"a total was not judged: {NEEDS_PREVIOUS_ROW}")
        return growth

    @cached_property
    def _ages(self) -> tuple[int, float]:
        """The latest time learned from, and the time from which the model is old."""
        if not self._fits:
            return 0, math.inf
        shape, latest = self._fits[0].shape, max(fit.course.latest for fit in self._fits)
        longest = max(_OLDEST_YOUNG, _OLDEST_YOUNG_STEPS * shape.step)
        return latest, latest + min(max(latest - shape.earliest, _YOUNGEST_OLD), longest)

    def check_age(self, latest_instant: int) -> None:
        latest, old = self._ages
        if latest_instant > old:
            ended = np.datetime_as_string(np.datetime64(latest, "us"), "D")
            warn(
                f"the model is old: its history ended on {ended}, more than {describe_duration(old - latest)} "
                "before the times that it is asked about; learn it again"
            )

    def when(self, local: int) -> str:
        if not self._fits or not datetime.MINYEAR < cycles.civil_date(local // DAY)[0] < datetime.MAXYEAR:
            return ""
        shape, time = self._fits[0].shape, np.datetime64(local, "us").item()
        if shape.year_slots <= cycles.MONTHS:
            return f"in {time:%B %Y}" if shape.year_slots > 1 else f"in {time.year}"
        day = f"{time:%A}" if shape.week_slots > 1 else ""
        if not day or any(fit.shape.has_dates for fit in self._fits):
            day = f"{day} {time.day} {time:%B}".lstrip()
        holiday = " (a holiday)" * (local // DAY in self._plain[1])
        return f"on {day}{f' {time:%H:%M}' * (shape.day_slots > 1)}{holiday}"

    def restarted(self, names: Sequence[str], clock: Clock | None = None) -> BandModel[Any]:
        return super().restarted(names, clock).replace(judge=self.judge)

    def stream(self) -> "SeasonalStream":
        return SeasonalStream(self)

    def summary(self) -> Iterator[tuple[str, str]]:
        yield from super().summary()
        for attribute, channel in list(zip(self.attribute_schema, self.channels, strict=True))[:20]:
            if channel.fit is not None:
                yield f"cycles of {attribute.name}", self._describe(channel.fit)

    def _describe(self, fit: Fit) -> str:
        lengths = [int(length) for length in fit.array("period_layout")[:, 0] if length]
        if self.clock is None:
            lengths = [fit.shape.day_length] * ("day" in fit.arrays) + lengths
            return ", ".join(f"{length} rows" for length in dict.fromkeys(lengths)) or "none"
        calendar = [words for cycle, words in _CYCLE_NAMES.items() if cycle in fit.arrays]
        found = ", ".join([*calendar, *(f"every {describe_duration(length)}" for length in lengths)])
        return f"{found or 'none'}; at a step of {describe_duration(fit.shape.step)}"


def _plain_state(fit: Fit, judge: Judge | None) -> dict[str, Any]:
    # Few models have periods, and a fleet need not hold their table as a list for each key.
    names = (name for name in _FROZEN_ARRAYS if name != "periods" or name in fit.arrays)
    return fit.numbers(judge) | {name: fit.array(name).tolist() for name in names}


def _verdicts(outcomes: Sequence[Outcome]) -> Verdicts:
    columns = [
        (judged, *results[:4], ready, results.regime_change, results.finding)
        for judged, results, ready in outcomes
    ]
    if len(columns) == 1:
        return Verdicts._make(field[:, None] for field in columns[0])
    return Verdicts._make(np.column_stack(field) for field in zip(*columns, strict=True))


class SeasonalStream(BandStream[SeasonalModel]):
    _shelf: Shelf | None = None

    def __init__(self, model: SeasonalModel) -> None:
        # The channels below hold all that was learned, and a fleet has no room for it twice.
        super().__init__(unchecked_copy(model, channels=(new_channel(),) * len(model.channels)))
        self._channels = [
            OnlineChannel(channel, model.judge, is_total)
            for channel, is_total in zip(
                model.channels, model.options.are_totals(model.diagnostics.attribute_names), strict=True
            )
        ]
        self._settings, self._holidays = model.settings, model.holiday_list
        self._seen, self._rows = model.values_seen, model.rows

    def rest(self, shelf: Shelf | None) -> None:
        self._shelf = shelf
        for channel in self._channels:
            channel.rest(shelf)

    def take(self, values: Floats, instants: Integers | None, local: Integers | None) -> Verdicts:
        # A cold stream knows its attributes only once data has come.
        self._model.options.check_names(self._model.diagnostics.attribute_names)
        known = np.logical_or.reduce(np.isfinite(values), axis=1)
        if self._model.options.periods and known.any():
            check_clock(self._model.options.periods, self._settings[0].is_timed)
        if not self._settings[0].is_timed:
            return self._take_counted(values, known)
        if instants is None or local is None:
            latest = max(channel.latest for channel in self._channels)
            instants, local = self._settings[0].times_after(*latest, np.arange(len(values)))
        self._find_holidays(local, known)
        return self._take(values, known, np.array(instants), np.array(local))

    @classmethod
    def take_together(cls, streams: Sequence[Self], observed: Observed, edges: Sequence[int]) -> Verdicts:
        """All write into the same arrays, since making those costs far more than judging one row."""
        if observed.instants is None or observed.local is None:
            return super().take_together(streams, observed, edges)
        model = streams[0]._model
        model.options.check_names(model.diagnostics.attribute_names)
        check_clock(model.options.periods, True)
        known = np.logical_or.reduce(np.isfinite(observed.values), axis=1)
        seen = np.append(0, np.cumsum(known)).tolist()
        instants, local, holidays = (
            np.array(observed.instants),
            np.array(observed.local),
            np.zeros_like(observed.local),
        )
        columns = [Rows(values.copy(), instants, local, holidays) for values in observed.values.T]
        outcomes = [Outcome.blank(rows.values) for rows in columns]
        firsts, lasts = (pick.reduceat(local, edges[:-1]).tolist() for pick in (np.minimum, np.maximum))
        for stream, (start, stop), first, last in zip(streams, pairwise(edges), firsts, lasts, strict=True):
            stream._seen += seen[stop] - seen[start]
            if model.options.holidays or stream._holidays.dates:
                stream._find_holidays(local[start:stop], known[start:stop])
                holidays[start:stop] = stream._settings[0].kinds_of_days(local[start:stop])
            for channel, rows, setting, outcome in zip(
                stream._channels, columns, stream._settings, outcomes, strict=True
            ):
                channel.wake(first, last)
                try:
                    channel.take(rows, start, stop, setting, outcome)
                finally:
                    channel.rest(stream._shelf)
        return _verdicts(outcomes)

    def _find_holidays(self, local: Integers, known: Mask) -> None:
        """A country's dates wait for the first time."""
        if (
            not self._holidays.dates
            and isinstance(country := self._model.options.holidays, str)
            and known.any()
        ):
            first = int(local[np.argmax(known)])
            self._holidays = holiday_dates(country, first, first)
            self._settings = [each._replace(holidays=self._holidays.as_arrays()) for each in self._settings]

    def _take_counted(self, values: Floats, known: Mask) -> Verdicts:
        """An empty row keeps its place in a cycle. While there is none, it changes nothing."""
        parts = []
        for start, stop in np.transpose(equal_runs(known)).tolist():
            rows = self._rows + np.arange(stop - start)
            if known[start] or any(channel.has_period for channel in self._channels):
                self._rows += stop - start
            parts.append(self._take(values[start:stop], known[start:stop], rows, rows))
        return parts[0] if len(parts) == 1 else Verdicts._make(map(np.concatenate, zip(*parts, strict=True)))

    def _take(self, values: Floats, known: Mask, instants: Integers, local: Integers) -> Verdicts:
        self._seen += int(np.count_nonzero(known))
        holidays, outcomes = self._settings[0].kinds_of_days(local), list(map(Outcome.blank, values.T))
        for channel, column, setting, outcome in zip(
            self._channels, values.T, self._settings, outcomes, strict=True
        ):
            channel.take(Rows(column.copy(), instants, local, holidays), 0, len(values), setting, outcome)
        return _verdicts(outcomes)

    def state(self) -> dict[str, Any]:
        channels = [channel.snapshot() for channel in self._channels]
        return {
            "values_seen": self._seen,
            "rows": self._rows,
            **_as_fields(self._holidays),
            "channels": channels,
        }
