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
from hornwatch.serving.describing import promised_rate
from hornwatch.serving.reloading import WatchedFile

_BUCKET_SECONDS = (0.0001, 0.00025, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, math.inf)


class Metrics(Collector):
    """Plain numbers, which only the event loop touches: the library's locks would cost as much as a score."""

    def __init__(self, file: WatchedFile) -> None:
        self._file = file
        self.predictions = {label.value: 0 for label in Label}
        self._errors = Counter[str]()
        self._buckets = [0] * len(_BUCKET_SECONDS)
        self._seconds = 0.0

    def observe_latency(self, seconds: float) -> None:
        self._buckets[bisect_left(_BUCKET_SECONDS, seconds)] += 1
        self._seconds += seconds

    def refused(self, kind: str) -> None:
        self._errors[kind] += 1

    def collect(self) -> Iterator[Metric]:
        file, (answers, written) = self._file, self._file.served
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
        ):
            yield GaugeMetricFamily(f"hornwatch_model_{name}", meaning, float(value))
        yield InfoMetricFamily("hornwatch_model", "The model.", {"detector": answers.model.options.name})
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
