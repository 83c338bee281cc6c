"""Scoring a Spark frame with a frozen model."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, functions, types

from anomaly_protocols.data.keys import By
from anomaly_protocols.errors import OptionError
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.frozen import Floats, Integers
from anomaly_protocols.model import Model
from anomaly_protocols.scoring_columns import PREDICTION, SCORE
from hornwatch.api import for_each_key
from hornwatch.spark import frames
from hornwatch.spark.untimed import judge_timed

# A fleet pays for each key in each call, and one of Spark's batches may hold only a few rows of each.
_FLEET_BATCH_BYTES = 16_000_000


def score(
    frame: DataFrame,
    model: Model[Any] | Fleet,
    *,
    by: By | None = None,
    order_by: str | None = None,
    anomaly_threshold: float | None = None,
) -> DataFrame:
    """Score a Spark frame where it lies.

    A table model, or a band model with times, judges each row apart, so it also takes a streaming frame. Any other
    model takes each key's rows to one task.

    Args:
        frame: The Spark frame.
        model: A model or a fleet.
        by: The key's column or columns. A single stream or series model then judges each key's rows apart.
        order_by: The column that orders each key's rows. By default, the frame's order.
        anomaly_threshold: The score from which a row is an anomaly. By default, the model's own.

    Returns:
        The frame, with the columns `anomaly_score` and `prediction` added.

    >>> import hornwatch as hw
    >>> frame = spark.createDataFrame([(30.0,)], ["load"])  # spark is your session
    >>> hw.spark.score(frame, hw.learn({"load": [9, 11]}, "z_score")).first().prediction
    'anomaly'
    """
    model = model if by is None else for_each_key(model, by)
    threshold, keys = model.threshold(anomaly_threshold), model.key_columns
    frames.check_columns(frame, model.attribute_schema, [SCORE, PREDICTION])

    time = None if model.is_cold else frames.time_column(frame, model, order_by)
    is_streaming = frame.isStreaming

    def scores(table: pa.Table) -> pa.Array:
        def of_rows(rows: Integers) -> Floats:
            own = table if len(rows) == len(table) else table.take(rows)
            return model.judge_rows(own, threshold).readings.score

        if time is None:
            return pa.array(model.judge_rows(table, threshold).readings.score, from_pandas=True)
        every = np.full(len(table), np.nan)
        rows, judged = judge_timed(table[time], of_rows, is_streaming=is_streaming)
        every[rows] = judged
        return pa.array(every, from_pandas=True)

    are_timed = all(each.time_reader or each.is_cold for each in model.every_model())
    by_time_alone = time is not None and are_timed and not model.needs_previous_row
    if model.options.family in ("table", "band") or by_time_alone:
        if order_by is not None and not by_time_alone:
            raise OptionError("invalid_option", "order_by has no effect on a table model; drop it")

        def score_batches(batches: Iterator[pa.Array]) -> Iterator[pa.Array]:
            frames.use_own_cores()
            return map(scores, _joined(batches, _FLEET_BATCH_BYTES if keys else 0))

        rows = functions.struct(
            *(frames.column(frame, name).alias(name) for name in (*keys, *([] if time is None else [time]))),
            *(
                (frames.as_double if a.is_continuous else frames.column)(frame, a.name).alias(a.name)
                for a in model.attribute_schema
                if a.has_weight
            ),
        )
        scored = frame.withColumn(SCORE, functions.arrow_udf(score_batches, types.DoubleType())(rows))
    elif is_streaming:
        raise OptionError(
            "invalid_option", f"{model.options.name} needs the rows before; use hornwatch.spark.stream"
        )
    else:
        schema = types.StructType([*frame.schema, types.StructField(SCORE, types.DoubleType())])
        scored = frames.for_each_group(
            frame, keys, order_by or time, lambda table: table.append_column(SCORE, scores(table)), schema
        )
    return frames.with_prediction(scored, threshold)


def _joined(batches: Iterable[pa.Array], least_bytes: int) -> Iterator[pa.Table]:
    """Batches of structs, in order, as tables. Only the last may be smaller than asked."""
    held, size = [], 0
    for batch in batches:
        held.append(pa.Table.from_struct_array(batch))
        size += batch.nbytes
        if size >= least_bytes:
            yield pa.concat_tables(held)
            held, size = [], 0
    if held:
        yield pa.concat_tables(held)
