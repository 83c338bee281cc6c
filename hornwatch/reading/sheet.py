"""A file's columns as they were written, and their meaning as a table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import polars as pl

from anomaly_protocols.data import weighing
from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.data.columns import Coded, Column, as_coded, holds_times
from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.roles import evident_roles
from anomaly_protocols.data.tables import Table, as_names, check_distinct, matching_name
from anomaly_protocols.data.times.epochs import from_numbers
from anomaly_protocols.data.times.instants import with_zone
from anomaly_protocols.data.times.reading import times_from_clocks
from anomaly_protocols.data.times.text import clocks_and_offsets, evident_order, looks_like_times
from anomaly_protocols.errors import DataError, OptionError, listing, quoted, warn
from anomaly_protocols.frozen import Integers
from hornwatch.reading import cells, typed
from hornwatch.reading.spellings import CLOCK, SPAN_END, TOTAL

# Under this name pandas stores an index that has none, in Parquet.
_ROW_LABELS = re.compile(r"__index_level_\d+__")


@dataclass(frozen=True)
class Sheet:
    """Some or all of a file's rows. `lines` numbers them in the file's own `unit`; `written` is its header."""

    name: str
    frame: pl.DataFrame
    conventions: cells.Conventions
    lines: Integers
    written: tuple[str, ...] | None = None
    has_header: bool = True
    unit: str = "line"

    def __post_init__(self) -> None:
        # Polars takes such a name for a pattern. With a space after it, it is a name, and still matches the original.
        if patterns := [name for name in self.frame.columns if re.fullmatch(r"(?s)\*|\^.*\$", name)]:
            names = [f"{name} " if name in patterns else name for name in self.frame.columns]
            check_distinct(names)
            frame = pl.DataFrame([column.alias(name) for column, name in zip(self.frame, names, strict=True)])
            vars(self).update(written=self.written or tuple(self.frame.columns), frame=frame)

    def place_of(self, row: int) -> str:
        return f"{self.name}, {self.unit} {self.lines[row]}"

    def without_total(self) -> "Sheet":
        """A spreadsheet's closing row of totals is no observation."""
        if not self.frame.height or self.lines[-1] <= 3 or self.frame.width == 1:
            return self
        last = self.frame.row(-1, named=True).items()
        column, word = next(((column, cell) for column, cell in last if cell is not None), ("", None))
        if not (isinstance(word, str) and TOTAL.fullmatch(word) and (self.frame[column] == word).sum() == 1):
            return self
        warn(f"{self.place_of(-1)} is left out, as a row of totals ({word.strip()!r})")
        return replace(self, frame=self.frame[:-1], lines=self.lines[:-1])

    def table(
        self, schema: Sequence[Attribute] = (), categorical: Sequence[str] = (), *, times_matter: bool = True
    ) -> Table:
        """Columns are read as a model's `schema` has them, or else by what they hold."""
        if not self.has_header and self.frame.width == sum(attribute.has_weight for attribute in schema):
            schema = [attribute for attribute in schema if attribute.has_weight]
        names, wanted = tuple(self.frame.columns), [attribute.name for attribute in schema]
        by_position = not self.has_header and len(names) == len(wanted) and set(wanted) != set(names)
        homes = names if by_position else [matching_name(name, names) for name in wanted]
        declared = dict(zip(homes, schema, strict=True))

        @cache
        def column(name: str) -> Column:
            if name in declared:
                return self._declared(name, declared[name])
            if name in verbatim or name in as_text:
                if (written := self._cells(name)).dtype == pl.Duration:
                    return as_coded(cells.as_column(written))
                text = cells.categories(typed.flat(written).cast(pl.String), None)
                return text if name in verbatim else cells.with_one_spelling(text, name)
            return self._inferred(name, times_matter)

        table = Table(names, self.frame.height, column, by_position=by_position, place_of=self.place_of)
        as_text, verbatim = (
            set(map(table.require_column, some)) for some in (categorical, self.conventions.form.categorical)
        )
        return table

    def _cells(self, name: str) -> pl.Series:
        """A workbook's times are read as text, so that a date and a clock are joined as in any other file."""
        column = self.frame[name]
        return typed.without_extension(column) if self.conventions.declares_text else typed.iso_times(column)

    def _declared(self, name: str, attribute: Attribute) -> Column:
        written = self._cells(name)
        # Categories were learned from bytes as Python prints them, unless the column was read as text.
        if written.dtype == pl.Binary and not any(str(c)[:2] in ("b'", 'b"') for c in attribute.categories):
            written = typed.flat(written)
        if written.dtype != pl.String:
            return cells.as_column(written)
        if not attribute.is_continuous:
            return cells.categories(written, attribute.categories)
        seconds = cells.durations(written)
        return cells.numbers(written, self.conventions, self.frame) if seconds is None else seconds

    def _inferred(self, name: str, times_matter: bool) -> Column:
        if (written := self._cells(name)).dtype != pl.String:
            read = cells.as_column(written)
            if name in self.conventions.offsets and not isinstance(read, Coded):
                return with_zone(read, self.conventions.offsets[name])
        elif cells.holds_numbers(written):
            read = cells.numbers(written, self.conventions, self.frame)
        elif (seconds := cells.durations(written)) is not None:
            return seconds
        elif (moments := self._times(name, times_matter)) is not None:
            return moments
        else:
            return cells.with_one_spelling(cells.categories(written, None), name)
        is_first = not self.has_header and name == self.frame.columns[0]
        numbers = read
        if isinstance(read, Coded) and written.dtype.is_numeric():
            # Too long for floats to hold exactly, as are epochs in nanoseconds.
            numbers = written.cast(pl.Float64).to_numpy()
        moments = None if isinstance(numbers, Coded) else from_numbers(name, numbers, is_first=is_first)
        if moments is None and self._is_meant_as_text(written):
            warn(
                f"{self.name} stores the numbers of column {name!r} as text, so they are read as categories; "
                "--categorical confirms that, and --decimal . reads them as numbers"
            )
            return cells.categories(written, None)
        return read if moments is None else moments

    def _is_meant_as_text(self, written: pl.Series) -> bool:
        declared = self.conventions.declares_text and self.conventions.form.decimal is None
        return declared and written.dtype == pl.String and cells.known_text(written).count() > 0

    @cached_property
    def _date_and_clock(self) -> tuple[str, str] | None:
        """The names of separate columns for the day and the time of day."""
        firsts = (
            typed.iso_times(c) if not self.conventions.declares_text else c for c in self.frame[:50, :20]
        )
        heads = [_starts(column).drop_nulls() for column in firsts if column.dtype == pl.String]
        clock = next((head.name for head in heads if len(head) and head.str.contains(CLOCK).all()), None)
        days = (head.name for head in heads if looks_like_times(head) and not head.str.contains(":").any())
        return None if clock is None or (day := next(days, None)) is None else (day, clock)

    def _times(self, name: str, they_matter: bool) -> Column | None:
        text = cells.known_text(self._cells(name))
        if self._date_and_clock is not None and name in self._date_and_clock:
            day, clock = (_starts(self._cells(part)) for part in self._date_and_clock)
            text = (day + " " + clock).alias(day.name)
        if not looks_like_times(text):
            return None
        order = self.conventions.form.date_order or evident_order(text, required=they_matter)
        parsed = times_from_clocks(*clocks_and_offsets(text, order), is_text=True)
        if (unread := np.isnat(parsed) & text.is_not_null().to_numpy()).any():
            row = int(np.argmax(unread))
            raise DataError(
                "unparsable_time",
                f"{self.place_of(row)}: {quoted(text[row])} in column {name!r} is not a time; "
                "correct it, or see --date-order",
            )
        return parsed

    def row_labels(self, table: Table, asked: Sequence[str | None] = ()) -> list[str]:
        """The columns that were an index without a name in pandas, unless they are times or have been given a use."""
        used = (*asked, *self.conventions.form.categorical)
        names = (name for name in table.names if _ROW_LABELS.fullmatch(name) and name not in used)
        return [name for name in names if not holds_times(table.column(name))]

    def dataset(
        self,
        class_attribute: str | None = None,
        ignore: Sequence[str] = (),
        id_attribute: str | None = None,
        *,
        times_matter: bool = True,
        columns: Sequence[str] = (),
    ) -> Dataset:
        """With just these `columns`, if any are named. A stray word among numbers is refused at once."""
        id_name = id_attribute and matching_name(id_attribute, self.frame.columns)
        as_text = [id_name] if id_name and cells.would_be_rounded(self.frame[id_name]) else []
        table = self.table(categorical=as_text, times_matter=times_matter)
        labels = self.row_labels(table, asked=(class_attribute, id_attribute, *columns))
        if len(labels) == 1 and id_attribute is None:
            id_attribute = labels[0]
        ignore = [*as_names(ignore), *labels]
        dataset = Dataset.from_frame(
            table, name=self.name, class_attribute=class_attribute, id_attribute=id_attribute, ignore=ignore
        )
        meant = set(map(table.require_column, self.conventions.form.categorical))
        dataset = replace(dataset, undecided=dataset.undecided - meant)
        if columns:
            taken = {table.require_column(name) for name in (class_attribute, *as_names(ignore)) if name}
            if both := [name for name in map(table.require_column, columns) if name in taken]:
                raise OptionError("invalid_option", f"{listing(both)} is both chosen and left out; drop one")
            dataset = weighing.with_columns(dataset, columns, ())
        # No detector has ever learned from these in a file, whatever its limit.
        roles = evident_roles(table, (name for name in dataset.attributes if name in dataset.undecided))
        weighing.tell_of_no_weight(roles)
        dataset = weighing.without_weight(dataset, roles)
        refuse_stray_words(dataset)
        return dataset


def _starts(written: pl.Series) -> pl.Series:
    """Known cells, with a span of the day as its start."""
    return cells.known_text(written).str.replace(r"^(\d\d?:[\d:]+)" + SPAN_END, "$1")


def refuse_stray_words(dataset: Dataset) -> None:
    """A word among a file's numbers may mean that the column has another role."""
    for attribute in dataset.schema:
        if attribute.is_continuous and isinstance(dataset.table.column(attribute.name), Coded):
            try:
                dataset.table.encode([attribute])
            except DataError as error:
                raise DataError(error.kind, f"{error}, or see --categorical and --header-line") from None
