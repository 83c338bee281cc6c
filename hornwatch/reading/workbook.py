"""A sheet of an Excel workbook."""

import io
import zipfile
import zlib
from bisect import bisect_right
from collections.abc import Sequence
from datetime import timedelta
from typing import Any
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError

import numpy as np

from anomaly_protocols import limits
from anomaly_protocols.caps import EXACT_INTEGERS
from anomaly_protocols.errors import DataError, HornwatchError, OptionError, listing, suggestion, warn
from anomaly_protocols.extras import require_extra
from hornwatch.reading.cells import Conventions
from hornwatch.reading.extents import REMEDY, check_extents
from hornwatch.reading.form import Form
from hornwatch.reading.layout import SAMPLE_ROWS, find_layout
from hornwatch.reading.sheet import Sheet
from hornwatch.reading.source import unreadable
from hornwatch.reading.workbook_cells import typed_frame

# What zipfile and the XML parsers raise for a damaged or encrypted part.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ExpatError,
    ParseError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    ValueError,
)

# The first and the last cell of a merged range, each as a row and a column from 0.
_Merge = tuple[tuple[int, int], tuple[int, int]]


def read_workbook(content: bytes, name: str, form: Form) -> Sheet:
    grid, merges = _grid(content, name, form.sheet)
    rows = [
        (line, list(map(_plain, row))) for line, row in enumerate(grid, start=1) if row.count("") < len(row)
    ]
    rows = [(line, row) for line, row in rows if any(cell is not None for cell in row)]
    layout = find_layout([(line, _as_text(row)) for line, row in rows[:SAMPLE_ROWS]], name, form.header_line)
    rows = [(line, row) for line, row in rows if line >= layout.first_line]
    for line, row in rows if len(grid[0]) > len(layout.kept) else ():
        try:
            layout.cells_of(_as_text(row))
        except ValueError:
            raise DataError(
                "ragged_row", f"{name}, row {line} has a value in a column without a name"
            ) from None
    _fill_down(rows, merges)
    columns = zip(layout.kept, layout.names, strict=True)
    frame = typed_frame({column: [row[at] for _, row in rows] for at, column in columns})
    lines = np.array([line for line, _ in rows], dtype=np.int64)
    return Sheet(
        name, frame, Conventions(form), lines, layout.written, layout.written is not None, "row"
    ).without_total()


def _fill_down(rows: Sequence[tuple[int, list[Any]]], merges: Sequence[_Merge]) -> None:
    """A value that is merged over several rows is stored in the first alone, but holds for each."""
    lines = [line for line, _ in rows]
    for (top, column), (bottom, _) in merges:
        below = bisect_right(lines, top + 1)
        if below and lines[below - 1] == top + 1 and column < len(first := rows[below - 1][1]):
            for _, row in rows[below : bisect_right(lines, bottom + 1)]:
                row[column] = first[column]


def _grid(content: bytes, name: str, wanted: str | None) -> tuple[list[list[Any]], list[_Merge]]:
    require_extra("excel", "python_calamine")
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    unpacked, archive = len(content), None
    try:
        if content.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            unpacked = sum(part.file_size for part in archive.infolist())
            limits.check_size(unpacked, limits.WHOLE_FILE_BYTES, name, "bytes unpacked", "save it as CSV")
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if wanted is not None and wanted not in book.sheet_names:
            raise OptionError(
                "invalid_option", f"{name} has no sheet {wanted!r}; {suggestion(wanted, book.sheet_names)}"
            )
        shown, hidden = (
            [sheet.name for sheet in book.sheets_metadata if sheet.visible == state]
            for state in (SheetVisibleEnum.Visible, SheetVisibleEnum.Hidden)
        )
        # Hidden sheets count only if no visible one holds data.
        for names in [[wanted]] if wanted else [shown, book.sheet_names]:
            if archive is not None:
                check_extents(archive, name, names)
            if sheets := [sheet for sheet in map(book.get_sheet_by_name, names) if sheet.width]:
                break
        if len(sheets) > 1:
            raise DataError(
                "ambiguous_format",
                f"{name} has the sheets {listing(s.name for s in sheets)}; choose one with --sheet",
            )
        # Formats other than xlsx can only be measured now. A value takes at least a byte.
        for last_row, last_column in (sheet.end for sheet in sheets if sheet.end):
            limits.check_cells(last_row + 1, last_column + 1, unpacked, name, REMEDY)
        if not sheets:
            return [], []
        if hidden and not wanted and sheets[0].name in shown:
            warn(
                f"{name}: the sheet {sheets[0].name!r} is read, not the hidden {listing(hidden)} (see --sheet)"
            )
        return sheets[0].to_python(skip_empty_area=False), sheets[0].merged_cell_ranges or []
    except HornwatchError:
        raise
    except (CalamineError, *_DAMAGE) as error:
        raise unreadable(
            name, f"it is no workbook, or a damaged one ({error}); unpack a zip archive first"
        ) from None


def _plain(cell: Any) -> Any:
    if isinstance(cell, float | int):
        return int(cell) if type(cell) is float and cell.is_integer() and abs(cell) < EXACT_INTEGERS else cell
    return None if isinstance(cell, str) and not cell.strip() else cell


def _as_text(row: list[Any]) -> list[str]:
    """A duration is a value like any number, though it prints as words from a day on."""
    return ["" if c is None else str(c.total_seconds() if isinstance(c, timedelta) else c) for c in row]
