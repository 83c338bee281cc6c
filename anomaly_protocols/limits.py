"""Sizes far above real use, past which input is refused before it can exhaust the machine."""

from anomaly_protocols.errors import DataError

MODEL_FILE_BYTES = 500_000_000
SPEC_FILE_BYTES = 1_000_000
# For formats that can only be read whole: a JSON document, an unpacked workbook, Parquet from a pipe.
WHOLE_FILE_BYTES = 1_000_000_000
LINE_BYTES = 1_000_000
COLUMNS = 10_000
CATEGORIES = 100_000
KEYS = 100_000


def check_size(count: int, limit: int, owner: str, unit: str, remedy: str = "") -> None:
    if count > limit:
        raise DataError(
            "too_large",
            f"{owner} has more than {limit:,} {unit}, which is the limit{remedy and '; '}{remedy}",
        )
