"""Which of the input's columns hold the value, the time, the label and the key."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from anomaly_protocols.data.cells import Category
from anomaly_protocols.data.tables import matching_name, require_name
from anomaly_protocols.errors import DataError, listing
from hornwatch.reading.numerals import resembles_number
from hornwatch.reading.roles import is_identifier_name
from hornwatch.reading.spellings import CLOCK, TIME_NAMES, is_missing_text, resembles_time


@dataclass(frozen=True)
class Wanted:
    """The columns that the user named. `preferred` is watched if no `column` was."""

    column: str | None
    preferred: str
    label: str | None
    baseline: Sequence[Category]
    by: Sequence[str] = ()


class Places(NamedTuple):
    """Positions in a row of text, or keys of a JSON record. A time may be in two parts."""

    value: Any
    label: Any
    times: list[Any]
    keys: list[Any]


def choose_places(wanted: Wanted, places: Mapping[str, Any], row: Any) -> Places:
    """From the first row; `places` has each column's place in it."""
    column, label = (name and require_name(name, places) for name in (wanted.column, wanted.label))
    keys = [require_name(name, places) for name in wanted.by]
    text = {name: str(row[at]) for name, at in places.items() if name not in keys}
    times = [
        name for name in text if name != column and (name.lower() in TIME_NAMES or resembles_time(text[name]))
    ]
    candidates = [
        name for name in text if name != label and name not in times and not is_identifier_name(name)
    ]
    if len(candidates) > 1:
        candidates = [
            name for name in candidates if is_missing_text(text[name]) or resembles_number(text[name])
        ]
    column = (
        column or matching_name(wanted.preferred, text) or (candidates[0] if len(candidates) == 1 else None)
    )
    if column is None:
        raise DataError(
            "attribute_count", f"say which column to watch with --column: {listing(candidates or places)}"
        )
    clocks = [name for name in times[1:] if re.match(CLOCK, text[name].strip())]
    return Places(
        places[column],
        places[label] if label else None,
        [places[name] for name in (*times[:1], *clocks[:1])],
        [places[name] for name in keys],
    )
