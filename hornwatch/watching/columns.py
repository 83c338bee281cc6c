"""Which of the input's columns hold the value, the time, the label and the key."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.data.cells import Category, is_missing_text
from anomaly_protocols.data.roles import TIME_NAMES, is_identifier_name
from anomaly_protocols.data.tables import as_names, check_distinct, matching_name, require_name
from anomaly_protocols.data.times.epochs import one_epoch
from anomaly_protocols.data.times.spellings import names_a_time
from anomaly_protocols.errors import DataError, listing
from hornwatch.reading.numerals import read_number, resembles_number
from hornwatch.reading.spellings import CLOCK, resembles_time


@dataclass(frozen=True)
class Wanted:
    """The columns that the user named, and those that the model `preferred`, which are watched if none was.

    With `all_numeric`, an input that lacks the preferred ones has all its numeric columns watched.
    """

    columns: str | Sequence[str]
    preferred: str | Sequence[str]
    label: str | None
    baseline: Sequence[Category]
    by: Sequence[str] = ()
    time: str | None = None
    all_numeric: bool = False
    schema: Sequence[Attribute] = ()


class Places(NamedTuple):
    """Positions in a row of text, or keys of a JSON record. A time may be in two parts."""

    values: list[Any]
    label: Any
    times: list[Any]
    keys: list[Any]
    names: tuple[str, ...]
    time_name: str | None


def choose_places(
    wanted: Wanted, places: Mapping[str, Any], row: Any, *, has_header: bool, nested: Collection[str] = ()
) -> Places:
    """From the first row; `places` has each column's place in it. `nested` ones are a last resort."""
    # A comma parts names, unless it belongs to one.
    named = (
        [given] if matching_name(given, places) else given.split(",") for given in as_names(wanted.columns)
    )
    columns = [require_name(name, places) for names in named for name in names]
    label = wanted.label and require_name(wanted.label, places)
    keys = [require_name(name, places) for name in wanted.by]
    text = {name: str(row[at]) for name, at in places.items() if name not in keys}
    preferred = [matching_name(name, text) for name in as_names(wanted.preferred)]
    columns = columns or ([] if None in preferred else list(map(str, preferred)))
    own_time = wanted.time and matching_name(wanted.time, text)
    nameless = None if has_header or len(text) == 1 else next(iter(text), None)
    times = [
        name
        for name in sorted(text, key=lambda name: (name != own_time, name in nested))
        if name not in columns and (name == own_time or _is_time(name, text[name], is_first=name == nameless))
    ]
    others = {name: cell for name, cell in text.items() if name != label and name not in times}
    outer = {name: cell for name, cell in others.items() if name not in nested}
    if any(resembles_number(cell) and not is_identifier_name(name) for name, cell in outer.items()):
        others = outer
    columns = columns or _unnamed_columns(wanted, others, list(places))
    check_distinct(columns)
    clocks = [name for name in times[1:] if re.match(CLOCK, text[name].strip())]
    return Places(
        [places[name] for name in columns],
        places[label] if label else None,
        [places[name] for name in (*times[:1], *clocks[:1])],
        [places[name] for name in keys],
        tuple(columns),
        next(iter(times), None),
    )


def _is_time(name: str, cell: str, *, is_first: bool) -> bool:
    """`is_first` is for the first of several columns that have no names."""
    if name.lower() in TIME_NAMES or resembles_time(cell):
        return True
    number = read_number(cell, ".") if is_first or names_a_time(name) else None
    return number is not None and one_epoch(number) is not None


def _unnamed_columns(wanted: Wanted, text: Mapping[str, str], everything: list[str]) -> list[str]:
    names = [name for name in text if not is_identifier_name(name)]
    if len(names) > 1:
        names = [name for name in names if is_missing_text(text[name]) or resembles_number(text[name])]
    preferred = as_names(wanted.preferred)
    if len(preferred) > 1:
        raise DataError(
            "missing_attribute",
            f"the model watches {listing(preferred)}, but the input has {listing(everything)}; "
            "name as many with --column",
        )
    if not names or (len(names) > 1 and not wanted.all_numeric):
        raise DataError(
            "attribute_count", f"say which column to watch with --column: {listing(names or everything)}"
        )
    return names
