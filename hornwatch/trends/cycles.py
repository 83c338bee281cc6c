"""What the calendar adds to a series: `seasonal`'s cycles, and the uneven lengths of months and days."""

from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from anomaly_protocols.caps import SINGLE_CAP, SQUARE_CAP
from anomaly_protocols.data.calendars import Calendar
from anomaly_protocols.data.times import cycles
from anomaly_protocols.data.times.cycles import YEAR
from anomaly_protocols.data.times.units import WEEK
from anomaly_protocols.frozen import Floats, Frozen, Integers, Mask, Vector, require
from detectors.numerics.runs import equal_runs
from detectors.numerics.scales import LINEAR, LOGARITHM, ROOT, Scale, candidate_scales
from detectors.seasonal.decomposition import Decomposition, Timeline, decompose, decompose_on

# Two weeks of days, the shortest history in which a cycle is seen twice.
_FEWEST_POINTS = 14
# No step is this many times as long or as short as the usual one.
_UNEVEN = 4
# One series is clearly smoother than another if it has under this share of its second differences.
_SMOOTHER = 0.9
# A level is in upheaval if it misses the usual growth of a year by so many times the median miss.
_UPHEAVAL = 5.0
# A date stands out from so many days around it, if chance gives such a pair in under this share of histories.
_DAYS_OF_A_SEASON, _COINCIDENCE = 15, 0.02


class Cycles(Frozen):
    """For each point, the effect of the cycles on `scale`, and its step's length against the usual one.

    `lengths` is empty where the values do not follow the lengths of their steps.
    """

    names: tuple[Literal["day", "week", "month", "year"], ...]
    power: float
    offset: float = Field(ge=0, le=SQUARE_CAP)
    centre: float = Field(ge=-SQUARE_CAP, le=SQUARE_CAP)
    unit: float = Field(gt=0, le=2 * SQUARE_CAP)
    effects: Vector
    lengths: Vector

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(self.power in (LINEAR, ROOT, LOGARITHM), "power must be 1, 0.5 or 0")
        require(self.power == LINEAR or self.offset > 0, "offset must be above 0")
        require((np.abs(self.effects) <= SINGLE_CAP).all(), "an effect is out of range")
        require(len(self.lengths) in (0, len(self.effects)), "lengths and effects must be of one length")
        require(((self.lengths > 1 / _UNEVEN) & (self.lengths < _UNEVEN)).all(), "a length is out of range")
        return self

    def removed_from(self, values: Floats) -> Floats:
        return self._moved(values / self.lengths if len(self.lengths) else values, -self.effects)

    def added_to(self, levels: Floats) -> Floats:
        values = self._moved(levels, self.effects)
        return values * self.lengths if len(self.lengths) else values

    def _moved(self, values: Floats, effects: Floats) -> Floats:
        scale = Scale(self.power, self.offset, self.centre, self.unit)
        with np.errstate(over="ignore"):
            moved = scale.undo(scale.apply(values) + effects)
        if self.power != LINEAR:
            # Roots and logarithms stop at 0, but a negative value must stay as odd as it is.
            moved = np.maximum(moved, 0.0) + np.minimum(values, 0.0)
        return np.where(effects == 0, values, np.clip(moved, -SQUARE_CAP, SQUARE_CAP))


def find_cycles(calendar: Calendar, positions: Integers, values: Floats) -> Cycles | None:
    """None if the calendar explains nothing. Step lengths count if the series is smoother for them."""
    if calendar.axis.unit == "integer" or len(values) < _FEWEST_POINTS:
        return None
    instants, ends = (calendar.times(steps).view(np.int64) for steps in (positions, positions + 1))
    local = calendar.local_times(positions).view(np.int64)
    timeline = Timeline.of(instants, local, np.zeros_like(instants))
    moving = ~_is_flat(timeline, values)
    if moving.sum() < _FEWEST_POINTS:
        return None
    lengths = (ends - instants) / np.median(ends - instants)
    tried = [np.empty(0)]
    if np.ptp(lengths) > 0 and (lengths > 1 / _UNEVEN).all() and (lengths < _UNEVEN).all():
        tried.append(np.where(moving, lengths, 1.0))
    fits = [_fitted(timeline, moving, values, each) for each in tried]
    best = min(fits, key=lambda fit: _roughness(fit.removed_from(values)))
    # A steep line or a clean step can pass for a faint cycle, whose removal only adds wiggles.
    is_harmless = _SMOOTHER * _roughness(best.removed_from(values)) < _roughness(values)
    return best if is_harmless and (best.names or len(best.lengths)) else None


