"""Comma-, semicolon-, tab- and pipe-separated text."""

import csv
import io

import numpy as np
import polars as pl

from anomaly_protocols.errors import DataError
from anomaly_protocols.tables import check_distinct
from hornwatch.reading.sheet import Sheet
from hornwatch.reading.spellings import likeliest_separator


def read_delimited(text: str, name: str) -> Sheet:
    """Every cell as text. A row that is longer or shorter than the header is an error."""
    first_line = next((line for line in io.StringIO(text, newline="") if line.strip()), "")
    separator = likeliest_separator(first_line)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, strict=True)
    try:
        rows = [(reader.line_num, row) for row in reader if row]
    except csv.Error as error:
        raise DataError(
            "unreadable_file", f"{name}, line {reader.line_num}: {error}; check the quotes"
        ) from None
    if not rows:
        raise DataError("non_empty_dataset", f"{name} is empty")
    header = [cell.strip() for cell in rows.pop(0)[1]]
    check_distinct(header)
    for line, row in rows:
        if len(row) != len(header):
            raise DataError(
                "ragged_row", f"{name}, line {line}: {len(row)} cells, but the header has {len(header)}"
            )
    frame = pl.DataFrame([row for _, row in rows], schema=dict.fromkeys(header, pl.String), orient="row")
    return Sheet(name, frame.select(pl.all().replace("", None)), np.array([line for line, _ in rows]))
