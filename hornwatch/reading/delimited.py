"""Delimited text as sheets of text cells, a block at a time. Polars cuts regular blocks, and `csv` the others."""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from anomaly_protocols import limits
from anomaly_protocols.errors import DataError
from anomaly_protocols.frozen import Integers
from hornwatch.reading.cells import Conventions
from hornwatch.reading.dialect import Dialect, QuoteError, sniff
from hornwatch.reading.encodings import count_of
from hornwatch.reading.form import Form
from hornwatch.reading.layout import Layout
from hornwatch.reading.lines import after_lines, whole_lines
from hornwatch.reading.sheet import Sheet

_HEAD_BYTES = 1 << 21


def read_delimited(blocks: Iterable[bytes], name: str, form: Form) -> Iterator[Sheet]:
    pieces = whole_lines(blocks, name)
    line, block = next(pieces, (1, b""))
    head = block[: max(block.rfind(b"\n", 0, _HEAD_BYTES), block.rfind(b"\r", 0, _HEAD_BYTES)) + 1]
    dialect, layout = sniff(head.decode(), name, form)
    conventions = Conventions(form, dialect.separator)
    line, block = layout.first_line, after_lines(block, layout.first_line - 1)
    while True:
        following = next(pieces, None)
        frame, lines, unfinished = _regular(block, line, dialect, layout) or _irregular(
            block, line, dialect, layout, name, following is None
        )
        sheet = Sheet(name, frame, conventions, lines, layout.written, has_header=layout.written is not None)
        if following is None:
            yield sheet.without_total()
            return
        yield sheet
        if unfinished is None:
            line, block = following
        else:
            block = after_lines(block, unfinished - line)
            limits.check_size(
                len(block),
                limits.LINE_BYTES,
                f"{name}, the row on line {unfinished},",
                "bytes",
                "check the quotes",
            )
            line, block = unfinished, block + following[1]


def _regular(
    block: bytes, line: int, dialect: Dialect, layout: Layout
) -> tuple[pl.DataFrame, Integers, None] | None:
    """The block, if every line is one row of the table's width. Polars would pad a short row in silence."""
    if dialect.aligned:
        if b'"' in block:
            return None
        block = b"".join(b" ".join(text.split()) + b"\n" for text in block.splitlines())
    width, count, quoted = layout.kept[-1] + 1, count_of("\n", block), b'"' in block
    if (
        not block
        or dialect.padded
        or block.startswith(b"\xef\xbb\xbf")
        or (b"\r" in block and count_of("\r", block) != block.count(b"\r\n"))
    ):
        return None
    width += (
        block[: block.find(b"\n")].rstrip(b"\r").endswith(dialect.separator.encode())
        and count_of(dialect.separator, block) == count * width
    )
    try:
        schema = {str(at): pl.String for at in range(width)}
        frame = pl.read_csv(
            block,
            has_header=False,
            schema=schema,
            separator=dialect.separator,
            quote_char='"' if quoted else None,
        )
    except pl.exceptions.PolarsError:
        return None
    separators = count_of(dialect.separator, block) - count * (width - 1)
    if quoted and frame.height == count:
        inside = frame.select(pl.all().str.count_matches(dialect.separator, literal=True).sum())
        separators -= sum(inside.row(0)) if separators else 0
        if not _quotes_are_plain(block, dialect.separator):
            return None
    unkept = [frame[:, at] for at in set(range(width)) - set(layout.kept)]
    if frame.height != count or separators or any(column.count() for column in unkept):
        return None
    frame = frame.select(
        pl.nth(at).replace("", None).alias(name) if quoted else pl.nth(at).alias(name)
        for at, name in zip(layout.kept, layout.names, strict=True)
    )
    first = frame.to_series()
    # Only a row whose first cell is blank can be an empty row. Every blank sorts before "!".
    if first.null_count() or str(first.min()) < "!":
        if width == 1:
            return None
        kept = frame.select(pl.any_horizontal(pl.all().str.strip_chars() != "").fill_null(False)).to_series()
        return frame.filter(kept), line + np.flatnonzero(kept.to_numpy()), None
    return frame, np.arange(line, line + count), None


def _quotes_are_plain(block: bytes, separator: str) -> bool:
    """Whether every quote opens or closes a cell, or is doubled in one. Parsers differ on all others."""
    text = np.frombuffer(b"\n" + block, np.uint8)
    quotes, edges = np.flatnonzero(text == ord('"')), np.frombuffer(f'"\r\n{separator}'.encode(), np.uint8)
    return len(quotes) % 2 == 0 and bool(
        np.isin(np.r_[text[quotes[::2] - 1], text[quotes[1::2] + 1]], edges).all()
    )


def _irregular(
    block: bytes, line: int, dialect: Dialect, layout: Layout, name: str, is_last: bool
) -> tuple[pl.DataFrame, Integers, int | None]:
    """The rows, their lines, and the line of a row whose quoted cell goes on in the next block."""
    rows, lines, unfinished = [], [], None
    try:
        for at, cells in dialect.rows(block.decode(), line):
            if any(map(str.strip, cells)) or (cells == [""] and len(layout.kept) == 1):
                lines.append(at)
                rows.append(layout.cells_of(cells))
    except QuoteError as error:
        if is_last or not error.is_open:
            raise DataError("unreadable_file", f"{name}, line {error.line}: {error}") from None
        unfinished = error.line
    except ValueError as error:
        raise DataError(
            "ragged_row", f"{name}, line {lines[-1]}: {error} (see also --separator, --header-line)"
        ) from None
    frame = pl.DataFrame(rows, schema=dict.fromkeys(layout.names, pl.String), orient="row")
    return frame.select(pl.all().replace("", None)), np.array(lines, dtype=np.int64), unfinished
