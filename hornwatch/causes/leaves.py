"""A table of leaves as measures and amounts."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.data.attributes import CONTINUOUS, Attribute
from anomaly_protocols.data.columns import as_coded
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.tables import Table, as_names
from anomaly_protocols.errors import DataError, OptionError, listing, warn
from anomaly_protocols.frozen import Floats
from detectors.attribution.segments import Measures, Segment

# A column with more fractional numbers than this is a quantity, and no measure.
_MOST_FRACTIONS = 50

# For a measure whose labels are 0, 1, ..., the range that each stands for.
RangeNames = Mapping[str, Sequence[str]]


def with_ranges(segment: Mapping[str, Any], names: RangeNames) -> dict[str, Any]:
    """
    >>> with_ranges({"discount": 1, "shop": 1}, {"discount": ["under 0.2", "0.2 or more"]})
    {'discount': '0.2 or more', 'shop': 1}
    """
    return {name: dict(enumerate(names.get(name, ()))).get(value, value) for name, value in segment.items()}


class Leaves(NamedTuple):
    """`actual` and `expected` have one row for a sum, and for a ratio its numerator and denominator."""

    names: list[str]
    levels: list[tuple[Any, ...]]
    measures: Measures
    actual: Floats
    expected: Floats

    def spelled(self, segment: Segment) -> dict[str, Any]:
        return {self.names[measure]: self.levels[measure][code] for measure, code in segment}


def is_quantity(levels: Sequence[Any]) -> bool:
    """Whether a column's distinct values are all numbers, perhaps as text, and too many have fractions."""
    if len(levels) <= _MOST_FRACTIONS:
        return False
    try:
        numbers = np.array(levels, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        return False
    return bool(np.count_nonzero(numbers != np.floor(numbers)) > _MOST_FRACTIONS)


def read_leaves(
    data: Any,
    actual: str | Sequence[str],
    expected: str | Sequence[str],
    measures: str | Sequence[str] | None,
) -> Leaves:
    table = as_dataset(data, infer_schema=False).table
    actual, expected = (
        [table.require_column(name) for name in as_names(each)] for each in (actual, expected)
    )
    if len(actual) != len(expected) or len(actual) not in (1, 2):
        raise OptionError(
            "invalid_option", "actual and expected are each a column, or each a (numerator, denominator) pair"
        )
    amounts = [*actual, *expected]
    names = (
        [name for name in table.names if name not in amounts]
        if measures is None
        else list(dict.fromkeys(map(table.require_column, as_names(measures))))
    )
    columns = [as_coded(table.column(name)) for name in names]
    for name, column in zip(names, columns, strict=True):
        if is_quantity(column.levels):
            raise DataError(
                "continuous_measure",
                f"{name!r} has {len(column.levels):,} different numbers, which make no segments; "
                "cut it into ranges, or name the other columns in measures",
            )
    # A missing value is a value of its own, with the code 0.
    levels = [(None, *column.levels) for column in columns]
    codes = np.array([column.codes + 1 for column in columns], dtype=np.int64)
    values = _amounts(table, amounts, are_ratios=len(actual) == 2)
    coded = Measures(codes.reshape(len(names), table.row_count), tuple(map(len, levels)))
    return Leaves(names, levels, coded, values[: len(actual)], values[len(actual) :])


def _amounts(table: Table, names: Sequence[str], *, are_ratios: bool) -> Floats:
    values = np.array([table.encode([Attribute(name=name, values=CONTINUOUS)])[:, 0] for name in names])
    for at, (name, column) in enumerate(zip(names, values, strict=True)):
        is_denominator = are_ratios and at % 2 == 1
        if (bad := np.isinf(column) | (is_denominator & (column < 0))).any():
            row, need = int(np.argmax(bad)), "finite and not negative" if is_denominator else "finite"
            raise DataError(
                "invalid_value", f"{table.place_of(row)}: {name!r} is {column[row]}, and must be {need}"
            )
    if holed := [name for name, column in zip(names, values, strict=True) if np.isnan(column).any()]:
        warn(f"{listing(holed)} has missing values, which count as 0, as for a leaf that had no rows")
    return np.nan_to_num(values)
