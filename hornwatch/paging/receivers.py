"""Who takes events, and in what form: Alertmanager's API, or a plain JSON webhook."""

import json
import re
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, ClassVar

from anomaly_protocols.errors import OptionError
from hornwatch.access import Access

# An event as JSON, with its `labels`.
Message = dict[str, Any]

TIMEOUT_SECONDS = 10.0
# These say that the message itself is unwelcome, so sending it again cannot help.
_REJECTIONS = {400, 413, 422}
_MOST_ANSWER_BYTES = 4096


class DeliveryError(Exception):
    """Its words hold no credentials."""

    def __init__(self, cause: str, *, is_final: bool = False) -> None:
        super().__init__(cause)
        self.is_final = is_final


def label_names(names: Sequence[str]) -> list[str]:
    """Distinct names that every version of Prometheus and Alertmanager takes. One that is valid keeps its spelling.

    >>> label_names(["k8s.pod", "k8s_pod", "5xx"])
    ['k8s_pod_', 'k8s_pod', '_5xx']
    """
    plain = [re.sub(r"[^a-zA-Z0-9_]|^(?=\d)|^$", "_", name) for name in names]
    taken = {name for name, own in zip(names, plain, strict=True) if name == own}
    for at, name in enumerate(names):
        while name != plain[at] and plain[at] in taken:
            plain[at] += "_"
        taken.add(plain[at])
    return plain


def with_labels(theirs: Mapping[str, str], ours: Mapping[str, str]) -> dict[str, str]:
    """A label of theirs steps aside for one of ours, as in a scrape. An empty label is none."""
    labels = dict(theirs)
    for name, value in ours.items():
        aside = name
        while aside in labels:
            aside = f"exported_{aside}"
        if aside != name:
            labels[aside] = labels.pop(name)
        labels[name] = value
    return {name: value for name, value in labels.items() if value}


class Webhook:
    """One POST for each event."""

    name: ClassVar[str] = "webhook"
    most_at_once: ClassVar[int] = 1
    # Seconds after which an open incident is sent again.
    repeats_after: ClassVar[float | None] = None

    def __init__(self, url: str) -> None:
        self._access = Access(url, self.name, has_secret_path=self.name == Webhook.name)
        self._http = self._access.client(TIMEOUT_SECONDS)
        import httpx

        try:
            self._url = httpx.URL(
                self._access.origin + self._path() + (self._access.query and f"?{self._access.query}")
            )
        except (httpx.InvalidURL, UnicodeError):
            raise OptionError(
                "invalid_option", f"the {self.name} URL has a character that is not valid"
            ) from None

    def __str__(self) -> str:
        return f"the {self.name} at {self._access.origin}"

    def _path(self) -> str:
        return self._access.path

    def _body(self, messages: Sequence[Message]) -> object:
        return messages[0]

    def close(self) -> None:
        self._http.close()

    def send(self, messages: Sequence[Message]) -> None:
        import httpx

        content, answer = json.dumps(self._body(messages)), b""
        deadline, headers = time.monotonic() + TIMEOUT_SECONDS, {"content-type": "application/json"}
        try:
            with self._http.stream("POST", self._url, content=content, headers=headers) as response:
                for block in response.iter_raw():
                    if len(answer := answer + block) > _MOST_ANSWER_BYTES or time.monotonic() > deadline:
                        break
        except httpx.TimeoutException:
            raise DeliveryError(f"no answer within {TIMEOUT_SECONDS:g} s") from None
        except (httpx.HTTPError, UnicodeError) as error:
            raise DeliveryError(self._access.cause(error)) from None
        if not response.is_success:
            status = response.status_code
            words = (
                self._access.remedy(answer)
                if status in (401, 403)
                else self._access.hidden(answer.decode(errors="replace"))
            )
            raise DeliveryError(
                f"status {status}" + (f" ({words})" if words else ""), is_final=status in _REJECTIONS
            )


class Alertmanager(Webhook):
    """Labels identify an alert, a firing one times out unless it is sent again, and `endsAt` resolves it."""

    name: ClassVar[str] = "alertmanager"
    most_at_once: ClassVar[int] = 64
    repeats_after: ClassVar[float | None] = 30.0

    def _path(self) -> str:
        return re.sub(r"(/api/v2(/alerts)?)?/*$", "", self._access.path, count=1) + "/api/v2/alerts"

    def _body(self, messages: Sequence[Message]) -> object:
        return [_alert(message, datetime.now(UTC)) for message in messages]


def _alert(message: Message, now: datetime) -> dict[str, Any]:
    ours = {"hornwatch_incident": message["id"], "hornwatch_kind": message["kind"]}
    labels = {"alertname": "HornwatchIncident"} | with_labels(message["labels"], ours)
    notes = {name: message[name] for name in ("start", "end", "ending", "peak_score")}
    notes |= {"summary": message["reason"], "attributes": ", ".join(message["attributes"])}
    alert: dict[str, Any] = {
        "labels": dict(zip(label_names(list(labels)), labels.values(), strict=True)),
        "annotations": {name: str(note) for name, note in notes.items() if note is not None},
    }
    # A time with no zone is no instant, and a start that lies ahead would be refused at the end.
    start = datetime.fromisoformat(message["start"]) if isinstance(message["start"], str) else None
    if start is not None and start.tzinfo is not None and datetime.fromtimestamp(0, UTC) < start < now:
        alert["startsAt"] = start.astimezone(UTC).isoformat()
    return alert | ({"endsAt": now.isoformat()} if message["status"] == "closed" else {})


RECEIVERS: dict[str, type[Webhook]] = {kind.name: kind for kind in (Alertmanager, Webhook)}
