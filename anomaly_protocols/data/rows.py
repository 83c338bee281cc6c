"""One row as numbers. It has its own path because a service scores rows one at a time."""

import struct
from collections.abc import Iterable, Sequence, Set
from typing import Any

import numpy as np

from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.data.cells import Absent
from anomaly_protocols.data.tables import check_width
from anomaly_protocols.errors import DataError, quoted
from anomaly_protocols.frozen import Floats

_PLAIN_NUMBERS = frozenset({float, int, np.float64, np.float32, np.int64})
_FLOAT = np.dtype(np.float64)


class RowEncoder:
    """Reads a mapping by name, a sequence in declared order, or a bare value. Unweighted ones may be left out."""

    def __init__(self, attributes: Sequence[Attribute]) -> None:
        self._attributes = attributes
        self._names = [attribute.name for attribute in attributes]
        self._weighted = [attribute.name for attribute in attributes if attribute.has_weight]
        self._all_continuous = all(attribute.is_continuous for attribute in attributes)
        self._shape = (1, len(attributes))
        self._layout = f"{len(attributes)}d"

    def cells(self, row: Any) -> Sequence[Any]:
        """The row's own values, in declared order."""
        cells: Sequence[Any]
        if type(row) is dict:
            try:
                return [row[name] for name in self._names]
            except KeyError:
                return self._by_name(row)
        if isinstance(row, (list, tuple)):
            cells = row
        elif isinstance(row, np.ndarray):
            cells = (row if row.ndim == 1 else np.atleast_1d(row.squeeze())).tolist()
        elif hasattr(row, "columns") or isinstance(row, Set):
            raise DataError(
                "invalid_dataset", f"expected one row, but got {quoted(type(row))}; use score_many"
            )
        elif hasattr(row, "items"):
            return self._by_name(row)
        else:
            cells = list(row) if isinstance(row, Iterable) and not isinstance(row, str | bytes) else [row]
        if len(cells) == len(self._weighted) < len(self._names):
            return self._by_name(dict(zip(self._weighted, cells, strict=True)))
        check_width(len(cells), self._names)
        return cells

    def _by_name(self, row: Any) -> list[Any]:
        named = {str(key): cell for key, cell in row.items()}
        return [named.get(name, Absent.KEY) for name in self._names]

    def encode(self, row: Any) -> Floats:
        """A read-only matrix of one row, which has at least one known value."""
        cells = self.cells(row)
        if not (self._all_continuous and _PLAIN_NUMBERS.issuperset(map(type, cells))):
            cells = self._encode_each(cells)
        # Packing is several times faster than numpy.array, and the bytes make the result read-only.
        try:
            packed = struct.pack(self._layout, *cells)
        except struct.error:  # An integer beyond the range of floats.
            packed = struct.pack(self._layout, *self._encode_each(cells))
        values: Floats = np.ndarray(self._shape, _FLOAT, packed)
        if cells[0] != cells[0] and np.isnan(values).all():
            raise no_known_value()
        return values

    def _encode_each(self, cells: Sequence[Any]) -> list[float]:
        return [attribute.encode(cell) for attribute, cell in zip(self._attributes, cells, strict=True)]


def no_known_value() -> DataError:
    return DataError(
        "non_empty_known_values",
        "every value is missing, so there is nothing to score; score_many gives such a row NaN",
    )
