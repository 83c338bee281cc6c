"""A monitor's metrics, in Prometheus's text format."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import polars as pl
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from anomaly_protocols.frozen import Floats
from anomaly_protocols.verdicts import Bands, Explained
from hornwatch.models.reloading import NEW_COLUMNS
from hornwatch.models.running import Run
from hornwatch.paging.receivers import Message, label_names, with_labels
from hornwatch.prometheus.samples import Samples
from hornwatch.prometheus.settings import METRIC_LABEL, QUERY_LABEL
from hornwatch.reading.prometheus import KEY

# By whether names may be any UTF-8, in quotes. An older scraper drops the whole page for one such name.
CONTENT_TYPES = {
    False: "text/plain; version=0.0.4; charset=utf-8",
    True: "text/plain; version=1.0.0; charset=utf-8; escaping=allow-utf-8",
}

# The samples of one query as text, by their column in `_OF_SERIES`, and by whether names are UTF-8.
Lines = dict[tuple[str, bool], bytes]

_OF_SERIES = {
    "score": ("hornwatch_anomaly_score", "The latest value's score. From 0.5 it is an alarm."),
    "value": ("hornwatch_value", "The value that was judged."),
    "expected": ("hornwatch_expected", "The expected value. It is NaN while the series warms up."),
    "lower": ("hornwatch_lower", "The lower edge of the band."),
    "upper": ("hornwatch_upper", "The upper edge of the band."),
    "incident": ("hornwatch_open_incident", "The peak score of an incident that is open."),
}
_GAUGES = {
    "up": ("up", "1 if the latest poll succeeded."),
    "series": ("series", "Series that are held."),
    "judged_until": ("judged_until_timestamp_seconds", "The latest time that was judged."),
    "poll_duration": ("poll_duration_seconds", "How long the latest poll took."),
    "open": ("open_incidents", "Incidents that are open."),
    "undelivered": ("undelivered_events", "Events that wait for a receiver."),
    "file_broken": ("model_file_broken", "1 while the model's file cannot be used."),
    NEW_COLUMNS: (f"model_file_{NEW_COLUMNS}", "1 while that is because it needs other columns."),
}
_COUNTERS = {
    "samples": ("samples", "Samples that were judged."),
    "alarms": ("alarms", "Samples that alarmed."),
    "errors": ("errors", "Polls and checkpoints that failed."),
    "skipped": ("skipped_steps", "Steps at which the query could not be evaluated."),
    "refused": ("refused_samples", "Samples of new series that found no room."),
    "expired": ("expired_series", "Series that were dropped for being idle."),
    "evicted": ("evicted_series", "Series that were dropped to make room."),
    "unknown": ("unknown_samples", "Samples that no model judged."),
    "opened": ("incidents", "Incidents that have opened."),
    "lost": ("lost_events", "Events that were refused, or found no room to wait."),
    "failures": ("delivery_failures", "Requests that a receiver did not take."),
    "reloads": ("model_reloads", "Replaced model files taken up."),
    "failed_reloads": ("model_reload_failures", "Replaced model files refused."),
}
_ATTRIBUTE_LABEL = "hornwatch_attribute"


def latest_lines(query: str, run: Run, samples: Samples, judged: Explained) -> Lines:
    """Of the series that are held, and have a sample at the last time."""
    frame, labels, rows = samples.frame, [], []
    first = int(frame["time"].dt.epoch("ms").search_sorted(samples.until))
    for row, name in enumerate(frame[KEY][first:].to_list(), first):
        if samples.is_held(name, run):
            labels.append(with_labels(own_labels(samples.labels[name]), {QUERY_LABEL: query}))
            rows.append(row)
    columns = {"score": judged.readings.score[rows]}
    names = [each.name for each in run.model.attribute_schema if each.has_weight]
    lines: Lines = {} if len(names) == 1 else _series_lines(labels, columns)
    for name in names:
        columns = (columns if len(names) == 1 else {}) | {"value": frame[name].to_numpy()[rows]}
        if name in judged.attributes:
            at = judged.attributes.index(name)
            columns |= {part: getattr(judged.verdicts, part)[rows, at] for part in Bands._fields}
        own = (
            labels
            if len(names) == 1
            else list(map(partial(with_labels, ours={_ATTRIBUTE_LABEL: name}), labels))
        )
        lines |= {part: lines.get(part, b"") + text for part, text in _series_lines(own, columns).items()}
    return lines


def _series_lines(labels: Sequence[Mapping[str, str]], judged: Mapping[str, Floats]) -> Lines:
    """Written here, and once a poll: prometheus-client would spell each series' labels five times at every scrape."""
    # Names are made distinct over all series, or two that differ only in a name's spelling would become one.
    names = sorted({name for own in labels for name in own})
    plain = dict(zip(names, label_names(names), strict=True))
    lines = _spelled_lines(labels, judged, plain)
    utf8 = {name: name if name == plain[name] else _quoted(name) for name in names}
    as_utf8 = lines if utf8 == plain else _spelled_lines(labels, judged, utf8)
    return {(column, False): lines[column] for column in judged} | {
        (column, True): as_utf8[column] for column in judged
    }


