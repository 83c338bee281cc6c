"""What a column of text means: numbers, times or categories."""

import polars as pl

from anomaly_protocols.columns import Column, column_from_cells
from anomaly_protocols.tables import as_table
from hornwatch.reading.spellings import MISSING_SPELLINGS
from hornwatch.reading.times import looks_like_times, parse_times


def interpret(written: pl.Series, *, keep_text: bool = False) -> Column:
    """A column that is mostly numbers keeps its stray words, so that using it names them."""
    if written.dtype != pl.String:
        return _column_of(written)
    text = written.str.strip_chars().replace("", None)
    if keep_text:
        return _column_of(text)
    known = text.set(text.str.to_lowercase().is_in(MISSING_SPELLINGS), None)
    numbers = known.cast(pl.Float64, strict=False)
    if numbers.count() == known.count():
        return _column_of(numbers)
    if 2 * numbers.count() >= known.count():
        return column_from_cells([word if n is None else n for n, word in zip(numbers, known, strict=True)])
    if looks_like_times(known) and (times := parse_times(known)).count() == known.count():
        return _column_of(times)
    return _column_of(text)


def _column_of(series: pl.Series) -> Column:
    table = as_table(series)
    return table.column(table.names[0])
