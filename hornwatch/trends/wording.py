"""Movements, causes and comparisons in an analyst's words."""

import math
from collections.abc import Iterator, Sequence

from anomaly_protocols.contributions import format_distinct, without_dust
from anomaly_protocols.data.calendars import Calendar
from anomaly_protocols.printable import printable
from hornwatch.causes.finding import Cause, part_in_words
from hornwatch.causes.leaves import RangeNames
from hornwatch.trends.movements import Movement
from hornwatch.trends.names import Terms, in_plain_words

_PLACES_TOLD = 4


def number(value: float) -> str:
    """
    >>> number(12345.678), number(-0.012345)
    ('12,346', '-0.0123')
    """
    return f"{value:z,.0f}" if 100 <= abs(value) < 1e15 else f"{value:z.3g}"


def signed(value: float) -> str:
    return ("+" if value > 0 else "") + number(value)


def from_to(before: float, after: float) -> str:
    """
    >>> from_to(math.nan, 0.25), from_to(1000.1, 1000.3)
    ('from nothing to 0.25', 'from 1,000.1 to 1,000.3')
    """
    if math.isnan(before + after):
        return "from {} to {}".format(*("nothing" if math.isnan(x) else number(x) for x in (before, after)))
    return "from {} to {}".format(*format_pair(before, after))


def format_pair(one: float, other: float) -> list[str]:
    """Both are estimates, so an exact 0 stands for the value that was seen.

    >>> format_pair(1000.1, 1000.3)
    ['1,000.1', '1,000.3']
    """
    return format_distinct(0.0, without_dust(one, other), without_dust(other, one))[1:]


def percent(change: float, base: float) -> str:
    if not abs(base) > abs(change) / 100:
        return ""
    return f" ({change / abs(base):+.{0 if abs(change) >= abs(base) / 100 or not change else 2}%})"


def sentence(movement: Movement, metric: str, terms: Terms, calendar: Calendar, ranges: RangeNames) -> str:
    step = "step" if calendar.axis.unit == "integer" else str(calendar.axis).removeprefix("1 ")
    steps, length = "steps" if " " in step else f"{step}s", movement.end - movement.start
    actual, expected = format_pair(movement.actual, movement.expected)
    change = movement.actual - movement.expected
    relative, parts = percent(change, movement.expected), []
    if movement.kind == "shift":
        ramp = f" over {movement.ramp:,} {steps}" if movement.ramp else ""
        parts.append(f"{'rose' if change > 0 else 'fell'} from {expected} to {actual}{ramp}{relative}")
    elif movement.kind != "turn":
        seen = f"was {actual}" if length == 1 else f"averaged {actual} for {length:,} {steps},"
        parts.append(f"{seen} where {expected} was expected{relative}")
    if movement.slopes:
        slopes = " to ".join(signed(without_dust(slope, *movement.slopes)) for slope in movement.slopes)
        parts.append(f"turned from {slopes} per {step}")
    when = f"{'On' if length == 1 else 'From'} {calendar.label(movement.start)}"
    where = f"in {in_plain_words(terms, ranges)}" if terms else "overall"
    return printable(f"{when}, {metric} {where} {' and '.join(parts)}.")


def causes_in_words(causes: Sequence[Cause], told: Terms, ranges: RangeNames) -> Iterator[str]:
    """The levels of the segment `told` are in the finding's own sentence."""
    for cause in (cause for cause in causes if cause.segment):
        actual, expected = format_pair(cause.actual, cause.expected)
        levels = "" if cause.segment == told else f", with {actual} where {expected} was expected"
        yield printable(f"Cause: {in_plain_words(cause.segment, ranges)}{levels}; {part_in_words(cause)}.")
    if not all(cause.segment for cause in causes):
        yield "All segments moved alike." if len(causes) == 1 else "The other segments moved alike."


def places_in_words(places: Sequence[Terms], ranges: RangeNames) -> str:
    more = f"; and {len(places) - _PLACES_TOLD:,} more" if len(places) > _PLACES_TOLD else ""
    named = "; ".join(in_plain_words(place, ranges) for place in places[:_PLACES_TOLD])
    return printable(f"It also shows in: {named}{more}.")
