"""What one value of the user's data means: missing, a number, or a name for a class or category."""

import datetime
import math
import re
import sys
import unicodedata
from collections.abc import Hashable
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any

import numpy as np

from anomaly_protocols.caps import EXACT_INTEGERS

Category = str | bool | int | float

MISSING_SPELLINGS = (
    "",
    "na",
    "n/a",
    "nan",
    "null",
    "none",
    "#n/a",
    "#na",
    "<na>",
    "n.a.",
    "nat",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    "\\n",
)
_DURATION = re.compile(r"(?:(-?\d{1,8}) days?,? \+?)?(\d\d?):(\d\d):(\d\d(?:\.\d+)?)")


class Absent(Enum):
    """Stands where a record lacks a key: an error, unlike a key that holds a missing value."""

    KEY = "absent"


def is_number(cell: object) -> bool:
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool | np.timedelta64)


def is_duration(cell: object) -> bool:
    """Months and years have no fixed length, so they are none."""
    if isinstance(cell, np.timedelta64):
        return np.datetime_data(cell.dtype)[0] not in ("Y", "M")
    return isinstance(cell, datetime.timedelta)


def is_quantity(cell: object) -> bool:
    """Whether a continuous attribute can hold it."""
    return is_number(cell) or is_duration(cell)


def to_seconds(durations: Any) -> Any:
    """Of one duration, or of an array of them."""
    if isinstance(durations, datetime.timedelta):
        # A pandas Timedelta has nanoseconds, which `total_seconds` would drop.
        return durations / datetime.timedelta(seconds=1)
    return durations / np.timedelta64(1, "s")


def is_missing(cell: Any) -> bool:
    if cell is None or cell is np.ma.masked:
        return True
    if is_number(cell) or isinstance(cell, np.datetime64 | np.timedelta64):
        return bool(cell != cell)
    pandas = sys.modules.get("pandas")
    return pandas is not None and (cell is pandas.NA or cell is pandas.NaT)


def is_missing_text(cell: str) -> bool:
    return cell.strip().lower() in MISSING_SPELLINGS


def to_float(number: Any) -> float:
    try:
        return float(to_seconds(number) if is_duration(number) else number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def to_category(cell: object) -> Category:
    """The JSON scalar that stands for a class or category; 1.0 is 1."""
    if isinstance(cell, np.generic):
        cell = cell.item()
    if isinstance(cell, Enum):
        cell = cell.value
    if isinstance(cell, float) and cell.is_integer() and abs(cell) <= EXACT_INTEGERS:
        return int(cell)
    if isinstance(cell, bool) or (isinstance(cell, int | float) and abs(cell) < 2**63):
        return cell
    return str(cell)


def folded(text: str) -> str:
    """Without the differences of letter case, surrounding spaces and Unicode form."""
    return unicodedata.normalize("NFKC", text).strip().casefold()


def spelled_duration(text: str) -> datetime.timedelta | None:
    """A duration as Python or pandas prints it.

    >>> spelled_duration("0 days 00:01:30") == spelled_duration("0:01:30") == datetime.timedelta(seconds=90)
    True
    """
    if (found := _DURATION.fullmatch(text)) is None:
        return None
    days, hours, minutes, seconds = map(float, found.groups("0"))
    return datetime.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)


def spelling_key(name: object) -> Hashable:
    """Equal for two spellings of one label.

    >>> spelling_key(" Normal") == spelling_key("normal"), spelling_key("0.0") == spelling_key(0)
    (True, True)
    """
    if not isinstance(name, str | datetime.timedelta):
        return to_category(name)
    text = folded(str(name))
    if (duration := spelled_duration(text)) is not None:
        return duration
    if text in ("true", "false"):
        return text == "true"
    try:
        number = Decimal(text)
    except ArithmeticError:
        return text
    if not number.is_finite():
        return text
    return number if number == number.to_integral_value() else float(number)
