"""Stream detectors in Structured Streaming. A key's state is the text of a model file."""

import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from typing import Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, functions, types
from pyspark.sql.streaming.state import GroupState, GroupStateTimeout

from anomaly_protocols.banded.detector import require_bands
from anomaly_protocols.data.cells import is_quantity, to_float
from anomaly_protocols.data.keys import By, key_of
from anomaly_protocols.data.tables import LONE_COLUMN, as_names, check_width, matching_name, require_name
from anomaly_protocols.data.times.zones import tzinfo_of
from anomaly_protocols.errors import OptionError, quoted
from anomaly_protocols.fleets.fleet import Fleet, is_scorer
from anomaly_protocols.frozen import Integers
from anomaly_protocols.model import Model
from anomaly_protocols.readings import unknown_readings
from anomaly_protocols.scoring_columns import PREDICTION, REASON, SCORE
from anomaly_protocols.verdicts import Explained
from detectors.registry import Declaration, declare
from hornwatch import api
from hornwatch.spark import frames, packing
from hornwatch.spark.untimed import judge_timed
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
_VALUE, _ORDER, _TIME = "_hornwatch_value", "_hornwatch_order", "_hornwatch_time"
_ONLY_KEY = "_hornwatch_key"
# A century: Spark adds the span to its clock, in a long integer.
_LONGEST_IDLE_SECONDS = 100 * 365 * 86_400


