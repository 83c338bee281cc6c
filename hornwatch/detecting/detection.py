"""What `detect` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from anomaly_protocols.frozen import Floats
from hornwatch.detecting.incidents import Incident, place_names
from hornwatch.detecting.traces import Trace
from serialization.atomic import atomic_write
from serialization.clauses import Loaded
from serialization.files import FilePath

MOST_PRINTED = 20


@dataclass(frozen=True, eq=False, repr=False)
class Detection:
    """Incidents, worst first; a score for each row, in the data's order; the model; and the choices made."""

    name: str
    incidents: list[Incident]
    scores: Floats
    model: Loaded
    notes: list[str]
    _traces: dict[Any, Trace] = field(default_factory=dict)
    near_misses: list[Incident] = field(default_factory=list)

    @property
    def headline(self) -> str:
        count = len(self.incidents)
        return {0: "No incident was found.", 1: "1 incident:"}.get(
            count, f"{count:,} incidents, worst first:"
        )

    def incident_table(self, most: int = MOST_PRINTED) -> str:
        """The worst incidents as aligned text."""
        rows = incident_cells(self.incidents[:most])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows] if self.incidents else []
        hidden = len(self.incidents) - most
        return "\n".join([self.headline, *lines, *([f"and {hidden:,} more (--top)"] if hidden > 0 else [])])

    def plot(self, attributes: Sequence[str] | None = None, *, key: Any = None) -> Any:
        """A matplotlib figure of the values, their usual range, the scores and the incidents.

        By default it shows the attributes most to blame, of the key with the worst incident.
        """
        from hornwatch.detecting.figure import draw

        return draw(self, attributes, key)

    def save_report(self, path: FilePath) -> None:
        """Write one HTML page, which needs no network and holds no script."""
        from hornwatch.detecting.report import page

        content = page(self).encode(errors="replace")
        with atomic_write(path) as file:
            file.write(content)

    def __str__(self) -> str:
        return "\n".join([*self.notes, self.incident_table()])

    __repr__ = __str__


def incident_cells(incidents: Sequence[Incident]) -> list[list[str]]:
    """A header, and a row of text for each incident."""
    places = place_names([place for incident in incidents for place in (incident.start, incident.end)])
    rows = [["key", "start", "end", "peak", "reason"]]
    for incident, start, end in zip(incidents, places[::2], places[1::2], strict=True):
        # Rounding must not make a score of 1.
        rows.append([str(incident.key), start, end, f"{min(incident.peak_score, 0.99):.2f}", incident.reason])
    return rows if any(incident.key is not None for incident in incidents) else [row[1:] for row in rows]


def most_to_blame(trace: Trace, incidents: Sequence[Incident], most: int) -> tuple[str, ...]:
    """Numeric attributes in the order of their worst incidents."""
    numeric = dict.fromkeys(channel.name for channel in trace.channels)
    blamed = dict.fromkeys(name for incident in incidents for name in incident.attributes if name in numeric)
    return tuple(blamed | numeric)[:most]
