"""Telling a file's format from its content, and reading it in sheets of bounded size where the format allows."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import polars as pl

from anomaly_protocols import limits
from anomaly_protocols.caps import EXACT_INTEGERS
from anomaly_protocols.progress import Advance
from hornwatch.reading.delimited import read_delimited
from hornwatch.reading.encodings import utf8_blocks
from hornwatch.reading.form import Form
from hornwatch.reading.parquet import read_parquet
from hornwatch.reading.records import read_json, read_json_lines
from hornwatch.reading.sheet import Sheet
from hornwatch.reading.signatures import PARQUET, WORKBOOKS, holds_json_lines, is_json, is_json_under_a_remark
from hornwatch.reading.source import blocks_of, name_of, size_of, unreadable, whole
from hornwatch.reading.workbook import read_workbook
from serialization.files import FilePath


def read_sheet(path: FilePath, form: Form | None = None) -> Sheet:
    """The whole file."""
    sheets = list(read_sheets(path, form or Form()))
    frame = joined([sheet.frame for sheet in sheets])
    return replace(sheets[0], frame=frame, lines=np.concatenate([sheet.lines for sheet in sheets]))


def joined(frames: list[pl.DataFrame]) -> pl.DataFrame:
    """Long integers in one frame and floats in another meet as text, so that neither is rounded."""
    floats = {name for frame in frames for name, dtype in frame.schema.items() if dtype == pl.Float64}
    long = {
        column.name
        for frame in frames
        for column in frame
        if column.name in floats
        and column.dtype == pl.Int64
        and not column.is_between(-EXACT_INTEGERS, EXACT_INTEGERS).all()
    }
    exact = [frame.cast(dict.fromkeys(long.intersection(frame.columns), pl.String)) for frame in frames]
    return pl.concat(exact if long else frames, how="diagonal_relaxed")


def read_sheets(path: FilePath, form: Form, advance: Advance | None = None) -> Iterator[Sheet]:
    """At least one sheet. `advance` is told the bytes of the file as they are used."""
    return sheets_in(blocks_of(path, advance), path, form, advance)


def sheets_in(
    blocks: Iterator[bytes], path: FilePath, form: Form, advance: Advance | None = None
) -> Iterator[Sheet]:
    name = name_of(path)
    start, blocks = _peek(blocks)
    if start.startswith(PARQUET):
        yield from read_parquet(path, blocks, form, advance)
    elif start.startswith(WORKBOOKS):
        yield read_workbook(whole(blocks, name, limits.WHOLE_FILE_BYTES), name, form)
    else:
        start, blocks = _peek(utf8_blocks(blocks, name, form.encoding))
        if is_json_under_a_remark(start):
            raise unreadable(name, "it is JSON, but starts with a comment or a Markdown fence; remove that")
        if not is_json(start):
            yield from read_delimited(blocks, name, form)
        elif holds_json_lines(start[: 2 * limits.LINE_BYTES]):
            yield from read_json_lines(blocks, name, form)
        else:
            limits.check_size(
                size_of(path) or 0, limits.WHOLE_FILE_BYTES, name, "bytes", "save it as JSON Lines"
            )
            yield read_json(blocks, name, form)


def _peek(blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    start = next(filter(None, blocks), b"")
    return start, chain([start], blocks)
