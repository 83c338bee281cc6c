"""One row as numbers. It has its own path because a service scores rows one at a time."""

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np

from anomaly_protocols.attributes import Attribute
from anomaly_protocols.cells import Absent
from anomaly_protocols.errors import DataError, quoted
from anomaly_protocols.frozen import Floats
from anomaly_protocols.tables import check_width

_PLAIN_NUMBERS = frozenset({float, int, np.float64, np.float32, np.int64, type(None)})


class RowEncoder:
    """Reads a mapping by name, a sequence in declared order, or a bare value."""

    def __init__(self, attributes: Sequence[Attribute]) -> None:
        self._attributes = attributes
        self._names = [attribute.name for attribute in attributes]
        self._all_continuous = all(attribute.is_continuous for attribute in attributes)

    def cells(self, row: Any) -> Sequence[Any]:
        """The row's own values, in declared order."""
        cells: Sequence[Any]
        if isinstance(row, list | tuple):
            cells = row
        elif isinstance(row, np.ndarray):
            cells = np.atleast_1d(row[0] if row.ndim == 2 and len(row) == 1 else row).tolist()
        elif isinstance(row, Mapping):
            try:
                return [row[name] for name in self._names] if type(row) is dict else self._by_name(row)
            except KeyError:
                return self._by_name(row)
        elif hasattr(row, "columns") or isinstance(row, Set):
            raise DataError("invalid_dataset", f"expected one row, but got {quoted(type(row))}; use score_many")
        elif hasattr(row, "items"):
            return self._by_name(row)
        else:
            cells = list(row) if isinstance(row, Iterable) and not isinstance(row, str | bytes) else [row]
        check_width(len(cells), self._names)
        return cells

    def _by_name(self, row: Any) -> list[Any]:
        named = {str(key): cell for key, cell in row.items()}
        return [named.get(name, Absent.KEY) for name in self._names]

    def encode(self, row: Any) -> Floats:
        """A read-only matrix of one row, which has at least one known value."""
        cells = self.cells(row)
        try:
            plain = self._all_continuous and _PLAIN_NUMBERS.issuperset(map(type, cells))
            values = np.array([cells], dtype=np.float64) if plain else self._encode_each(cells)
        except OverflowError:
            values = self._encode_each(cells)
        if values[0, 0] != values[0, 0] and np.isnan(values).all():
            raise no_known_value()
        values.setflags(write=False)
        return values

    def _encode_each(self, cells: Sequence[Any]) -> Floats:
        return np.array([[attribute.encode(cell) for attribute, cell in zip(self._attributes, cells, strict=True)]])


def no_known_value() -> DataError:
    return DataError(
        "non_empty_known_values",
        "every value is missing, so there is nothing to score; score_many gives such a row NaN",
    )
