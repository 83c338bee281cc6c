"""JSON and JSON Lines as sheets. Nested objects become columns with dotted names."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import orjson
import polars as pl

from anomaly_protocols import limits
from anomaly_protocols.caps import EXACT_INTEGERS
from anomaly_protocols.data.tables import LONE_COLUMN, check_distinct
from anomaly_protocols.errors import DataError
from hornwatch.reading import prometheus
from hornwatch.reading.cells import Conventions
from hornwatch.reading.form import Form
from hornwatch.reading.json_text import as_text, is_flattened, parse_json
from hornwatch.reading.lines import whole_lines
from hornwatch.reading.sheet import Sheet
from hornwatch.reading.source import unreadable, whole


def read_json_lines(blocks: Iterable[bytes], name: str, form: Form) -> Iterator[Sheet]:
    conventions, names = Conventions(form), list[str]()
    all_rows = all_values = 0
    for first_line, block in whole_lines(blocks, name):
        records, lines = [], []
        for line, text in enumerate(block.splitlines(), start=first_line):
            if text.strip():
                try:
                    records.append(parse_json(text))
                except ValueError as error:
                    raise unreadable(
                        name, f"line {line} is not valid JSON ({getattr(error, 'msg', error)})"
                    ) from None
                if not isinstance(records[-1], dict):
                    raise unreadable(name, f"line {line} is not a JSON object")
                lines.append(line)
        if (series := prometheus.series_in(records, name)) is not None:
            yield _samples(series, name, form)
            continue
        values = _count_values(block)
        frame = _frame(records, name, values, names)
        names, all_rows, all_values = frame.columns, all_rows + len(records), all_values + values
        _check_width(name, all_rows, all_values, len(names))
        yield Sheet(name, frame, conventions, np.array(lines, dtype=np.int64))


def read_json(blocks: Iterable[bytes], name: str, form: Form) -> Sheet:
    text = whole(blocks, name, limits.WHOLE_FILE_BYTES, "save it as JSON Lines")
    try:
        document, values = parse_json(text), _count_values(text)
    except orjson.JSONDecodeError as error:
        raise unreadable(name, f"it is not valid JSON ({error})") from None
    del text
    if (series := prometheus.series_in(document, name)) is not None:
        return _samples(series, name, form)
    records = _records(document, name)
    return Sheet(
        name, _frame(records, name, values), Conventions(form), np.arange(1, len(records) + 1), unit="row"
    )


def _samples(series: list[dict[str, Any]], name: str, form: Form) -> Sheet:
    frame, conventions = prometheus.long_frame(series, name), Conventions(form.with_keys([prometheus.KEY]))
    return Sheet(name, frame, conventions, np.arange(1, frame.height + 1), unit="sample")


def _records(document: Any, name: str) -> list[dict[str, Any]]:
    """From a list of records or values, an object that wraps one, or the column layouts of pandas."""
    match document:
        case [*items] if all(isinstance(item, dict) for item in items):
            return items
        case [*items] if not any(isinstance(item, dict | list) for item in items):
            return [{LONE_COLUMN: item} for item in items]
        case [list(first), *_] if all(
            isinstance(item, list) and len(item) == len(first) for item in document
        ):
            return [{f"x{at}": cell for at, cell in enumerate(item)} for item in document]
        case {"columns": list(names), "data": list(rows)} if all(
            isinstance(row, list) and len(row) == len(names) for row in rows
        ):
            check_distinct(map(str, names))
            return [dict(zip(map(str, names), row, strict=True)) for row in rows]
        case dict() if document:
            parts = list(document.values())
            wrapped = [
                part for part in parts if isinstance(part, list) and part and isinstance(part[0], dict)
            ]
            if len(wrapped) == 1:
                return _records(wrapped[0], name)
            if all(isinstance(part, list) and len(part) == len(parts[0]) for part in parts):
                return [dict(zip(document, row, strict=True)) for row in zip(*parts, strict=True)]
            if all(isinstance(part, dict) and part.keys() == parts[0].keys() for part in parts):
                if all(key.isdecimal() for key in document):
                    return parts
                return [{column: part[key] for column, part in document.items()} for key in parts[0]]
            if not any(isinstance(part, list | dict) for part in parts):
                return [document]
    raise DataError(
        "invalid_dataset", f"{name} is JSON, but no table; write it as a list of objects, one a row"
    )


def _count_values(text: bytes) -> int:
    """Roughly, and never too few: a comma or a line end follows each."""
    return 1 + sum(map(text.count, (b",", b"\n", b"\r")))


def _check_width(name: str, rows: int, values: int, columns: int) -> None:
    limits.check_size(columns, limits.COLUMNS, name, "columns")
    limits.check_cells(rows, columns, values, name, "give its records the same keys")


def _frame(
    records: Sequence[dict[str, Any]], name: str, values: int, known: Sequence[str] = ()
) -> pl.DataFrame:
    """A key that a record lacks is a missing value."""
    check_width = partial(_check_width, name, len(records), values)
    columns, empty = {}, [None] * len(records)
    for column, cells in _columns(records, check_width, ""):
        columns[column] = cells
        check_width(len(columns))
    check_width(len(names := dict.fromkeys([*known, *columns])))
    try:
        return pl.DataFrame([series_of(column, columns.get(column, empty)) for column in names])
    except (UnicodeError, TypeError, RecursionError) as error:
        raise unreadable(name, error) from None


def _columns(
    records: Sequence[dict[str, Any]], check_width: Callable[[int], None], prefix: str, depth: int = 0
) -> Iterator[tuple[str, list[Any]]]:
    keys = dict.fromkeys(key for record in records for key in record)
    check_width(len(keys))
    for key in keys:
        cells = [record.get(key) for record in records]
        if set(map(type, cells)) - {type(None)} == {dict} and is_flattened(key, keys, depth):
            yield from _columns([cell or {} for cell in cells], check_width, f"{prefix}{key}.", depth + 1)
        else:
            yield prefix + key, cells


def series_of(name: str, cells: Sequence[Any]) -> pl.Series:
    """Numbers or booleans if all are; otherwise text, which rounds nothing and lets a stray cell be named."""
    kinds = set(map(type, cells)) - {type(None)}
    if not kinds:
        # Without a type, it takes that of the same column in other sheets.
        return pl.Series(name, cells, dtype=pl.Null)
    if kinds == {float, int} and any(type(cell) is int and abs(cell) > EXACT_INTEGERS for cell in cells):
        cells = [cell if cell == cell else None for cell in cells]
        kinds = {str} if float in map(type, cells) else {int}
    if kinds == {int} and all(abs(cell) < 2**63 for cell in cells if cell):
        return pl.Series(name, cells, dtype=pl.Int64)
    if kinds in ({float}, {float, int}, {bool}):
        return pl.Series(name, cells, dtype=pl.Boolean if kinds == {bool} else pl.Float64, strict=False)
    return pl.Series(name, list(map(as_text, cells)), dtype=pl.String)
