"""The dataset protocol, and `Dataset`, its columnar implementation."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols import limits
from anomaly_protocols.data.attributes import UNWEIGHTED, Attribute, AttributeDeclarations, declare_attributes
from anomaly_protocols.data.cells import Absent, Category, spelling_key, to_category
from anomaly_protocols.data.columns import (
    Coded,
    Column,
    as_array,
    as_coded,
    column_from_array,
    column_from_cells,
    holds_instants,
    holds_times,
    infer_attribute,
    time_level,
    times_from_column,
)
from anomaly_protocols.data.roles import evident_roles
from anomaly_protocols.data.rows import RowEncoder
from anomaly_protocols.data.tables import (
    SAMPLE_ROWS,
    Table,
    as_names,
    as_table,
    check_width,
    table_from_columns,
)
from anomaly_protocols.data.times.instants import Instants, plain_times, without_zone
from anomaly_protocols.data.times.reading import is_time
from anomaly_protocols.data.times.units import Times
from anomaly_protocols.errors import DataError, listing, quoted
from anomaly_protocols.frozen import Integers

DEFAULT_NAME = "dataset"


class Example(NamedTuple):
    """One labelled row.

    Attributes:
        id: The row's id, or its position.
        label: Its class, or None.
        values: Its values by attribute name.

    >>> import hornwatch as hw
    >>> next(hw.Dataset.from_records([{"heat": 19.5}]).examples())
    Example(id=0, label=None, values={'heat': 19.5})
    """

    id: Any
    label: Category | None
    values: Mapping[str, Any]


@runtime_checkable
class DatasetProtocol(Protocol):
    """What a class of your own needs in order to be learned from and scored.

    >>> import hornwatch as hw
    >>> class Fridge:
    ...     name, class_attribute, class_values = "fridge", "state", ["normal"]
    ...     attributes = {"celsius": "continuous"}
    ...     def examples(self):
    ...         return [(1, "normal", {"celsius": 3}), (2, "normal", {"celsius": 5})]
    >>> print(hw.learn(Fridge(), "z_score").predict(12))
    anomaly
    """

    @property
    def name(self) -> str: ...

    @property
    def attributes(self) -> AttributeDeclarations:
        """In order, each name with "continuous" or its categories."""

    @property
    def class_attribute(self) -> str | None: ...

    @property
    def class_values(self) -> Sequence[Category]: ...

    def examples(self) -> Iterable[tuple[Any, Any, Mapping[str, Any]]]:
        """(id, class, values by attribute name) for every row."""


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Rows with declared attributes and, optionally, a class each. Make one with a class method.

    Values are checked when they are used, so a fault in a row that the baseline policy drops does no harm.

    Attributes:
        name: What models and messages call the data.
        schema: The attributes in order, each continuous or with its categories.
        table: The columns.
        class_attribute: The name of the labels' column, if there is one.
        classes: The labels in coded form; `labels` gives them as an array.
        declared_class_values: The labels that may occur, if those were declared.
        undecided: The attributes that learning has yet to check for ids, counters, free text and labels.
        is_declared: Whether the attributes were declared, so that such a find is only a warning.

    >>> import hornwatch as hw
    >>> hw.Dataset.from_frame({"heat": [19, 35], "state": ["normal", "anomaly"]}, class_attribute="state")
    <Dataset 'dataset': 2 rows of 'heat'; classes 'normal', 'anomaly'>
    """

    name: str
    schema: tuple[Attribute, ...]
    table: Table
    class_attribute: str | None = None
    classes: Coded | None = None
    declared_class_values: tuple[Category, ...] | None = None
    undecided: frozenset[str] = frozenset()
    is_declared: bool = False

    @classmethod
    def declare(
        cls,
        *,
        attributes: AttributeDeclarations,
        examples: Iterable[tuple[Any, Any, Any]],
        name: str = DEFAULT_NAME,
        class_values: Sequence[Category] | None = None,
        class_attribute: str | None = "class",
    ) -> Self:
        """Make a dataset from its attributes and examples, written out.

        Args:
            attributes: Each attribute's name, in order, with "continuous" or a list of its categories.
            examples: An (id, class, values) triple for each row.
            name: What models and messages call the data.
            class_values: The labels that may occur. By default, those that do.
            class_attribute: The labels' name, or None to leave the rows unlabelled.

        >>> import hornwatch as hw
        >>> hw.Dataset.declare(attributes={"age": "continuous"}, examples=[(1, "normal", {"age": 25})])
        <Dataset 'dataset': 1 rows of 'age'; classes 'normal'>
        """
        schema = declare_attributes(attributes)
        encoder = RowEncoder(schema)
        ids, labels, rows = [], [], []
        for example in examples:
            if not isinstance(example, tuple | list) or len(example) != 3:
                raise DataError(
                    "invalid_dataset", f"an example is (id, class, values), not {quoted(example)}"
                )
            ids.append(example[0])
            labels.append(example[1])
            rows.append(encoder.cells(example[2]))
        columns = {a.name: column_from_cells([row[at] for row in rows]) for at, a in enumerate(schema)}
        index, place_of = np.fromiter(ids, dtype=object), partial(_example_place, ids)
        table = table_from_columns(columns, len(rows), index=index, place_of=place_of)
        dataset = cls(str(name), schema, table, undecided=_weighted_names(schema), is_declared=True)
        if class_attribute is None:
            return dataset
        return dataset.with_classes(class_attribute, as_coded(column_from_cells(labels)), class_values)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        name: str = DEFAULT_NAME,
        class_attribute: str | None = None,
        class_values: Sequence[Category] | None = None,
        attributes: AttributeDeclarations | None = None,
        id_attribute: str | None = None,
        ignore: Sequence[str] = (),
    ) -> Self:
        """Make a dataset from a copy of a frame.

        Args:
            frame: A pandas, polars or Arrow frame, or a mapping of columns.
            name: What models and messages call the data.
            class_attribute: The column of labels.
            class_values: The labels that may occur. By default, those that do.
            attributes: Each attribute's name, with "continuous" or a list of its categories. By default, every
                column is one but the labels, the ids, the times and those ignored.
            id_attribute: The column that names each row. By default, a pandas index or the row's position does.
            ignore: Columns to leave out.

        >>> import hornwatch as hw
        >>> hw.Dataset.from_frame({"heat": [19, 21], "mode": ["on", "off"], "note": ["", ""]}, ignore=["note"])
        <Dataset 'dataset': 2 rows of 'heat', 'mode'; unlabelled>
        """
        source = as_table(frame)
        ignored = as_names(ignore)
        reserved = [column for column in (class_attribute, id_attribute, *ignored) if column is not None]
        if source.row_count == 0 and source.by_position:
            source = table_from_columns({column: np.empty(0) for column in (*source.names, *reserved)})
        reserved = list(map(source.require_column, reserved))
        class_attribute, id_attribute = (
            c and source.require_column(c) for c in (class_attribute, id_attribute)
        )
        kept = [c for c in source.names if c not in reserved and (attributes is None or c in attributes)]
        columns = {column: deepcopy(source.column(column)) for column in kept}
        index = source.index if id_attribute is None else as_array(source.column(id_attribute))
        table = table_from_columns(columns, source.row_count, index=deepcopy(index), place_of=source.place_of)
        if attributes is None:
            dataset = cls(str(name), _infer_schema(table), table, undecided=frozenset(kept))
        else:
            schema = declare_attributes(attributes)
            dataset = cls(str(name), schema, table, undecided=_weighted_names(schema), is_declared=True)
        if class_attribute is None:
            return dataset
        return dataset.with_classes(class_attribute, as_coded(source.column(class_attribute)), class_values)

    @classmethod
    def from_records(cls, records: Iterable[Mapping[str, Any]], **details: Any) -> Self:
        """Make a dataset from a mapping for each row.

        Args:
            records: The rows.
            **details: The keywords of `from_frame`.

        >>> import hornwatch as hw
        >>> hw.Dataset.from_records([{"heat": 19, "state": "normal"}], class_attribute="state")
        <Dataset 'dataset': 1 rows of 'heat'; classes 'normal'>
        """
        return cls.from_frame(list(records), **details)

    @classmethod
    def from_array(
        cls,
        values: Any,
        labels: Any = None,
        *,
        name: str = DEFAULT_NAME,
        attribute_names: Sequence[str] | None = None,
        class_values: Sequence[Category] | None = None,
    ) -> Self:
        """Make a dataset from a copy of an array.

        Args:
            values: A matrix with a row for each example, or a single column.
            labels: A label for each row, if there are any.
            name: What models and messages call the data.
            attribute_names: A name for each column. By default, a matrix has x0, x1 and so on.
            class_values: The labels that may occur. By default, those that do.

        >>> import hornwatch as hw
        >>> hw.Dataset.from_array([[19, 4], [35, 6]], [0, 1], attribute_names=["heat", "load"])
        <Dataset 'dataset': 2 rows of 'heat', 'load'; classes 0, 1>
        """
        source = as_table(values)
        names = source.names if attribute_names is None else tuple(map(str, attribute_names))
        check_width(len(source.names), names)
        positions = dict(zip(names, source.names, strict=True))
        renamed = Table(names, source.row_count, lambda column: source.column(positions[column]))
        dataset = cls.from_frame(renamed, name=name)
        if labels is None:
            return dataset
        classes = as_table(labels)
        if len(classes.names) != 1 or classes.row_count != source.row_count:
            raise DataError(
                "invalid_dataset",
                f"expected one label for each of {source.row_count:,} rows, "
                f"but got {classes.row_count:,} × {len(classes.names)}",
            )
        return dataset.with_classes("class", as_coded(classes.column(classes.names[0])), class_values)

    def with_classes(
        self, attribute: str, classes: Coded, declared: Sequence[Category] | None = None
    ) -> Self:
        """The same rows with a class each."""
        if Absent.KEY in classes.levels:
            place = self.table.place_of(classes.first_row(classes.levels.index(Absent.KEY)))
            raise DataError("missing_attribute", f"{place}: the class attribute {attribute!r} is absent")
        classes = Coded(classes.codes, tuple(map(to_category, classes.levels)))
        class_values = None if declared is None else tuple(map(to_category, declared))
        if class_values is not None:
            keys = set(map(spelling_key, class_values))
            if strays := [level for level in classes.levels if spelling_key(level) not in keys]:
                raise DataError(
                    "unknown_class_value",
                    f"examples have the class {listing(strays)}, which is not among the declared class values "
                    f"{listing(class_values)}",
                )
        return replace(self, class_attribute=attribute, classes=classes, declared_class_values=class_values)

    def decided(self, schema: tuple[Attribute, ...]) -> Self:
        """The same rows with these attributes, about which nothing more is guessed."""
        decided = copy(self)  # Unlike `replace`, it keeps the times that were read.
        vars(decided).update(schema=schema, undecided=frozenset())
        return decided

    @property
    def attributes(self) -> AttributeDeclarations:
        """Those that have weight. `schema` also holds the places of the others."""
        return {attribute.name: attribute.values for attribute in self.schema if attribute.has_weight}

    @property
    def class_values(self) -> tuple[Category, ...]:
        if self.declared_class_values is not None:
            return self.declared_class_values
        return () if self.classes is None else tuple(dict.fromkeys(self.classes.levels))

    @property
    def ids(self) -> NDArray[Any]:
        """The declared ids, a pandas index, or else positions from 0."""
        return np.arange(len(self)) if self.table.index is None else without_zone(self.table.index)

    @property
    def labels(self) -> NDArray[Any]:
        """The class of every row; None where there is none."""
        return np.full(len(self), None) if self.classes is None else as_array(self.classes)

    @cached_property
    def _time_column(self) -> tuple[Times, str | None] | None:
        table = self.table
        for name in table.names if table.numbers is None else ():
            if holds_instants(table.sample(name)) and holds_instants(column := table.column(name)):
                return times_from_column(column, table.place_of, name), name
        index = time_level(table.index)
        if index is None or not (index.dtype.kind == "M" or any(map(is_time, index[:SAMPLE_ROWS]))):
            return None
        column = column_from_array(index)
        return (times_from_column(column, table.place_of), None) if holds_instants(column) else None

    @property
    def instants(self) -> Instants | None:
        """The first time column, or else a pandas index of times, with its zone."""
        return None if self._time_column is None else Instants.of(*self._time_column)

    @property
    def zone(self) -> str | None:
        """The zone in which the times came: an IANA name, "UTC", or an offset such as "+05:30"."""
        return None if (instants := self.instants) is None else instants.zone

    @property
    def times(self) -> Times | None:
        """The times without their zone: in UTC, unless they are text that names days."""
        return None if self._time_column is None else plain_times(self._time_column[0])

    def take(self, rows: Integers) -> Self:
        """Make a dataset of some of the rows, which keep their ids. A column is copied when it is first used.

        Args:
            rows: The rows' positions.

        >>> import hornwatch as hw
        >>> hw.Dataset.from_array([19, 20, 21]).take([2, 0]).ids.tolist()
        [2, 0]
        """
        whole, rows = self.table, np.array(rows)
        table = Table(
            whole.names,
            len(rows),
            cache(lambda name: whole.column(name)[rows]),
            by_position=whole.by_position,
            index=rows if whole.index is None else whole.index[rows],
            place_of=lambda row: whole.place_of(int(rows[row])),
            head=whole.head,
        )
        return replace(self, table=table, classes=None if self.classes is None else self.classes[rows])

    def examples(self) -> Iterator[Example]:
        """Go through the rows, each as (id, label, values by attribute name).

        >>> import hornwatch as hw
        >>> next(hw.Dataset.from_records([{"heat": 19.5}]).examples())
        Example(id=0, label=None, values={'heat': 19.5})
        """
        columns = {name: as_array(self.table.column(name)).tolist() for name in self.attributes}
        for row, (id_, label) in enumerate(zip(self.ids.tolist(), self.labels.tolist(), strict=True)):
            values = {name: cells[row] for name, cells in columns.items() if cells[row] is not Absent.KEY}
            yield Example(id_, label, values)

    def __len__(self) -> int:
        return self.table.row_count

    def __repr__(self) -> str:
        classes = "unlabelled" if self.classes is None else f"classes {listing(self.class_values)}"
        return f"<Dataset {self.name!r}: {len(self):,} rows of {listing(self.attributes)}; {classes}>"


