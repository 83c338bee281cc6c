"""A sheet of an Excel workbook."""

import io
import zipfile
from typing import Any

import numpy as np
import polars as pl

from anomaly_protocols import limits
from anomaly_protocols.errors import DataError, OptionError, listing, suggestion
from anomaly_protocols.extras import require_extra
from hornwatch.reading.cells import Conventions
from hornwatch.reading.form import Form
from hornwatch.reading.layout import SAMPLE_ROWS, find_layout
from hornwatch.reading.records import series_of
from hornwatch.reading.sheet import Sheet
from hornwatch.reading.source import unreadable


def read_workbook(content: bytes, name: str, form: Form) -> Sheet:
    grid = [[_plain(cell) for cell in row] for row in _grid(content, name, form.sheet)]
    rows = [(line, row) for line, row in enumerate(grid, start=1) if any(cell is not None for cell in row)]
    layout = find_layout([(line, _as_text(row)) for line, row in rows[:SAMPLE_ROWS]], name, form.header_line)
    rows = [(line, row) for line, row in rows if line >= layout.first_line]
    for line, row in rows if len(grid[0]) > len(layout.kept) else ():
        try:
            layout.cells_of(_as_text(row))
        except ValueError:
            raise DataError(
                "ragged_row", f"{name}, row {line} has a value in a column without a name"
            ) from None
    frame = pl.DataFrame(
        [
            series_of(column, [row[at] for _, row in rows])
            for at, column in zip(layout.kept, layout.names, strict=True)
        ]
    )
    lines = np.array([line for line, _ in rows], dtype=np.int64)
    return Sheet(
        name, frame, Conventions(form), lines, layout.written, layout.written is not None, "row"
    ).without_total()


def _grid(content: bytes, name: str, wanted: str | None) -> list[list[Any]]:
    require_extra("excel", "python_calamine")
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
            limits.check_size(unpacked, limits.WHOLE_FILE_BYTES, name, "bytes unpacked", "save it as CSV")
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if wanted is not None and wanted not in book.sheet_names:
            raise OptionError(
                "invalid_option", f"{name} has no sheet {wanted!r}; {suggestion(wanted, book.sheet_names)}"
            )
        sheets = [
            sheet
            for sheet in map(book.get_sheet_by_name, [wanted] if wanted else book.sheet_names)
            if sheet.width
        ]
        if len(sheets) > 1:
            raise DataError(
                "ambiguous_format",
                f"{name} has the sheets {listing(s.name for s in sheets)}; choose one with --sheet",
            )
        return sheets[0].to_python(skip_empty_area=False) if sheets else []
    except (CalamineError, zipfile.BadZipFile, NotImplementedError, UnicodeError, OSError) as error:
        raise unreadable(
            name, f"it is no workbook, or a damaged one ({error}); unpack a zip archive first"
        ) from None


def _plain(cell: Any) -> str | float | None:
    """Times become ISO text, so that they take the same path as in any other file."""
    if isinstance(cell, float | int):
        return int(cell) if type(cell) is float and cell.is_integer() and abs(cell) < 2**53 else cell
    return str(cell) if str(cell).strip() else None


def _as_text(row: list[Any]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in row]
