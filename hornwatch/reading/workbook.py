"""A sheet of an Excel workbook."""

import io
import zipfile
import zlib
from typing import Any
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError

import numpy as np
import polars as pl

from anomaly_protocols import limits
from anomaly_protocols.caps import EXACT_INTEGERS
from anomaly_protocols.errors import DataError, HornwatchError, OptionError, listing, suggestion
from anomaly_protocols.extras import require_extra
from hornwatch.reading.cells import Conventions
from hornwatch.reading.extents import REMEDY, check_extents
from hornwatch.reading.form import Form
from hornwatch.reading.layout import SAMPLE_ROWS, find_layout
from hornwatch.reading.records import series_of
from hornwatch.reading.sheet import Sheet
from hornwatch.reading.source import unreadable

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


def read_workbook(content: bytes, name: str, form: Form) -> Sheet:
    grid = _grid(content, name, form.sheet)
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
    columns = zip(layout.kept, layout.names, strict=True)
    frame = pl.DataFrame([series_of(column, [row[at] for _, row in rows]) for at, column in columns])
    lines = np.array([line for line, _ in rows], dtype=np.int64)
    return Sheet(
        name, frame, Conventions(form), lines, layout.written, layout.written is not None, "row"
    ).without_total()


def _grid(content: bytes, name: str, wanted: str | None) -> list[list[Any]]:
    require_extra("excel", "python_calamine")
    from python_calamine import CalamineError, CalamineWorkbook

    unpacked = len(content)
    try:
        if content.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            unpacked = sum(part.file_size for part in archive.infolist())
            limits.check_size(unpacked, limits.WHOLE_FILE_BYTES, name, "bytes unpacked", "save it as CSV")
            check_extents(archive, name, wanted)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if wanted is not None and wanted not in book.sheet_names:
            raise OptionError(
                "invalid_option", f"{name} has no sheet {wanted!r}; {suggestion(wanted, book.sheet_names)}"
            )
        named = map(book.get_sheet_by_name, [wanted] if wanted else book.sheet_names)
        sheets = [sheet for sheet in named if sheet.width]
        if len(sheets) > 1:
            raise DataError(
                "ambiguous_format",
                f"{name} has the sheets {listing(s.name for s in sheets)}; choose one with --sheet",
            )
        # Formats other than xlsx can only be measured now. A value takes at least a byte.
        for last_row, last_column in (sheet.end for sheet in sheets if sheet.end):
            limits.check_cells(last_row + 1, last_column + 1, unpacked, name, REMEDY)
        return sheets[0].to_python(skip_empty_area=False) if sheets else []
    except HornwatchError:
        raise
    except (CalamineError, *_DAMAGE) as error:
        raise unreadable(
            name, f"it is no workbook, or a damaged one ({error}); unpack a zip archive first"
        ) from None


def _plain(cell: Any) -> str | float | None:
    """Times become ISO text, so that they take the same path as in any other file."""
    if isinstance(cell, float | int):
        return int(cell) if type(cell) is float and cell.is_integer() and abs(cell) < EXACT_INTEGERS else cell
    return str(cell) if str(cell).strip() else None


def _as_text(row: list[Any]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in row]
