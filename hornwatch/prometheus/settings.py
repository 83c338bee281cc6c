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
from hornwatch.api import stream
from hornwatch.prometheus.client import DEFAULT_RETRIES, DEFAULT_TIMEOUT
from hornwatch.prometheus.durations import milliseconds
from hornwatch.reading.specs import read_settings
from serialization.files import FilePath

# While it is learned, a series' history is one array.
_MOST_HISTORY_STEPS = 1_000_000


class MonitorTable(Options):
    name: ClassVar[str] = "monitor"

    url: str = Field(repr=False, description="The Prometheus server's address.")
    queries: dict[str, dict[str, Any]] = Field(min_length=1, description="The queries to follow, by name.")
    timeout: str | float = Field(default=DEFAULT_TIMEOUT, description="How long to wait for each request.")
    retries: int = Field(default=DEFAULT_RETRIES, description="How often a failed request is repeated.")
    checkpoints: str = Field(default="checkpoints", description="The folder for the checkpoints.")


class _QueryTable(Options):
    name: ClassVar[str] = "query"

    query: str = Field(min_length=1, description="A PromQL expression.")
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
    expression: str
    detector: StreamDetector
    checkpoint: Path
    max_series: int
    when_full: WhenFull
    step: int
    history: int
    delay: int
    checkpoint_every: int
    expire_after: int

    def latest_step(self, now: float) -> int:
        """The latest time whose samples will have been scraped by `now`, which is in seconds."""
        return (round(now * 1000) - self.delay) // self.step * self.step


def settings_of(source: FilePath | Mapping[str, Any]) -> tuple[MonitorTable, list[Query]]:
    """A file's paths start from its own folder."""
    if isinstance(source, Mapping):
        return _checked(source, Path())
    try:
        return _checked(read_settings(source, "it must have a url and queries"), Path(source).parent)
    except OptionError as error:
        raise error.at(str(source)) from None


def _checked(declared: Mapping[str, Any], folder: Path) -> tuple[MonitorTable, list[Query]]:
    # The usual message would quote the value, and with it a password.
    if not isinstance(declared.get("url", ""), str):
        raise OptionError("invalid_option", "url must be text")
    table, queries = MonitorTable(**declared), []
    for name, options in table.queries.items():
        try:
            queries.append(_query(name, _QueryTable(**options), folder / table.checkpoints))
        except OptionError as error:
            raise error.at(f"query {quoted(name)}") from None
    return table, queries


def _query(name: str, table: _QueryTable, checkpoints: Path) -> Query:
    if not re.fullmatch(r"[a-z0-9_-]{1,100}", name):
        raise OptionError("invalid_option", "it names a file, so use up to 100 of a-z, 0-9, _ and -")
    declared = (
        table.detector if isinstance(table.detector, str) else {"detector": "seasonal"} | table.detector
    )
    step = milliseconds(table.step, "step", least=1000)
    if (history := milliseconds(table.history, "history", least=step)) > _MOST_HISTORY_STEPS * step:
        raise OptionError("invalid_option", f"history must be at most {_MOST_HISTORY_STEPS:,} steps")
    return Query(
        name=name,
        expression=table.query,
        detector=stream(declared).snapshot().options,
        checkpoint=checkpoints / f"{name}.json",
        max_series=table.max_series,
        when_full=table.when_full,
        step=step,
        history=history,
        delay=milliseconds(table.delay, "delay", least=0),
        checkpoint_every=milliseconds(table.checkpoint_every, "checkpoint_every"),
        expire_after=milliseconds(table.expire_after, "expire_after"),
    )
