"""Quality and speed of trends, on planted changes: python -m benchmarks.trends"""

import resource
from functools import partial

import numpy as np
import polars as pl
import ruptures

import hornwatch as hw
from benchmarks.timing import compare, race, seconds
from tests.support import gaussian, jumps

SEEDS = range(1000, 1200)
random = np.random.default_rng(0)


def analyse(table: pl.DataFrame) -> object:
    frame = hw.MetricFrame(table, index_name="day", metric_name="y", measures_names=["key"])
    trends = frame.fit_trends([["key"]])
    return trends.table, trends.find_anomalies()


def events(rows: int, clusters: int) -> pl.DataFrame:
    day, key = np.divmod(random.permutation(rows) % (365 * clusters), clusters)
    values = jumps(365, 0)[day] + random.normal(size=rows)
    return pl.DataFrame({"day": np.datetime64("2026-01-01") + day, "key": key, "y": values}).cast(
        {"key": pl.String}
    )


def pelt(series: np.ndarray) -> object:
    signal = np.column_stack([series, np.arange(len(series)), np.ones(len(series))])
    return ruptures.Pelt(model="linear", min_size=5).fit(signal).predict(pen=4 * np.log(len(series)))


def quality() -> None:
    for count in (365, 2000):
        found = [hw.learn(jumps(count, seed), "trend").lines.starts for seed in SEEDS]
        right = [len(s) == 3 and np.abs(s - np.array([0, 0.3, 0.7]) * count).max() <= 2 for s in found]
        print(f"{count} points: both jumps within 2 steps, and no other cut, in {np.mean(right):.1%}")
    lines = [np.linspace(100, 120, 365) + gaussian(365, 1, seed)[:, 0] for seed in SEEDS]
    models = [hw.learn(line, "trend") for line in lines]
    print(f"noisy lines left whole: {np.mean([len(model.lines.starts) == 1 for model in models]):.1%}")
    flags = [(model.score_many(line) >= 0.5).sum() for model, line in zip(models, lines, strict=True)]
    print(f"false flags in 365 clean points: {np.mean(flags):.2f}")
    hits = []
    for seed in SEEDS:
        series, spikes = jumps(365, seed), random.choice(365, 5, replace=False)
        series[spikes] += random.choice([-8, 8], 5)
        hits.append(hw.learn(series, "trend").score_many(series)[spikes] >= 0.5)
    print(f"8σ spikes found among jumps: {np.mean(hits):.1%}")


def speed() -> None:
    print(f"100 clusters × 365 days: {race(partial(analyse, events(36_500, 100)))[0]:.2f} s")
    elapsed = seconds(partial(analyse, events(10_000_000, 1000)))
    print(
        f"10M rows, 1,000 clusters: {elapsed:.1f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"
    )
    for count in (365, 2000):
        series = jumps(count, 0)
        compare(
            f"{count} points against ruptures' PELT",
            partial(hw.learn, series, "trend"),
            partial(pelt, series),
            1,
        )
    for count in (100_000, 1_000_000):
        print(f"{count:,} points: {seconds(partial(hw.learn, jumps(count, 0), 'trend')):.1f} s")


if __name__ == "__main__":
    quality()
    speed()
