"""The alarms of a running stream, one for each row that has something to tell."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.clock import Timetable
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.keys import Key, group_rows
from anomaly_protocols.data.tables import Table
from anomaly_protocols.errors import DataError, OptionError, quoted
from anomaly_protocols.fleets.fleet import Fleet, is_scorer
from anomaly_protocols.model import Model
from anomaly_protocols.verdicts import Explained


class Alarm(NamedTuple):
    """A row that alarmed, or that showed a lasting change, as `watch` gives it.

    Attributes:
        row: Its position in the input, from 0.
        time: Its time, if it has one.
        key: Its key, in a fleet.
        attribute: The attribute with the highest score.
        value: That attribute's value.
        score: Its score.
        expected: What was expected of it.
        lower: The lower limit, which is infinite if there is none.
        upper: The upper limit, likewise.
        regime_change: Whether the stream took the row as the sign of a lasting change.
        reason: All that in words.

    >>> import hornwatch as hw
    >>> next(hw.watch([10, 30], hw.learn([9, 11] * 20, "adaptive_ewma"))).value
    30.0
    """

    row: int
    time: Any
    key: Key | None
    attribute: str
    value: float
    score: float
    expected: float
    lower: float
    upper: float
    regime_change: bool
    reason: str


def alarms_in(judged: Explained) -> Iterator[Alarm]:
    """With no time and no key, which the caller knows."""
    verdicts, readings, worst = judged.verdicts, judged.readings, judged.verdicts.worst()
    for row in np.flatnonzero(readings.is_anomaly | readings.regime_change).tolist():
        at = int(worst[row] if row in judged.reasons else verdicts.regime_change[row].argmax())
        name, (value, score, expected, lower, upper) = (
            judged.attributes[at],
            (f[row, at].item() for f in verdicts[:5]),
        )
        reason, has_moved = (
            judged.reasons.get(row, f"{name} has moved to a new level"),
            readings.regime_change[row],
        )
        yield Alarm(row, None, None, name, value, score, expected, lower, upper, bool(has_moved), reason)


def watch(rows: Any, model: Model[Any] | Fleet, *, threshold: float | None = None) -> Iterator[Alarm]:
    """Run a stream or band model over rows as they arrive, as `hornwatch watch` does. The model does not change.

    Args:
        rows: A frame or a list of rows; or an iterator of rows or of frames, which may be endless.
        model: The model or fleet to start from. For one with no history, pass
            `hw.declare(name).stream(column).snapshot()`.
        threshold: The score from which a row is an anomaly. By default, the model's own.

    Returns:
        An iterator of alarms. Each comes as soon as its row has.

    >>> import hornwatch as hw
    >>> model = hw.learn([9, 11] * 20, "adaptive_ewma")
    >>> [alarm.row for alarm in hw.watch(iter([10, 11, 30]), model)]
    [2]
    """
    if not is_scorer(model):
        raise OptionError("invalid_option", f"watch needs rows and then a model, not {quoted(model)}")
    # Not in the generator, so that a model which cannot run is refused at once.
    stream, line = model.stream(), model.threshold(threshold)

    def alarms(pieces: Iterable[Any]) -> Iterator[Alarm]:
        before = 0
        for piece in pieces:
            dataset = as_dataset(piece, infer_schema=False)
            if found := list(alarms_in(stream.judge_rows(dataset, line, explain=True))):
                keys, times = _keys_and_times(dataset.table, model)
                yield from (
                    each._replace(row=before + each.row, key=keys[each.row], time=times[each.row])
                    for each in found
                )
            before += len(dataset)

    is_lazy = isinstance(rows, Iterator)
    return alarms((each if hasattr(each, "columns") else [each] for each in rows) if is_lazy else [rows])


def _keys_and_times(table: Table, model: Model[Any] | Fleet) -> tuple[list[Any], list[Any]]:
    keys, instants = dict[int, Any](), None
    for key, rows in (group_rows(table, model.key_columns) if model.key_columns else {}).items():
        keys |= dict.fromkeys(rows.tolist(), key)
    timetable = Timetable(table, None, [*(each.name for each in model.attribute_schema), *model.key_columns])
    with suppress(DataError):
        clock = model.time_reader
        instants = timetable.as_given(clock) if clock else timetable.own()
    times: list[Any] = [None] * table.row_count if instants is None else instants.tolist()
    return list(map(keys.get, range(table.row_count))), times