def _example_place(ids: Sequence[Any], row: int) -> str:
    return f"example {quoted(ids[row])}"


def _infer_schema(table: Table) -> tuple[Attribute, ...]:
    limits.check_size(len(table.names), limits.COLUMNS, "the data", "columns")
    columns = ((name, table.column(name)) for name in table.names)
    return tuple(_inferred(table, name, column) for name, column in columns if not holds_times(column))


def _inferred(table: Table, name: str, column: Column) -> Attribute:
    """Ids may be too many to be categories."""
    levels = column.levels if isinstance(column, Coded) else ()
    is_vast = len(levels) > limits.CATEGORIES and isinstance(levels[0], str)
    if is_vast and len(table.names) > 1 and evident_roles(table, [name]):
        return Attribute(name=name, values=UNWEIGHTED)
    return infer_attribute(name, column)


def _weighted_names(schema: Sequence[Attribute]) -> frozenset[str]:
    return frozenset(attribute.name for attribute in schema if attribute.has_weight)


def readable_times(dataset: Dataset) -> Times | None:
    """For uses that can do without times. The detectors that need them check them, and name any fault."""
    try:
        return dataset.times
    except DataError:
        return None


def without_attributes(dataset: Dataset, *names: str | None) -> Dataset:
    schema = tuple(attribute for attribute in dataset.schema if attribute.name not in names)
    return dataset if len(schema) == len(dataset.schema) else replace(dataset, schema=schema)


def as_dataset(data: Any, *, infer_schema: bool = True, keep_columns: bool = False) -> Dataset:
    """Any data as a dataset, without a copy; bare data is unlabelled.

    Scoring needs no schema, since the model has one. With `keep_columns`, a column is converted only once.
    """
    if isinstance(data, Dataset):
        return data
    if hasattr(type(data), "examples") or "examples" in getattr(data, "__dict__", ()):
        if lacking := [part for part in ("name", "attributes", "class_values") if not hasattr(data, part)]:
            raise DataError(
                "invalid_dataset", f"{type(data).__name__} is no dataset: it lacks {listing(lacking)}"
            )
        return Dataset.declare(
            name=data.name,
            attributes=data.attributes,
            class_attribute=getattr(data, "class_attribute", "class"),
            class_values=data.class_values,
            examples=data.examples() if callable(data.examples) else data.examples,
        )
    table = as_table(data)
    if keep_columns:
        table = replace(table, column=cache(table.column))
    if not infer_schema:
        return Dataset(DEFAULT_NAME, (), table)
    return Dataset(DEFAULT_NAME, _infer_schema(table), table, undecided=frozenset(table.names))
