"""What `detect` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from anomaly_protocols.frozen import Floats
from anomaly_protocols.printable import printable
from hornwatch.detecting.incidents import Incident
from hornwatch.detecting.listing import MOST_PRINTED, NEAR_MISSES, incident_cells, rounded_down, told_once
from hornwatch.detecting.origin import Origin
from hornwatch.detecting.traces import Trace
from serialization.atomic import atomic_write
from serialization.clauses import Loaded
from serialization.files import FilePath


@dataclass(frozen=True, eq=False, repr=False)
class Detection:
    """What `detect` found. It prints as a table of incidents.

    Attributes:
        name: The data's name.
        incidents: The incidents, worst first.
        scores: A score for each row, in the data's order.
        model: The model that was learned.
        notes: The choices that were made, in sentences.
        near_misses: If there is no incident, what came nearest to being one.

    >>> import hornwatch as hw
    >>> found = hw.detect({"heat": [19, 20, 21] * 20 + [35]}, "z_score")
    >>> len(found.incidents), len(found.scores)
    (1, 61)
    """

    name: str
    incidents: list[Incident]
    scores: Floats
    model: Loaded
    notes: list[str]
    _traces: dict[Any, Trace] = field(default_factory=dict)
    near_misses: list[Incident] = field(default_factory=list)
    _origin: Origin = field(default_factory=Origin)

    @property
    def headline(self) -> str:
        count = len(self.incidents)
        return {0: "No incident was found.", 1: "1 incident:"}.get(
            count, f"{count:,} incidents, worst first:"
        )

    @property
    def listed(self) -> list[Incident]:
        """What the tables and pictures show: the incidents, or else the near misses."""
        return self.incidents or self.near_misses

    @property
    def suggested_threshold(self) -> float | None:
        """The `anomaly_threshold` that would make incidents of the near misses, or None if there is none."""
        thresholds = [rounded_down(miss.peak_score) for miss in self.near_misses]
        return min((threshold for threshold in thresholds if threshold > 0), default=None)

    def hint(self, flag: str = "--set ") -> list[str]:
        threshold = self.suggested_threshold
        return [] if threshold is None else [f"To report these too, add {flag}anomaly_threshold={threshold}"]

    def incident_table(self, most: int = MOST_PRINTED) -> str:
        """The worst incidents, or else the near misses, as aligned text.

        Args:
            most: How many to list.

        >>> import hornwatch as hw
        >>> found = hw.detect({"heat": [19, 20, 21] * 20 + [35]}, "z_score")
        >>> found.incident_table().splitlines()[0]
        '1 incident:'
        """
        return self._table(most, self.hint())

    def _table(self, most: int, hint: list[str]) -> str:
        rows = incident_cells(told := told_once(self.listed, most))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows] if self.listed else []
        hidden = len(self.listed) - sum(map(len, told))
        return "\n".join(
            [
                self.headline,
                *([NEAR_MISSES + ":"] if self.near_misses else []),
                *lines,
                *([f"and {hidden:,} more (--top)"] if hidden > 0 else []),
                *hint,
            ]
        )

    def to_frame(self, library: str | None = None) -> Any:
        """Make a frame with a row for each incident, worst first. For a table, the row's own columns follow.

        Args:
            library: "polars", "pandas" or "pyarrow". By default, the data's own.

        >>> import hornwatch as hw
        >>> found = hw.detect({"heat": [19, 20, 21] * 20 + [35]}, "z_score")
        >>> found.to_frame()["start"].to_list()
        [60]
        """
        from hornwatch.detecting.frames import incident_frame

        return incident_frame(self.incidents, self._origin, library)

    def rows_frame(self, library: str | None = None) -> Any:
        """Make a frame with each row's score, and for a series also its band. It has all of your columns.

        Args:
            library: "polars", "pandas" or "pyarrow". By default, the data's own.

        >>> import hornwatch as hw
        >>> found = hw.detect({"heat": [19, 20, 21] * 20 + [35]}, "z_score")
        >>> len(found.rows_frame())
        61
        """
        from hornwatch.detecting.frames import rows_frame

        return rows_frame(self.scores, self._origin, library)

    def plot(self, attributes: Sequence[str] | None = None, *, key: Any = None, close_ups: int = 6) -> Any:
        """Draw the values, their limits and the scores, with close-ups of the worst incidents.

        Args:
            attributes: The attributes to show. By default, those most to blame.
            key: With `by`, the key to show. By default, the one with the worst incident.
            close_ups: The most close-ups to draw.

        Returns:
            The matplotlib figure.

        >>> import hornwatch as hw
        >>> found = hw.detect({"heat": [19, 20, 21] * 20 + [35]}, "z_score")
        >>> figure = found.plot(close_ups=1)
        """
        from hornwatch.detecting.figure import draw

        return draw(self, attributes, key, close_ups)

    def save_report(self, path: FilePath) -> None:
        """Write one HTML page, which needs no network and holds no script.

        Args:
            path: The file to write.

        >>> import tempfile
        >>> import hornwatch as hw
        >>> found = hw.detect({"heat": [19, 20, 21] * 20 + [35]}, "z_score")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     found.save_report(f"{folder}/report.html")
        """
        from hornwatch.detecting.report import page

        content = page(self).encode(errors="replace")
        with atomic_write(path) as file:
            file.write(content)

    def __str__(self) -> str:
        return "\n".join([*map(printable, self.notes), self._table(MOST_PRINTED, self.hint(flag=""))])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from hornwatch.detecting.report import notebook_display

        return notebook_display(self)
