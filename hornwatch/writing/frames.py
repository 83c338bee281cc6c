"""Result tables to standard output, or to a file in the format of its suffix, a chunk at a time."""

import gzip
import io
import json
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, cast

import polars as pl

from anomaly_protocols.errors import HornwatchError, OptionError, listing
from anomaly_protocols.extras import require_extra
from hornwatch.reading.source import STANDARD_STREAM
from hornwatch.reading.typed import flat, without_extension
from hornwatch.writing.pipelining import in_background
from hornwatch.writing.standard_streams import whole_writer
from hornwatch.writing.workbooks import write_workbook
from serialization.atomic import atomic_write, file_to_replace

# Digits that survive a trip through a float: no leading zeros, and no long identifiers.
_PLAIN_NUMBER = r"^-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d{1,2})?$"
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_SEPARATORS = {".csv": ",", ".tsv": "\t"}


@dataclass
class OwnColumns:
    """The user's columns, which stay as they are. It is filled in while the frames are made."""

    # Each with its name as it was written.
    names: dict[str, str] = field(default_factory=dict)
    # Those of delimited text, which has no types, and those of them that were read as written.
    untyped: set[str] = field(default_factory=set)
    verbatim: set[str] = field(default_factory=set)


@contextmanager
def open_output(path: str) -> Iterator[BinaryIO]:
    if path == STANDARD_STREAM:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        with atomic_write(path) as file:
            yield whole_writer(file, path) if file.isatty() else file


def write_frame(frame: pl.DataFrame, path: str) -> None:
    write_frames([frame], path)


def write_frames(frames: Iterable[pl.DataFrame], path: str, own: OwnColumns | None = None) -> None:
    own = own or OwnColumns()
    packed = path.lower().endswith(".gz")
    suffix = Path(path[:-3] if packed else path).suffix.lower() or ".csv"
    if suffix not in _SEPARATORS | _TYPED_WRITERS:
        raise OptionError(
            "invalid_option",
            f"cannot write {suffix} files; end the name in {listing(_SEPARATORS | _TYPED_WRITERS)}",
        )
    if suffix == ".xlsx":
        require_extra("excel", "xlsxwriter")
    try:
        with (
            open_output(path) as stored,
            gzip.GzipFile("", "wb", 6, stored, mtime=0) if packed else nullcontext(stored) as opened,
        ):
            file = cast(BinaryIO, opened)
            if suffix in _SEPARATORS:
                _write_delimited(frames, file, _SEPARATORS[suffix], own)
            else:
                # Beside the result there must be room anyway, which the system's temporary folder may lack.
                target = file_to_replace(path)
                with tempfile.TemporaryDirectory(prefix=".hornwatch", dir=target and target.parent) as folder:
                    _TYPED_WRITERS[suffix](_typed_parts(frames, Path(folder), own), file, folder)
    except pl.exceptions.PolarsError as error:
        raise HornwatchError("unwritable_file", f"cannot write these columns as {suffix}: {error}") from None


def _write_delimited(frames: Iterable[pl.DataFrame], file: BinaryIO, separator: str, own: OwnColumns) -> None:
    names: list[str] = []

    def write(frame: pl.DataFrame) -> None:
        buffer, theirs = io.BytesIO(), own.names
        if not names:
            names.extend(frame.columns)
            header = [
                theirs.get(name, inert) or None
                for name, inert in zip(names, _escape_formulas(pl.Series(names)), strict=True)
            ]
            pl.DataFrame([header], orient="row").write_csv(buffer, include_header=False, separator=separator)
        if late := [name for name in frame.columns if name not in names]:
            raise HornwatchError(
                "unwritable_file",
                f"the column {listing(late)} appears after the header was written; write .jsonl or .parquet",
            )
        columns = [_as_cell_text(column, is_own=column.name in theirs) for column in frame]
        pl.DataFrame(columns).write_csv(buffer, include_header=False, separator=separator)
        file.write(buffer.getbuffer())

    for _ in in_background(write, frames, ahead=1):
        pass