def _spelled_lines(
    labels: Sequence[Mapping[str, str]], judged: Mapping[str, Floats], spelling: Mapping[str, str]
) -> dict[str, bytes]:
    pairs = (",".join(f"{spelling[name]}={_quoted(value)}" for name, value in own.items()) for own in labels)
    texts, lines = pl.Series([f"{{{each}}} " for each in pairs], dtype=pl.String), {}
    for column, values in judged.items():
        numbers = pl.Series(values).cast(pl.String).replace({"inf": "+Inf", "-inf": "-Inf"})
        lines[column] = "".join((_OF_SERIES[column][0] + texts + numbers + "\n").to_list()).encode()
    return lines


def own_labels(labels: Mapping[str, str]) -> dict[str, str]:
    """A series' labels as they go on, with its metric's name among them."""
    others = {name: value for name, value in labels.items() if name != "__name__"}
    return with_labels(others, {METRIC_LABEL: labels.get("__name__", "")})


def incident_lines(messages: Sequence[Message]) -> Lines:
    labels = [
        with_labels(each["labels"], {"hornwatch_incident": each["id"], "hornwatch_kind": each["kind"]})
        for each in messages
    ]
    return _series_lines(
        labels, {"incident": np.array([each["peak_score"] for each in messages], np.float64)}
    )


def takes_utf8_names(accept: str) -> bool:
    """Whether a scraper's Accept header allows quoted names in the text format.

    >>> takes_utf8_names("text/plain;version=1.0.0;escaping=allow-utf-8;q=0.4,*/*;q=0.2"), takes_utf8_names("*/*")
    (True, False)
    """
    offers = ({part.strip() for part in offer.split(";")} for offer in accept.lower().split(","))
    return any(offer >= {"text/plain", "escaping=allow-utf-8"} and "q=0" not in offer for offer in offers)


def _quoted(text: str) -> str:
    return '"' + str(text).replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"") + '"'


class _Health(CollectorRegistry):
    def __init__(self, by_query: Mapping[str, Mapping[str, float]]) -> None:
        super().__init__()
        self._by_query = by_query

    def collect(self) -> Iterator[Metric]:
        for kind, table in ((GaugeMetricFamily, _GAUGES), (CounterMetricFamily, _COUNTERS)):
            for field, (name, meaning) in table.items():
                family = kind(f"hornwatch_monitor_{name}", meaning, labels=[QUERY_LABEL])
                for query, health in self._by_query.items():
                    family.add_metric([query], health.get(field, 0))
                yield family


def metrics_text(
    health: Mapping[str, Mapping[str, float]], latest: Sequence[Lines], *, utf8_names: bool
) -> bytes:
    """`health` holds each query's gauges and counts."""
    parts = [generate_latest(_Health(health))]
    for column, (name, meaning) in _OF_SERIES.items():
        parts.append(f"# HELP {name} {meaning}\n# TYPE {name} gauge\n".encode())
        parts.extend(lines.get((column, utf8_names), b"") for lines in latest)
    return b"".join(parts)
