"""What the SQL of all band detectors shares: scales, the user's tolerances, and rows that are not judged."""

import math
from typing import Any

from anomaly_protocols.clock import Clock
from anomaly_protocols.data.times.units import DAY
from anomaly_protocols.exclusions import spans_of
from detectors.alarms.tolerances import Tolerances
from detectors.numerics import scales
from serialization.sql.query import Query
from serialization.sql.terms import Sql, Term

# SQL rounds quotients towards zero. After 2,000 years the calendar repeats, and every time is positive.
CALENDAR_SHIFT = 5 * 146_097 * DAY
# Below this, EXP is an error in PostgreSQL.
_LEAST_EXPONENT = -650.0


def equal(term: Term, value: float) -> Term:
    return term.equals(value) if isinstance(term, Sql) else term == value


def is_unjudged(query: Query, clock: Clock, instant: Sql, local: Sql) -> Term:
    """A row with no time, or in an excluded window."""
    unjudged = local.is_null()
    for first, stop in spans_of(query.options.exclude, clock.zone):
        unjudged |= (instant >= first) & (instant < stop)
    return unjudged


def from_scale(query: Query, scale: Any, scaled: Term) -> Term:
    """`scale` gives the fields of a `Scale` by name."""
    bent = query.let("bent", scaled * scale["unit"] + scale["centre"])
    root, exponent = query.greatest(bent, 0.0), query.least(bent, scales.LARGEST_EXPONENT)
    return query.case(
        (equal(scale["power"], scales.LINEAR), bent),
        (equal(scale["power"], scales.ROOT), root * root - scale["offset"]),
        otherwise=query.call("EXP", query.greatest(exponent, _LEAST_EXPONENT)) - scale["offset"],
    )


def floored(query: Query, term: Term, never_negative: Term) -> Term:
    return query.case((never_negative > 0, query.greatest(term, 0.0)), otherwise=term)


def tolerated(
    query: Query, tolerances: Tolerances, expected: Term, lower: Term, upper: Term, never_negative: Term
) -> tuple[Term, Term, Term]:
    def bounded(term: Term) -> Term:
        term = query.greatest(term, tolerances.lowest) if tolerances.lowest > -math.inf else term
        return query.least(term, tolerances.highest) if tolerances.highest < math.inf else term

    if (possible := bounded(expected)) is not expected:
        possible = query.let("possible", possible)
        lower, upper = lower + (possible - expected), upper + (possible - expected)
    least = query.greatest(tolerances.min_change, tolerances.min_relative_change * abs(possible))
    lower = floored(query, query.least(lower, possible - least), never_negative)
    return (
        possible,
        bounded(lower) if tolerances.watches_lower else -math.inf,
        bounded(query.greatest(upper, possible + least)) if tolerances.watches_upper else math.inf,
    )
