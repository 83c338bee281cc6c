"""Stream detectors in Structured Streaming. A key's state is the text of a model file."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, functions, types
from pyspark.sql.streaming.state import GroupState, GroupStateTimeout

from anomaly_protocols.data.keys import By, key_of
from anomaly_protocols.errors import OptionError
from anomaly_protocols.fleets.fleet import Fleet, keys_of
from anomaly_protocols.fleets.stream import unknown_readings
from anomaly_protocols.model import Model
from detectors.registry import Declaration
from hornwatch import api
from hornwatch.scoring_columns import PREDICTION, SCORE
from hornwatch.spark import frames
from serialization.files import export_to_bytes, load_bytes

_ADDED = {
    SCORE: "double",
    "expected": "double",
    "lower": "double",
    "upper": "double",
    "ready": "boolean",
    "regime_change": "boolean",
}
_STATE = types.StructType().add("snapshot", "string")
_VALUE, _ORDER = "_hornwatch_value", "_hornwatch_order"


def stream(
    frame: DataFrame,
    detector: Declaration | Model[Any] | Fleet = "novelty",
    *,
    order_by: str,
    by: By | None = None,
    column: str | None = None,
    **options: Any,
) -> DataFrame:
    """A streaming frame with each value's reading, for the append mode. `detector` may be a learned model or fleet.

    Rows are sorted by `order_by` within a micro-batch; a late one is judged when it arrives.
    """
    if not frame.isStreaming:
        raise OptionError("invalid_option", "this frame is no stream; use hornwatch.spark.score")
    if not isinstance(detector, Model | Fleet):
        detector = api.stream(detector, **options).snapshot()
    elif options:
        raise OptionError("invalid_option", "a learned model's options are fixed; drop them")
    model = detector if by is None else api.for_each_key(detector, by)
    model.stream()
    keys, (attribute,) = keys_of(model), model.attribute_schema
    watched = attribute.replace(name=column or attribute.name)
    frames.check_columns(frame, [watched], [*_ADDED, PREDICTION])

    def judge(key: Any, parts: Iterable[pd.DataFrame], state: GroupState) -> Iterator[pd.DataFrame]:
        frames.use_own_cores()
        rows = pd.concat(parts, ignore_index=True).sort_values(_ORDER, kind="stable")
        start = model.model_for(key_of(key, keys)) if isinstance(model, Fleet) else model
        if state.exists:
            start = load_bytes(state.get[0].encode())
            if start.options != model.options:
                raise OptionError(
                    "invalid_option", "the checkpoint has other options than these; start a new one"
                )
        if start is None:
            readings = unknown_readings(len(rows))
        else:
            running = start.stream()
            readings = running.update_many(rows[_VALUE].to_numpy(np.float64))
            state.update((export_to_bytes(running.snapshot()).decode(),))
        fields = readings._asdict() | {SCORE: readings.score}
        yield rows.drop(columns=[_VALUE, _ORDER]).assign(**{name: fields[name] for name in _ADDED})

    order = frames.column(frame, order_by)
    is_time = isinstance(frames.type_of(frame, order_by), types.TimestampType)
    own = dict(zip(frames.plain_names(len(frame.columns)), frame.schema, strict=True))
    packed = frame.select(
        *(
            _packed(frames.column(frame, field.name), field.dataType).alias(plain)
            for plain, field in own.items()
        ),
        frames.column(frame, watched.name).cast("double").alias(_VALUE),
        (functions.unix_micros(order) if is_time else order).alias(_ORDER),
    )
    schema = types.StructType(packed.schema.fields[:-2])
    for name, kind in _ADDED.items():
        schema.add(name, kind)
    judged = packed.groupBy(*frames.grouping(frame, keys)).applyInPandasWithState(
        judge, schema, _STATE, "append", GroupStateTimeout.NoTimeout
    )
    restored = (_unpacked(judged[plain], field.dataType).alias(field.name) for plain, field in own.items())
    return frames.with_prediction(judged.select(*restored, *_ADDED), model.threshold())


def _packed(column: Column, kind: types.DataType) -> Column:
    """Pandas would round long integers that lie beside a null, and lose the hour when clocks go back."""
    if isinstance(kind, types.TimestampType):
        return functions.unix_micros(column).cast("string")
    return column.cast("string") if isinstance(kind, types.LongType) else column


def _unpacked(column: Column, kind: types.DataType) -> Column:
    return (
        functions.timestamp_micros(column.cast("long"))
        if isinstance(kind, types.TimestampType)
        else column.cast(kind)
    )
