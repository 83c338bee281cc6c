"""A result table as an xlsx workbook. What Excel cannot hold as a number or a date is stored as text."""

import datetime as dt
import io
import math
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import Any, BinaryIO

import polars as pl

from anomaly_protocols.limits import check_size
from hornwatch.reading.typed import flat

_ROWS = 1_048_575
_COLUMNS = 16_384
_CELL_LENGTH = 32_767
_DIGITS = 15
_FORMATS = {
    dt.datetime: "yyyy-mm-dd hh:mm:ss",
    dt.date: "yyyy-mm-dd",
    dt.time: "hh:mm:ss",
    dt.timedelta: "[h]:mm:ss",
}
# Excel has no dates before 1900, and counts a 29 February in that year, on which its readers differ.
_FIRST_DAY = dt.date(1900, 3, 1).toordinal()


class _Archive(io.BytesIO):
    """Stays open: after a failure, the library's abandoned zip file still writes to it when collected."""

    def close(self) -> None:
        pass


def write_workbook(parts: list[pl.LazyFrame], file: BinaryIO, scratch: str) -> None:
    from xlsxwriter import Workbook
    from xlsxwriter.exceptions import FileCreateError

    names = parts[0].collect_schema().names()
    check_size(len(names), _COLUMNS, "the workbook", "columns", "write .csv")
    check_size(
        pl.concat(parts).select(pl.len()).collect().item(), _ROWS, "the workbook", "rows", "write .csv"
    )
    archive = _Archive()
    book = Workbook(archive, {"constant_memory": True, "tmpdir": scratch, "remove_timezone": True})
    sheet = book.add_worksheet()
    # Left to itself, the library takes some text for formulas or links, and rounds long numbers.
    sheet.add_write_handler(str, _write_text)
    for number_kind in (int, float, Decimal):
        sheet.add_write_handler(number_kind, _write_number)
    for kind, code in _FORMATS.items():
        sheet.add_write_handler(kind, partial(_write_time, book.add_format({"num_format": code})))
    frames = (pl.DataFrame(list(map(flat, part.collect()))) for part in parts)
    try:
        sheet.write_row(0, 0, names)
        for number, row in enumerate((row for frame in frames for row in frame.iter_rows()), start=1):
            sheet.write_row(number, 0, row)
        book.close()
    except FileCreateError as error:
        raise error.args[0] from None
    finally:
        for unfinished in (sheet.row_data_fh, sheet.fh):
            with suppress(OSError):
                unfinished.close()
    file.write(archive.getvalue())


def _write_text(sheet: Any, row: int, column: int, text: object, *_: object) -> object:
    check_size(len(str(text)), _CELL_LENGTH, f"a cell of row {row}", "characters", "write .csv")
    return sheet.write_string(row, column, str(text))


def _write_time(form: Any, sheet: Any, row: int, column: int, time: Any, *_: object) -> object:
    if isinstance(time, dt.timedelta):
        return sheet.write_number(row, column, time / dt.timedelta(days=1), form)
    if isinstance(time, dt.date) and time.toordinal() < _FIRST_DAY:
        wall_clock = time.replace(tzinfo=None) if isinstance(time, dt.datetime) else time
        return sheet.write_string(row, column, str(wall_clock))
    return sheet.write_datetime(row, column, time, form)


def _write_number(sheet: Any, row: int, column: int, number: float | Decimal, *_: object) -> object:
    if isinstance(number, float):
        fits = math.isfinite(number)
    else:
        fits = abs(number) < 10**_DIGITS and Decimal(f"{float(number):.{_DIGITS}g}") == number
    if fits:
        return sheet.write_number(row, column, number)
    return sheet.write_string(row, column, str(number) if number == number else "NaN")
