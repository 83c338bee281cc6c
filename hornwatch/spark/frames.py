"""What the Spark jobs share: columns by name, row order within a key, and predictions."""

import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from pyspark.sql import Column, DataFrame, functions, types

from anomaly_protocols.attributes import Attribute
from anomaly_protocols.errors import DataError
from anomaly_protocols.scores import Label
from anomaly_protocols.tables import require_name
from hornwatch.scoring_columns import PREDICTION, SCORE, check_free

_POSITION = "_hornwatch_position"


def column(frame: DataFrame, name: str) -> Column:
    """A dot in the name is no path into a struct."""
    return functions.col("`" + require_name(name, frame.columns).replace("`", "``") + "`")


def type_of(frame: DataFrame, name: str) -> types.DataType:
    return frame.schema[require_name(name, frame.columns)].dataType


def check_columns(frame: DataFrame, schema: Iterable[Attribute], added: Iterable[str]) -> None:
    """On the driver, before any job is started."""
    check_free(added, [name.lower() for name in frame.columns], "the frame")
    for attribute in schema:
        kind = type_of(frame, attribute.name)
        if attribute.is_continuous and not isinstance(kind, types.NumericType):
            raise DataError(
                "type_number",
                f"attribute {attribute.name!r} is continuous, but its column is {kind.simpleString()}; cast it",
            )


def grouping(frame: DataFrame, by: Sequence[str]) -> list[Column]:
    """With no key, all rows are one group."""
    return [column(frame, name) for name in by] or [functions.lit("all")]


def for_each_group(
    frame: DataFrame,
    by: Sequence[str],
    order_by: str | None,
    work: Callable[[Any], Any],
    schema: types.StructType,
) -> DataFrame:
    """`work` maps one key's rows to its results, both as Arrow tables. Rows that tie keep the frame's order."""
    order = [] if order_by is None else [require_name(order_by, frame.columns)]

    def in_order(table):  # type: ignore[no-untyped-def]  # Spark reads annotations as a choice of protocol.
        use_own_cores()
        return work(
            table.sort_by([(name, "ascending") for name in (*order, _POSITION)]).drop_columns(_POSITION)
        )

    placed = frame.withColumn(_POSITION, functions.monotonically_increasing_id())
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
