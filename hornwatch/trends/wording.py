"""Movements, causes and comparisons in an analyst's words."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from anomaly_protocols.contributions import format_distinct
from anomaly_protocols.data.calendars import Calendar
from anomaly_protocols.printable import printable
from hornwatch.causes.finding import Cause
from hornwatch.trends.movements import Movement
from hornwatch.trends.names import TOTAL, Terms, in_plain_words, parse_name

_PLACES_TOLD = 4


def number(value: float) -> str:
    """
    >>> number(12345.678), number(-0.012345)
    ('12,346', '-0.0123')
    """
    return f"{value:z,.0f}" if 100 <= abs(value) < 1e15 else f"{value:z.3g}"


def _format_pair(one: float, other: float) -> list[str]:
    """Both are estimates, so an exact 0 stands for the value that was seen.

    >>> _format_pair(1000.1, 1000.3)
    ['1,000.1', '1,000.3']
    """
    return format_distinct(0.0, one, other)[1:]


def _percent(change: float, base: float) -> str:
    if not abs(base) > abs(change) / 100:
        return ""
    return f" ({change / abs(base):+.{0 if abs(change) >= abs(base) / 100 or not change else 2}%})"


def sentence(movement: Movement, metric: str, terms: Terms, calendar: Calendar) -> str:
    step = "step" if calendar.axis.unit == "integer" else str(calendar.axis).removeprefix("1 ")
    steps, length = "steps" if " " in step else f"{step}s", movement.end - movement.start
    actual, expected = _format_pair(movement.actual, movement.expected)
    change = movement.actual - movement.expected
    percent, parts = _percent(change, movement.expected), []
    if movement.kind == "shift":
        ramp = f" over {movement.ramp:,} {steps}" if movement.ramp else ""
        parts.append(f"{'rose' if change > 0 else 'fell'} from {expected} to {actual}{ramp}{percent}")
    elif movement.kind != "turn":
        seen = f"was {actual}" if length == 1 else f"averaged {actual} for {length:,} {steps},"
        parts.append(f"{seen} where {expected} was expected{percent}")
    if movement.slopes:
        slopes = " to ".join(("+" if slope > 0 else "") + number(slope) for slope in movement.slopes)
        parts.append(f"turned from {slopes} per {step}")
    when = f"{'On' if length == 1 else 'From'} {calendar.label(movement.start)}"
    where = f"in {in_plain_words(terms)}" if terms else "overall"
    return printable(f"{when}, {metric} {where} {' and '.join(parts)}.")


def cause_in_words(cause: Cause) -> str:
    if not cause.segment:
        return "All segments moved alike."
    actual, expected = _format_pair(cause.actual, cause.expected)
    words = f"Cause: {in_plain_words(cause.segment)}, with {actual} where {expected} was expected"
    if not math.isnan(cause.share):
        words += f"; {cause.share:z.0%} of the change"
        if cause.rate_share is not None:
            words += f" ({cause.rate_share:z.0%} rate, {cause.mix_share:z.0%} mix)"
    return printable(words + ".")


def places_in_words(places: Sequence[Terms]) -> str:
    more = f"; and {len(places) - _PLACES_TOLD:,} more" if len(places) > _PLACES_TOLD else ""
    return printable(f"It also shows in: {'; '.join(map(in_plain_words, places[:_PLACES_TOLD]))}{more}.")


def describe_comparison(
    rows: list[dict[str, Any]], measures: tuple[str, ...], *, additive: bool
) -> Iterator[str]:
    """The total comes first."""
    figure = "sum" if additive else "mean"
    for row in sorted(rows, key=lambda row: row["cluster"] != TOTAL):
        before, after = (row[f"{figure}_{side}"] for side in "xy")
        levels = " to ".join("nothing" if level is None else number(level) for level in (before, after))
        where = in_plain_words(parse_name(row["cluster"], measures))
        text = f"{where}: {levels}{_percent(row['change'] or 0, before or 0)}"
        if row["cluster"] == TOTAL and row["cnt_x"] != row["cnt_y"]:
            text += f", over {row['cnt_x']:,} and {row['cnt_y']:,} steps"
        elif row["cluster"] != TOTAL and row["share_of_change"] is not None:
            text += f", {row['share_of_change']:.0%} of the change"
        yield text
