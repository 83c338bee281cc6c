"""Lines of bare numbers, CSV or JSON as values. A malformed line is reported and skipped."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from anomaly_protocols.cells import Category, is_number, spelling_key
from anomaly_protocols.errors import DataError, listing, quoted, suggestion
from anomaly_protocols.limits import LINE_BYTES
from anomaly_protocols.tables import matching_name
from hornwatch.reading import numerals
from hornwatch.reading.dialect import Dialect, sniff
from hornwatch.reading.form import DecimalMark, Form
from hornwatch.reading.json_text import parse_json
from hornwatch.reading.layout import SAMPLE_ROWS, Layout
from hornwatch.reading.roles import is_identifier_name
from hornwatch.reading.spellings import CLOCK, TIME_NAMES, TOTAL, is_missing_text, resembles_time


@dataclass
class Batch:
    """Values with their line numbers. `times` and `truths` are empty where the input has none."""

    lines: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    times: list[Any] = field(default_factory=list)
    truths: list[bool] = field(default_factory=list)

    def __getitem__(self, part: slice) -> "Batch":
        return Batch(**{name: column[part] for name, column in vars(self).items()})


@dataclass(frozen=True)
class Wanted:
    """The columns that the user named. `preferred` is watched if no `column` was."""

    column: str | None
    preferred: str
    label: str | None
    baseline: Sequence[Category]


class LineParser:
    """Holds the first lines back until one has a value, and works out the format from all that have come by then."""

    def __init__(self, report: Callable[[str], None], name: str, form: Form, wanted: Wanted) -> None:
        self.skipped = 0
        self._report, self._name, self._form, self._wanted = report, name, form, wanted
        self._line_number = 0
        self._text: tuple[Dialect, Layout] | None = None
        self._mark: DecimalMark | None = form.decimal
        self._sample: list[Any] = []
        self._value: Any = None
        self._label: Any = None
        self._times: list[Any] = []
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
        if self._text is not None and self._sample:
            self._choose_columns(self._sample[0])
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
                self.skipped += 1
                self._report(f"line {self._line_number} skipped: {error}")
        return batch

    def _split(self, line: str) -> Any:
        if len(line) > LINE_BYTES:
            raise ValueError(f"it is longer than {LINE_BYTES:,} characters")
        if self._text is None:
            if not isinstance(record := parse_json(line), dict):
                raise ValueError("it is not a JSON object")
            return record
        dialect, layout = self._text
        return layout.cells_of(next(dialect.rows(line))[1] if '"' in line else line.split(dialect.separator))

    def _add(self, row: Any, batch: Batch) -> None:
        if self._value is None:
            self._choose_columns(row)
        try:
            value = self._number(row[self._value])
            label = None if self._label is None else str(row[self._label])
        except KeyError as error:
            raise ValueError(f"it has no {error}") from None
        if self._times and self._text is None:
            batch.times.append(row.get(self._times[0]))
        elif self._times:
            time = " ".join([row[at].strip() for at in self._times])
            if time[:1].isalpha() and TOTAL.fullmatch(time):
                raise ValueError("it is a row of totals")
            batch.times.append(time)
        if label is not None:
            batch.truths.append(self._is_anomalous(label))
        batch.values.append(value)
        batch.lines.append(self._line_number)

    def _number(self, cell: Any) -> float:
        if not isinstance(cell, str):
            if cell is None or type(cell) is float or is_number(cell):
                return math.nan if cell is None else float(cell)
            raise ValueError(f"{quoted(cell)} is not a number")
        if self._mark is None:
            self._mark = self._decimal_mark(cell)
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

    def _decimal_mark(self, cell: str) -> DecimalMark | None:
        if "." not in cell and "," not in cell:
            return None
        rows = self._sample if self._text else []
        own, everything = [row[self._value] for row in rows], (other for row in rows for other in row)
        name, separator = (
            (self._text[1].names[self._value], self._text[0].separator) if self._text else (self._value, None)
        )
        return numerals.decimal_mark([cell, *own], lambda: numerals.evident_mark(everything), separator, name)

    def _is_anomalous(self, label: str) -> bool:
        if label not in self._truths:
            if len(self._truths) > 1000:
                self._truths.clear()
            self._truths[label] = spelling_key(label) not in self._normal
        return self._truths[label]

    def _choose_columns(self, row: Any) -> None:
        """The keys or positions of the value, the time and the label."""
        places: dict[str, Any] = (
            {name: at for at, name in enumerate(self._text[1].names)}
            if self._text
            else {key: key for key in row}
        )

        def named(wanted: str | None) -> str | None:
            if wanted is not None and matching_name(wanted, places) is None:
                raise DataError(
                    "missing_attribute", f"there is no column {wanted!r}; {suggestion(wanted, places)}"
                )
            return wanted and matching_name(wanted, places)

        column, label, text = (
            named(self._wanted.column),
            named(self._wanted.label),
            {n: str(row[at]) for n, at in places.items()},
        )
        times = [
            name
            for name in places
            if name != column and (name.lower() in TIME_NAMES or resembles_time(text[name]))
        ]
        others = [
            name for name in places if name != label and name not in times and not is_identifier_name(name)
        ]
        numeric = (
            others
            if len(others) == 1
            else [n for n in others if is_missing_text(text[n]) or numerals.resembles_number(text[n])]
        )
        column = (
            column
            or matching_name(self._wanted.preferred, places)
            or (numeric[0] if len(numeric) == 1 else None)
        )
        if column is None:
            raise DataError(
                "attribute_count", f"say which column to watch with --column: {listing(numeric or places)}"
            )
        clocks = [name for name in times[1:] if re.match(CLOCK, text[name].strip())]
        self._value, self._label = places[column], None if label is None else places[label]
        self._times = [places[name] for name in (*times[:1], *clocks[:1])]


def _has_value(line: str) -> bool:
    cells = re.split("[,;|\t]", line[:10_000].replace('"', ""))
    return line.lstrip().startswith("{") or any(map(numerals.resembles_number, cells))