def _as_cell_text(column: pl.Series, *, is_own: bool) -> pl.Series:
    """Durations become seconds, as which a model takes them."""
    if isinstance((column := flat(column)).dtype, pl.Duration):
        return column.dt.total_seconds(fractional=True)
    return _escape_formulas(column) if column.dtype == pl.String and not is_own else column


def _escape_formulas(text: pl.Series) -> pl.Series:
    """A spreadsheet takes text that starts with an apostrophe for text, whatever follows."""
    return text.str.replace(_FORMULA, "'$1")


def _typed_parts(frames: Iterable[pl.DataFrame], folder: Path, own: OwnColumns) -> list[pl.LazyFrame]:
    """Chunks wait on disk until all are seen: only then is it known which untyped columns hold plain numbers."""
    parts, kinds = [], dict[str, set[type[pl.DataType]]]()
    for number, frame in enumerate(frames):
        for column in frame:
            if column.name in own.untyped and column.count():
                plain = column.str.contains(_PLAIN_NUMBER).all()
                kind = (
                    pl.String if not plain else pl.Float64 if column.str.contains("[.eE]").any() else pl.Int64
                )
                # As floats, the keys 1.1 and 1.10 would be one.
                is_key = kind is pl.Float64 and column.name in own.verbatim
                kinds.setdefault(column.name, set()).add(pl.String if is_key else kind)
        added = [c.cast(pl.String) for c in frame if c.dtype == pl.Enum and c.name not in own.names]
        frame.with_columns(added).write_ipc(folder / str(number), compression="lz4")
        parts.append(pl.scan_ipc(folder.resolve() / str(number), glob=False))
    empty = pl.concat([part.clear() for part in parts], how="diagonal_relaxed")
    numeric = {
        name: pl.Float64() if pl.Float64 in seen else pl.Int64()
        for name, seen in kinds.items()
        if pl.String not in seen
    }
    schema = empty.collect_schema()
    casts = [
        pl.nth(at).cast(numeric[name])
        for at, name in enumerate(schema)
        if name in numeric and schema[name] == pl.String
    ]
    return [pl.concat([empty, part], how="diagonal_relaxed").with_columns(casts) for part in parts]


def _write_parquet(parts: list[pl.LazyFrame], file: BinaryIO, _scratch: str) -> None:
    pl.concat(parts, parallel=False).sink_parquet(file)


def _json_lines(part: pl.LazyFrame) -> str:
    """Polars writes no bytes, and would write infinity as null, which is a missing value."""
    frame = pl.DataFrame([_for_json(without_extension(column)) for column in part.collect()])
    text = frame.write_ndjson()
    if not (infinite := [c for c in frame if c.dtype.is_float() and c.is_infinite().any()]):
        return text
    lines = text.split("\n")
    for column in infinite:
        for row in column.is_infinite().arg_true():
            record = json.loads(lines[row]) | {column.name: str(column[row])}
            lines[row] = json.dumps(record, ensure_ascii=False, separators=(",", ":"))
    return "\n".join(lines)


def _for_json(column: pl.Series) -> pl.Series:
    return flat(column) if "Binary" in repr(column.dtype) else column


def _write_json_lines(parts: list[pl.LazyFrame], file: BinaryIO, _scratch: str) -> None:
    for part in parts:
        file.write(_json_lines(part).encode())


def _write_json(parts: list[pl.LazyFrame], file: BinaryIO, _scratch: str) -> None:
    file.write(b"[")
    records = (_json_lines(part)[:-1].replace("\n", ",") for part in parts)
    for number, text in enumerate(filter(None, records)):
        file.write(f"{',' if number else ''}{text}".encode())
    file.write(b"]\n")


_TYPED_WRITERS: dict[str, Callable[[list[pl.LazyFrame], BinaryIO, str], None]] = {
    ".parquet": _write_parquet,
    ".jsonl": _write_json_lines,
    ".ndjson": _write_json_lines,
    ".json": _write_json,
    ".xlsx": write_workbook,
}
