"""What a detection's text, page and figure share."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from itertools import chain
from typing import Any, Protocol

from anomaly_protocols.contributions import MOST_CAUSES
from anomaly_protocols.errors import listing
from anomaly_protocols.printable import printable
from hornwatch.detecting.incidents import Incident, place_names
from hornwatch.detecting.traces import Trace, Volume

MOST_PRINTED = 20
NEAR_MISSES = "The nearest misses"

# The incidents of one event, each of another key, worst first.
Shared = list[Incident]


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


def told_once(incidents: Sequence[Incident], most: int) -> list[Shared]:
    """The first so many events. Incidents of one kind and attribute that several keys have at once are one event."""
    alike = defaultdict[tuple[Any, ...], list[int]](list)
    for at, incident in enumerate(incidents):
        alike[_likeness(incident)].append(at)
    told, is_told = list[Shared](), set[int]()
    for at, worst in enumerate(incidents):
        if len(told) >= most:
            break
        if at not in is_told:
            by_key = {worst.key: at}
            for other in alike[_likeness(worst)] if isinstance(worst.start, datetime) else ():
                if other not in is_told and _are_at_once(worst, incidents[other]):
                    by_key.setdefault(incidents[other].key, other)
            is_told.update(by_key.values())
            told.append([incidents[each] for each in by_key.values()])
    return told


def _likeness(incident: Incident) -> tuple[Any, ...]:
    return incident.kind, incident.attributes[:1], isinstance(incident.key, Volume)


def _are_at_once(one: Incident, other: Incident) -> bool:
    """They overlap for at least half of the longer one."""
    overlap = min(one.end, other.end) - max(one.start, other.start)
    return bool(2 * overlap >= max(one.end - one.start, other.end - other.start))


def incident_cells(told: Sequence[Shared]) -> list[list[str]]:
    """A header, and a row of text for each event."""
    places = place_names([place for shared in told for place in (shared[0].start, shared[0].end)])
    rows = [["key", "start", "end", "kind", "peak", "reason"]]
    for (worst, *others), start, end in zip(told, places[::2], places[1::2], strict=True):
        peak, key = f"{rounded_down(worst.peak_score):.2f}", "" if worst.key is None else str(worst.key)
        reason = worst.reason
        if others:
            also = listing((str(each.key) for each in others), MOST_CAUSES)
            key, reason = f"{1 + len(others):,} keys", f"in {key}, {reason}; also in {also}"
        rows.append([printable(key), start, end, worst.kind, peak, printable(reason)])
    if name := next((shared[0]._id_name for shared in told if shared[0].id is not None), None):
        ids = [
            printable(name),
            *("" if shared[0].id is None else printable(str(shared[0].id)) for shared in told),
        ]
        rows = [[key, own, *rest] for own, (key, *rest) in zip(ids, rows, strict=True)]
    return rows if any(shared[0].key is not None for shared in told) else [row[1:] for row in rows]


def most_to_blame(trace: Trace, incidents: Sequence[Incident], most: int) -> tuple[str, ...]:
    """Numeric attributes in the order of their worst incidents, those that lead one first."""
    numeric = dict.fromkeys(channel.name for channel in trace.channels)
    leading = (name for incident in incidents for name in incident.attributes[:1])
    others = (name for incident in incidents for name in incident.attributes[1:])
    blamed = dict.fromkeys(name for name in chain(leading, others) if name in numeric)
    return tuple(blamed | numeric)[:most]
