"""What a server has done, for Prometheus."""

import math
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    InfoMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from anomaly_protocols.scores import Label
from hornwatch.models.reloading import NEW_COLUMNS
from hornwatch.serving.describing import promised_rate
from hornwatch.serving.served import ServedFile

_BUCKET_SECONDS = (0.0001, 0.00025, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, math.inf)
# Each label costs Prometheus a series, so further attributes share one.
MOST_ATTRIBUTES, OTHERS = 100, "(others)"


class Metrics(Collector):
    """Plain numbers, which only the event loop touches: the library's locks would cost as much as a score."""

    def __init__(self, file: ServedFile) -> None:
        self._file = file
        self.predictions = {label.value: 0 for label in Label}
        self._errors, self._blamed = Counter[str](), Counter[str]()
        self._buckets = [0] * len(_BUCKET_SECONDS)
        self._seconds = 0.0

    def observe_latency(self, seconds: float) -> None:
        self._buckets[bisect_left(_BUCKET_SECONDS, seconds)] += 1
        self._seconds += seconds

    def blame(self, attribute: str, count: int) -> None:
        has_room = attribute in self._blamed or len(self._blamed) < MOST_ATTRIBUTES
        self._blamed[attribute if has_room else OTHERS] += count

    def refused(self, kind: str) -> None:
        self._errors[kind] += 1

    def collect(self) -> Iterator[Metric]:
        file, (answers, written) = self._file, self._file.loaded
        for name, meaning, count in (
            ("rows", "Rows answered.", sum(self.predictions.values())),
            ("alarms", "Rows called anomalies.", self.predictions[Label.ANOMALY]),
            ("unknown_rows", "Rows that could not be judged.", self.predictions[Label.UNKNOWN]),
            ("model_reloads", "Replaced files taken up.", file.reloads),
            ("model_reload_failures", "Replaced files refused.", file.failed_reloads),
        ):
            yield CounterMetricFamily(f"hornwatch_{name}", meaning, count)
        for name, meaning, value in (
            ("age_seconds", "Time since the model's file was written.", time.time() - written),
            ("false_alarm_rate", "The promised rate; NaN if none.", promised_rate(answers) or math.nan),
            ("outdated", "1 if the model is too old for the last row's time.", bool(answers.age_warning())),
            ("file_broken", "1 while the file cannot be served.", file.fault is not None),
            (
                f"file_{NEW_COLUMNS}",
                "1 while that is because it needs other columns.",
                file.status == NEW_COLUMNS,
            ),
        ):
            yield GaugeMetricFamily(f"hornwatch_model_{name}", meaning, float(value))
        yield InfoMetricFamily("hornwatch_model", "The model.", {"detector": answers.model.options.name})
        blamed = CounterMetricFamily(
            "hornwatch_attribute_alarms", "Alarms, by what is blamed.", labels=["attribute"]
        )
        # A count that starts at 0 lets Prometheus see its first rise.
        for attribute in answers.names if len(answers.names) <= MOST_ATTRIBUTES else ():
            self.blame(attribute, 0)
        for attribute, count in sorted(self._blamed.items()):
            blamed.add_metric([attribute], count)
        yield blamed
        errors = CounterMetricFamily("hornwatch_errors", "Requests refused.", labels=["kind"])
        for kind, count in sorted(self._errors.items()):
            errors.add_metric([kind], count)
        yield errors
        yield HistogramMetricFamily(
            "hornwatch_request_duration_seconds",
            "Time from a request to /score until its answer is ready.",
            list(zip(map(floatToGoString, _BUCKET_SECONDS), accumulate(self._buckets), strict=True)),
            self._seconds,
        )
