"""Where the table lies among a file's first rows: its header, and the columns that hold anything."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from anomaly_protocols import limits
from anomaly_protocols.data.cells import is_missing_text
from anomaly_protocols.data.roles import UNNAMED_INDEX
from anomaly_protocols.data.tables import LONE_COLUMN, check_distinct
from anomaly_protocols.errors import DataError, quoted, warn
from hornwatch.reading.numerals import resembles_number
from hornwatch.reading.spellings import resembles_time

SAMPLE_ROWS = 200

# A line number and its cells.
Row = tuple[int, list[str]]

_SAMPLE_COLUMNS = 30
_LATEST_HEADER = 100
# Fewer rows with one cell too many may just be ragged.
_FEWEST_NAMED_ROWS = 3


@dataclass(frozen=True)
class Layout:
    """`written` holds the header's own cells, or is None without one. `kept` are the columns' positions."""

    names: tuple[str, ...]
    written: tuple[str, ...] | None
    kept: tuple[int, ...]
    first_line: int

    def cells_of(self, row: Sequence[str]) -> list[str]:
        """A row's cells in the kept columns. Raises ValueError if it is ragged."""
        if len(row) == len(self.kept) == self.kept[-1] + 1:
            return list(row)
        cells = [row[at] for at in self.kept if at < len(row)]
        if len(cells) < len(self.kept) or _filled(cells) < _filled(row):
            raise ValueError(f"it has {len(row)} cells, but the table has {len(self.kept)} columns")
        return cells


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _extent(cells: Sequence[str]) -> int:
    return max((at + 1 for at, cell in enumerate(cells) if cell.strip()), default=0)


def _kind(cells: Sequence[str], at: int) -> str:
    if at >= len(cells) or is_missing_text(cells[at]):
        return "missing"
    return "value" if resembles_number(cells[at]) or resembles_time(cells[at]) else "word"


