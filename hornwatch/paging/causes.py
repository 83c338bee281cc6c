"""What is wrong with a row that alarmed, whichever kind of model judged it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from anomaly_protocols.contributions import MOST_CAUSES, causes, in_words
from anomaly_protocols.scores import ALARM_LINE
from anomaly_protocols.stream import plain_reason
from anomaly_protocols.verdicts import Explained, Finding
from hornwatch.models.running import Run


class Cause(NamedTuple):
    """`value` and `expected` are those of the first attribute."""

    kind: str
    attributes: tuple[str, ...]
    reason: str
    value: Any
    expected: Any


def judge_for_causes(run: Run, data: Any, times: Any = None) -> Explained:
    """Words are dear, so they wait until a row's are asked for. Only a band's cannot, as they need its state."""
    return run.judge(data, explain=run.model.options.has_bands, times=times)


def reason_of(judged: Explained, row: int) -> str:
    """For an alarm that has verdicts on attributes."""
    return judged.reasons.get(row) or plain_reason(judged, row)


def causes_of(run: Run, data: Any, judged: Explained, rows: Sequence[int]) -> list[Cause]:
    if judged.attributes or not rows:
        return [_by_verdicts(judged, row, run.threshold) for row in rows]
    found = []
    for parts in run.model.explain_many(data, rows):
        blamed = causes(parts)
        names = tuple(part.attribute for part in blamed)
        found.append(Cause("row", names, in_words(parts), blamed[0].value, blamed[0].expected))
    return found


def _by_verdicts(judged: Explained, row: int, threshold: float) -> Cause:
    verdicts = judged.verdicts
    scores = verdicts.score[row].tolist()
    alarming = sorted(
        (at for at, score in enumerate(scores) if score >= threshold), key=lambda at: -scores[at]
    )
    value, _, expected, lower, upper, _, _, finding = (field[row, alarming[0]].item() for field in verdicts)
    is_shape = lower <= value <= upper and scores[alarming[0]] >= ALARM_LINE and finding != Finding.ZEROS
    kind = (
        "stuck"
        if finding == Finding.STUCK
        else "shape"
        if is_shape
        else "dip"
        if value < expected
        else "spike"
    )
    names = tuple(judged.attributes[at] for at in alarming[:MOST_CAUSES])
    return Cause(kind, names, reason_of(judged, row), value, expected)
