"""What a monitor's file declares."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from pydantic import Field

from anomaly_protocols import limits
from anomaly_protocols.errors import OptionError, quoted
from anomaly_protocols.fleets.room import WhenFull
from anomaly_protocols.options import Options
from anomaly_protocols.stream import StreamDetector
from hornwatch.access import checked_headers
from hornwatch.api import stream
from hornwatch.durations import milliseconds
from hornwatch.paging.pager import Paging, paging_of
from hornwatch.paging.rules import Length
from hornwatch.prometheus.client import DEFAULT_RETRIES, DEFAULT_TIMEOUT
from hornwatch.reading.specs import read_settings
from serialization.files import FilePath

QUERY_LABEL, METRIC_LABEL = "hornwatch_query", "hornwatch_metric"

# While it is learned, a series' history is one array.
_MOST_HISTORY_STEPS = 1_000_000


class MonitorTable(Options):
    name: ClassVar[str] = "monitor"

    url: str = Field(repr=False, description="The Prometheus server's address.")
    queries: dict[str, dict[str, Any]] = Field(min_length=1, description="The queries to follow, by name.")
    timeout: str | float = Field(default=DEFAULT_TIMEOUT, description="How long to wait for each request.")
    retries: int = Field(default=DEFAULT_RETRIES, description="How often a failed request is repeated.")
    headers: dict[str, str] = Field(default={}, repr=False, description="Further headers for Prometheus.")
    checkpoints: str = Field(default="checkpoints", description="The folder for the checkpoints.")
    alertmanager: str | None = Field(
        default=None, repr=False, description="An Alertmanager to deliver incidents to."
    )
    webhook: str | None = Field(default=None, repr=False, description="A URL to POST each event to.")
    alert_labels: dict[str, str] = Field(default={}, description="Labels for every query's events.")


class _QueryTable(Options):
    name: ClassVar[str] = "query"

    query: str | dict[str, str] = Field(
        min_length=1, description="A PromQL expression, or with a model, one for each of its attributes."
    )
    model: str | None = Field(default=None, description="A model file to run, in place of learning.")
    frozen: bool = Field(default=False, description="Whether to judge by the model, and learn nothing.")
    threshold: float | None = Field(
        default=None, ge=0, le=1, description="The score from which a sample alarms."
    )
    incidents: bool = Field(default=True, description="Whether to join alarms into incidents.")
    alarm_after: int | str | None = Field(default=None, description="The alarms that open an incident.")
    clear_after: int | str | None = Field(default=None, description="The calm that closes it.")
    silent_after: int | str | None = Field(
        default=None, description="For how long a series may have no sample."
    )
    alert_labels: dict[str, str] = Field(default={}, description="Labels for this query's events.")
    detector: str | dict[str, Any] = Field(
        default="seasonal", description="A stream detector's name, or a table with its options."
    )
    step: str | float = Field(default="1m", description="The time between samples, and between polls.")
    history: str | float = Field(default="14d", description="How much is learned at the first start.")
    delay: str | float = Field(default="30s", description="How long after its time a step is judged.")
    checkpoint_every: str | float = Field(default="1h", description="The time between checkpoints.")
    max_series: int = Field(default=10_000, ge=1, le=limits.KEYS, description="The most series to follow.")
    when_full: WhenFull = Field(
        default="refuse", description="Past that, refuse a new series or evict the one idle longest."
    )
    expire_after: str | float = Field(default="1d", description="How long a series with no sample is kept.")


class Query(NamedTuple):
    """Durations are in milliseconds."""

    name: str
    # By attribute. A lone one has no name.
    expressions: dict[str | None, str]
    detector: StreamDetector
    model: Path | None
    frozen: bool
    threshold: float | None
    paging: Paging | None
    checkpoint: Path
    max_series: int
    when_full: WhenFull
    step: int
    history: int
    delay: int
    checkpoint_every: int
    expire_after: int

    @property
    def expression(self) -> str:
        return "; ".join(
            text if name is None else f"{name}: {text}" for name, text in self.expressions.items()
        )

    def latest_step(self, now: float) -> int:
        """The latest time whose samples will have been scraped by `now`, which is in seconds."""
        return (round(now * 1000) - self.delay) // self.step * self.step


def settings_of(source: FilePath | Mapping[str, Any], **urls: str | None) -> tuple[MonitorTable, list[Query]]:
    """A file's paths start from its own folder. The `urls` of receivers outrank its own."""
    given = {name: url for name, url in urls.items() if url is not None}
    if isinstance(source, Mapping):
        return _checked({**source, **given}, Path())
    try:
        return _checked(
            {**read_settings(source, "it must have a url and queries"), **given}, Path(source).parent
        )
    except OptionError as error:
        raise error.at(str(source)) from None


