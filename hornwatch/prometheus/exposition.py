"""A monitor's metrics, in Prometheus's text format."""

import re
from collections.abc import Iterator, Mapping, Sequence

import polars as pl
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
QUERY_LABEL, METRIC_LABEL = "hornwatch_query", "hornwatch_metric"

# The samples of one query as text, by their column in `_OF_SERIES`.
Lines = dict[str, bytes]

_OF_SERIES = {
    "score": ("hornwatch_anomaly_score", "The latest value's score. From 0.5 it is an alarm."),
    "value": ("hornwatch_value", "The value that was judged."),
    "expected": ("hornwatch_expected", "The expected value. It is NaN while the series warms up."),
    "lower": ("hornwatch_lower", "The lower edge of the band."),
    "upper": ("hornwatch_upper", "The upper edge of the band."),
}
_GAUGES = {
    "up": ("up", "1 if the latest poll succeeded."),
    "series": ("series", "Series that are held."),
    "judged_until": ("judged_until_timestamp_seconds", "The latest time that was judged."),
    "poll_duration": ("poll_duration_seconds", "How long the latest poll took."),
}
_COUNTERS = {
    "samples": ("samples", "Samples that were judged."),
    "alarms": ("alarms", "Samples that alarmed."),
    "errors": ("errors", "Polls and checkpoints that failed."),
    "refused": ("refused_samples", "Samples of new series that found no room."),
    "expired": ("expired_series", "Series that were dropped for being idle."),
    "evicted": ("evicted_series", "Series that were dropped to make room."),
}
_PLAIN_NAME = re.compile(r"[a-zA-Z_][a-zA-Z0-9_]*")


def series_lines(query: str, labels: Sequence[Mapping[str, str]], judged: pl.DataFrame) -> Lines:
    """Written here, and once a poll: prometheus-client would spell each series' labels five times at every scrape."""
    texts = pl.Series([_label_text(query, own) for own in labels], dtype=pl.String)
    lines = {}
    for column, (name, _) in _OF_SERIES.items():
        numbers = judged[column].cast(pl.String).replace({"inf": "+Inf", "-inf": "-Inf"}).fill_null("NaN")
        lines[column] = "".join((name + texts + numbers + "\n").to_list()).encode()
    return lines


def _label_text(query: str, own: Mapping[str, str]) -> str:
    labels = dict(own)
    for name, value in ((QUERY_LABEL, query), (METRIC_LABEL, labels.pop("__name__", ""))):
        # A series' own label of that name steps aside, as in a scrape.
        aside = name
        while aside in labels:
            aside = f"exported_{aside}"
        if aside != name:
            labels[aside] = labels.pop(name)
        if value:
            labels[name] = value
    pairs = (
        f"{name if _PLAIN_NAME.fullmatch(name) else _quoted(name)}={_quoted(value)}"
        for name, value in labels.items()
    )
    return f"{{{','.join(pairs)}}} "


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
                    family.add_metric([query], health[field])
                yield family


def metrics_text(health: Mapping[str, Mapping[str, float]], latest: Sequence[Lines]) -> bytes:
    """`health` holds each query's gauges and counts."""
    parts = [generate_latest(_Health(health))]
    for column, (name, meaning) in _OF_SERIES.items():
        parts.append(f"# HELP {name} {meaning}\n# TYPE {name} gauge\n".encode())
        parts.extend(lines.get(column, b"") for lines in latest)
    return b"".join(parts)