def stream(
    frame: DataFrame,
    detector: Declaration | Model[Any] | Fleet | None = None,
    *,
    order_by: str,
    by: By | None = None,
    column: str | Sequence[str] | None = None,
    explain: bool = False,
    expire_after: timedelta | float | None = None,
    **options: Any,
) -> DataFrame:
    """Run a stream detector in Structured Streaming. Its state is kept in Spark's checkpoint.

    Args:
        frame: A streaming Spark frame.
        detector: A stream detector's declaration, or a learned model or fleet to start from. By default, as in
            `hornwatch.stream`.
        order_by: The column that orders the rows of a micro-batch. A late row is judged when it arrives.
        by: The key's column or columns. Without it, all rows are one series.
        column: The column to watch. A band detector takes several.
        explain: Whether to add each alarm's reason. Only a band detector gives one.
        expire_after: A timedelta, or seconds, on the cluster's clock. A key with no row for so long loses its
            state.
        **options: The detector's options.

    Returns:
        A streaming frame with each value's reading added, for the append mode.

    >>> import hornwatch as hw
    >>> ticks = spark.readStream.format("rate").load()  # spark is your session
    >>> "anomaly_score" in hw.spark.stream(ticks, "adaptive_ewma", order_by="timestamp").columns
    True
    """
    if not frame.isStreaming:
        raise OptionError("invalid_option", "this frame is no stream; use hornwatch.spark.score")
    idle = None if expire_after is None else _milliseconds(expire_after)
    is_default = detector is None
    if is_scorer(detector) and options:
        raise OptionError("invalid_option", "a learned model's options are fixed; drop them")
    given: Any = detector
    model = given if is_scorer(given) else api.stream(given, **options).snapshot()
    names = None if column is None else as_names(column)
    if not model.key_columns:
        model = model.with_columns(names or _numeric_columns(frame, [order_by, *as_names(by or ())]))
    model = model if by is None else api.for_each_key(model, by)
    model.stream()
    if explain:
        require_bands(model.options)
    keys, attributes = model.key_columns, model.attribute_schema
    names = names or [attribute.name for attribute in attributes]
    check_width(len(names), [attribute.name for attribute in attributes])
    watched = [attribute.replace(name=name) for attribute, name in zip(attributes, names, strict=True)]
    added = _ADDED | ({REASON: "string"} if explain else {})
    frames.check_columns(frame, watched, [*added, PREDICTION])
    values, time = [f"{_VALUE}{at}" for at in range(len(names))], frames.time_column(frame, model, order_by)
    time_kind = None if time is None else frames.type_of(frame, time)
    key_names = [require_name(name, frame.columns) for name in keys]
    key_kinds = [frames.type_of(frame, name) for name in keys]
    zone = frame.sparkSession.conf.get("spark.sql.session.timeZone")

    def table_of(rows: pd.DataFrame) -> dict[str, Any]:
        table = {a.name: rows[name].to_numpy(np.float64) for a, name in zip(attributes, values, strict=True)}
        return table if time is None else table | {time: _times(rows[_TIME], time_kind, zone)}

    def take_in(running: Any, rows: pd.DataFrame) -> tuple[Integers, Explained | None]:
        def take(some: Integers) -> Explained:
            return cast(
                Explained, running.judge_rows(table_of(rows.iloc[some]), model.threshold(), explain=explain)
            )

        if time is None:
            return (every := np.arange(len(rows))), take(every)
        return judge_timed(pa.array(rows[_TIME]), take, is_streaming=True)

    def judge(key: Any, parts: Iterable[pd.DataFrame], state: GroupState) -> Iterator[pd.DataFrame]:
        if state.hasTimedOut:
            state.remove()
            return
        frames.use_own_cores()
        rows = pd.concat(parts, ignore_index=True).sort_values(_ORDER, kind="stable")
        cells = list(map(packing.key_cell, key, key_kinds))
        start = cast(Fleet, model).model_for(key_of(cells, keys)) if keys else model
        if state.exists:
            start = load_bytes(state.get[0].encode())
            # A query that names no detector goes on with the one that was the default when it began.
            if start.options != (declare(start.options.name, **options) if is_default else model.options):
                raise OptionError(
                    "invalid_option", "the checkpoint has other options than these; start a new one"
                )
        readings, reasons = unknown_readings(len(rows)), dict[int, str]()
        if start is not None:
            running = start.stream()
            timed, judged = take_in(running, rows)
            if judged is not None:
                for every, own_field in zip(readings, judged.readings, strict=True):
                    every[timed] = own_field
                reasons = {int(timed[at]): reason for at, reason in judged.reasons.items()}
            state.update((export_to_bytes(running.snapshot()).decode(),))
            if idle is not None:
                state.setTimeoutDuration(idle)
        fields = readings._asdict() | {SCORE: readings.score}
        fields |= {REASON: list(map(reasons.get, range(len(rows))))} if explain else {}
        yield rows[list(own)].assign(**{name: fields[name] for name in added})

    order = frames.column(frame, order_by)
    is_time = isinstance(frames.type_of(frame, order_by), types.TimestampType)
    own = dict(zip(frames.plain_names(len(frame.columns)), frame.schema, strict=True))
    packed = frame.select(
        *(
            packing.packed(
                frames.column(frame, field.name), field.dataType, is_key=field.name in key_names
            ).alias(plain)
            for plain, field in own.items()
        ),
        *(frames.as_double(frame, name).alias(alias) for name, alias in zip(names, values, strict=True)),
        (functions.unix_micros(order) if is_time else order).alias(_ORDER),
        *([] if time is None else [_packed_time(frames.column(frame, time), time_kind).alias(_TIME)]),
    )
    schema = types.StructType(packed.schema.fields[: len(own)])
    for name, kind in added.items():
        schema.add(name, kind)
    # State is kept by columns, and a bare constant is none.
    groups = (
        packed.groupBy(*frames.grouping(frame, keys))
        if keys
        else packed.withColumn(_ONLY_KEY, functions.lit("all")).groupBy(_ONLY_KEY)
    )
    timeout = GroupStateTimeout.NoTimeout if idle is None else GroupStateTimeout.ProcessingTimeTimeout
    judged = groups.applyInPandasWithState(judge, schema, _STATE, "append", timeout)
    restored = (
        packing.unpacked(judged[plain], field.dataType, is_key=field.name in key_names).alias(field.name)
        for plain, field in own.items()
    )
    return frames.with_prediction(judged.select(*restored, *added), model.threshold())


def _numeric_columns(frame: DataFrame, reserved: Sequence[str]) -> list[str]:
    """What a stream with no history watches: the column "value", or else every numeric one."""
    taken = {require_name(name, frame.columns) for name in reserved}
    numeric = [
        f.name for f in frame.schema if isinstance(f.dataType, types.NumericType) and f.name not in taken
    ]
    return [LONE_COLUMN] if matching_name(LONE_COLUMN, frame.columns) or not numeric else numeric


def _packed_time(column: Column, kind: types.DataType) -> Column:
    return functions.unix_micros(column) if isinstance(kind, types.TimestampType) else column


def _times(cells: pd.Series, kind: types.DataType, zone: str) -> Any:
    """A timestamp is an instant, and the session's zone is its own."""
    if not isinstance(kind, types.TimestampType):
        return cells
    # Beside a null, pandas holds the microseconds as floats.
    return pd.to_datetime(cells.astype(np.int64), unit="us", utc=True).dt.tz_convert(tzinfo_of(zone))


def _milliseconds(span: Any) -> int:
    if not (is_quantity(span) and 0 < to_float(span) <= _LONGEST_IDLE_SECONDS):
        raise OptionError(
            "invalid_option", f"expire_after is a positive timedelta or number of seconds, not {quoted(span)}"
        )
    return math.ceil(to_float(span) * 1000)
