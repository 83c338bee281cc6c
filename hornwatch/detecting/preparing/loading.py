"""A file, a frame or a dataset as rows whose columns have no roles yet."""

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

from anomaly_protocols.data.columns import as_array, as_coded
from anomaly_protocols.data.dataset import DEFAULT_NAME, Dataset, as_dataset
from anomaly_protocols.data.tables import as_names
from anomaly_protocols.errors import OptionError
from hornwatch.reading import prometheus
from hornwatch.reading.form import Form

if TYPE_CHECKING:
    from hornwatch.reading.sheet import Sheet


class Source(NamedTuple):
    """Unless the attributes are `declared`, the dataset has none, and any column may become one."""

    dataset: Dataset
    declared: bool = False
    is_file: bool = False
    row_labels: Sequence[str] = ()

    @classmethod
    def of_sheet(cls, sheet: "Sheet") -> "Source":
        table = sheet.table()
        if len(labels := sheet.row_labels(table)) == 1:
            table = replace(table, index=as_array(table.column(labels[0])))
        return cls(Dataset(sheet.name, (), table), is_file=True, row_labels=labels)


def load(data: Any, keys: Sequence[str], options: dict[str, Any]) -> Source:
    """For a file, the keywords of `read_dataset` are taken out of `options`."""
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        from hornwatch.reading.formats import read_sheet

        form = Form(**{field: options.pop(field) for field in Form.model_fields if field in options})
        return Source.of_sheet(read_sheet(data, form.with_keys(keys)))
    if (series := prometheus.series_in(data, DEFAULT_NAME)) is not None:
        data = prometheus.long_frame(series, DEFAULT_NAME)
    dataset = as_dataset(data, infer_schema=False)
    if dataset is data or dataset.schema:
        return Source(dataset, declared=True)
    return Source(replace(dataset, table=replace(dataset.table, column=cache(dataset.table.column))))


def labelled(source: Source, class_attribute: str | None, ignore: Sequence[str]) -> Dataset:
    """With its classes, and without their column and the ignored ones."""
    dataset, table = source.dataset, source.dataset.table
    dropped = {*map(table.require_column, as_names(ignore)), *source.row_labels}
    if class_attribute is not None:
        if dataset.classes is not None:
            raise OptionError("invalid_option", "the dataset has its classes; drop class_attribute")
        dropped.add(name := table.require_column(class_attribute))
        dataset = dataset.with_classes(name, as_coded(table.column(name)))
    return without(dataset, dropped) if dropped else dataset


def without(dataset: Dataset, names: Collection[str]) -> Dataset:
    kept = tuple(name for name in dataset.table.names if name not in names)
    return replace(
        dataset,
        schema=tuple(attribute for attribute in dataset.schema if attribute.name not in names),
        table=replace(dataset.table, names=kept, by_position=False, numbers=None),
    )
