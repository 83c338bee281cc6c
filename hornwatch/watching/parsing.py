"""Lines of bare numbers, CSV or JSON as values. A malformed line is reported and skipped."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from contextlib import suppress
from itertools import chain
from typing import Any

from anomaly_protocols import limits
from anomaly_protocols.data.cells import is_missing_text, is_number, spelling_key
from anomaly_protocols.data.keys import Key, key_of
from anomaly_protocols.errors import DataError, quoted
from hornwatch.reading import numerals
from hornwatch.reading.dialect import Dialect, sniff
from hornwatch.reading.form import DecimalMark, Form
from hornwatch.reading.json_text import flatten, parse_json
from hornwatch.reading.layout import SAMPLE_ROWS, Layout
from hornwatch.reading.spellings import TOTAL
from hornwatch.watching.batches import Batch
from hornwatch.watching.columns import Places, Wanted, choose_places
from hornwatch.watching.rows import RowCutter, length_fault

_OPEN_CELL = re.compile(r'(?:^|[\n,;|\t]) *"(?:[^"]|"")*+\Z')


class _Flattened(dict[str, Any]):
    """A record whose nested objects have become dotted names. `outer` has the names that it came with."""

    outer: Set[str]


class LineParser:
    """Holds the first lines back until one has a value, and works out the format from all that have come by then."""

    def __init__(self, report: Callable[[str], None], name: str, form: Form, wanted: Wanted) -> None:
        self.skipped = 0
        self._report, self._name, self._form, self._wanted = report, name, form, wanted
        self._line_count = 0
        self._text: tuple[Dialect, Layout] | None = None
        self._mark: DecimalMark | None = form.decimal
        self._sample: list[Any] = []
        self._places: Places | None = None
        self._normal = set(map(spelling_key, wanted.baseline))
        self._categories = {at: each for at, each in enumerate(wanted.schema) if not each.is_continuous}
        self._truths: dict[Any, bool] = {}

    def batches(self, arrivals: Iterable[list[str]]) -> Iterator[Batch]:
        arriving, held = iter(arrivals), list[str]()
        for lines in arriving:
            held += lines
            if len(held) >= SAMPLE_ROWS or (lines and _has_whole_value(held)):
                break
            yield Batch()
        while not any(map(str.strip, held)) and (more := next(arriving, None)) is not None:
            self._line_count, held = self._line_count + len(held), more
            yield Batch()
        if not any(map(str.strip, held)):
            return
        held = self._after_header(held)
        cutter, told = self._text and RowCutter(self._text[0]), None
        for lines in chain([held], arriving):
            first, self._line_count = self._line_count + 1, self._line_count + len(lines)
            yield self._parse(cutter.cut(lines, first) if cutter else _records(lines, first))
            if cutter and (line := cutter.overdue_line()) not in (None, told):
                self._report(f"line {(told := line)} opens a quote, and later lines wait for it to close")
        if cutter:
            yield self._parse(cutter.give_up())

    def _after_header(self, lines: list[str]) -> list[str]:
        if next(filter(str.strip, lines)).lstrip().startswith("{"):
            return lines
        head = "\n".join("" if length_fault(line) else line for line in lines[: 2 * SAMPLE_ROWS])
        dialect, layout = self._text = sniff("\n" * self._line_count + head, self._name, self._form)
        lines = lines[layout.first_line - 1 - self._line_count :]
        self._line_count = layout.first_line - 1
        for _, cells in RowCutter(dialect).cut(lines[:SAMPLE_ROWS], 1):
            if isinstance(cells, list):
                with suppress(ValueError):
                    self._sample.append(layout.cells_of(cells))
        return lines

    def _parse(self, rows: Iterable[tuple[int, Any]]) -> Batch:
        batch, layout = Batch(), self._text and self._text[1]
        for line, row in rows:
            try:
                if isinstance(row, ValueError):
                    raise row
                if layout is None:
                    self._add(row, line, batch)
                elif any(map(str.strip, row)):
                    self._add(layout.cells_of(row), line, batch)
            except DataError:
                raise
            except ValueError as error:
                self.skip(line, str(error))
        if self._places is not None:
            batch.names, batch.time_name = self._places.names, self._places.time_name
        return batch

    def skip(self, line: int, why: str) -> None:
        self.skipped += 1
        self._report(f"line {line} skipped: {why}")

    def _choose_places(self, row: Any) -> Places:
        names = self._text[1].names if self._text else row
        limits.check_size(len(names), limits.COLUMNS, self._name, "columns")
        positions = {name: at if self._text else name for at, name in enumerate(names)}
        has_header = not self._text or self._text[1].written is not None
        nested = row.keys() - row.outer if isinstance(row, _Flattened) else ()
        return choose_places(self._wanted, positions, row, has_header=has_header, nested=nested)

    def _add(self, row: Any, line: int, batch: Batch) -> None:
        if self._places is None:
            self._places = self._choose_places(row)
        places, label_place, times, keys, _, _ = self._places
        if self._text is None and len(places) > 1 and any(at in row for at in places):
            # As in a file, a key that a record lacks is a missing value.
            row = dict.fromkeys(places) | row
        try:
            value = (
                self._number(row[places[0]], places[0])
                if len(places) == 1 and not self._categories
                else [self._cell(row[at], at, position) for position, at in enumerate(places)]
            )
            label = None if label_place is None else str(row[label_place])
            key = self._key([row[at] for at in keys]) if keys else None
        except KeyError as error:
            raise ValueError(f"it has no {error}") from None
        if times and self._text is None:
            batch.times.append(row.get(times[0]))
        elif times:
            time = " ".join([row[at].strip() for at in times])
            if time[:1].isalpha() and TOTAL.fullmatch(time):
                raise ValueError("it is a row of totals")
            batch.times.append(time)
        if key is not None:
            batch.keys.append(key)
        if label is not None:
            batch.truths.append(self._is_anomalous(label))
        if self._categories:
            batch.categories.append(
                {at: self._category(row[places[at]], at) for at in self._categories if at < len(places)}
            )
        batch.values.append(value)
        batch.lines.append(line)

    def _key(self, cells: list[Any]) -> Key:
        key = key_of(
            [cell.strip() or None if isinstance(cell, str) else cell for cell in cells], self._wanted.by
        )
        if key is None:
            raise ValueError("its key is missing")
        return key

    def _cell(self, cell: Any, place: Any, position: int) -> float:
        if position not in self._categories:
            return self._number(cell, place)
        return math.nan if self._category(cell, position) is None else 0.0

    def _category(self, cell: Any, position: int) -> Any:
        if not isinstance(cell, str):
            return cell
        is_missing = (
            is_missing_text(cell := cell.strip()) and cell not in self._categories[position].categories
        )
        return None if is_missing else cell

    def _number(self, cell: Any, place: Any) -> float:
        if not isinstance(cell, str):
            if cell is None or type(cell) is float or is_number(cell):
                return math.nan if cell is None else float(cell)
            raise ValueError(f"{quoted(cell)} is not a number")
        if self._mark is None:
            self._mark = self._decimal_mark(cell, place)
        if self._mark != "," and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        if is_missing_text(cell):
            return math.nan
        if (number := numerals.read_number(cell, self._mark or ".")) is None:
            raise ValueError(f"{quoted(cell)} is not a number")
        return number

    def _decimal_mark(self, cell: str, place: Any) -> DecimalMark | None:
        if "." not in cell and "," not in cell:
            return None
        rows = self._sample if self._text else []
        own, everything = [row[place] for row in rows], (other for row in rows for other in row)
        name, separator = (
            (self._text[1].names[place], self._text[0].separator) if self._text else (place, None)
        )
        return numerals.decimal_mark([cell, *own], lambda: numerals.evident_mark(everything), separator, name)

    def _is_anomalous(self, label: str) -> bool:
        if label not in self._truths:
            if len(self._truths) > 1000:
                self._truths.clear()
            self._truths[label] = spelling_key(label) not in self._normal
        return self._truths[label]


def _records(lines: Sequence[str], first: int) -> Iterator[tuple[int, dict[str, Any] | ValueError]]:
    for number, line in enumerate(lines, first):
        if line.strip():
            try:
                yield number, length_fault(line) or _record(line)
            except ValueError as error:
                yield number, error


def _record(line: str) -> dict[str, Any]:
    if not isinstance(record := parse_json(line), dict):
        raise ValueError("it is not a JSON object")
    # Only these marks can bring nesting, or half of a surrogate pair.
    if "[" not in line and "\\u" not in line and line.count("{") == 1:
        return record
    flat = _Flattened()
    flat.outer = record.keys()
    try:
        flatten(record, flat)
        if "\\u" in line:
            "".join(text for text in (*flat, *flat.values()) if isinstance(text, str)).encode()
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    except UnicodeError:
        raise ValueError("it holds half of a surrogate pair") from None
    return flat


def _has_whole_value(lines: list[str]) -> bool:
    """Whether there is a number, and no quoted cell that is still open."""
    text = "\n".join(lines)
    is_open = text.count('"') % 2 and not text.lstrip().startswith("{") and _OPEN_CELL.search(text)
    return not is_open and any(map(_has_value, lines))


def _has_value(line: str) -> bool:
    cells = re.split("[,;|\t]", line[:10_000].replace('"', ""))
    return line.lstrip().startswith("{") or any(map(numerals.resembles_number, cells))
