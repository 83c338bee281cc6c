"""Result tables to standard output, or to a file in the format of its suffix, a chunk at a time."""

import gzip
import io
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO, cast

import polars as pl

from anomaly_protocols.errors import HornwatchError, OptionError, listing
from anomaly_protocols.extras import require_extra
from hornwatch.reading.source import STANDARD_STREAM
from hornwatch.writing.pipelining import in_background
from hornwatch.writing.standard_streams import whole_writer
from hornwatch.writing.workbooks import write_workbook
from serialization.atomic import atomic_write, file_to_replace

# Digits that survive a trip through a float: no leading zeros, and no long identifiers.
_PLAIN_NUMBER = r"^-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d{1,2})?$"
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_SEPARATORS = {".csv": ",", ".tsv": "\t"}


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


def write_frames(
    frames: Iterable[pl.DataFrame], path: str, own: Callable[[], Mapping[str, str]] = dict
) -> None:
    """`own` gives the columns that are the user's, which stay as they are, each with its name as it was written."""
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
                    _TYPED_WRITERS[suffix](_typed_parts(frames, Path(folder)), file, folder)
    except pl.exceptions.PolarsError as error:
        raise HornwatchError("unwritable_file", f"cannot write these columns as {suffix}: {error}") from None


def _write_delimited(
    frames: Iterable[pl.DataFrame], file: BinaryIO, separator: str, own: Callable[[], Mapping[str, str]]
) -> None:
    names: list[str] = []

    def write(frame: pl.DataFrame) -> None:
        buffer, theirs = io.BytesIO(), own()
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
        added = [
            _escape_formulas(column)
            for column in frame
            if column.dtype == pl.String and column.name not in theirs
        ]
        frame.with_columns(added).write_csv(buffer, include_header=False, separator=separator)
        file.write(buffer.getbuffer())

    for _ in in_background(write, frames, ahead=1):
        pass


def _escape_formulas(text: pl.Series) -> pl.Series:
    """A spreadsheet takes text that starts with an apostrophe for text, whatever follows."""
    return text.str.replace(_FORMULA, "'$1")


def _typed_parts(frames: Iterable[pl.DataFrame], folder: Path) -> list[pl.LazyFrame]:
    """Chunks wait on disk until all are seen: only then is it known which text columns hold plain numbers."""
    parts, kinds = [], dict[str, set[type[pl.DataType]]]()
    for number, frame in enumerate(frames):
        for column in frame:
            if column.dtype == pl.String and column.count():
                plain = column.str.contains(_PLAIN_NUMBER).all()
                kind = (
                    pl.String if not plain else pl.Float64 if column.str.contains("[.eE]").any() else pl.Int64
                )
                kinds.setdefault(column.name, set()).add(kind)
        frame.cast({pl.selectors.enum(): pl.String}).write_ipc(folder / str(number), compression="lz4")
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


def _write_json_lines(parts: list[pl.LazyFrame], file: BinaryIO, _scratch: str) -> None:
    for part in parts:
        file.write(part.collect().write_ndjson().encode())


def _write_json(parts: list[pl.LazyFrame], file: BinaryIO, _scratch: str) -> None:
    file.write(b"[")
    records = (part.collect().write_json()[1:-1] for part in parts)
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
