"""The alarms of a running model, one for each row that has something to tell."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.data.keys import Key
from anomaly_protocols.verdicts import Explained
from hornwatch.models.running import Run
from hornwatch.paging.causes import causes_of, reason_of


class Alarm(NamedTuple):
    """A row that alarmed, or that showed a lasting change, as `watch` gives it.

    Attributes:
        row: Its position in the input, from 0.
        time: Its time, if it has one.
        key: Its key, in a fleet.
        attribute: The attribute with the highest score, or with the most blame.
        value: That attribute's value, which may be a category.
        score: The row's score.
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
    value: Any
    score: float
    expected: Any
    lower: float
    upper: float
    regime_change: bool
    reason: str


def alarms_in(run: Run, data: Any, judged: Explained) -> Iterator[Alarm]:
    """With no time and no key, which the caller knows. `judged` is from `judge_for_causes`."""
    if judged.attributes:
        yield from _by_attribute(judged)
        return
    rows = judged.alarms()
    for row, (_, names, reason, value, expected) in zip(
        rows, causes_of(run, data, judged, rows), strict=True
    ):
        score = judged.readings.score.item(row)
        yield Alarm(row, None, None, names[0], value, score, expected, -math.inf, math.inf, False, reason)


def _by_attribute(judged: Explained) -> Iterator[Alarm]:
    verdicts, readings, worst = judged.verdicts, judged.readings, judged.verdicts.worst()
    for row in np.flatnonzero(readings.is_anomaly | readings.regime_change).tolist():
        at = int(worst[row] if readings.is_anomaly[row] else verdicts.regime_change[row].argmax())
        name, (value, score, expected, lower, upper) = (
            judged.attributes[at],
            (f[row, at].item() for f in verdicts[:5]),
        )
        reason, has_moved = (
            reason_of(judged, row) if readings.is_anomaly[row] else f"{name} has moved to a new level",
            readings.regime_change[row],
        )
        yield Alarm(row, None, None, name, value, score, expected, lower, upper, bool(has_moved), reason)
