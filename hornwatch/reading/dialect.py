"""How delimited text is cut into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from anomaly_protocols import limits
from anomaly_protocols.data.times.spellings import spells_a_date
from hornwatch.reading.form import Form
from hornwatch.reading.layout import SAMPLE_ROWS, Layout, Row, find_layout
from hornwatch.reading.numerals import resembles_number
from hornwatch.reading.spellings import resembles_time

# In order of preference: where two fit equally, a comma is more likely part of a cell.
_SEPARATORS = "\t;|,"
# No text holds this, so a file of one column is cut nowhere.
_NO_SEPARATOR = "\x1f"
_WORD = re.compile(r"[^ \t\r\n]+")
_MOSTLY = 0.9


class QuoteError(ValueError):
    def __init__(self, line: int, cause: csv.Error) -> None:
        super().__init__(f"{cause}; check the quotes")
        self.line, self.is_open = line, "end of data" in str(cause)


@dataclass(frozen=True)
class Dialect:
    """`padded` text has spaces around its quoted cells. `aligned` text has runs of blanks between its cells."""

    separator: str
    padded: bool = False
    aligned: bool = False

    def split(self, line: str) -> list[str]:
        """The cells of a line without quotes."""
        return _WORD.findall(line) if self.aligned else line.split(self.separator)

    def rows(self, text: str, line: int = 1, *, strict: bool = True) -> Iterator[Row]:
        """Each row with the line on which it starts."""
        csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
        if self.padded:
            text = re.sub(rf'" +(?=[{re.escape(self.separator)}\r\n]|$)', '"', text)
        if self.aligned:
            text = re.sub(r"(?<! ) +(?=[\r\n]|\Z)", "", text.replace("\t", " "))
        reader = csv.reader(
            io.StringIO(text, newline=""),
            delimiter=self.separator,
            strict=strict,
            skipinitialspace=self.padded or self.aligned,
        )
        start = line
        try:
            for cells in reader:
                yield start, cells
                start = line + reader.line_num
        except csv.Error as error:
            raise QuoteError(start, error) from None


def sniff(head: str, name: str, form: Form) -> tuple[Dialect, Layout]:
    """From a file's first whole lines."""
    declared = re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n]|$)', head, re.IGNORECASE)
    head = head[declared.end() :] if declared else head
    usable = declared and declared[1].isascii() and declared[1] not in '"\r'
    separator = form.separator or (declared[1] if declared and usable else _likeliest_separator(head))
    dialect = Dialect(separator, separator != " " and _is_padded(head, re.escape(separator)))
    if not (form.separator or declared) and _is_aligned(bare := _uncommented(head), separator):
        dialect, head = Dialect(" ", aligned=True), bare
    return dialect, find_layout(_sample(dialect, head), name, form.header_line)


def _uncommented(head: str) -> str:
    """numpy and gnuplot put a # before the header."""
    return re.sub(r"\A(?:\s*#[^\r\n]*)+", lambda found: re.sub(r"(?<![^\r\n]) *#+", "", found[0]), head)


def _is_aligned(head: str, separator: str) -> bool:
    """Whether blanks part the lines into columns of values. A number, a time or a phrase may hold blanks too."""
    if separator not in (_NO_SEPARATOR, ","):
        return False
    rows = [cells for _, cells in _sample(Dialect(" ", aligned=True), head[:100_000])]
    body = rows[len(rows) // 2 :][:20]
    if not body or (width := Counter(map(len, body)).most_common(1)[0][0]) < 2:
        return False

    # Only as decimal marks can commas stand among aligned numbers.
    if separator == "," and any(
        "," in cell and not resembles_number(cell) for cells in rows for cell in cells
    ):
        return False

    def is_cut(cells: list[str]) -> bool:
        if separator == ",":
            are_numbers = all(resembles_number(cell) and cell.strip(",") == cell for cell in cells)
            return are_numbers and not all(map(_is_value, " ".join(cells).split(",")))
        values = sum(map(_is_value, cells))
        return values > 1 or (values == 1 and len(rows[0]) == width)

    whole = sum(resembles_number(line) or spells_a_date(line) for line in map(" ".join, body))
    cut = sum(len(cells) == width and is_cut(cells) for cells in body)
    return whole < _MOSTLY * len(body) and 2 * cut > len(body)


def _is_value(cell: str) -> bool:
    return resembles_number(cell) or resembles_time(cell)


def _is_padded(head: str, separator: str) -> bool:
    """Whether a quoted cell has spaces beside it, once the tidy ones are set aside."""
    tidy = rf'(?<![^\r\n{separator}])"(?:[^"]++|"")*+"(?![^\r\n{separator}])'
    padded = rf'(?<![^\r\n{separator}]) *+"[^"]*+" *+(?![^\r\n{separator}])'
    return '"' in head and bool(re.search(padded, re.sub(tidy, "", head[:100_000])))


def _sample(dialect: Dialect, head: str) -> list[Row]:
    rows: list[Row] = []
    with suppress(QuoteError):
        rows.extend(islice((row for row in dialect.rows(head, strict=False) if row[1]), SAMPLE_ROWS))
    return rows


def _likeliest_separator(head: str) -> str:
    """The one that gives the most rows the same number of cells."""

    def fit(separator: str) -> int:
        widths = Counter(len(cells) for _, cells in _sample(Dialect(separator), head))
        split = max((count for width, count in widths.items() if width > 1), default=0)
        # A separator that leaves most rows whole belongs to a title or a stray cell.
        return split if 2 * widths[1] <= widths.total() or widths.total() < 8 else 0

    fits = {separator: fit(separator) for separator in _SEPARATORS}
    best = max(fits, key=fits.__getitem__)
    first, *others = [cells[0] for _, cells in _sample(Dialect(_NO_SEPARATOR), head)] or [""]
    # Under a lone name, 1,5 is one number.
    lone = (
        best == "," and "," not in first and others and 2 * sum(map(resembles_number, others)) > len(others)
    )
    if lone and any("," in line and not any(map(resembles_number, line.split(","))) for line in others[:20]):
        lone = False
    if fits[best] == 0:
        return next(
            (separator for separator in _SEPARATORS if separator in first and not others), _NO_SEPARATOR
        )
    return _NO_SEPARATOR if lone else best
