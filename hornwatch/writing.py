"""Result tables to standard output, or to a file in the format of its suffix."""

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import polars as pl

from anomaly_protocols.errors import HornwatchError, OptionError, listing
from hornwatch.reading.source import STANDARD_STREAM
from serialization.atomic import atomic_write

# Digits that survive a trip through a float: no leading zeros, and no long identifiers.
_PLAIN_NUMBER = r"^-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d+)?$"


def _typed(frame: pl.DataFrame) -> pl.DataFrame:
    """For formats with types, text columns of plain numbers become numbers."""
    return frame.with_columns(
        column.cast(pl.Float64 if column.str.contains("[.eE]").any() else pl.Int64)
        for column in frame
        if column.dtype == pl.String and column.count() and column.str.contains(_PLAIN_NUMBER).all()
    )


_WRITERS: dict[str, Callable[[pl.DataFrame, io.BytesIO], None]] = {
    ".csv": lambda frame, file: frame.write_csv(file),
    ".tsv": lambda frame, file: frame.write_csv(file, separator="\t"),
    ".parquet": lambda frame, file: _typed(frame).write_parquet(file),
    ".jsonl": lambda frame, file: _typed(frame).write_ndjson(file),
    ".ndjson": lambda frame, file: _typed(frame).write_ndjson(file),
    ".json": lambda frame, file: _typed(frame).write_json(file),
}


@contextmanager
def open_output(path: str) -> Iterator[BinaryIO]:
    if path == STANDARD_STREAM:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        with atomic_write(path) as file:
            yield file


def write_frame(frame: pl.DataFrame, path: str) -> None:
    suffix = Path(path).suffix.lower() or ".csv"
    if suffix not in _WRITERS:
        raise OptionError(
            "invalid_option", f"cannot write {suffix} files; end the name in {listing(_WRITERS)}"
        )
    buffer = io.BytesIO()
    try:
        _WRITERS[suffix](frame, buffer)
    except pl.exceptions.PolarsError as error:
        raise HornwatchError("unwritable_file", f"cannot write these columns as {suffix}: {error}") from None
    with open_output(path) as file:
        file.write(buffer.getbuffer())
