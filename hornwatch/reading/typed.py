"""Columns of types that only some formats have, as columns of the types that all have."""

import json
import re
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from anomaly_protocols.data.times.spellings import MONTH_NAMES
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.errors import DataError

_FREQUENCY = re.compile(r"\d*([A-Za-z]+)(?:-([A-Z]{3}))?")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
# numpy's unit for each of pandas' frequencies, under today's name and that before pandas 2.2.
_UNITS = {unit: unit for unit in ("M", "D", "h", "s", "ms", "us", "ns")} | {
    "min": "m",
    "H": "h",
    "T": "m",
    "S": "s",
    "L": "ms",
    "U": "us",
    "N": "ns",
}
_MONTHS = {"Y": 12, "A": 12, "Q": 3}
_ISO = {pl.Date: "%Y-%m-%d", pl.Datetime: "%Y-%m-%d %H:%M:%S%.f", pl.Time: "%H:%M:%S%.f"}
_UUID_BYTES = 16


def without_extension(column: pl.Series) -> pl.Series:
    """A pandas Period as its start, and any other of Arrow's extension types as what it stores."""
    if not isinstance(dtype := column.dtype, pl.BaseExtension):
        return column
    stored = column.ext.storage()
    if dtype.ext_name() != "pandas.period":
        return stored
    try:
        starts = _period_starts(
            stored.fill_null(0).to_numpy(), json.loads(dtype.ext_metadata() or "")["freq"]
        )
    except (ValueError, LookupError, TypeError):
        raise DataError(
            "invalid_dataset", f"column {column.name!r} holds periods of an unknown length; save it as times"
        ) from None
    return pl.Series(column.name, starts.astype(TIME)).set(stored.is_null(), None)


def _period_starts(counts: Any, frequency: str) -> Any:
    """Periods are counted from 1970. Years, quarters and weeks are named after their last month or day."""
    ((unit, last),) = _FREQUENCY.findall(frequency)
    if unit in _MONTHS:
        return (counts * _MONTHS[unit] + MONTH_NAMES.index(last.lower() or "dec") - 11).view("M8[M]")
    if unit == "W":
        return (counts * 7 + (_WEEKDAYS.index(last.lower() or "sun") + 1) % 7 - 10).view("M8[D]")
    return (
        np.busday_offset(np.datetime64(0, "D"), counts) if unit == "B" else counts.view(f"M8[{_UNITS[unit]}]")
    )


def iso_times(column: pl.Series) -> pl.Series:
    """Dates and times that have no zone, as text. Other columns stay as they are."""
    form = _ISO.get(type(column.dtype))
    return column if form is None or getattr(column.dtype, "time_zone", None) else column.dt.to_string(form)


def flat(column: pl.Series) -> pl.Series:
    """With bytes as text, and lists and records as JSON."""
    column = without_extension(column)
    if column.dtype == pl.Binary:
        return _spelled(column, _bytes_as_text)
    if column.dtype.is_nested():
        return _spelled(column, lambda cell: json.dumps(cell, ensure_ascii=False, default=_leaf_as_text))
    return column


def _spelled(column: pl.Series, spell: Callable[[Any], str]) -> pl.Series:
    return pl.Series(column.name, [None if c is None else spell(c) for c in column.to_list()], pl.String)


def _leaf_as_text(leaf: object) -> str:
    return _bytes_as_text(leaf) if isinstance(leaf, bytes) else str(leaf)


def _bytes_as_text(cell: bytes) -> str:
    r"""Parquet holds a UUID as bytes, and some writers hold text so too.

    >>> _bytes_as_text(b"pump"), _bytes_as_text(b"\xff\x00"), _bytes_as_text(bytes(range(16)))
    ('pump', '0xff00', '00010203-0405-0607-0809-0a0b0c0d0e0f')
    """
    text = cell.decode(errors="surrogateescape")
    if text.isprintable():
        return text
    return str(uuid.UUID(bytes=cell)) if len(cell) == _UUID_BYTES else f"0x{cell.hex()}"
