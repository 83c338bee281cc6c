"""A series as a level, the cycles that its history supports, and what is left."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.data.times import cycles, find_period, usual_step
from anomaly_protocols.data.times.cycles import Slots
from anomaly_protocols.data.times.units import DAY, MINUTE, TIME, WEEK
from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.numerics.medians import EXACT_ROWS
from detectors.numerics.runs import equal_runs
from detectors.numerics.scales import Scale, candidate_scales, quantile
from detectors.seasonal.holidays import KINDS, UNNAMED
from detectors.seasonal.levels import Growth, growth_of, robust_level, rough_level
from detectors.seasonal.periods import Period, follows_the_wall_clock, laid_out
from detectors.seasonal.tables import Grid

CYCLES = ("day", "week", "month", "year", "holiday")
# The table of how each named holiday differs from the others.
NAMED = "named_holiday"
# How many of its latest rounds a cycle is learned from.
_ROUNDS = {"day": 112, "week": 26, "month": 36, "year": 12, "holiday": 60}
# A cycle is tried once the history lasts this many times as long.
TWO_ROUNDS = 1.8
# Neighbouring slots are pooled over half an hour of the day, and half a month of the year.
_POOLED_TIME, _POOLED_DAYS = 30 * MINUTE, 15
# Where rows are counted and have no period, the level spans this many.
_ROWS_OF_A_LEVEL = 336
_FEWEST_LEVEL_ROWS = 15
# The scale is chosen on at most this many of the latest rows.
_ROWS_TO_CHOOSE_ON = 50_000
# Another scale replaces the first only if it makes the history e^5 times as likely.
_EVIDENCE = 5.0
# A residual beyond this many times the upper quartile of their sizes has no say in that.
_WILD = 4.0
# Noise of this size on the logarithms, whose neighbours are this alike, is wandering, not bursts. Limits drawn on
# that scale would let the series rise tenfold unseen.
_WANDERING_SIZE, _WANDERING_LIKENESS = 0.2, 0.3


@dataclass(frozen=True)
class Timeline:
    """The times of a series' known values, in order: as instants, on the wall clock, and the kind of their day."""

    instants: Integers
    local: Integers
    holidays: Integers
    slots: Slots
    # With this, the cycles are learned from these rows alone, but from all their rounds.
    trusted: Mask | None = None
    # The lengths of the periods that the user named.
    lengths: tuple[int, ...] = ()

    @classmethod
    def of(cls, instants: Integers, local: Integers, holidays: Integers) -> "Timeline":
        return cls(instants, local, holidays, Slots.for_step(usual_step(instants.view(TIME)) or DAY))

    @classmethod
    def of_rows(cls, rows: Integers, values: Floats) -> "Timeline":
        """For values without times, by their rows' numbers."""
        recent = slice(int(np.searchsorted(rows, rows[-1] - _ROWS_TO_CHOOSE_ON)), None)
        clip_magnitude = np.clip(values[recent], -SQUARE_CAP, SQUARE_CAP)
        even = np.interp(np.arange(rows[recent][0], rows[-1] + 1), rows[recent], clip_magnitude)
        longest = min(len(even) // 3, cycles.MOST_DAY_SLOTS)
        slots = Slots.for_rows(find_period(even, longest, least_rise=0.2))
        return cls(rows, rows, np.zeros_like(rows), slots)

    def __getitem__(self, rows: slice | Mask) -> "Timeline":
        trusted = None if self.trusted is None else self.trusted[rows]
        return Timeline(
            self.instants[rows], self.local[rows], self.holidays[rows], self.slots, trusted, self.lengths
        )

    @property
    def counts_rows(self) -> bool:
        return self.slots.day_length != DAY

    @property
    def span(self) -> int:
        """How long a stretch sets the level: whole cycles, and enough steps for a steady median."""
        step, length = self.slots.step, self.slots.day_length
        if self.counts_rows:
            span = length * max(2, _ROWS_OF_A_LEVEL // length)
        else:
            span = 24 * step if self.slots.year_slots <= cycles.MONTHS else max(2 * WEEK, 28 * step)
        return max(span, 2 * self.longest_period)

    @property
    def longest_period(self) -> int:
        return max(self.lengths, default=0)

    @property
    def periods(self) -> dict[str, Period]:
        """By the names of their tables."""
        return {f"period {at}": each for at, each in enumerate(laid_out(self.lengths, self.slots.step))}

    def rows_in(self, duration: int) -> int:
        """How many rows so long a stretch usually holds."""
        starts = self.instants[: np.searchsorted(self.instants, self.instants[-1] - duration, "right")]
        if len(starts) == 0:
            return len(self.instants)
        starts = starts[:: len(starts) // 15 + 1]
        counts = np.searchsorted(self.instants, starts + duration) - np.searchsorted(self.instants, starts)
        return int(np.sort(counts)[len(counts) // 2])

    @cached_property
    def level_rows(self) -> int:
        return max(self.rows_in(self.span), min(len(self.instants), _FEWEST_LEVEL_ROWS))

    @cached_property
    def elapsed(self) -> Floats:
        return np.asarray(self.instants - self.instants[-1], dtype=np.float64)

    @cached_property
    def clock(self) -> Integers:
        return np.asarray(cycles.with_jitter_margin(self.local, self.slots.step, self.slots.day_slots))

    @cached_property
    def stride(self) -> int:
        """One row in so many is enough to choose the scale and to find a first level: one for each slot of the week."""
        step, count = self.slots.step, len(self.instants)
        if self.counts_rows or count <= EXACT_ROWS:
            return 1
        most = min(WEEK // cycles.MOST_WEEK_SLOTS // step, 2 * count // EXACT_ROWS)
        return next((rows for rows in range(most, 1, -1) if _POOLED_TIME // step % rows == 0), 1)

    @property
    def coarse(self) -> "Timeline":
        return self if self.stride == 1 else self._thinned

    @cached_property
    def _thinned(self) -> "Timeline":
        return replace(self[:: self.stride], slots=Slots.for_step(self.slots.step * self.stride))

    @cached_property
    def stages(self) -> "list[_Stage]":
        return _stages(self)


class SharedTimeline:
    """For the channels of one series. Most have values at the same times, and so can share what follows from those."""

    def __init__(self) -> None:
        self._longest: Timeline | None = None

    def like(self, own: Timeline) -> Timeline:
        if self._longest is None or len(own.instants) > len(self._longest.instants):
            self._longest = own
        is_same = own.slots == self._longest.slots and np.array_equal(own.instants, self._longest.instants)
        return self._longest if is_same else own


class _Stage(NamedTuple):
    """One table to fit on the rows `chosen`. `spread_to` lays it out as the table of its cycle."""

    cycle: str
    slots: Integers
    slot_count: int
    chosen: Mask | slice
    grid: Grid
    spread_to: Integers | slice


def _stages(timeline: Timeline) -> list[_Stage]:
    """Broad cycles come first, so that the finer ones need only learn how they differ."""
    sizes, clock, stages = timeline.slots, timeline.clock, []
    length = int(clock[-1] - clock[0]) + 2 * sizes.step
    ordinary = np.asarray(timeline.holidays == 0)

    def add(
        cycle: str,
        slots: Integers,
        count: int,
        rounds: Integers,
        smoothing: int = 1,
        spread_to: Integers | slice = slice(None),
    ) -> None:
        chosen = ~ordinary if cycle == "holiday" else slots > 0 if cycle == NAMED else ordinary
        chosen = chosen if timeline.trusted is None else chosen & timeline.trusted
        if chosen.any():
            kept = _ROUNDS["day" if isinstance(spread_to, np.ndarray) or cycle not in CYCLES else cycle]
            if timeline.trusted is None:
                chosen = chosen & (rounds > rounds[chosen].max() - kept)
            rows = slice(None) if chosen.all() else chosen
            grid = Grid(_closed_up(rounds[rows]), slots[rows], count, smoothing)
            stages.append(_Stage(cycle, slots.astype(np.int16), count, rows, grid, spread_to))

    def pooled(slots_a_day: int) -> int:
        return (slots_a_day * _POOLED_TIME // DAY) | 1

    if sizes.day_slots > 1 and length >= TWO_ROUNDS * sizes.day_length:
        slots = cycles.slot_of_day(clock, sizes.day_length, sizes.day_slots)
        add("day", slots, sizes.day_slots, clock // sizes.day_length, pooled(sizes.day_slots))
    if sizes.week_slots > 1:
        each_day = sizes.week_slots // 7
        slots = cycles.slot_of_week(clock, sizes.week_slots)
        # A holiday is a Sunday, plus whatever sets holidays apart.
        slots[~ordinary] = cycles.SUNDAY * each_day + slots[~ordinary] % each_day
        if length >= WEEK:
            week = np.arange(sizes.week_slots)
            kinds = week % each_day + each_day * (week >= cycles.SATURDAY * each_day)
            add("week", kinds[slots], 2 * each_day, clock // DAY, spread_to=kinds)
        if length >= TWO_ROUNDS * WEEK:
            add("week", slots, sizes.week_slots, cycles.week_number(clock))
        if not ordinary.all():
            days = np.cumsum(~ordinary & (np.diff(clock // DAY, prepend=0) != 0))
            add("holiday", slots % each_day, each_day, days)
            if timeline.holidays.max() > UNNAMED:
                kinds, earlier = _recurring(timeline.holidays, days)
                add(NAMED, kinds, KINDS, earlier)
    for name, period in timeline.periods.items():
        if period.slots > 1 and length >= TWO_ROUNDS * period.length:
            own = (
                clock
                if follows_the_wall_clock(period.length)
                else timeline.instants + (clock - timeline.local)
            )
            add(
                name, cycles.slot_of_day(own, period.length, period.slots), period.slots, own // period.length
            )
    # Two incidents a month apart are too likely, so the month needs a third round.
    if length >= (TWO_ROUNDS + 1) * cycles.YEAR / cycles.MONTHS and sizes.month_slots + sizes.year_slots > 2:
        starts, stops = equal_runs(clock // DAY)
        dates, each_row = clock[starts], partial(np.repeat, repeats=stops - starts)
        year, month, _ = cycles.civil_date(dates // DAY)
        if sizes.month_slots > 1:
            months = year * cycles.MONTHS + month
            add("month", each_row(cycles.slot_of_month(dates)), sizes.month_slots, each_row(months))
        if length >= TWO_ROUNDS * cycles.YEAR:
            smoothing = _POOLED_DAYS if sizes.year_slots == cycles.YEAR_DAYS else 1
            slots = each_row(cycles.slot_of_year(dates, sizes.year_slots))
            add("year", slots, sizes.year_slots, each_row(year), smoothing)
    return stages


def _closed_up(rounds: Integers) -> Integers:
    """Counted from 0. If most are empty, one stands for each run of them, so that cost follows the rows."""
    rounds = np.asarray(rounds - rounds.min())
    if rounds.max() < 2 * (1 + np.count_nonzero(rounds[1:] != rounds[:-1])) + _ROUNDS["day"]:
        return rounds
    distinct, places = np.unique(rounds, return_inverse=True)
    return np.asarray(np.cumsum(np.minimum(np.diff(distinct, prepend=0), 2))[places])


def _recurring(kinds: Integers, days: Integers) -> tuple[Integers, Integers]:
    """The kinds of the named holidays that come more than once, else 0; and how often each had come before."""
    recurring, earlier = np.zeros_like(kinds), np.zeros_like(kinds)
    for kind in np.unique(kinds[kinds > UNNAMED]):
        own = kinds == kind
        if (rounds := np.unique(days[own], return_inverse=True)[1]).any():
            recurring[own], earlier[own] = kind, rounds
    return recurring, earlier


class Decomposition(NamedTuple):
    """All on `scale`. Each row's `held_out` is its cycles as the other rounds alone would have them."""

    timeline: Timeline
    scale: Scale
    scaled: Floats
    tables: dict[str, Floats]
    cycles: Floats
    held_out: Floats
    level: Floats
    growth: Growth

    @property
    def residuals(self) -> Floats:
        return self.scaled - self.level - self.held_out


def decompose(timeline: Timeline, values: Floats) -> Decomposition:
    """The values must be finite."""
    return _refined(timeline, values, sketch(timeline, values))


def sketch(timeline: Timeline, values: Floats) -> Decomposition:
    """A first fit of the coarse rows, on the scale that suits them."""
    coarse, few, recent = timeline.coarse, values[:: timeline.stride], slice(-_ROWS_TO_CHOOSE_ON, None)
    is_whole = len(few) <= _ROWS_TO_CHOOSE_ON
    sample = coarse if is_whole else replace(coarse[recent], trusted=None)
    scales = candidate_scales(np.sort(np.clip(values[recent], -SQUARE_CAP, SQUARE_CAP)))
    fits = [_first_fit(sample, scale, few[recent]) for scale in scales]
    best = _likeliest(fits, values[(len(few) - len(fits[0].scaled)) * timeline.stride :], timeline.stride)
    return best if is_whole else _first_fit(coarse, best.scale, few)


def decompose_on(scale: Scale, timeline: Timeline, values: Floats) -> Decomposition:
    return _refined(timeline, values, _first_fit(timeline.coarse, scale, values[:: timeline.stride]))


def _first_fit(timeline: Timeline, scale: Scale, values: Floats) -> Decomposition:
    scaled = scale.apply(values)
    return _around(rough_level(scaled, timeline.level_rows), timeline, scale, scaled)


def _refined(timeline: Timeline, values: Floats, first: Decomposition) -> Decomposition:
    """All rows, around the level of a first fit on the coarse ones."""
    level = first.level
    if "year" in first.tables:
        level = level + first.tables["year"][first.timeline.stages[-1].slots]
    if timeline.stride == 1:
        return _around(level, timeline, first.scale, first.scaled)
    level = np.interp(np.arange(len(values)), np.arange(0, len(values), timeline.stride), level)
    return _around(level, timeline, first.scale, first.scale.apply(values))


def _likeliest(fits: list[Decomposition], values: Floats, stride: int) -> Decomposition:
    """By the Gaussian likelihood of the rows that are no incident. The fits have one of each `stride` values."""
    if len(fits) == 1:
        return fits[0]
    residuals = fits[0].residuals
    bound = _WILD * quantile(np.sort(np.abs(residuals)), 0.75)
    calm = np.abs(residuals) <= bound
    if stride == 1:
        own, following = residuals[calm], np.append(residuals[calm][1:], 0.0)
    else:
        following = fits[0].scale.apply(values[1::stride])
        following += (residuals - fits[0].scaled)[: len(following)]
        both = calm[: len(following)] & (np.abs(following) <= bound)
        own, following = residuals[: len(both)][both], following[both]

    # Neighbouring residuals that resemble each other are less evidence.
    likeness = min(max(own @ following / (own @ own + 1e-300), 0.0), 0.999)
    needed = _EVIDENCE * ((1 + likeness) / (1 - likeness)) ** 2 / stride

    if (
        likeness > _WANDERING_LIKENESS
        and np.std(fits[2].residuals[calm]) * fits[2].scale.unit > _WANDERING_SIZE
    ):
        fits = fits[:2]

    def log_likelihood(fit: Decomposition) -> float:
        variance = np.mean(np.square(fit.residuals[calm])) + 1e-18
        return float(fit.scale.log_slope(values[::stride][calm]).sum() - calm.sum() * np.log(variance) / 2)

    return max(fits, key=lambda fit: log_likelihood(fit) + needed * (fit is fits[0]))


def _around(level: Floats, timeline: Timeline, scale: Scale, scaled: Floats) -> Decomposition:
    """The cycles around this level, and then the level under those cycles."""
    tables: dict[str, Floats] = {}
    effects, optimism = np.zeros(len(scaled)), np.zeros(len(scaled))
    for stage in timeline.stages:
        if stage.cycle == "year":
            level = _level_of_years(timeline, scaled - effects)
        rest = scaled[stage.chosen] - level[stage.chosen] - effects[stage.chosen]
        table = stage.grid.fit(rest)
        if stage.cycle == "holiday":
            # Holidays are few, so they also share one effect, however weak the evidence.
            shared = np.full(stage.slot_count, quantile(np.sort(rest), 0.5))
            tables["holiday"] = shared if table is None else table.effects
            effects += tables["holiday"][stage.slots] * (timeline.holidays > 0)
        elif table is not None:
            # Unlike neighbouring times, neighbouring kinds say nothing of each other.
            if stage.cycle == NAMED:
                table.effects[np.setdiff1d(np.arange(KINDS), stage.slots[stage.chosen])] = 0.0
            tables[stage.cycle] = tables.get(stage.cycle, 0.0) + table.effects[stage.spread_to]
            effects += table.effects.take(stage.slots)
            optimism[stage.chosen] += table.optimism
    growth = growth_of(timeline.elapsed, rest := scaled - effects)
    level = robust_level(rest, timeline.level_rows, growth.overall, timeline.elapsed)
    held_out = np.subtract(effects, optimism, out=optimism)
    return Decomposition(timeline, scale, scaled, tables, effects, held_out, level, growth)


def _level_of_years(timeline: Timeline, rest: Floats) -> Floats:
    """A level too slow to follow the seasons. At its held ends it goes on at the overall growth. Overwrites `rest`."""
    rows = timeline.rows_in(cycles.YEAR - timeline.slots.step // 2)
    inner = slice(rows // 2, max(rows // 2 + 1, len(rest) - rows // 2))
    slope = growth_of(timeline.elapsed[inner], rough_level(rest, rows)[inner]).overall
    rest -= slope * timeline.elapsed
    return rough_level(rest, rows) + slope * timeline.elapsed
