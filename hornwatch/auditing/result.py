"""What an audit found: as values, as frames and as text."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.blind_spots import BlindSpot
from anomaly_protocols.data.keys import Key, key_order, key_text, parts_of
from anomaly_protocols.data.new_frames import new_frame
from anomaly_protocols.data.times import Instants
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.display import aligned
from anomaly_protocols.errors import listing, quoted
from hornwatch.auditing.findings import (
    FEWEST_ROWS,
    INCIDENT_SHARE,
    Drift,
    Found,
    Verdict,
    blind_spots_of,
    found_in,
    percent,
    promise_of,
)
from hornwatch.auditing.reading import Reading
from hornwatch.evaluation.metrics import RunningMetrics
from serialization.atomic import atomic_write
from serialization.files import FilePath

_MOST_PRINTED, _MOST_KEYS_SEARCHED = 5, 20
_STRETCHES = 64


class Comparison(NamedTuple):
    """Another model on the same rows, as `audit` gives it for `against`.

    Attributes:
        other: That model's own audit.
        rows_gained: The rows for which only it alarms.
        rows_lost: Those for which only the audited model does.
        incidents_gained: The incidents in which only it alarms.
        incidents_lost: Those in which only the audited model does.

    >>> import hornwatch as hw
    >>> old, new = (hw.learn({"heat": history}, "z_score") for history in ([19, 21], [29, 31]))
    >>> hw.audit(old, {"heat": [30] * 100}, against=new).against.rows_lost
    100
    """

    other: "Audit"
    rows_gained: int
    rows_lost: int
    incidents_gained: int
    incidents_lost: int


class Audit:
    """Whether a frozen model still holds, as `audit` tells it. Print it for a summary.

    Args:
        name: The name of the later data.
        reading: What `audit` kept of the rows.
        library: The frame library to answer in.
        against: The comparison with another model, if one was given.

    Attributes:
        verdict: "holds", "drifted" or "too_few_rows".
        verdicts: For a fleet, the same for each key.
        rows: How many rows there were.
        alarm_rate: The share of the judged rows that alarm. Rows that are labelled as anomalies do not count.
        alarm_rate_interval: Its 95% interval, which allows for alarms that come in runs.
        promised_rate: The share that the model promised; None for a classical limit.
        incidents: How many runs of alarms there are, key by key.
        drift: The attributes that have changed, largest first. For a fleet, each in its worst key.
        metrics: With labels, the alarms' precision, recall and F1.
        notes: What could not be checked.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> past, later = np.random.default_rng(0).normal(size=(2, 1000, 3))
    >>> report = hw.audit(hw.learn(past, "mahalanobis"), later)
    >>> report.verdict, report.promised_rate, report.drift
    ('holds', 0.01, [])
    """

    def __init__(self, name: str, reading: Reading, library: str, against: Comparison | None = None) -> None:
        self.name, self.against, self._reading, self._library = name, against, reading, library
        model, kept = reading.model, sorted(reading.keys.values(), key=lambda each: key_order(each.key))
        self._found = [found_in(reading, each) for each in kept]
        self.rows, self.alarm_rate, self.alarm_rate_interval = (
            reading.every.rows,
            reading.normal.rate,
            reading.normal.interval(),
        )
        self.promised_rate = promise_of(model.every_model()[0], reading.run.threshold)
        self.incidents = sum(each.episodes.count(1) for each in kept)
        self.metrics: RunningMetrics | None = reading.metrics
        self.verdicts: dict[Key, Verdict] = {}
        if model.key_columns:
            absent = [key for key in model.models_by_key() if key_text(key) not in reading.keys]
            self.verdicts = {each.kept.key: each.verdict for each in self._found if each.kept.key is not None}
            self.verdicts |= dict.fromkeys(absent, "too_few_rows")
        self.drift = sorted([*self._worst_by_attribute(), *self._strangers()], key=lambda each: -each.size)
        verdicts = {each.verdict for each in self._found}
        self.verdict: Verdict = (
            "drifted"
            if self.drift or "drifted" in verdicts
            else "holds"
            if "holds" in verdicts
            else "too_few_rows"
        )
        self.notes = list(self._notes())

    def _worst_by_attribute(self) -> Iterator[Drift]:
        keys: dict[str, list[tuple[Drift, Key | None]]] = {}
        for found in self._found:
            for drift in (drift for drift, is_drift in found.changes if is_drift):
                keys.setdefault(drift.attribute, []).append((drift, found.kept.key))
        for own in keys.values():
            drift, key = max(own, key=lambda each: each[0].size)
            others = f", and it has drifted for {len(own) - 1:,} more of the keys" * (len(own) > 1)
            yield (
                drift if key is None else drift._replace(reason=f"for {quoted(key)}, {drift.reason}{others}")
            )

    def _strangers(self) -> Iterator[Drift]:
        reading = self._reading
        if (share := reading.stranger_rows / self.rows) > INCIDENT_SHARE and self.rows >= FEWEST_ROWS:
            reason = f"{percent(share)} of the rows have a key with no model, such as {listing(reading.strangers[:3])}"
            yield Drift(", ".join(reading.model.key_columns), float(2 * np.arcsin(np.sqrt(share))), reason)

    def _notes(self) -> Iterator[str]:
        reading = self._reading
        if any(reading.member(each.kept.key).diagnostics.baseline is None for each in self._found):
            yield "the model holds no summary of its baseline, so no attribute was checked for drift; learn it again"
            if self.promised_rate is None:
                yield "nor does it promise a rate, so it holds unless most rows alarm"
        if slow := dict.fromkeys(
            name for each in self._found if each.verdict == "holds" for name in each.slow
        ):
            yield f"{listing(slow, 5)} move so slowly that these rows cannot show a shift of one deviation"
        if few := [key for key, verdict in self.verdicts.items() if verdict == "too_few_rows"]:
            yield f"{len(few):,} keys have fewer than {FEWEST_ROWS} judged rows, and so no verdict: {listing(few, 5)}"
        elif self.verdict == "too_few_rows":
            yield f"a verdict takes {FEWEST_ROWS} judged rows that are not labelled as anomalies"
        if unjudged := self.rows - reading.every.judged:
            strangers = f", of which {reading.stranger_rows:,} have a key with no model" * bool(
                reading.stranger_rows
            )
            yield f"{unjudged:,} rows got no score{strangers}"
        yield from reading.warnings

    @cached_property
    def blind_spots(self) -> list[BlindSpot]:
        """For each number, the smallest change from a usual later row that would alarm.

        >>> import hornwatch as hw
        >>> report = hw.audit(hw.learn({"heat": [19, 21]}, "z_score"), {"heat": [19, 20, 21]})
        >>> round(report.blind_spots[0].rise)
        2
        """
        return [spot for found in self._found for spot in self._spots_of(found)]

    def _spots_of(self, found: Found) -> list[BlindSpot]:
        return blind_spots_of(self._reading, found.kept)

    def worst_keys(self, most: int) -> list[Found]:
        def gravity(found: Found) -> tuple[bool, float]:
            return found.verdict == "drifted", max((drift.size for drift, _ in found.changes), default=0.0)

        return sorted(self._found, key=gravity, reverse=True)[:most]

    @cached_property
    def shown_spots(self) -> list[BlindSpot]:
        """The search takes a while, so a summary makes it for the worst keys only."""
        return [spot for found in self.worst_keys(_MOST_KEYS_SEARCHED) for spot in self._spots_of(found)]

    def _frame(self, keys: list[Any], columns: dict[str, Any], library: str | None) -> Any:
        by = self._reading.model.key_columns
        own = {
            f"key {name}" if name in columns else name: [parts_of(key)[at] for key in keys]
            for at, name in enumerate(by)
        }
        return new_frame(own | columns, library or self._library)

    def to_frame(self, library: str | None = None) -> Any:
        """Make a frame with each attribute's largest change, whether or not it is drift. A fleet's has each key.

        Args:
            library: "polars", "pandas" or "pyarrow". By default, the data's own.

        >>> import hornwatch as hw
        >>> hw.audit(hw.learn({"heat": [19, 21] * 50}, "z_score"), {"heat": [29, 31] * 50}).to_frame().columns
        ['attribute', 'size', 'reason', 'drifted']
        """
        rows = [
            (found.kept.key, *drift, is_drift) for found in self._found for drift, is_drift in found.changes
        ]
        rows.sort(key=lambda row: (not row[4], -row[2]))
        kinds = {"attribute": str, "size": float, "reason": str, "drifted": bool}
        columns: dict[str, Any] = {
            name: np.array([row[at] for row in rows], dtype=kind)
            for at, (name, kind) in enumerate(kinds.items(), 1)
        }
        return self._frame([row[0] for row in rows], columns, library)

    def keys_frame(self, library: str | None = None) -> Any:
        """Make a frame with the verdict, the rows, the alarm rate and the incidents of each key that had rows.

        Args:
            library: "polars", "pandas" or "pyarrow". By default, the data's own.

        >>> import hornwatch as hw
        >>> hw.audit(hw.learn([19, 21], "z_score"), [20, 30]).keys_frame().row(0)
        ('too_few_rows', 2, 0.5, 1)
        """
        kept = [found.kept for found in self._found]
        columns = {
            "verdict": [found.verdict for found in self._found],
            "rows": [each.normal.rows for each in kept],
            "alarm_rate": [each.normal.rate for each in kept],
            "incidents": [each.episodes.count(1) for each in kept],
        }
        return self._frame([each.key for each in kept], columns, library)

    def blind_spots_frame(self, library: str | None = None) -> Any:
        """Make a frame of the `blind_spots`.

        Args:
            library: "polars", "pandas" or "pyarrow". By default, the data's own.

        >>> import hornwatch as hw
        >>> hw.audit(hw.learn([19, 21], "z_score"), [20, 30]).blind_spots_frame().columns
        ['attribute', 'usual', 'fall', 'rise', 'could_halve']
        """
        names = ("attribute", "usual", "fall", "rise", "could_halve")
        columns = {name: [getattr(spot, name) for spot in self.blind_spots] for name in names}
        return self._frame([spot.key for spot in self.blind_spots], columns, library)

    def rates_frame(self, library: str | None = None) -> Any:
        """Make a frame with the alarm rate in each of up to 64 stretches of the rows, in their order.

        Args:
            library: "polars", "pandas" or "pyarrow". By default, the data's own.

        >>> import hornwatch as hw
        >>> hw.audit(hw.learn([19, 21], "z_score"), [20, 30]).rates_frame()["alarm_rate"].to_list()
        [0.0, 1.0]
        """
        starts, times, judged, rates = self.stretches()
        columns = {"first_row": starts} | ({} if times is None else {"time": times})
        return new_frame(columns | {"judged": judged, "alarm_rate": rates}, library or self._library)

    def stretches(self) -> tuple[Any, Instants | None, Any, Any]:
        """Each one's first row, the time of a row at or just after that, its judged rows and its alarm rate."""
        reading = self._reading
        starts, judged, alarms = reading.normal.stretches(_STRETCHES)
        positions, places = reading.places.rows.T
        places = places[np.searchsorted(positions, starts).clip(max=len(places) - 1)].astype(np.int64)
        times = Instants(places.view(TIME), reading.zone) if reading.is_timed else None
        return (
            starts,
            times,
            judged,
            np.divide(alarms, judged, out=np.full(len(starts), np.nan), where=judged > 0),
        )

    def save_report(self, path: FilePath) -> None:
        """Write one HTML page with pictures, which needs no network and holds no script.

        Args:
            path: The file to write.

        >>> import tempfile
        >>> import hornwatch as hw
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     hw.audit(hw.learn([19, 21], "z_score"), [20, 30]).save_report(f"{folder}/audit.html")
        """
        from hornwatch.auditing.report import page

        content = page(self, self._reading).encode(errors="replace")
        with atomic_write(path) as file:
            file.write(content)

    @property
    def headline(self) -> str:
        words = {
            "holds": "still fits",
            "drifted": "no longer fits",
            "too_few_rows": "needs more than",
        }
        return (
            f"{self.verdict}: the {self._reading.model.options.name} model {words[self.verdict]} {self.name}"
        )

    def rate_line(self) -> str:
        if not self._reading.normal.judged:
            return "no row was judged"
        low, high = map(percent, self.alarm_rate_interval)
        promise = (
            "none is promised" if self.promised_rate is None else f"{percent(self.promised_rate)} is promised"
        )
        rows = f"{self._reading.normal.judged:,} {'normal ' * (self.metrics is not None)}rows"
        incidents = f"{self.incidents:,} incident" + "s" * (self.incidents != 1)
        return f"{percent(self.alarm_rate)} of {rows} ({low} to {high}), where {promise}; {incidents}"

    def lines(self, most_drifts: int = _MOST_PRINTED) -> Iterator[tuple[str, str]]:
        yield "alarms", self.rate_line()
        if broken := [found for found in self._found if found.breaks_rate]:
            keys = f" for {listing([found.kept.key for found in broken], 5)}" * bool(self.verdicts)
            yield "", f"that is more than the model's promise and a few incidents explain{keys}"
        if self.metrics is not None:
            yield "by the labels", str(self.metrics)
        if self.verdicts:
            drifted = [
                found.kept.key for found in self.worst_keys(len(self._found)) if found.verdict == "drifted"
            ]
            holding = sum(verdict == "holds" for verdict in self.verdicts.values())
            yield (
                "keys",
                f"{holding:,} hold, and {len(drifted):,} have drifted"
                + f": {listing(drifted, 5)}" * bool(drifted),
            )
        for at, drift in enumerate(self.drift[:most_drifts]):
            yield "" if at else "drift", f"{drift.reason} (size {drift.size:,.1f})"
        if most_drifts and len(self.drift) > most_drifts:
            yield "", f"and {len(self.drift) - most_drifts:,} more attributes"
        if spots := self.shown_spots:
            blind = [
                spot.attribute if spot.key is None else (spot.key, spot.attribute)
                for spot in spots
                if spot.could_halve
            ]
            among = f" in the worst {_MOST_KEYS_SEARCHED} keys" * (len(self._found) > _MOST_KEYS_SEARCHED)
            names = f": {listing(blind, 5)}" * bool(blind)
            yield (
                "blind spots",
                f"{len(blind):,} of {len(spots):,} numbers{among} could halve with no alarm{names}",
            )
        if (against := self.against) is not None:
            yield "the other model", f"{against.other.verdict}; alarms for {against.other.rate_line()}"
            yield "", f"it gains {against.rows_gained:,} rows and {against.incidents_gained:,} incidents"
            yield "", f"it loses {against.rows_lost:,} rows and {against.incidents_lost:,} incidents"
            if against.other.metrics is not None:
                yield "", f"by the labels, {against.other.metrics}"
        yield from (("note", note) for note in self.notes)

    def __str__(self) -> str:
        return aligned(self.headline, list(self.lines()))

    __repr__ = __str__
