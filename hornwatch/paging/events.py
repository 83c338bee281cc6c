"""An incident's opening or closing, as the user gets it."""

from datetime import datetime
from typing import Any, Literal, NamedTuple

from anomaly_protocols.data.keys import Key

Ending = Literal["recovered", "absorbed", "no_data"]


class Event(NamedTuple):
    """An incident has opened or closed, as `watch` tells it with `incidents=True`.

    Attributes:
        id: The same when it opens and when it closes, and after a restart or a replay.
        status: "open" or "closed".
        kind: "spike", "dip", "stuck", "shape", "row" or "silence". It is fixed when the incident opens.
        key: Its key, in a fleet.
        attributes: The attributes that alarm in its worst row so far, worst first.
        start: The time of its first alarm, or that row's position from 0. For a silence, of the last known value.
        end: That of its last alarm, or of the value that ended a silence. None while it is open.
        peak_score: Its highest score so far.
        reason: What was seen in that row, in words.
        ending: "recovered"; "absorbed", if the model came to take the new level for normal; or "no_data". None
            while it is open.

    >>> import hornwatch as hw
    >>> model = hw.learn([9, 11] * 20, "z_score")
    >>> events = hw.watch([10, 30, 31, 10, 10], model, incidents=True, alarm_after=2, clear_after=2)
    >>> [(event.status, event.start, event.end, event.ending) for event in events]
    [('open', 1, None, None), ('closed', 1, 2, 'recovered')]
    """

    id: str
    status: Literal["open", "closed"]
    kind: str
    key: Key | None
    attributes: tuple[str, ...]
    start: Any
    end: Any
    peak_score: float
    reason: str
    ending: Ending | None


def as_json(event: Event) -> dict[str, Any]:
    """With times as ISO 8601 text."""
    return {name: _plain(cell) for name, cell in event._asdict().items()}


def _plain(cell: Any) -> Any:
    return cell.isoformat() if isinstance(cell, datetime) else list(cell) if isinstance(cell, tuple) else cell
