"""Lines of bare numbers, CSV or JSON as values. A malformed line is reported and skipped."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from anomaly_protocols.data.cells import is_number, spelling_key
from anomaly_protocols.data.keys import Key, key_of
from anomaly_protocols.errors import DataError, quoted
from anomaly_protocols.limits import LINE_BYTES
from hornwatch.reading import numerals
from hornwatch.reading.dialect import Dialect, sniff
from hornwatch.reading.form import DecimalMark, Form
from hornwatch.reading.json_text import parse_json
from hornwatch.reading.layout import SAMPLE_ROWS, Layout
from hornwatch.reading.spellings import TOTAL, is_missing_text
from hornwatch.watching.batches import Batch
from hornwatch.watching.columns import Places, Wanted, choose_places


class LineParser:
    """Holds the first lines back until one has a value, and works out the format from all that have come by then."""

    def __init__(self, report: Callable[[str], None], name: str, form: Form, wanted: Wanted) -> None:
        self.skipped = 0
        self._report, self._name, self._form, self._wanted = report, name, form, wanted
        self._line_number = 0
        self._text: tuple[Dialect, Layout] | None = None
        self._mark: DecimalMark | None = form.decimal
        self._sample: list[Any] = []
        self._places: Places | None = None
        self._normal = set(map(spelling_key, wanted.baseline))
        self._truths: dict[Any, bool] = {}

    def batches(self, arrivals: Iterable[list[str]]) -> Iterator[Batch]:
        arriving, held = iter(arrivals), list[str]()
        for lines in arriving:
            held += lines
            if len(held) >= SAMPLE_ROWS or any(map(_has_value, lines)):
                break
            yield Batch()
        while not any(map(str.strip, held)) and (more := next(arriving, None)) is not None:
            self._line_number, held = self._line_number + len(held), more
            yield Batch()
        if any(map(str.strip, held)):
            yield self._parse(self._after_header(held))
        yield from map(self._parse, arriving)

    def _after_header(self, lines: list[str]) -> list[str]:
        if not next(filter(str.strip, lines)).lstrip().startswith("{"):
            head = "\n".join(line if len(line) <= LINE_BYTES else "" for line in lines[: 2 * SAMPLE_ROWS])
            self._text = sniff("\n" * self._line_number + head, self._name, self._form)
            lines = lines[self._text[1].first_line - 1 - self._line_number :]
            self._line_number = self._text[1].first_line - 1
        for line in lines[:SAMPLE_ROWS]:
            with suppress(ValueError):
                self._sample.append(self._split(line))
        return lines

    def _parse(self, lines: Sequence[str]) -> Batch:
        batch, blank = Batch(), " \t" + (self._text[0].separator if self._text else "")
        for line in lines:
            self._line_number += 1
            if not line.strip(blank):
                continue
            try:
                self._add(self._split(line), batch)
            except DataError:
                raise
            except ValueError as error:
                self.skip(self._line_number, str(error))
        if self._places is not None:
            batch.names, batch.time_name = self._places.names, self._places.time_name
        return batch

    def skip(self, line: int, why: str) -> None:
        self.skipped += 1
        self._report(f"line {line} skipped: {why}")

    def _split(self, line: str) -> Any:
        if len(line) > LINE_BYTES:
            raise ValueError(f"it is longer than {LINE_BYTES:,} characters")
        if self._text is None:
            if not isinstance(record := parse_json(line), dict):
                raise ValueError("it is not a JSON object")
            return record
        dialect, layout = self._text
        return layout.cells_of(next(dialect.rows(line))[1] if '"' in line else line.split(dialect.separator))

    def _choose_places(self, row: Any) -> Places:
        names = self._text[1].names if self._text else row
        positions = {name: at if self._text else name for at, name in enumerate(names)}
        return choose_places(
            self._wanted, positions, row, has_header=not self._text or self._text[1].written is not None
        )

    def _add(self, row: Any, batch: Batch) -> None:
        if self._places is None:
            self._places = self._choose_places(row)
        places, label_place, times, keys, _, _ = self._places
        try:
            value = (
                self._number(row[places[0]], places[0])
                if len(places) == 1
                else [self._number(row[at], at) for at in places]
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
        batch.values.append(value)
        batch.lines.append(self._line_number)

    def _key(self, cells: list[Any]) -> Key:
        key = key_of(
            [cell.strip() or None if isinstance(cell, str) else cell for cell in cells], self._wanted.by
        )
        if key is None:
            raise ValueError("its key is missing")
        return key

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


def _has_value(line: str) -> bool:
    cells = re.split("[,;|\t]", line[:10_000].replace('"', ""))
    return line.lstrip().startswith("{") or any(map(numerals.resembles_number, cells))