def _roughness(values: Floats) -> float:
    return float(np.abs(np.diff(values, 2)).sum() / (np.abs(values).sum() or 1.0))


def _is_flat(timeline: Timeline, values: Floats) -> Mask:
    """Where one value stands for a whole cycle, as after a shop has closed, there is no cycle to remove."""
    firsts, stops = equal_runs(values)
    counts = stops - firsts
    lasted = timeline.instants[stops - 1] - timeline.instants[firsts] + timeline.slots.step
    return np.repeat((counts > 1) & (lasted >= (WEEK if timeline.slots.week_slots > 1 else YEAR)), counts)


def _fitted(timeline: Timeline, moving: Mask, values: Floats, lengths: Floats) -> Cycles:
    even = values / lengths if len(lengths) else values
    found = decompose(_whole(timeline[moving]), even[moving])
    if not any(stage.cycle == "year" for stage in found.timeline.stages):
        return _laid_out(found, timeline, moving, even, lengths)
    usual = moving.copy()
    usual[moving] = _like_another_year(found)
    # Over years a series can grow severalfold, and only the right scale lets its cycles grow with it.
    others = (s for s in candidate_scales(np.sort(even[moving])) if s.power != found.scale.power)
    scales = [found.scale, *others]
    calm = _whole(timeline[usual])
    fits = [_laid_out(decompose_on(s, calm, even[usual]), timeline, moving, even, lengths) for s in scales]
    return min(
        fits, key=lambda fit: _roughness(fit.removed_from(values)) * (_SMOOTHER if fit is fits[0] else 1)
    )


def _whole(timeline: Timeline) -> Timeline:
    """All rounds count, since the whole history is judged and not only what comes next."""
    return replace(timeline, trusted=np.ones(len(timeline.instants), dtype=bool))


def _like_another_year(found: Decomposition) -> Mask:
    """The rows whose level is near that of a year before or after. A long upheaval would hide the year's cycle."""
    times, level = found.timeline.elapsed, found.level
    rises = np.array(
        [side * (np.interp(times + side * YEAR, times, level, np.nan, np.nan) - level) for side in (-1, 1)]
    )
    if np.isnan(rises).all():
        return np.ones(len(level), dtype=bool)
    misses = np.abs(rises - np.nanmedian(rises))
    alike: Mask = (misses <= _UPHEAVAL * np.nanmedian(misses)).any(axis=0) | np.isnan(misses).all(axis=0)
    kept = _whole(found.timeline[alike])
    # A cycle that is only seen twice needs both rounds.
    return alike if any(stage.cycle == "year" for stage in kept.stages) else np.ones(len(level), dtype=bool)


def _without_coincidences(found: Decomposition) -> Floats:
    """The year's table. Where incidents are common, two on one date of two years do not make it a holiday."""
    from scipy.ndimage import median_filter

    table = found.tables["year"]
    if len(table) != cycles.YEAR_DAYS or -found.timeline.elapsed[0] >= 3 * YEAR - WEEK:
        return table
    seasons = median_filter(table, _DAYS_OF_A_SEASON, mode="wrap")
    misses = np.sort(np.abs(found.scaled - found.level - found.cycles))
    rivals = 1 - np.searchsorted(misses, np.abs(table - seasons) / 2) / len(misses)
    return np.where(cycles.YEAR_DAYS * rivals**2 > _COINCIDENCE, seasons, table)


def _laid_out(
    found: Decomposition, timeline: Timeline, moving: Mask, even: Floats, lengths: Floats
) -> Cycles:
    """The tables of a decomposition, at every row of the timeline."""
    scale, effects, sizes, clock = found.scale, np.zeros(len(even)), timeline.slots, timeline.clock
    slots = {
        "day": cycles.slot_of_day(clock, sizes.day_length, sizes.day_slots),
        "week": cycles.slot_of_week(clock, sizes.week_slots),
        "month": cycles.slot_of_month(clock),
        "year": cycles.slot_of_year(clock, sizes.year_slots),
    }
    tables = found.tables | ({"year": _without_coincidences(found)} if "year" in found.tables else {})
    if tables:
        summed = np.sum([table[slots[name]] for name, table in tables.items()], axis=0)[moving]
        # Without its cycles the series keeps its mean, so that its levels are ones that a reader knows.
        without = scale.undo(scale.apply(even[moving]) - summed)
        means = scale.apply(np.array([without.mean(), even[moving].mean()]))
        effects[moving] = np.clip(summed + means[0] - means[1], -SINGLE_CAP, SINGLE_CAP)
    return Cycles.model_validate(
        {"names": tuple(found.tables), "effects": effects, "lengths": lengths} | scale._asdict()
    )
