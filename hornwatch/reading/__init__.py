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
    r"""Read a CSV, Excel, Parquet, JSON or JSON Lines file as a dataset. Times are not attributes.

    Columns that are evidently ids or free text get no weight, with a warning. `learn` can overrule that.

    Args:
        path: The file, or "-" for standard input.
        class_attribute: The column of labels.
        id_attribute: The column that names each row.
        ignore: Columns to leave out.
        **form: How the file is written: `encoding`, `separator`, `decimal`, `date_order`, `header_line`, `sheet` or
            `categorical`. These are worked out from the file; where it is ambiguous, the error names the one to
            give.

    >>> import tempfile
    >>> from pathlib import Path
    >>> import hornwatch as hw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "pumps.csv").write_text("heat,state\n19.5,normal\n35.5,anomaly\n")
    ...     hw.read_dataset(f"{folder}/pumps.csv", class_attribute="state").labels.tolist()
    ['normal', 'anomaly']
    """
    from hornwatch.reading.form import Form
    from hornwatch.reading.formats import read_sheet

    return read_sheet(path, Form(**form)).dataset(class_attribute, ignore, id_attribute)
