"""What a detection's text, page and figure share."""

from collections.abc import Sequence
from typing import Any, Protocol

from anomaly_protocols.printable import printable
from hornwatch.detecting.incidents import Incident, place_names
from hornwatch.detecting.traces import Trace

MOST_PRINTED = 20
NEAR_MISSES = "The nearest misses"


class Shown(Protocol):
    """What the page and the figure read of a `Detection`."""

    @property
    def name(self) -> str: ...
    @property
    def headline(self) -> str: ...
    @property
    def notes(self) -> list[str]: ...
    @property
    def incidents(self) -> list[Incident]: ...
    @property
    def near_misses(self) -> list[Incident]: ...
    @property
    def listed(self) -> list[Incident]: ...
    @property
    def _traces(self) -> dict[Any, Trace]: ...
    def hint(self, flag: str = ...) -> list[str]: ...


def rounded_down(score: float) -> float:
    """To two decimals. Rounding up could make a score of 1, or lift a near miss to the alarm line."""
    nearest = round(score, 2)
    return nearest if nearest <= score else round(nearest - 0.01, 2)


def incident_cells(incidents: Sequence[Incident]) -> list[list[str]]:
    """A header, and a row of text for each incident."""
    places = place_names([place for incident in incidents for place in (incident.start, incident.end)])
    rows = [["key", "start", "end", "kind", "peak", "reason"]]
    for incident, start, end in zip(incidents, places[::2], places[1::2], strict=True):
        peak = f"{rounded_down(incident.peak_score):.2f}"
        key = "" if incident.key is None else printable(incident.key)
        rows.append([key, start, end, incident.kind, peak, printable(incident.reason)])
    return rows if any(incident.key is not None for incident in incidents) else [row[1:] for row in rows]


def most_to_blame(trace: Trace, incidents: Sequence[Incident], most: int) -> tuple[str, ...]:
    """Numeric attributes in the order of their worst incidents."""
    numeric = dict.fromkeys(channel.name for channel in trace.channels)
    blamed = dict.fromkeys(name for incident in incidents for name in incident.attributes if name in numeric)
    return tuple(blamed | numeric)[:most]
