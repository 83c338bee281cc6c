"""Columns that describe a row without measuring anything: identifiers and labels."""

import re
from collections.abc import Iterable

import numpy as np

from anomaly_protocols.data.cells import is_number
from anomaly_protocols.data.columns import Coded, Column, as_coded, holds_times
from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.tables import Table
from anomaly_protocols.errors import DataError
from hornwatch.reading.spellings import TIME_NAMES

UNNAMED_INDEX = "index"

_IDENTIFIER_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|guid)$|^(id[\W_].*|unnamed: 0)$)|[a-z](Id|ID)$")
_COUNTER_NAMES = {"idx", "row", "no", "nr", "#", "t", "step", *TIME_NAMES}
_LABEL_NAMES = {"label", "class", "anomaly", "is_anomaly", "outlier", "is_outlier", "changepoint"}
# Fewer rows than this can all differ, or count up, by chance.
_TELLING_ROWS = 20


def is_identifier_name(name: str) -> bool:
    return name.lower() == UNNAMED_INDEX or bool(_IDENTIFIER_NAME.search(name))


def is_identifier(name: str, column: Column) -> bool:
    """Numbers under a name such as `id`, a rising `index` or `time`, or text that never repeats."""
    if holds_times(column):
        return False
    named = is_identifier_name(name)
    if isinstance(column, Coded):
        texts, known = sum(isinstance(level, str) for level in column.levels), np.sum(column.codes >= 0)
        if named and column.levels and all(map(is_number, column.levels)):
            return True
        is_numeric = 2 * texts <= len(column.levels)
        return not is_numeric and bool(
            texts > (0.5 if named else 0.95) * known and (named or known >= _TELLING_ROWS)
        )
    return named or (name.lower() in _COUNTER_NAMES and _rises(column))


def _rises(numbers: np.ndarray) -> bool:
    return len(numbers) > 2 and bool(np.all(numbers[1:] >= numbers[:-1]) and numbers[-1] > numbers[0])


def counts_rows(column: Column) -> bool:
    """Whether a column goes up by 1 in every row."""
    if isinstance(column, Coded) or holds_times(column) or len(column) < _TELLING_ROWS:
        return False
    return bool(np.all(column[1:] == column[:-1] + 1))


def label_columns(table: Table, names: Iterable[str]) -> list[str]:
    """Those of the columns whose name and few values suggest classes."""
    return [n for n in names if n.lower() in _LABEL_NAMES and len(as_coded(table.column(n)).levels) <= 10]


def refuse_stray_words(dataset: Dataset) -> None:
    """A word among a file's numbers may mean that the column has another role."""
    for attribute in dataset.schema:
        if attribute.is_continuous and isinstance(dataset.table.column(attribute.name), Coded):
            try:
                dataset.table.encode([attribute])
            except DataError as error:
                raise DataError(error.kind, f"{error}, or see --categorical and --header-line") from None
