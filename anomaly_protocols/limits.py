"""Sizes far above real use, past which input is refused before it can exhaust the machine."""

from anomaly_protocols.errors import DataError

# In a fleet's file, this is for each model.
MODEL_FILE_BYTES = 500_000_000
SPEC_FILE_BYTES = 1_000_000
# For formats that can only be read whole: a JSON document, an unpacked workbook, Parquet from a pipe.
WHOLE_FILE_BYTES = 1_000_000_000
LINE_BYTES = 1_000_000
COLUMNS = 10_000
# A workbook or JSON stores no empty cell, but a table does. Past the first limit, the second applies.
SPARSE_CELLS = 10_000_000
CELLS_A_VALUE = 50
CATEGORIES = 100_000
KEYS = 100_000
# For each receiver. Past it, the oldest are dropped.
UNDELIVERED_EVENTS = 50_000


def check_size(count: int, limit: int, owner: str, unit: str, remedy: str = "") -> None:
    if count > limit:
        raise DataError(
            "too_large",
            f"{owner} has more than {limit:,} {unit}, which is the limit{remedy and '; '}{remedy}",
        )


def check_cells(rows: int, columns: int, values: int, owner: str, remedy: str) -> None:
    """Refuse a large table that is nearly empty."""
    if rows * columns > max(SPARSE_CELLS, CELLS_A_VALUE * values):
        raise DataError(
            "too_large",
            f"{owner} spans at least {rows:,} rows and {columns:,} columns, nearly all empty; past "
            f"{SPARSE_CELLS:,} cells, 1 in {CELLS_A_VALUE} must hold a value; {remedy}",
        )
