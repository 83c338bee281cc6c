"""The one reader behind every command and `read_dataset`."""

from collections.abc import Sequence

from anomaly_protocols.dataset import Dataset
from serialization.files import FilePath


def read_dataset(
    path: FilePath,
    *,
    class_attribute: str | None = None,
    id_attribute: str | None = None,
    ignore: Sequence[str] = (),
) -> Dataset:
    """A CSV, Parquet or JSON Lines file as a dataset; "-" is standard input. Time columns are not attributes."""
    from hornwatch.reading.formats import read_sheet

    return read_sheet(path).dataset(class_attribute, ignore, id_attribute)
