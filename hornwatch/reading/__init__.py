"""The one reader behind every command and `read_dataset`."""

from collections.abc import Sequence
from typing import Any

from anomaly_protocols.data.dataset import Dataset
from serialization.files import FilePath


def read_dataset(
    path: FilePath,
    *,
    class_attribute: str | None = None,
    id_attribute: str | None = None,
    ignore: Sequence[str] = (),
    **form: Any,
) -> Dataset:
    """A CSV, Excel, Parquet, JSON or JSON Lines file as a dataset; "-" is standard input.

    Times and identifiers are not attributes. Where the file is ambiguous, the error names the keyword that settles
    it: `encoding`, `separator`, `decimal`, `date_order`, `header_line`, `sheet` or `categorical`.
    """
    from hornwatch.reading.form import Form
    from hornwatch.reading.formats import read_sheet

    return read_sheet(path, Form(**form)).dataset(class_attribute, ignore, id_attribute)