def find_layout(rows: Sequence[Row], name: str, header_line: int | None) -> Layout:
    rows = [row for row in rows if _filled(row[1]) or row[1] == [""]]
    if not any(_filled(cells) for _, cells in rows):
        raise DataError("non_empty_dataset", f"{name} is empty")
    limits.check_size(max(_extent(cells) for _, cells in rows), limits.COLUMNS, name, "columns")
    typed = _typed_columns(rows[len(rows) // 2 :])
    if header_line is None:
        header, start = _find_header(rows, typed, name)
    elif header_line and header_line not in (lines := [line for line, _ in rows]):
        raise DataError(
            "unreadable_file", f"{name} has no column names on line {header_line} (--header-line)"
        )
    else:
        header = lines.index(header_line) if header_line else None
        start = 0 if header is None else header + 1
    if header is not None and start + 1 < len(rows) and _holds_units(rows[start][1], typed):
        warn(
            f"{name}, line {rows[start][0]} is skipped, as units or more names; if it is the header, give --header-line"
        )
        start += 1
    body = [cells for _, cells in rows[start:]]
    first_line = rows[start][0] if body else rows[-1][0] + 1
    if header is None:
        kept = range(max(1, min(len(body[0]), max(map(_extent, body)))))
        numbered = (LONE_COLUMN,) if len(kept) == 1 else tuple(f"x{at}" for at in kept)
        return Layout(numbered, None, tuple(kept), first_line)
    if (has_row_names := _has_row_names(rows[header][1], body)) and all(c[-1].isdecimal() for c in body):
        warn(
            f"{name}: the header is one name short, so the first column is taken as row names, as R writes them; "
            "if the last comma is a decimal mark, put such numbers in quotes"
        )
    written = {
        at: cell
        for at, cell in enumerate([""] * has_row_names + rows[header][1])
        if cell.strip() or any(at < len(cells) and cells[at].strip() for cells in body)
    }
    if not written:
        raise DataError("unreadable_file", f"{name} has no column names on line {rows[header][0]}")
    names = [cell.strip() or (f"x{at}" if at else UNNAMED_INDEX) for at, cell in written.items()]
    if not written.get(0, "named").strip() and UNNAMED_INDEX in names[1:]:
        names[0] = "Unnamed: 0"
    try:
        check_distinct(names)
    except DataError as error:
        raise error.at(f"{name}, line {rows[header][0]}") from None
    return Layout(tuple(names), tuple(written.values()), tuple(written), first_line)


def _has_row_names(header: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """R writes a distinct word or row number before each row, and nothing for them in the header."""
    return (
        len(body) >= _FEWEST_NAMED_ROWS
        and all(len(cells) == len(header) + 1 for cells in body)
        and any(cells[-1].strip() for cells in body)
        and len({cells[0] for cells in body}) == len(body)
        and (all(cells[0].isdecimal() for cells in body) or all(_kind(cells, 0) == "word" for cells in body))
    )


def _typed_columns(rows: Sequence[Row]) -> list[int]:
    """Columns of numbers or times, in which a word stands out as a name."""
    width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    counts = (
        Counter(_kind(cells, at) for _, cells in rows[-20:]) for at in range(min(width, _SAMPLE_COLUMNS))
    )
    return [at for at, count in enumerate(counts) if count["value"] > count["word"]]


def _names_all(cells: Sequence[str], typed: Sequence[int]) -> bool:
    kinds = [_kind(cells, at) for at in typed]
    return "value" not in kinds and "word" in kinds


def _holds_units(cells: Sequence[str], typed: Sequence[int]) -> bool:
    """Words above several columns of numbers, or nothing but dashes. Above one column, a word is a stray."""
    dashes = len(cells) > 1 and not "".join(cells).strip(" -:")
    return dashes or (len(typed) > 1 and _names_all(cells, typed))


def _find_header(rows: Sequence[Row], typed: Sequence[int], name: str) -> tuple[int | None, int]:
    """The header's place among the rows, if there is one, and that of the first row after it."""
    width = Counter(_extent(cells) for _, cells in rows[len(rows) // 2 :]).most_common(1)[0][0]
    if not typed:
        header = next((at for at, (_, cells) in enumerate(rows) if _filled(cells) >= min(2, width)), 0)
        return header, header + 1
    if (
        _has_row_names(first := rows[0][1], [cells for _, cells in rows[1:]])
        and all(_kind(first, at) == "word" for at in range(len(first)))
        and (len(first) > 1 or rows[1][1][0] == "1")
    ):
        return 0, 1
    above_data = list(takewhile(lambda row: not _is_data(row[1], typed, width), rows[:_LATEST_HEADER]))
    if (named := _named_header(above_data, typed, width)) is not None:
        if skipped := [line for line, cells in rows[:named] if _filled(cells) > 1]:
            warn(
                f"{name}: the header is taken from line {rows[named][0]}, not {skipped[0]} (see --header-line)"
            )
        return named, named + 1
    is_title = [_filled(cells) == 1 < width and _kind(cells, 0) == "word" for _, cells in rows]
    start = is_title.index(False) if False in is_title else 0
    line, cells = rows[start]
    filled = [cell.strip() for cell in cells if cell.strip()]
    is_numbered = len(filled) > 1 and filled == list(map(str, range(len(filled))))
    if is_numbered or any(_kind(cells, at) == "word" for at in typed):
        warn(f"{name}: line {line} is taken as the header; if it is data, give --header-line 0")
        return start, start + 1
    if width > 1:
        warn(
            f"{name} seems to have no header; if {quoted(cells[:3])} are column names, give --header-line {line}"
        )
    return None, start


def _is_data(cells: Sequence[str], typed: Sequence[int], width: int) -> bool:
    kinds = {_kind(cells, at) for at in typed}
    return "value" in kinds and "word" not in kinds and len(cells) >= width and 2 * _filled(cells) > width


def _named_header(rows: Sequence[Row], typed: Sequence[int], width: int) -> int | None:
    """The first of the last run of full rows of words. Titles are shorter, or have a blank line after them."""
    sizes = {at: _filled(cells) for at, (_, cells) in enumerate(rows) if _names_all(cells, typed)}
    # The name of an index column may be blank.
    full = [
        at
        for at, size in sizes.items()
        if size >= max(sizes.values()) - (not rows[at][1][0].strip())
        and _extent(rows[at][1]) >= min(2, width)
    ]
    while len(full) > 1 and rows[full[-2]][0] == rows[full[-1]][0] - 1:
        full.pop()
    return full[-1] if full else None
