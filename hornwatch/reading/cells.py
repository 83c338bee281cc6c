"""What a column of text means: numbers, times or categories."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from anomaly_protocols import limits
from anomaly_protocols.caps import EXACT_INTEGERS
from anomaly_protocols.data.cells import MISSING_SPELLINGS, folded, spelled_duration
from anomaly_protocols.data.columns import MISSING_CODE, Coded, Column, as_coded, as_durations
from anomaly_protocols.data.frames import column_from_series, lone_series
from anomaly_protocols.errors import quoted, warn
from hornwatch.reading import numerals
from hornwatch.reading.form import DecimalMark, Form

_SAMPLE_CELLS = 100
# As pandas and Python print a duration, and as polars writes one in JSON. A bare 0:10:00 may be a time of day.
_COUNTS_DAYS = r"^-?\d+ days?,? "
_ISO_SECONDS = r"^(-?)P(?:T([\d.]+)S|(0)D)$"


@dataclass
class Conventions:
    """What is settled about a file. Its sheets share one, so that all are read in the same way."""

    form: Form
    separator: str | None = None
    marks: dict[str, DecimalMark | None] = field(default_factory=dict)
    # Whether the format gives each column a type, so that text of digits is meant as text.
    declares_text: bool = False
    # The offset of each column of times that polars holds in a named zone instead.
    offsets: dict[str, str] = field(default_factory=dict)


def as_column(series: pl.Series) -> Column:
    return column_from_series(lone_series(series))


def known_text(written: pl.Series, words: Collection[object] = ()) -> pl.Series:
    """Trimmed cells, and null for every spelling of missing that is not among the `words`."""
    text = written.str.strip_chars()
    short = text.filter(text.str.len_bytes() <= 4).unique().to_list()
    missing = [cell for cell in short if cell.lower() in MISSING_SPELLINGS and cell not in words]
    return text.replace(missing, None) if missing else text


def categories(written: pl.Series, declared: Collection[object] | None) -> Column:
    """Without `declared` categories, None is a word among words, and NA a code among codes such as EU."""
    if declared is None:
        is_code = known_text(written.head(10_000)).drop_nulls().str.contains(r"^[A-Z]{2,5}$")
        declared = ["None", "none", *(["NA"] if len(is_code) and is_code.all() else [])]
    return as_column(known_text(written, declared))


def with_one_spelling(column: Column, name: str) -> Column:
    """Categories that differ only in letter case or Unicode form become the most frequent of them."""
    if not isinstance(column, Coded) or len(column.levels) > limits.CATEGORIES:
        return column
    counts, usual = np.bincount(column.codes + 1, minlength=len(column.levels) + 1)[1:], dict[str, str]()
    for code in np.argsort(-counts, kind="stable"):
        usual.setdefault(folded(column.levels[code]), column.levels[code])
    if len(usual) == len(column.levels):
        return column
    odd = next(level for level in column.levels if usual[folded(level)] != level)
    warn(
        f"in column {name!r}, spellings such as {quoted(odd)} and {quoted(usual[folded(odd)])} are taken as one; "
        "--categorical keeps them apart"
    )
    codes = {key: code for code, key in enumerate(usual)}
    return Coded(
        column.spread([codes[folded(level)] for level in column.levels], MISSING_CODE, np.int64),
        tuple(usual.values()),
    )


def would_be_rounded(written: pl.Series) -> bool:
    """Whether text holds an integer that reading it as a float could change."""
    if written.dtype != pl.String:
        return False
    whole = written.str.extract(r"^\s*[-+]?([0-9]+)\s*$").cast(pl.Float64)
    return bool((whole >= EXACT_INTEGERS).any())


def durations(written: pl.Series) -> Column | None:
    """Seconds, if every known cell spells a duration."""
    if not written.drop_nulls().head(_SAMPLE_CELLS).str.contains(f"{_COUNTS_DAYS}|{_ISO_SECONDS}").any():
        return None
    text = known_text(written)
    seconds = text.str.replace(_ISO_SECONDS, "${1}${2}${3}").cast(pl.Float64, strict=False)
    if seconds.count() < text.count():
        spans = [cell and spelled_duration(cell) for cell in text]
        seconds = pl.Series(
            [None if span is None else span.total_seconds() for span in spans], dtype=pl.Float64
        )
    return as_durations(seconds.to_numpy()) if seconds.count() == text.count() else None


def holds_numbers(written: pl.Series) -> bool:
    return _mostly_numbers(_sample(written))


def _mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(map(numerals.resembles_number, cells)) >= len(cells)


def numbers(written: pl.Series, conventions: Conventions, others: pl.DataFrame) -> Column:
    """Stray words are kept, so that using the column names them."""
    mark = conventions.form.decimal or conventions.marks.get(written.name)
    if mark is None and written.str.contains_any([".", ",", "\uff0e", "\uff0c"]).any():
        if numerals.evident_mark(sample := _sample(written)) is None:
            marked = known_text(written.filter(written.str.contains("[.,\uff0e\uff0c]"))).drop_nulls()
            is_unclear = marked.str.contains(numerals.AMBIGUOUS)
            sample += [
                *marked.filter(~is_unclear).head(_SAMPLE_CELLS),
                *marked.filter(is_unclear).head(_SAMPLE_CELLS),
            ]
        mark = numerals.decimal_mark(sample, lambda: _mark_of(others), conventions.separator, written.name)
        conventions.marks[written.name] = mark
    if mark != "," and (plain := written.cast(pl.Float64, strict=False)).null_count() == written.null_count():
        return plain.to_numpy()
    text = known_text(written)
    read = _read_numbers(text, mark or ".")
    if read.null_count() == text.null_count():
        return read.to_numpy()
    is_stray = (read.is_null() & text.is_not_null()).to_numpy()
    coded, strays = as_coded(read.to_numpy()), as_coded(as_column(text.filter(is_stray)))
    codes = coded.codes.copy()
    codes[is_stray] = strays.codes + len(coded.levels)
    return Coded(codes, coded.levels + strays.levels)


def _sample(written: pl.Series) -> list[str]:
    """Known cells from all over the column."""
    cells = written.drop_nulls()
    known = known_text(cells.gather_every(1 + len(cells) // _SAMPLE_CELLS)).drop_nulls()
    return (known if len(known) else known_text(cells).drop_nulls().head(_SAMPLE_CELLS)).to_list()


def _mark_of(frame: pl.DataFrame) -> DecimalMark | None:
    """The mark on which the numeric columns that show one agree."""
    samples = [_sample(column) for column in frame.head(200) if column.dtype == pl.String]
    marks = {numerals.evident_mark(cells) for cells in samples if _mostly_numbers(cells)} - {None}
    return marks.pop() if len(marks) == 1 else None


def _read_numbers(text: pl.Series, mark: DecimalMark) -> pl.Series:
    """`numerals.read_number` for a column."""
    undotted = text if mark == "." else text.str.replace_many([".", ","], ["!", "."])
    if (plain := undotted.cast(pl.Float64, strict=False)).null_count() == text.null_count():
        return plain
    text = text.str.replace_many(numerals.LOOKALIKES)
    bare = text.str.replace_all(numerals.ORNAMENTS, "")
    read = (
        bare.str.replace_all(numerals.GROUPERS[mark], "").str.replace(",", ".").cast(pl.Float64, strict=False)
    )
    read = read / (1 + 99 * text.str.ends_with("%").cast(pl.Int64))
    return read.zip_with(bare.str.contains(numerals.NUMBER[mark]).fill_null(False), plain)
