"""The frozen band of `seasonal`, function by function as in `detectors.seasonal.bands` and its judge."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from anomaly_protocols.banded import Bands
from anomaly_protocols.caps import SQUARE_CAP, SUM_CAP
from anomaly_protocols.clock import Clock
from anomaly_protocols.data.times import cycles
from anomaly_protocols.data.times.units import DAY
from anomaly_protocols.errors import OptionError
from detectors.alarms import judge
from detectors.alarms.first_rule.reaches import widening
from detectors.alarms.noise import ABOVE, BELOW, SLOW
from detectors.alarms.tolerances import Tolerances
from detectors.numerics import scales
from detectors.seasonal import bands
from detectors.seasonal.periods import follows_the_wall_clock, lengths_of
from detectors.seasonal.state import Fit
from serialization.sql.bands import CALENDAR_SHIFT, equal, floored, from_scale, is_unjudged, tolerated
from serialization.sql.exporting import register_sql
from serialization.sql.query import Query
from serialization.sql.scoring import Banded
from serialization.sql.terms import Sql, Term
from serialization.sql.times import Whole, read_times


@register_sql("seasonal")
def seasonal(query: Query) -> Banded:
    clock = _clock(query)
    channels = [[model.channels[at].fit for model in query.members] for at in range(len(query.attributes))]
    fits = [fit for channel in channels for fit in channel if fit is not None]
    if not fits:
        raise OptionError("unsupported_export", "the model has no band yet; learn it from a longer history")
    history = min(fit.shape.earliest for fit in fits), max(fit.course.latest for fit in fits)
    instant, local = read_times(query, clock, history)
    holiday = query.let("holiday", _kind_of_day(query, local))
    each = (
        _Channel(query, own, setting.tolerances).band(instant, local, holiday) if any(own) else (None,) * 3
        for own, setting in zip(channels, query.members[0].settings, strict=True)
    )
    return Banded(is_unjudged(query, clock, instant, local), list(each))


def _clock(query: Query) -> Clock:
    clocks = [model.clock for model in query.members if not model.is_cold]
    if query.options.counter:
        fault = "`counter` judges a row by the one before; take differences with LAG in a view, and learn from that"
    elif not clocks or None in clocks:
        fault = "the model has no times, and a table's rows have no order; learn it with a time column"
    elif any(clock != clocks[0] for clock in clocks):
        fault = "the fleet's models differ in their time column or zone; learn them with one time_zone"
    elif len({model.judge is None for model in query.members}) > 1:
        fault = "the fleet's models are of different releases; learn them again together"
    else:
        clock: Clock = clocks[0]
        return clock
    raise OptionError("unsupported_export", f"this seasonal model has no SQL form: {fault}")


def _kind_of_day(query: Query, local: Sql) -> Term:
    """A fleet's models may hold different years of holidays, so each names its list."""
    lists = {each: number for number, each in enumerate(dict.fromkeys(m.holiday_list for m in query.members))}
    own = query.parameter("holidays", lambda model: lists[model.holiday_list])
    day = query.let("day", (local + CALENDAR_SHIFT) // DAY - CALENDAR_SHIFT // DAY)
    branches = []
    for holidays, number in lists.items():
        days, kinds = holidays.as_arrays()
        for kind in np.unique(kinds).tolist():
            listed = ", ".join(map(str, days[kinds == kind].tolist()))
            branches.append((equal(own, number) & query.template(f"({{0}} IN ({listed}))", day), kind))
    return query.case(*branches, otherwise=0) if branches else 0


class _Channel:
    """One attribute of every member. One that is not ready borrows another's numbers, and its band is dropped."""

    def __init__(self, query: Query, fits: list[Fit | None], tolerances: Tolerances) -> None:
        self._tolerances = tolerances
        stand_in = next(fit for fit in fits if fit is not None)
        self._query, self._fits = query, [fit or stand_in for fit in fits]
        self._is_ready = query.varying("ready", [int(fit is not None) for fit in fits]) > 0
        self._states = [
            fit.numbers(model.judge) for fit, model in zip(self._fits, query.members, strict=True)
        ]
        self._fields: dict[str, Term] = {}

    def __getitem__(self, field: str) -> Term:
        """A field of the state. A flag is 0 or 1."""
        if field not in self._fields:
            self._fields[field] = self._query.varying(field, [state[field] + 0 for state in self._states])
        return self._fields[field]

    def _entry(self, name: str, *place: int) -> Term:
        return self._query.varying(name, [fit.array(name)[place] for fit in self._fits])

    def _table(self, name: str, part: Callable[[Fit, Any], Any] = lambda _, array: array) -> Any:
        return self._query.table(name, [part(fit, fit.array(name)) for fit in self._fits])

    def band(self, instant: Sql, local: Sql, holiday: Term) -> tuple[Term, ...]:
        query = self._query
        nudges = [cycles.with_jitter_margin(0, fit.shape.step, fit.shape.day_slots) for fit in self._fits]
        nudge = query.varying("nudge", nudges)
        clock = Whole(query, query.let("clock", local + CALENDAR_SHIFT + nudge))
        ahead = query.let("ahead", query.greatest(0.0, query.double(instant - self["latest"])))
        growth = query.let("growth", self["slope"] * ahead / (1.0 + ahead / query.double(self["horizon"])))
        in_cycles, to_sunday = self._cycles(clock, holiday)
        for length in lengths_of(query.options.periods):
            in_cycles += self._period(length, (local if follows_the_wall_clock(length) else instant) + nudge)
        level = query.let("level", self._level(instant) + growth)
        middle, spread = query.let("middle", level + self["gain"] * in_cycles), self._spread(clock)
        below, above = (
            query.let("noise", self._entry("limits", SLOW, side) * spread) for side in (BELOW, ABOVE)
        )
        if query.members[0].judge is not None:
            if query.options.false_alarm_rate is None:
                below, above = self._reaches(level, middle, below, above)
            faded = query.let("faded", growth * ahead / query.double(self["horizon"]))
            below, above = below + query.greatest(0.0 - faded, 0.0), above + query.greatest(faded, 0.0)
        below, above = (each + bands.GROWTH_DOUBT * abs(growth) for each in (below, above))
        is_new = (holiday > 0) & (self["knows_holidays"] < 1) & (self["week_slots"] >= 7)
        below = query.case((is_new, math.inf), otherwise=below)
        above += query.case((is_new, query.greatest(0.0, self["gain"] * to_sunday)), otherwise=0.0)
        band = tolerated(
            query, self._tolerances, *self._in_units(middle, below, above), self["never_negative"]
        )
        parts = (query.case((self._is_ready, part)) for part in band)
        return tuple(map(query.let, Bands._fields, parts))

    def _cycles(self, clock: Whole, holiday: Term) -> tuple[Term, Term]:
        """The sum of the cycles, and how much higher the week is at this time on a Sunday."""
        query, week = self._query, self._table("week")
        slot, each_day = cycles.slot_of_week(clock, self["week_slots"]).term, self["week_slots"] // 7
        in_day = slot % query.greatest(each_day, 1)
        sunday = cycles.SUNDAY * each_day + in_day
        is_known = (holiday > 0) & (self["knows_holidays"] > 0) & (each_day > 0)
        total = self._table("day")(cycles.slot_of_day(clock, self["day_length"], self["day_slots"]).term)
        effect = self._table("holiday")(in_day) + self._table("named_holiday")(holiday)
        total += query.case((is_known, effect), otherwise=0.0)
        total += week(query.case((is_known, sunday), otherwise=slot))
        if any(fit.shape.has_dates for fit in self._fits):
            by_day, by_month = (
                cycles.slot_of_year(clock, slots).term for slots in (cycles.YEAR_DAYS, cycles.MONTHS)
            )
            in_year = query.case(
                (equal(self["year_slots"], cycles.YEAR_DAYS), by_day),
                otherwise=by_month % self["year_slots"],
            )
            for name, at in (("month", cycles.slot_of_month(clock).term), ("year", in_year)):
                total += self._table(name, lambda fit, array: array * fit.shape.has_dates)(
                    query.let("slot", at)
                )
        return query.let("cycles", total), query.let("to_sunday", week(sunday) - week(slot))

    def _period(self, length: int, time: Term) -> Term:
        """A member that did not find this period has a table of one slot, which holds 0."""

        def own(fit: Fit, table: Any) -> Any:
            layout = fit.array("period_layout").astype(np.int64).tolist()
            return next(
                (table[first : first + slots] for each, slots, first in layout if each == length), [0.0]
            )

        query = self._query
        slots = query.varying("period_slots", [len(own(fit, fit.array("periods"))) for fit in self._fits])
        # Whole periods make the time positive, and leave its slot alone.
        shifted = Whole(query, time + -(-CALENDAR_SHIFT // length) * length)
        return self._table("periods", own)(query.let("slot", cycles.slot_of_day(shifted, length, slots).term))

    def _level(self, instant: Sql) -> Term:
        query = self._query
        times = self._table(
            "knot_times", lambda fit, array: np.append(array[: fit.shape.knots], fit.course.latest)
        )
        levels = self._table("knot_levels", lambda fit, array: array[: fit.shape.knots])
        time, most = query.let("moment", query.double(instant)), max(fit.shape.knots for fit in self._fits)
        earlier = (((self["knots"] > at) & (time >= times(at)), at) for at in reversed(range(most)))
        knot = query.let("knot", query.case((instant >= self["latest"], None), *earlier))
        later = query.case((knot + 1 >= self["knots"], self["level"]), otherwise=levels(knot + 1))
        span = query.call("NULLIF", times(knot + 1) - times(knot), 0.0)
        between = levels(knot) + (later - levels(knot)) * (time - times(knot)) / span
        level = query.case(
            (instant >= self["latest"], self["level"]), (knot.is_null(), levels(0)), otherwise=between
        )
        return query.let("level", level)

    def _spread(self, clock: Whole) -> Term:
        query, slots = self._query, self["spread_slots"]
        slot = query.case(
            (equal(self["day_slots"], 1), (cycles.weekday(clock) % slots).term),
            otherwise=cycles.slot_of_day(clock, self["day_length"], slots).term,
        )
        spread = self._table("spreads", lambda _, array: array[SLOW])(slot)
        if query.members[0].judge is None:
            spread *= query.varying("widening", list(map(widening, self._states)))
        return query.let("spread", spread)

    def _reaches(self, level: Term, middle: Term, below: Term, above: Term) -> tuple[Term, Term]:
        """From the noise limit on each side."""
        query = self._query
        margin = query.varying("margin", list(map(judge.margin_of, self._states)))
        top = query.let("top", query.greatest(level + self._entry("range", ABOVE), middle))
        bottom = query.let("bottom", query.least(level - self._entry("range", BELOW), middle))
        expected, high, low = (query.let("value", self._from_scale(each)) for each in (middle, top, bottom))
        noise = query.least(self._from_scale(middle + above) - expected, self["most_noise"] * (high - low))
        rise = margin * self._weighed(query.let("noise", noise), high - expected, high - low)
        fall = margin * self._weighed(below, middle - bottom, top - bottom)
        fall, least = (
            query.let("fall", fall),
            judge.ALIKE * low * (low / query.greatest(expected, 1 / SUM_CAP)),
        )
        reaches_zero = (
            (self["never_negative"] > 0)
            & (low > judge.ALIKE * abs(high))
            & (self._from_scale(middle - fall) <= 0.0)
        )
        fall = query.case(
            (reaches_zero, middle - self._to_scale(query.case((reaches_zero, least), otherwise=0.0))),
            otherwise=fall,
        )
        return query.let("below", fall), query.let("above", self._to_scale(expected + rise) - middle)

    def _weighed(self, noise: Term, room: Term, span: Term) -> Term:
        query = self._query
        noise = query.let("noise", query.greatest(noise, 1 / SUM_CAP))
        share = (
            query.greatest(
                query.least(query.greatest(room, self["range_share"] * span), self["most_room"] * noise),
                self["least_room"] * noise,
            )
            / noise
        )
        return noise * query.call("POWER", query.double(share), self["room_weight"])

    def _to_scale(self, value: Term) -> Term:
        query = self._query
        value = query.let("value", query.least(value, SQUARE_CAP))
        moved = query.let(
            "moved", query.greatest(query.greatest(value, 0.0) + self["offset"], 1 / SQUARE_CAP)
        )
        bent = query.case(
            (equal(self["power"], scales.LINEAR), value),
            (equal(self["power"], scales.ROOT), query.sqrt(moved)),
            otherwise=query.call("LN", moved),
        )
        return (bent - self["centre"]) / self["unit"]

    def _from_scale(self, scaled: Term) -> Term:
        return from_scale(self._query, self, scaled)

    def _in_units(self, middle: Term, below: Term, above: Term) -> tuple[Term, Term, Term]:
        query = self._query
        rounding = judge.TABLE_ROUNDING * abs(middle) + judge.VALUE_ROUNDING
        expected = query.let("expected", floored(query, self._from_scale(middle), self["never_negative"]))
        least = query.greatest(
            judge.VALUE_ROUNDING * (abs(expected) + self["offset"]),
            1.5 * self["resolution"],
            query.varying("quiet", list(map(judge.quiet_share, self._states))) * abs(expected),
        )
        lower = query.least(self._from_scale(middle - query.greatest(below, rounding)), expected - least)
        upper = query.greatest(self._from_scale(middle + query.greatest(above, rounding)), expected + least)
        lower, upper, deviations = (
            query.let("lower", lower),
            query.let("upper", upper),
            self["count_deviations"],
        )
        counts, rate = (deviations > 0) & (expected >= 0.0), query.greatest(expected, self["count_rate"])
        fewest = expected - deviations * query.sqrt(abs(expected))
        most = rate + deviations * query.sqrt(rate) + (deviations * deviations - 1.0) / 6.0
        return (
            expected,
            query.let("lower", query.case((counts, query.least(lower, fewest)), otherwise=lower)),
            query.case((counts, query.greatest(upper, most)), otherwise=upper),
        )
