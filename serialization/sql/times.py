"""A time column as microseconds, in UTC and on a zone's clock, and the calendar's slots.

The zone's changes are written into the query. SQLite knows no zones, and the others each have their own rule for the
hour that a clock repeats.
"""

from collections.abc import Callable, Sequence
from typing import Any

from anomaly_protocols.clock import TIME_COLUMN, Clock
from anomaly_protocols.data.times.cycles import YEAR
from anomaly_protocols.data.times.zones import offsets_between
from serialization.sql.query import Query
from serialization.sql.terms import Sql, Term

_YEARS_BEFORE, _YEARS_AFTER = 10, 30
_BRANCHES = 5


def read_times(query: Query, clock: Clock, history: tuple[int, int]) -> tuple[Sql, Sql]:
    """The instant and the wall clock. One is NULL for a time that lies decades from the history, if clocks change."""
    engine, cell, zone = query.engine, query.column(clock.column or TIME_COLUMN), clock.zone
    if zone is None:
        local = query.let("local", _checked(query, cell, query.template(engine.wall_clock, cell)))
        return local, local
    first, last = history[0] - _YEARS_BEFORE * YEAR, history[1] + _YEARS_AFTER * YEAR
    offsets, utc_starts, local_starts = offsets_between(zone, first, last)
    has_zone = query.template(engine.has_zone, cell)
    given = query.let("time", microseconds(query, cell))
    in_utc = given - _search(query, given, local_starts, offsets)
    instant = query.let("instant", query.case((has_zone, given), otherwise=in_utc))
    is_covered = (instant >= first) & (instant <= last) if utc_starts else True
    local = query.case((is_covered, instant + _search(query, instant, utc_starts, offsets)))
    return instant, query.let("local", local)


def microseconds(query: Query, cell: Sql) -> Sql:
    """In UTC if the cell has a zone, and otherwise on its wall clock."""
    has_zone, instant, wall = (
        query.template(template, cell)
        for template in (query.engine.has_zone, query.engine.instant, query.engine.wall_clock)
    )
    return _checked(query, cell, query.case((has_zone, instant), otherwise=wall))


def _checked(query: Query, cell: Sql, time: Sql) -> Sql:
    """Some engines make NULL of what they cannot read, which would pass for a missing time."""
    is_given = query.call("LENGTH", query.cast(cell, query.engine.text)) > 0
    failure = query.failure("not a time in ISO 8601: ", cell, "BIGINT")
    return query.sql(query.coalesce(time, query.case((is_given, failure))))


def _search(query: Query, time: Sql, starts: Sequence[int], offsets: Sequence[int]) -> Term:
    """The offset at a time, where each but the first has a start."""
    if not starts:
        return offsets[0]
    size = -(-len(offsets) // _BRANCHES)
    groups = [
        (at + size - 1, _search(query, time, starts[at : at + size - 1], offsets[at : at + size]))
        for at in range(0, len(offsets), size)
    ]
    return query.case(*((time < starts[end], found) for end, found in groups[:-1]), otherwise=groups[-1][1])


def _whole(operation: Callable[[Any, Any], Any]) -> Any:
    def apply(self: "Whole", other: Any) -> "Whole":
        return Whole(self.query, operation(self.term, other.term if isinstance(other, Whole) else other))

    return apply


class Whole:
    """An integer that is not negative, on which the functions of `cycles` run. Each quotient gets a name."""

    def __init__(self, query: Query, term: Term) -> None:
        self.query, self.term = query, term

    __add__ = __radd__ = _whole(lambda own, other: own + other)
    __mul__ = __rmul__ = _whole(lambda own, other: own * other)
    __sub__, __rsub__ = _whole(lambda own, other: own - other), _whole(lambda own, other: other - own)
    __mod__ = _whole(lambda own, other: own % other)

    def __floordiv__(self, divisor: Term) -> "Whole":
        return Whole(self.query, self.query.shared("calendar", self.term // divisor))

    def __eq__(self, other: object) -> Any:
        return Whole(self.query, self.query.case((self.term.equals(other), 1), otherwise=0))
