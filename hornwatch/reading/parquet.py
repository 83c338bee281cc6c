"""A Parquet file as sheets of bounded size."""

import base64
import io
import os
import re
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import numpy as np
import polars as pl

from anomaly_protocols import limits
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.data.times.zone_names import iana_name
from anomaly_protocols.progress import Advance
from hornwatch.reading.cells import Conventions
from hornwatch.reading.form import Form
from hornwatch.reading.sheet import Sheet
from hornwatch.reading.signatures import PARQUET
from hornwatch.reading.source import name_of, size_of, unreadable, whole
from serialization.files import FilePath

_CELLS = 2_000_000
# Polars turns an offset of whole hours into a named zone, and panics at any other unless this variable is set.
_ODD_OFFSET = r"[-+]\d\d:(?!00)\d\d"
_ANY_ZONE = "POLARS_IGNORE_TIMEZONE_PARSE_ERROR"
_ENVIRONMENT = threading.Lock()


def read_parquet(
    path: FilePath, blocks: Iterator[bytes], form: Form, advance: Advance | None
) -> Iterator[Sheet]:
    name, size = name_of(path), size_of(path)
    with Path(path).open("rb") if size else io.BytesIO() as file:
        in_place = file.read(len(PARQUET)) == PARQUET
    source = (
        Path(path).resolve()
        if in_place
        else whole(blocks, name, limits.WHOLE_FILE_BYTES, "give it as a plain file")
    )
    try:
        has_offsets = _has_odd_offsets(source)
        with _zones_allowed(has_offsets):
            scan = pl.scan_parquet(source, glob=False, hive_partitioning=False)
            schema, count = scan.collect_schema(), scan.select(pl.len()).collect().item()
            limits.check_size(len(schema), limits.COLUMNS, name, "columns")
            offsets = _offsets(schema, name)
            scan = scan.with_columns(
                _in_named_zone(scan, pl.nth(at), offsets[column])
                for at, column in enumerate(schema)
                if column in offsets
            )
        conventions = Conventions(form, declares_text=True, offsets=offsets)
        step = _CELLS // max(1, len(schema))
        for first in range(0, max(1, count), step):
            with _zones_allowed(has_offsets):
                frame = scan.slice(first, step).collect()
            yield Sheet(name, frame, conventions, first + 1 + np.arange(frame.height), unit="row")
            if advance is not None and in_place:
                advance((size or 0) * frame.height // max(1, count))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise unreadable(name, error) from None


def _has_odd_offsets(source: Path | bytes) -> bool:
    with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
        schema = pl.read_parquet_metadata(file).get("ARROW:schema", "")
    try:
        return bool(re.search(_ODD_OFFSET.encode(), base64.b64decode(schema)))
    except ValueError:
        return False


def _zones_allowed(is_needed: bool) -> AbstractContextManager[None]:
    return _any_zone() if is_needed else nullcontext()


@contextmanager
def _any_zone() -> Iterator[None]:
    """Only for a moment, since the caller's own use of polars should keep its check."""
    with _ENVIRONMENT:
        before, os.environ[_ANY_ZONE] = os.environ.get(_ANY_ZONE), "1"
        try:
            yield
        finally:
            if before is None:
                del os.environ[_ANY_ZONE]
            else:
                os.environ[_ANY_ZONE] = before


def _offsets(schema: pl.Schema, name: str) -> dict[str, str]:
    """The columns of times whose zone is an offset that polars cannot work with."""
    offsets = {}
    for column, dtype in schema.items():
        if found := re.search(f"time_zone='({_ODD_OFFSET})'", repr(dtype)):
            if not isinstance(dtype, pl.Datetime):
                raise unreadable(name, f"column {column!r} nests times at {found[1]}; save them in UTC")
            offsets[column] = found[1]
    return offsets


def _in_named_zone(scan: pl.LazyFrame, column: pl.Expr, offset: str) -> pl.Expr:
    """One zone for the whole file, so that all its sheets have one type."""
    in_utc = column.dt.convert_time_zone("UTC")
    hours = scan.select(in_utc.dt.replace_time_zone(None).dt.truncate("1h").unique()).collect().to_series()
    return in_utc.dt.convert_time_zone(iana_name(offset, hours.to_numpy().astype(TIME)))
