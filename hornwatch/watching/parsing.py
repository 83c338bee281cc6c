"""Lines of bare numbers, CSV or JSON as values. A malformed line is reported and skipped."""

import csv
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import orjson

from anomaly_protocols.cells import Category, is_number, spelling_key
from anomaly_protocols.errors import DataError, listing, quoted, suggestion
from anomaly_protocols.tables import check_distinct
from hornwatch.reading.spellings import MISSING_SPELLINGS, TIME_NAMES, likeliest_separator
from hornwatch.watching.arrivals import LONGEST_LINE


@dataclass
class Batch:
    """Values with their line numbers. `times` and `truths` are empty where the input has none."""

    lines: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    times: list[Any] = field(default_factory=list)
    truths: list[bool] = field(default_factory=list)

    def __getitem__(self, part: slice) -> "Batch":
        return Batch(self.lines[part], self.values[part], self.times[part], self.truths[part])


class LineParser:
    """Works out the format from the first line. `preferred` is the column to watch if none was named."""

    def __init__(
        self,
        report: Callable[[str], None],
        column: str | None,
        preferred: str,
        label: str | None,
        baseline: Sequence[Category],
    ) -> None:
        self.report, self.column, self.preferred, self.label = report, column, preferred, label
        self.skipped = 0
        self._line_number = 0
        self._split: Callable[[str], Any] | None = None
        self._separator, self._width = ",", 1
        self._header: list[str] | None = None
        self._keys: tuple[Any, Any, Any] | None = None
        self._normal = set(map(spelling_key, baseline))
        self._truths: dict[Any, bool] = {}

    def parse(self, lines: Sequence[str]) -> Batch:
        batch = Batch()
        for line in lines:
            self._line_number += 1
            if not line or line.isspace():
                continue
            try:
                if len(line) > LONGEST_LINE:
                    raise ValueError(f"it is longer than {LONGEST_LINE:,} characters")
                if self._split is not None or not self._take_as_header(line):
                    self._add(line, batch)
            except DataError:
                raise
            except (ValueError, csv.Error) as error:
                self.skipped += 1
                self.report(f"line {self._line_number} skipped: {error}")
        return batch

    def _take_as_header(self, line: str) -> bool:
        if line.lstrip().startswith("{"):
            self._split = _json_object
            return False
        self._separator, self._split = likeliest_separator(line), self._cells
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=self._separator))]
        self._width = len(cells)
        if any(_reads_as_number(cell) for cell in cells if cell) or not any(cells):
            return False
        check_distinct(cells)
        self._header = cells
        return True

    def _cells(self, line: str) -> list[str]:
        if '"' in line:
            cells = next(csv.reader([line], delimiter=self._separator, strict=True))
        else:
            cells = line.split(self._separator) if self._width > 1 else [line]
        if len(cells) != self._width:
            raise ValueError(f"it has {len(cells)} cells, not {self._width}")
        return cells

    def _add(self, line: str, batch: Batch) -> None:
        assert self._split is not None
        row = self._split(line)
        if self._keys is None:
            self._keys = self._choose_columns(row)
        value_key, time_key, label_key = self._keys
        try:
            value = _number(row[value_key])
            if label_key is not None:
                batch.truths.append(self._is_anomalous(str(row[label_key])))
        except KeyError as error:
            raise ValueError(f"it has no {error}") from None
        if time_key is not None:
            batch.times.append(row.get(time_key) if isinstance(row, dict) else row[time_key].strip())
        batch.values.append(value)
        batch.lines.append(self._line_number)

    def _is_anomalous(self, label: str) -> bool:
        if label not in self._truths:
            if len(self._truths) > 1000:
                self._truths.clear()
            self._truths[label] = spelling_key(label) not in self._normal
        return self._truths[label]

    def _choose_columns(self, row: Any) -> tuple[Any, Any, Any]:
        """The keys or positions of the value, the time and the label."""
        if isinstance(row, dict):
            keys: dict[str, Any] = {name: name for name in row}
        else:
            keys = {name: at for at, name in enumerate(self._header or [f"x{at}" for at in range(len(row))])}
        for name in (self.column, self.label):
            if name is not None and name not in keys:
                raise DataError("missing_attribute", f"there is no column {name!r}; {suggestion(name, keys)}")
        time = next((name for name in keys if name.lower() in TIME_NAMES), None)
        others = [name for name in keys if name not in (time, self.label)]
        numeric = (
            others if len(others) == 1 else [name for name in others if _reads_as_number(row[keys[name]])]
        )
        column = self.column or (
            self.preferred if self.preferred in keys else numeric[0] if len(numeric) == 1 else None
        )
        if column is None:
            raise DataError(
                "attribute_count", f"say which column to watch with --column: {listing(numeric or keys)}"
            )
        return (
            keys[column],
            None if time is None else keys[time],
            None if self.label is None else keys[self.label],
        )


def _json_object(line: str) -> dict[str, Any]:
    row = orjson.loads(line)
    if not isinstance(row, dict):
        raise ValueError("it is not a JSON object")
    return row


def _number(cell: Any) -> float:
    if isinstance(cell, str):
        try:
            if "_" not in cell:
                return float(cell)
        except ValueError:
            if cell.strip().lower() in MISSING_SPELLINGS:
                return math.nan
    elif cell is None:
        return math.nan
    elif type(cell) is float or is_number(cell):
        return float(cell)
    raise ValueError(f"{quoted(cell)} is not a number")


def _reads_as_number(cell: Any) -> bool:
    try:
        _number(cell)
    except ValueError:
        return False
    return True
