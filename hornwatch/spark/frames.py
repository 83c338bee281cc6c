"""What the Spark jobs share: columns by name, row order within a key, and predictions."""

import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, functions, types

from anomaly_protocols.clock import TIME_COLUMN
from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.data.tables import matching_name, require_name
from anomaly_protocols.errors import DataError
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.model import Model
from anomaly_protocols.scores import Label
from anomaly_protocols.scoring_columns import PREDICTION, SCORE, check_free

TIMES = types.TimestampType | types.TimestampNTZType | types.DateType
QUANTITIES = types.NumericType | types.DayTimeIntervalType
_POSITION = "_hornwatch_position"


def column(frame: DataFrame, name: str) -> Column:
    """A dot in the name is no path into a struct."""
    return functions.col("`" + require_name(name, frame.columns).replace("`", "``") + "`")


def type_of(frame: DataFrame, name: str) -> types.DataType:
    return frame.schema[require_name(name, frame.columns)].dataType


def uncollated(values: Column, kind: types.DataType) -> Column:
    """Keys and categories differ by every letter, whereas under a collation Spark may take web for WEB."""
    is_collated = isinstance(kind, types.StringType) and kind != types.StringType()
    return values.cast(types.StringType()) if is_collated else values


def as_double(frame: DataFrame, name: str) -> Column:
    """A continuous attribute's values; a duration's are its seconds."""
    values = column(frame, name)
    if isinstance(type_of(frame, name), types.DayTimeIntervalType):
        values = values.cast(types.DayTimeIntervalType()).cast("decimal(19,6)")
    return values.cast("double")


def check_columns(frame: DataFrame, schema: Iterable[Attribute], added: Iterable[str]) -> None:
    """On the driver, before any job is started."""
    check_free(added, [name.lower() for name in frame.columns], "the frame")
    for attribute in schema:
        if not attribute.has_weight:
            continue
        kind = type_of(frame, attribute.name)
        if attribute.is_continuous and not isinstance(kind, QUANTITIES):
            raise DataError(
                "type_number",
                f"attribute {attribute.name!r} is continuous, but its column is {kind.simpleString()}; cast it",
            )


def time_column(frame: DataFrame, model: Model[Any] | Fleet, order_by: str | None) -> str | None:
    """The column that a band model reads its times from, or None if it counts rows."""
    clock, kinds = model.time_reader, {field.name: field.dataType for field in frame.schema}
    if clock is None and not model.is_cold:
        return None
    ordering = [] if order_by is None else [require_name(order_by, kinds)]
    typed = [name for name in ordering if isinstance(kinds[name], TIMES)] or [
        name for name, kind in kinds.items() if isinstance(kind, TIMES)
    ]
    if clock is None:
        return next(iter(typed or ordering), None)
    named = (matching_name(name, kinds) for name in (clock.column, TIME_COLUMN) if name is not None)
    if (found := next(filter(None, named), typed[0] if len(typed) == 1 else None)) is None:
        raise clock.absent()
    return found


def plain_names(count: int) -> list[str]:
    """Spark's grouped functions fail on a name with a dot, so columns pass through them under these."""
    return [f"c{at}" for at in range(count)]


def grouping(frame: DataFrame, by: Sequence[str]) -> list[Column]:
    """The key's columns, by their `plain_names`. With no key, all rows are one group."""
    plain = dict(zip(frame.columns, plain_names(len(frame.columns)), strict=True))
    return [functions.col(plain[require_name(name, plain)]) for name in by] or [functions.lit("all")]


def for_each_group(
    frame: DataFrame,
    by: Sequence[str],
    order_by: str | None,
    work: Callable[[pa.Table], pa.Table],
    schema: types.StructType,
) -> DataFrame:
    """`work` maps one key's rows to its results. Rows that tie keep the frame's order."""
    names, order = frame.columns, [] if order_by is None else [require_name(order_by, frame.columns)]

    # Times arrive in the session's zone, but must go back in UTC.
    returned = frame.sparkSession.createDataFrame([], schema).toArrow().schema

    def in_order(table: pa.Table) -> pa.Table:
        use_own_cores()
        table = table.rename_columns([*names, _POSITION]).sort_by(
            [(name, "ascending") for name in (*order, _POSITION)]
        )
        return work(table.drop_columns(_POSITION)).cast(returned)

    plain = frame.toDF(*plain_names(len(names)))
    placed = plain.select(
        *(uncollated(plain[field.name], field.dataType).alias(field.name) for field in plain.schema),
        functions.monotonically_increasing_id().alias(_POSITION),
    )
    return placed.groupBy(*grouping(frame, by)).applyInArrow(in_order, schema)


def use_own_cores() -> None:
    """Spark tells a task its share of the machine through this variable."""
    os.environ.setdefault("HORNWATCH_THREADS", os.environ.get("OMP_NUM_THREADS", "1"))


def with_prediction(frame: DataFrame, threshold: float) -> DataFrame:
    score = functions.col(SCORE)
    label = functions.when(score >= threshold, Label.ANOMALY.value).when(
        score < threshold, Label.NORMAL.value
    )
    return frame.withColumn(PREDICTION, label.otherwise(Label.UNKNOWN.value))
