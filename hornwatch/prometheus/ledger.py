"""One query's incidents, in a small file of their own.

It is written at every poll, before anything is delivered, which the far larger checkpoint of the streams could not be.
"""

import threading
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import orjson

from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.keys import Key, parts_of
from anomaly_protocols.data.times import Instants
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.errors import HornwatchError, ModelFileError, warn
from anomaly_protocols.frozen import Frozen, Integers
from anomaly_protocols.verdicts import Explained
from hornwatch.models.running import Run
from hornwatch.paging.events import Event
from hornwatch.paging.pager import Pager, opened_state
from hornwatch.paging.receivers import Message
from hornwatch.prometheus.exposition import Lines, incident_lines, own_labels
from hornwatch.prometheus.settings import Query
from hornwatch.reading.prometheus import KEY, labels_in
from serialization.atomic import atomic_write


class _Page(Frozen):
    """`until` is the last time that was taken, in milliseconds."""

    version: Literal[1]
    until: int
    paging: dict[str, Any]


class Ledger:
    """Any thread may read `open_events`, `open_messages`, `lines` and `health`."""

    def __init__(self, query: Query) -> None:
        self._query, self._path = query, query.checkpoint.with_suffix(".incidents.json")
        self.open_events, self.open_messages, self.lines = list[Event](), list[Message](), Lines()
        self.until: int | None = None
        self._pager: Pager | None = None
        self._state: dict[str, Any] | None = None
        self._errors = 0
        if query.paging is not None and self._path.exists():
            try:
                page = _Page.model_validate(orjson.loads(self._path.read_bytes()))
                opened_state(page.paging)
            except (OSError, ValueError):
                raise ModelFileError(
                    "anomaly_detector", f"{self._path} is damaged; remove it to start anew"
                ) from None
            self.until, self._state = page.until, page.paging
        # What opened and closed before the first start is history, for which nobody is woken.
        self._is_catching_up = self.until is None

    def follow(self, run: Run, now: float, *, is_replacement: bool = False) -> None:
        if self._pager is not None:
            self._pager.incidents.follow(run, is_replacement=is_replacement)
        elif self._query.paging is not None:
            by = run.model.key_columns

            def labels_of(key: Key) -> Mapping[str, str]:
                columns = dict(zip(by, map(str, parts_of(key)), strict=True))
                return own_labels(labels_in(columns.pop(KEY, "")) | columns)

            self._pager = Pager(run, self._query.paging, self._state, labels_of, now)
        if self._pager is not None:
            self._post(self._pager, self._pager.incidents.flush())

    def start_at(self, first: int) -> None:
        """Steps before this one that have not been taken never will be."""
        if self._pager is not None and self.until is not None and first > self.until + self._query.step:
            self._pager.incidents.excuse()

    def take(self, rows: Dataset, judged: Explained, milliseconds: Integers, now: float) -> None:
        """Steps that a restart judges again were taken already."""
        if (pager := self._pager) is not None:
            first = 0 if self.until is None else int(np.searchsorted(milliseconds, self.until, "right"))
            self._post(pager, pager.incidents.take(rows, judged, _instants(milliseconds), now, first))

    def reach(self, until: int, now: float, *, is_latest: bool) -> None:
        """All samples up to this time have been taken."""
        if (pager := self._pager) is None:
            return
        if self.until is None or until > self.until:
            self._post(pager, pager.incidents.pass_time(_instants(np.array([until])), now))
            self.until = until
        if is_latest:
            self._post(pager, pager.incidents.sweep())
        if is_latest and self._is_catching_up:
            self._is_catching_up = False
            pager.post(pager.incidents.open_events())
        self._publish(pager)

    def wait(self, now: float) -> None:
        """Prometheus gave no answer."""
        if (pager := self._pager) is not None and not self._is_catching_up:
            pager.post(pager.incidents.wait(now))
            self._publish(pager)

    def _post(self, pager: Pager, events: list[Event]) -> None:
        if not self._is_catching_up:
            pager.post(events)

    def _publish(self, pager: Pager) -> None:
        if self._is_catching_up:
            return
        self._save(pager)
        # A full disk must not keep anyone from being paged.
        pager.release()
        self.open_events = pager.incidents.open_events()
        self.open_messages = list(map(pager.message, self.open_events))
        self.lines = incident_lines(self.open_messages)
        pager.tell()

    def _save(self, pager: Pager) -> None:
        try:
            with atomic_write(self._path) as file:
                file.write(orjson.dumps({"version": 1, "until": self.until, "paging": pager.state()}))
        except HornwatchError as error:
            self._errors += 1
            warn(f"the incidents were not saved: {error}")

    def health(self) -> dict[str, float]:
        if (pager := self._pager) is None:
            return {"errors": 0}
        return {
            "open": len(self.open_events),
            "opened": pager.opened,
            "undelivered": pager.undelivered,
            "lost": pager.lost,
            "failures": sum(outbox.failures for outbox in pager.outboxes.values()),
            "errors": self._errors,
        }

    def close(self, *, is_whole: bool) -> None:
        """Unless a poll is still under way, save what has been delivered, so that it does not go out again."""
        pager, self._pager = self._pager, None
        if pager is not None:
            (stop := threading.Event()).set()
            pager.finish(stop)
            if is_whole and pager.outboxes and not self._is_catching_up:
                self._save(pager)


def _instants(milliseconds: Integers) -> Instants:
    return Instants((milliseconds * 1000).view(TIME), "UTC")
