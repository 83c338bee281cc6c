"""Columns in a form that survives pandas, through which Spark passes the rows of a stream with state.

Pandas would round long integers that lie beside a null, turn NaN into null, lose the hour when clocks go back, and
overflow on far dates. So such values travel as text.
"""

import datetime
from collections.abc import Callable
from typing import Any

from pyspark.sql import Column, functions, types

from anomaly_protocols.data.cells import is_missing
from hornwatch.spark.frames import uncollated

_Change = Callable[[Column, types.DataType], Column]
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
# A key's packed type is part of a checkpoint, so packing one more type would orphan its state.
_PACKED_KEYS = types.LongType | types.TimestampType | types.DayTimeIntervalType
_AS_TEXT = types.IntegralType | types.FloatType | types.DoubleType | types.TimestampNTZType


def packed(column: Column, kind: types.DataType, *, is_key: bool = False) -> Column:
    if is_key and not isinstance(kind, _PACKED_KEYS):
        return uncollated(column, kind)
    return _each_leaf(column, kind, _to_text)


def unpacked(column: Column, kind: types.DataType, *, is_key: bool = False) -> Column:
    if is_key and not isinstance(kind, _PACKED_KEYS):
        return column.cast(kind)
    return _each_leaf(column, kind, _from_text)


def key_cell(cell: Any, kind: types.DataType) -> Any:
    """The value of a packed key."""
    if is_missing(cell) or not isinstance(kind, types.LongType | types.TimestampType):
        return cell
    return (
        int(cell) if isinstance(kind, types.LongType) else _EPOCH + datetime.timedelta(microseconds=int(cell))
    )


def _to_text(column: Column, kind: types.DataType) -> Column:
    if isinstance(kind, types.TimestampType):
        return functions.unix_micros(column).cast("string")
    if isinstance(kind, types.DayTimeIntervalType):
        # Whatever its fields, an interval comes back as one from days to seconds.
        return column.cast(types.DayTimeIntervalType())
    return column.cast("string") if isinstance(kind, _AS_TEXT) else column


def _from_text(column: Column, kind: types.DataType) -> Column:
    if isinstance(kind, types.TimestampType):
        return functions.timestamp_micros(column.cast("long"))
    return column.cast(kind) if isinstance(kind, _AS_TEXT | types.DayTimeIntervalType) else column


def _each_leaf(column: Column, kind: types.DataType, change: _Change) -> Column:
    if isinstance(kind, types.StructType):
        fields = (_each_leaf(column[field.name], field.dataType, change).alias(field.name) for field in kind)
        return functions.when(column.isNotNull(), functions.struct(*fields))
    if isinstance(kind, types.ArrayType):
        return functions.transform(column, lambda item: _each_leaf(item, kind.elementType, change))
    if isinstance(kind, types.MapType):
        column = functions.transform_keys(column, lambda key, _: _each_leaf(key, kind.keyType, change))
        return functions.transform_values(column, lambda _, value: _each_leaf(value, kind.valueType, change))
    return change(column, kind)
