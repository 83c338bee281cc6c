"""A row's inputs in words, as in "with wind at 11.2 on Tuesday 08:00"."""

import datetime
import math
from collections.abc import Mapping

import numpy as np

from anomaly_protocols.contributions import MOST_CAUSES, format_distinct
from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.data.times import cycles
from anomaly_protocols.data.times.units import DAY
from detectors.regression.calendar import DAY_OF_MONTH, DAY_OF_WEEK, PARTS, TIME_OF_DAY, TIME_OF_YEAR
from detectors.regression.state import Input, Relation


def circumstances(relation: Relation, cells: Mapping[str, tuple[Attribute, float]], local: int | None) -> str:
    """The inputs that matter most, and any other that leaves the model less sure."""
    told = [_told(each, *cells[each.name]) for each in relation.inputs if each.kind != "calendar"]
    named = [words for at, (words, is_sure) in enumerate(told) if at < MOST_CAUSES or not is_sure]
    parts = {list(PARTS).index(each.name) for each in relation.inputs if each.kind == "calendar"}
    if parts and local is None:
        named.append("no time (so less sure)")
    listed = " and ".join(filter(None, [", ".join(named[:-1]), *named[-1:]]))
    return " ".join(filter(None, [listed and f"with {listed}", "" if local is None else _when(parts, local)]))


def _told(own: Input, attribute: Attribute, value: float) -> tuple[str, bool]:
    if math.isnan(value):
        return f"{own.name} missing (so less sure)", False
    if own.kind == "category":
        if value < 0 or math.isnan(own.effects[int(value)]):
            return f"a new {own.name} (so less sure)", False
        return f"{own.name} {attribute.decode(value)}", True
    if own.low <= value <= own.high:
        return f"{own.name} at {format_distinct(math.nan, value)[1]}", True
    _, seen, low, high = format_distinct(math.nan, value, own.low, own.high)
    return f"{own.name} at {seen} (outside the {low} to {high} seen, so less sure)", False


def _when(parts: set[int], local: int) -> str:
    if not parts or not datetime.MINYEAR < cycles.civil_date(local // DAY)[0] < datetime.MAXYEAR:
        return ""
    time = np.datetime64(local, "us").item()
    day = [f"{time:%A}"] * (DAY_OF_WEEK in parts)
    day += [f"{time.day} {time:%B}"] * bool(parts & {DAY_OF_MONTH, TIME_OF_YEAR})
    return " ".join(["on" if day else "at", *day, *[f"{time:%H:%M}"] * (TIME_OF_DAY in parts)])
