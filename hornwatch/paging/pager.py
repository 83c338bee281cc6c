"""Incidents together with their delivery, and both as part of a checkpoint."""

import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, NamedTuple

import orjson
from pydantic import TypeAdapter, ValidationError

from anomaly_protocols.data.keys import Key, parts_of
from anomaly_protocols.data.times.zones import check_zone
from anomaly_protocols.errors import DataError, HornwatchError, ModelFileError, OptionError, warn, warn_anew
from anomaly_protocols.frozen import first_fault
from hornwatch.models.running import Run
from hornwatch.paging.events import Event, as_json
from hornwatch.paging.incidents import Incidents
from hornwatch.paging.outbox import Outbox
from hornwatch.paging.receivers import RECEIVERS, Message, with_labels
from hornwatch.paging.rules import Given, Rules
from hornwatch.paging.state import Saved

# Seconds for which the end of the input waits for a receiver that takes nothing, and a request to stop does.
PATIENCE, HURRY = 15.0, 2.0


class Paging(NamedTuple):
    """What the user asked for. `receivers` has a URL by the kind of its receiver."""

    rules: Rules
    receivers: Mapping[str, str]
    labels: Mapping[str, str]


def paging_of(
    incidents: bool,
    *,
    alarm_after: Given = None,
    clear_after: Given = None,
    silent_after: Given = None,
    alertmanager: str | None = None,
    webhook: str | None = None,
    alert_labels: Mapping[str, str] | None = None,
) -> Paging | None:
    """None without incidents, which a receiver implies."""
    lengths = {"alarm_after": alarm_after, "clear_after": clear_after, "silent_after": silent_after}
    urls = {"alertmanager": alertmanager, "webhook": webhook}
    receivers = {name: url for name, url in urls.items() if url is not None}
    if not (incidents or receivers):
        for name in (
            name for name, given in (lengths | {"alert_labels": alert_labels}).items() if given is not None
        ):
            raise OptionError("invalid_option", f"{name} has no effect without incidents (--incidents)")
        return None
    labels = {} if alert_labels is None else alert_labels
    if not (
        isinstance(labels, Mapping)
        and all(type(text) is str and text for pair in labels.items() for text in pair)
    ):
        raise OptionError(
            "invalid_option", "an alert's label is a name and a value, both text, as in team=shop"
        )
    return Paging(Rules.of(**lengths), receivers, labels)


@dataclass
class _SavedMessage:
    id: str
    status: Literal["open", "closed"]
    kind: str
    key: Any
    attributes: list[str]
    start: int | str
    end: int | str | None
    peak_score: float
    reason: str
    ending: str | None
    labels: dict[str, str]


@dataclass
class _Checkpoint:
    incidents: Saved
    undelivered: dict[str, list[_SavedMessage]]
    labels: dict[str, dict[str, str]]


@cache
def _form() -> TypeAdapter[_Checkpoint]:
    return TypeAdapter(_Checkpoint)


def opened_state(state: Mapping[str, Any]) -> _Checkpoint:
    try:
        checkpoint = _form().validate_json(orjson.dumps(state))
        if (zone := checkpoint.incidents.feed.zone) is not None:
            check_zone(zone)
    except (ValidationError, HornwatchError) as error:
        fault = first_fault(error) if isinstance(error, ValidationError) else error
        raise ModelFileError("anomaly_detector", f"the checkpoint's incidents are damaged: {fault}") from None
    return checkpoint


class Pager:
    """`labels_of` gives a key's own labels. By default they are the key's columns."""

    def __init__(
        self,
        run: Run,
        paging: Paging,
        state: Mapping[str, Any] | None = None,
        labels_of: Callable[[Key], Mapping[str, str]] | None = None,
        now: float | None = None,
    ) -> None:
        saved, columns = None if state is None else opened_state(state), run.model.key_columns
        # An alert is known by its labels, so an open incident keeps those that it opened with.
        self._labels, self._labels_by_id = paging.labels, saved.labels if saved else {}
        self._labels_of = labels_of or (lambda key: dict(zip(columns, map(str, parts_of(key)), strict=True)))
        source, wall = repr(sorted(paging.labels.items())), time.time() if now is None else now
        self.incidents = Incidents(run, paging.rules, source, wall, saved.incidents if saved else None)
        waiting = {name: list(map(vars, own)) for name, own in (saved.undelivered if saved else {}).items()}
        receivers = {name: RECEIVERS[name](url) for name, url in paging.receivers.items()}
        firing = list(map(self.message, self.incidents.open_events()))
        self.outboxes = {
            name: Outbox(each, waiting.get(name, ()), firing) for name, each in receivers.items()
        }
        self._unclaimed = {name: own for name, own in waiting.items() if own and name not in receivers}
        for name, own in self._unclaimed.items():
            warn(f"{len(own):,} events wait in the checkpoint for {name!r}, which is not given now")
        self.opened = self.closed = 0

    def message(self, event: Event) -> Message:
        own = {} if event.key is None else self._labels_of(event.key)
        return as_json(event) | {"labels": self._labels_by_id.get(event.id) or with_labels(own, self._labels)}

    def post(self, events: list[Event]) -> list[Event]:
        """Count the events, and queue them until `release`."""
        opened = sum(event.status == "open" for event in events)
        self.opened, self.closed = self.opened + opened, self.closed + len(events) - opened
        messages = list(map(self.message, events)) if self.outboxes else []
        for message in messages:
            if message["status"] == "open":
                self._labels_by_id[message["id"]] = message["labels"]
        for event in (event for event in events if event.status == "closed"):
            self._labels_by_id.pop(event.id, None)
        for outbox in self.outboxes.values() if messages else ():
            outbox.add(messages)
        return events

    def release(self) -> None:
        for outbox in self.outboxes.values():
            outbox.release()

    def tell(self) -> None:
        """Warn of what has gone wrong on the senders' threads."""
        for outbox in self.outboxes.values():
            for note in outbox.notes():
                warn_anew(note)

    @property
    def events(self) -> int:
        return self.opened + self.closed

    @property
    def undelivered(self) -> int:
        return sum(map(len, self.outboxes.values()))

    @property
    def lost(self) -> int:
        return sum(outbox.lost for outbox in self.outboxes.values())

    def state(self) -> dict[str, Any]:
        waiting = self._unclaimed | {name: outbox.waiting() for name, outbox in self.outboxes.items()}
        own: dict[str, Any] = _form().dump_python(
            _Checkpoint(self.incidents.saved(), {}, self._labels_by_id), mode="json"
        )
        return own | {"undelivered": waiting}

    def finish(self, stop: threading.Event | None = None) -> None:
        """Give the receivers their chance, which is short once `stop` is set, and then end the senders."""
        stop = stop or threading.Event()
        for outbox in self.outboxes.values():
            outbox.drain(PATIENCE, stop.is_set)
        deadline = time.monotonic() + (HURRY if stop.is_set() else 0.0)
        for outbox in self.outboxes.values():
            outbox.drain(HURRY, lambda: time.monotonic() >= deadline)
            outbox.close()

    def check_delivered(self, *, keeps_the_rest: bool = False) -> None:
        faults = [f"{self.lost:,} events were lost"] if self.lost else []
        faults += [
            f"{len(each):,} events have not reached {each.receiver}"
            for each in self.outboxes.values()
            if len(each)
        ]
        if faults:
            remedy = "; they are in the checkpoint, and go out with the next run" * (
                keeps_the_rest and not self.lost
            )
            raise DataError("undelivered_events", ", and ".join(faults) + remedy)
