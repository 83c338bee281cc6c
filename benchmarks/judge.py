"""The weights of the judge, and its left-out figures: python -m benchmarks.judge channels|machines [FOLDER].

Many candidate weights judge every series. The fitted weights are the mean of the best few. For a left-out figure they
are chosen again without one group of series, or without its whole source, and the product then runs on that group.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import product
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.stats import qmc

import hornwatch as hw
from benchmarks.alarms import FAMILY_LETTERS, in_words, pooled
from benchmarks.incidents import inside, of_values
from benchmarks.jobs import run_job
from benchmarks.public_data import machine_files, metric_files
from benchmarks.simulated_metrics import clean_series, with_faults
from detectors.alarms import weights
from detectors.alarms.weights import Joint, Judge
from detectors.incidents.channels import Series
from detectors.incidents.search import Search
from detectors.seasonal.detector import Seasonal
from detectors.seasonal.holidays import HolidayList
from hornwatch.evaluation import IncidentCounts, incident_counts

# The fit is the mean of the BEST candidates; on a small grid, of the best FEW.
CANDIDATES, BEST, FEW = 1024, 100, 6
PARTS = ("group", "source")
# Each weight's range. The margin is drawn as the reach that it gives white noise, in noise limits.
RANGES = {
    "room_weight": (0.2, 0.65),
    "range_share": (0.1, 0.5),
    "least_room": (0.03, 0.33),
    "most_room": (0.5, 6),
    "most_noise": (8, 40),
    "margin": (0.75, 1.3),
    "block_power": (-0.12, 0.06),
    "lean_weight": (0, 0.6),
    "gross": (2, 10),
}
ON_LOGARITHMS = np.isin(list(RANGES), ["least_room", "most_room", "most_noise", "gross"])
# Candidates judge only the latest rows of a long series, to save time.
FITTED_ROWS, SEEDS = 65_000, 2
JOINTS = [Joint(*each) for each in product((4, 6, 8), (1.2, 1.3, 1.4), (3.0, 6.0), (1.5, 3.0))]


class Metric(NamedTuple):
    """Counts are added within a `family`, and a `group` is left out as one."""

    source: str
    group: str
    family: str
    table: pd.DataFrame
    labels: np.ndarray
    baseline_rows: int | None = None


Kept = Callable[[Metric], bool]


def real_metrics(folder: Path) -> Iterator[tuple[bool, Metric]]:
    """Each with whether it may be fitted on. The WSD files state no licence, so they only check."""
    for source, letters in FAMILY_LETTERS.items():
        for name, table, labels in metric_files(folder / source):
            yield "-wsd-" not in name, Metric(source, name.split("-")[0], name[:letters], table, labels)


def simulated_metrics() -> Iterator[Metric]:
    for seed, (step, weeks, rows_an_hour) in product(range(SEEDS), [("h", 24, 1), ("5min", 6, 12)]):
        times = pd.date_range("2026-01-05", periods=168 * weeks * rows_an_hour, freq=step)
        random = np.random.default_rng([seed, weeks])
        for noise, series in clean_series(random, times).items():
            values, labels = with_faults(random, series, rows_an_hour)
            yield Metric("simulated", noise, noise, pd.DataFrame({"time": times, "value": values}), labels)


def search_of(metric: Metric) -> Search:
    instants = metric.table["time"].to_numpy("datetime64[us]").view(np.int64)
    names = [name for name in metric.table if name != "time"]
    trusted = None if metric.baseline_rows is None else np.arange(len(instants)) < metric.baseline_rows
    series = Series(metric.table[names].to_numpy(float), instants, int(instants[-1]), trusted)
    return Search(series, Seasonal().settings(names, True, None, HolidayList(), weights.JUDGE))


def quality(metrics: Sequence[Metric], counts: np.ndarray, kept: Kept) -> np.ndarray:
    """Each candidate's F1, as a mean over families and then over sources. `counts` is by metric, then candidate."""
    families, sources = defaultdict(int), defaultdict(list)
    for metric, own in zip(metrics, counts, strict=True):
        if kept(metric):
            families[metric.source, metric.family] += own
    for (source, _), own in families.items():
        if own[0, 0]:
            sources[source].append(2 * own[:, 1] / own.sum(axis=1))
    return np.mean([np.mean(each, axis=0) for each in sources.values()], axis=0)


