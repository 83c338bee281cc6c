"""Telling a file's format from its content."""

from pathlib import Path

import polars as pl

from hornwatch.reading.delimited import read_delimited
from hornwatch.reading.sheet import Sheet
from hornwatch.reading.source import decode, name_of, read_bytes, unreadable
from serialization.files import FilePath


def read_sheet(path: FilePath) -> Sheet:
    content, name = read_bytes(path), Path(name_of(path)).name
    try:
        if content.startswith(b"PAR1"):
            return Sheet(name, pl.read_parquet(content))
        text = decode(content, path)
        if text.lstrip().startswith("{"):
            return Sheet(name, pl.read_ndjson(text.encode(), infer_schema_length=None))
    except pl.exceptions.PolarsError as error:
        raise unreadable(path, error) from None
    return read_delimited(text, name)
