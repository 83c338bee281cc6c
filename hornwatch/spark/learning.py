"""Learning a fleet on Spark: each key on an executor, with only the models sent to the driver."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import orjson
import pyarrow as pa
from pyspark.sql import DataFrame, types

from anomaly_protocols import limits
from anomaly_protocols.data.attributes import CONTINUOUS, Attribute
from anomaly_protocols.data.columns import column_from_cells, infer_attribute
from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.keys import By, group_rows, key_columns, key_of, parts_of
from anomaly_protocols.data.tables import SAMPLE_ROWS, as_names, require_name
from anomaly_protocols.data.timed import with_times
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import DataError, OptionError
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.keyed import Failure, UnseenKeys
from anomaly_protocols.fleets.learning import Outcomes, unseen_policy
from detectors.registry import Declaration, declare
from hornwatch.spark import frames
from serialization.files import export_to_bytes, load_bytes

_PLAIN = frames.QUANTITIES | types.StringType | types.BooleanType
# So much of the frame is brought to the driver, to find ids and counters in.
_SAMPLE_CELLS = 1 << 21
_RESULT = types.StructType().add("report", "binary").add("model", "binary")


def learn(
    frame: DataFrame,
    detector: Declaration = "auto",
    *,
    by: By,
    order_by: str | None = None,
    class_attribute: str | None = None,
    columns: str | Sequence[str] = (),
    ignore: Sequence[str] = (),
    unseen_keys: UnseenKeys | None = None,
    **options: Any,
) -> Fleet:
    """Learn one model per key from a Spark frame. One key's rows must fit in a task's memory.

    Args:
        frame: The Spark frame.
        detector: A detector, its name, or a mapping that declares it.
        by: The column or columns of the key.
        order_by: The column that orders each key's rows, which is no attribute. By default, the frame's order.
        class_attribute: The column of labels.
        columns: The columns to learn from, as in `hornwatch.learn`.
        ignore: Columns to leave out.
        unseen_keys: What becomes of a key that has no model, as in `hornwatch.learn`.
        **options: The detector's options.

    Returns:
        A fleet, on the driver.

    >>> import hornwatch as hw
    >>> frame = spark.createDataFrame([("a", 9.0), ("a", 11.0)], ["host", "load"])  # spark is your session
    >>> print(hw.spark.learn(frame, "z_score", by="host").predict({"host": "a", "load": 30}))
    anomaly
    """
    declared = declare(detector, **options)
    policy = unseen_policy(declared, unseen_keys)
    if policy == "fallback" and declared.family == "table":
        raise OptionError(
            "invalid_option",
            "pooling needs all rows in one place; learn a model from a sample, and give it to fleet.replace",
        )
    keys = tuple(require_name(name, frame.columns) for name in key_columns(by))
    ignored = {require_name(name, frame.columns) for name in as_names(ignore)}
    frame = frame.drop(*ignored - {*keys, order_by})
    reserved = {*keys, *(require_name(name, frame.columns) for name in (class_attribute, order_by) if name)}
    if declared.has_bands:
        # The times are found as on one machine, also among text and epochs; `order_by` is asked first.
        frame = frame.select(
            *(frames.column(frame, name) for name in sorted(frame.columns, key=lambda name: name != order_by))
        )
        sample = with_times(Dataset.from_frame(frame.limit(SAMPLE_ROWS).toArrow(), ignore=keys)).instants
        reserved |= set() if sample is None or sample.name is None else {sample.name}
    chosen = [require_name(name, frame.columns) for name in as_names(columns)]
    names = [name for name in dict.fromkeys(chosen or frame.columns) if name not in reserved]
    schema = tuple(
        _attributes(frame, names) if chosen else _with_roles(declared, frame, names, keys, order_by)
    )

    def learn_key(table: pa.Table) -> pa.Table:
        key, own = key_of([_first_cell(table[name]) for name in keys], keys), Outcomes()
        if key is None:
            report: dict[str, Any] = {"keyless_rows": len(table)}
        else:
            dataset = Dataset.from_frame(table, class_attribute=class_attribute, ignore=keys)
            own.attempt(key, lambda: declared.learn(dataset.decided(schema)))
            report = {
                "key": parts_of(key),
                "failure": list(own.failures.get(key, ())),
                "warning": own.warnings.get(key),
            }
        model = next(map(export_to_bytes, own.models.values()), None)
        return pa.table({"report": [orjson.dumps(report)], "model": pa.array([model], pa.binary())})

    outcomes = Outcomes()
    for text, content in frames.for_each_group(frame, keys, order_by, learn_key, _RESULT).collect():
        report = orjson.loads(text)
        if (key := key_of(report.get("key", [None]), keys)) is None:
            outcomes.keyless_rows += report["keyless_rows"]
            continue
        if report["failure"]:
            outcomes.failures[key] = Failure(*report["failure"])
        else:
            outcomes.models[key] = load_bytes(bytes(content))
        if report["warning"]:
            outcomes.warnings[key] = report["warning"]
    return outcomes.fleet(keys, policy)


def _first_cell(cells: pa.ChunkedArray) -> Any:
    """A time comes in UTC, since Arrow cannot read a session's zone such as GMT+8."""
    has_zone = getattr(cells.type, "tz", None) is not None
    return (cells.cast(pa.timestamp("us", "UTC")) if has_zone else cells)[0].as_py()


def _with_roles(
    detector: Detector, frame: DataFrame, names: Sequence[str], keys: Sequence[str], order_by: str | None
) -> Iterator[Attribute]:
    """The attributes, with the roles that the frame's first rows show."""
    plain = [name for name in names if isinstance(frames.type_of(frame, name), _PLAIN)]
    order = [] if order_by is None else [require_name(order_by, frame.columns)]
    needed = (frames.column(frame, name) for name in dict.fromkeys([*keys, *order, *plain]))
    rows = frame.select(*needed).limit(min(limits.CATEGORIES, _SAMPLE_CELLS // (1 + len(plain)))).toArrow()
    rows = rows.sort_by([(name, "ascending") for name in order]) if order else rows
    sample = Dataset.from_frame(rows)
    groups = [own for key, own in group_rows(sample.table, keys).items() if key is not None]
    sample = replace(
        sample, schema=tuple(attribute for attribute in sample.schema if attribute.name in plain)
    )
    decided = {attribute.name: attribute for attribute in detector.with_roles(sample, groups).schema}
    for name in names:
        if name not in plain or (name in decided and decided[name].has_weight):
            yield from _attributes(frame, [name])
        elif name in decided:
            yield decided[name]


def _attributes(frame: DataFrame, names: Sequence[str]) -> Iterator[Attribute]:
    """Categories are those of the whole frame, since a fleet has one schema."""
    for name in names:
        kind = frames.type_of(frame, name)
        if isinstance(kind, frames.QUANTITIES):
            yield Attribute(name=name, values=CONTINUOUS)
        elif isinstance(kind, types.StringType | types.BooleanType):
            cells = frames.uncollated(frames.column(frame, name), kind)
            distinct = frame.select(cells).distinct().limit(limits.CATEGORIES + 2)
            yield infer_attribute(name, column_from_cells([category for (category,) in distinct.collect()]))
        elif not isinstance(kind, frames.TIMES):
            raise DataError(
                "invalid_dataset", f"column {name!r} is {kind.simpleString()}; flatten it, or ignore it"
            )
