"""A file's columns as they were written, and their meaning as a table."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache

import polars as pl

from anomaly_protocols.columns import Column
from anomaly_protocols.dataset import Dataset
from anomaly_protocols.frozen import Integers
from anomaly_protocols.tables import Table
from hornwatch.reading.cells import interpret


@dataclass(frozen=True)
class Sheet:
    """`lines` holds each row's line in the file, where the format has lines."""

    name: str
    frame: pl.DataFrame
    lines: Integers | None = None

    def place_of(self, row: int) -> str:
        return f"{self.name}, row {row + 1}" if self.lines is None else f"{self.name}, line {self.lines[row]}"

    def table(self, categorical: Collection[str] = ()) -> Table:
        """Text becomes numbers or times where it reads as such, except in the `categorical` columns."""

        @cache
        def column(name: str) -> Column:
            return interpret(self.frame[name], keep_text=name in categorical)

        return Table(tuple(self.frame.columns), self.frame.height, column, place_of=self.place_of)

    def dataset(
        self, class_attribute: str | None, ignore: Sequence[str], id_attribute: str | None = None
    ) -> Dataset:
        return Dataset.from_frame(
            self.table(),
            name=self.name,
            class_attribute=class_attribute,
            id_attribute=id_attribute,
            ignore=ignore,
        )