def _checked(declared: Mapping[str, Any], folder: Path) -> tuple[MonitorTable, list[Query]]:
    # The usual message would quote the value, and with it a password.
    for name in ("url", "alertmanager", "webhook"):
        if not isinstance(declared.get(name) or "", str):
            raise OptionError("invalid_option", f"{name} must be text")
    checked_headers(declared.get("headers", {}), "headers")
    table, queries = MonitorTable(**declared), []
    for name, options in table.queries.items():
        try:
            queries.append(_query(name, _QueryTable(**options), table, folder))
        except OptionError as error:
            raise error.at(f"query {quoted(name)}") from None
    return table, queries


def _query(name: str, table: _QueryTable, top: MonitorTable, folder: Path) -> Query:
    if not re.fullmatch(r"[a-z0-9_-]{1,100}", name):
        raise OptionError("invalid_option", "it names a file, so use up to 100 of a-z, 0-9, _ and -")
    if table.model is None and (table.frozen or not isinstance(table.query, str)):
        raise OptionError("invalid_option", "frozen, and a query for each attribute, need a model file")
    if table.model is not None and "detector" in table.model_fields_set:
        raise OptionError("invalid_option", "a model's options are fixed; give model or detector, not both")
    declared = (
        table.detector if isinstance(table.detector, str) else {"detector": "seasonal"} | table.detector
    )
    step = milliseconds(table.step, "step", least=1000)
    if (history := milliseconds(table.history, "history", least=step)) > _MOST_HISTORY_STEPS * step:
        raise OptionError("invalid_option", f"history must be at most {_MOST_HISTORY_STEPS:,} steps")
    return Query(
        name=name,
        expressions={None: table.query} if isinstance(table.query, str) else dict(table.query.items()),
        model=None if table.model is None else folder / table.model,
        frozen=table.frozen,
        threshold=table.threshold,
        paging=_paging(name, table, top, step),
        detector=stream(declared).snapshot().options,
        checkpoint=folder / top.checkpoints / f"{name}.json",
        max_series=table.max_series,
        when_full=table.when_full,
        step=step,
        history=history,
        delay=milliseconds(table.delay, "delay", least=0),
        checkpoint_every=milliseconds(table.checkpoint_every, "checkpoint_every"),
        expire_after=milliseconds(table.expire_after, "expire_after"),
    )


def _paging(name: str, table: _QueryTable, top: MonitorTable, step: int) -> Paging | None:
    lengths = {each: table[each] for each in ("alarm_after", "clear_after", "silent_after")}
    if not table.incidents:
        return paging_of(False, alert_labels=table.alert_labels or None, **lengths)
    labels = top.alert_labels | table.alert_labels | {QUERY_LABEL: name}
    paging = paging_of(
        True, alertmanager=top.alertmanager, webhook=top.webhook, alert_labels=labels, **lengths
    )
    if paging is None or (steps := paging.rules.silent_after) is None:
        return paging
    if steps.is_time:
        if steps.amount < step * 1000:
            raise OptionError("invalid_option", "silent_after must be at least a step")
        return paging
    # Steps pass whether or not any series has a sample.
    duration = Length(steps.amount * step * 1000, True, steps.text.replace("row", "step"))
    return paging._replace(rules=paging.rules._replace(silent_after=duration))