def best(qualities: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(-qualities, kind="stable")[:count]


def judge_at(point: np.ndarray) -> Judge:
    """From a point of the unit cube."""
    low, high = np.array(list(RANGES.values())).T
    with np.errstate(all="ignore"):
        numbers = np.where(ON_LOGARITHMS, low * (high / low) ** point, low + (high - low) * point)
    fields = dict(zip(RANGES, numbers.tolist(), strict=True))
    # White noise has a room of about a third of its limit.
    fields["margin"] *= 3 ** fields["room_weight"]
    return Judge(**{name: float(f"{value:.3g}") for name, value in fields.items()})


def running_counts(metric: Metric, judges: Sequence[Judge]) -> np.ndarray:
    """Of the rows outside the band, with the forecast made once."""
    metric = metric._replace(table=metric.table[-FITTED_ROWS:], labels=metric.labels[-FITTED_ROWS:])
    (channel,), values = search_of(metric).expectations, metric.table["value"].to_numpy(float)
    outlook, counts = channel.outlook(len(values), channel), []
    for judge in judges:
        for name, weight in vars(judge).items():
            channel.records[0][name] = weight
        counts.append(incident_counts(metric.labels, np.abs(channel.judge(values, outlook).ratios) >= 1))
    return np.array(counts)


class Fitter:
    """It judges with every candidate once. A fit then only chooses among them."""

    def __init__(self, metrics: Sequence[Metric]) -> None:
        self._metrics, self._points = metrics, qmc.Sobol(len(RANGES), rng=0).random(CANDIDATES)
        judges = list(map(judge_at, self._points))
        with ThreadPoolExecutor(2) as pool:
            self._counts = np.array(list(pool.map(lambda metric: running_counts(metric, judges), metrics)))

    def judge(self, kept: Kept) -> Judge:
        return judge_at(self._points[best(quality(self._metrics, self._counts, kept), BEST)].mean(axis=0))


def stream_counts(metric: Metric) -> IncidentCounts:
    half = len(metric.labels) // 2
    return incident_counts(metric.labels[half:], hw.stream().update_many(metric.table).is_anomaly[half:])


def detect_counts(metric: Metric) -> IncidentCounts:
    return incident_counts(metric.labels, inside(metric.table["time"], of_values(hw.detect(metric.table))))


def without(part: str, own: Metric) -> Kept:
    return lambda metric: getattr(metric, part) != getattr(own, part)


def channels(folder: Path) -> None:
    real = list(real_metrics(folder))
    fitter = Fitter([*(metric for may_fit, metric in real if may_fit), *simulated_metrics()])
    print("Fitted on all:", repr(fitter.judge(lambda _: True)), flush=True)
    for part in PARTS:
        counts = defaultdict(lambda: defaultdict(list))
        for _, metric in real:
            with patch.object(weights, "JUDGE", fitter.judge(without(part, metric))):
                for job, count in {"stream": stream_counts, "detect": detect_counts}.items():
                    counts[job, metric.source][metric.family].append(count(metric))
        for (job, source), families in sorted(counts.items()):
            print(
                f"{job}, {source}, its {part} left out:",
                in_words(list(map(pooled, families.values()))),
                flush=True,
            )


def machine_metrics(folder: Path) -> Iterator[Metric]:
    for source in ("servers", "services"):
        for name, table, labels, baseline_rows in machine_files(folder / source):
            yield Metric(source, name, name, table, labels, baseline_rows)


def joint_counts(metric: Metric) -> list[IncidentCounts]:
    """For each of the `JOINTS`, with the forecasts made once."""
    search, counts, later = search_of(metric), [], slice(metric.baseline_rows, None)
    for joint in JOINTS:
        # Only the bands in which a channel alarms alone depend on these weights.
        vars(search.channels).pop("alone", None)
        alarms = np.zeros(len(metric.labels), dtype=bool)
        with patch.object(weights, "JOINT", joint):
            for event in search.events(1.0):
                alarms[event.rows(search.series.instants)] = True
        counts.append(incident_counts(metric.labels[later], alarms[later]))
    return counts


def machines(folder: Path) -> None:
    metrics, events = list(machine_metrics(folder)), json.loads((folder / "servers/events.json").read_text())
    with ProcessPoolExecutor() as pool:
        tried = np.array(list(pool.map(joint_counts, metrics)))

    def fitted(kept: Kept) -> Joint:
        rows, *others = (
            np.array(JOINTS)[best(quality(metrics, tried, kept), FEW)].mean(axis=0).round(2).tolist()
        )
        return Joint(round(rows), *others)

    print("Fitted on all:", fitted(lambda _: True), flush=True)
    for part in PARTS:
        counts, is_responsible = defaultdict(list), []
        for metric in metrics:
            with patch.object(weights, "JOINT", fitted(without(part, metric))):
                incidents = of_values(hw.detect(metric.table, baseline_until=metric.baseline_rows))
            times, later = metric.table["time"], slice(metric.baseline_rows, None)
            counts[metric.source].append(
                incident_counts(metric.labels[later], inside(times, incidents)[later])
            )
            for first, stop, responsible in events.get(metric.family, ()):
                own = [
                    each for each in incidents if each.start <= times[stop - 1] and each.end >= times[first]
                ]
                is_responsible += [each.channels[0] in responsible for each in own[:1]]
        for source, each in counts.items():
            print(f"detect, {source}, its {part} left out:", in_words(each))
        print(
            f"  a responsible channel is named first in {sum(is_responsible)} of {len(is_responsible)}",
            flush=True,
        )


def main() -> None:
    run_job(__doc__, {"channels": channels, "machines": machines}, {})


if __name__ == "__main__":
    main()
