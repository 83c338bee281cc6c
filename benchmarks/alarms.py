"""Alarms at the default threshold: python -m benchmarks.alarms rides|streams|clean|nab [FOLDER].

FOLDER holds everyday/, cloud/, web/ and nab/. By default it is the one that HORNWATCH_DATA names.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import hornwatch as hw
from benchmarks.jobs import run_job
from benchmarks.public_data import hourly_rides, metric_files, nab_tables
from benchmarks.series_quality import cross_validated
from benchmarks.simulated_metrics import clean_series
from hornwatch.evaluation import IncidentCounts, incident_counts

STREAMS = {
    "seasonal": {},
    "novelty": {},
    "xtreme": {},
    "adaptive_ewma": {},
    "spot": {"side": "both", "depth": 10},
}
# How many letters of a file's name give its family. In cloud/, each series is its own.
FAMILY_LETTERS = {"cloud": None, "web": 3}
HISTORY_HOURS, CLEAN_HOURS, SEEDS = 8 * 168, 12 * 168, 10
# From rows to their alarms.
Judge = Callable[[pd.DataFrame], np.ndarray]


def alarms_of(model: hw.Model, rows: pd.DataFrame) -> np.ndarray:
    return model.predict_many(rows) == "anomaly"


def seasonal_judge(history: pd.DataFrame) -> Judge:
    return partial(alarms_of, hw.learn(history, "seasonal"))


def prophet_judge(history: pd.DataFrame) -> Judge:
    from prophet import Prophet

    logging.disable(logging.INFO)
    np.random.seed(0)  # Its interval is sampled.
    names = {"time": "ds", "rides": "y"}
    model = Prophet(seasonality_mode="multiplicative", interval_width=0.99).fit(history.rename(columns=names))

    def judge(rows: pd.DataFrame) -> np.ndarray:
        band, values = model.predict(rows.rename(columns=names)), rows["rides"].to_numpy()
        return (values < band["yhat_lower"].to_numpy()) | (values > band["yhat_upper"].to_numpy())

    return judge


def rides(folder: Path) -> None:
    table, flagged = hourly_rides(folder / "everyday"), defaultdict(list)
    for start in pd.date_range("2012-06-01", "2012-10-01", freq="MS"):
        days = (table["time"] - start).dt.days
        history, real = table[days.between(-56, -1)], table[days.between(0, 13)]
        clock = real["time"].dt
        rush = real[clock.hour.isin([8, 17]) & (clock.day_of_week < 5)]
        cases = {
            "real hours flagged": real,
            "night surges found": real[clock.hour == 3].assign(rides=history["rides"].median()),
            "rush-hour outages found": rush.assign(rides=rush["rides"] / 10),
        }
        for name, judge in {"seasonal": seasonal_judge(history), "Prophet": prophet_judge(history)}.items():
            for title, rows in cases.items():
                flagged[f"{name}, {title}"].extend(judge(rows))
    for title, alarms in flagged.items():
        print(f"{title}: {np.mean(alarms):.1%} ({sum(alarms)} of {len(alarms):,})")


def readings_of(name: str, table: pd.DataFrame) -> hw.Readings:
    """A fresh stream's readings. Only `seasonal` has a use for the times."""
    data = table if name == "seasonal" else table["value"].to_numpy(float)
    return hw.stream(name, **STREAMS[name]).update_many(data)


def pooled(counts: Iterable[IncidentCounts]) -> IncidentCounts:
    return IncidentCounts(*map(sum, zip(*counts, strict=True)))


def mean_f1(families: list[IncidentCounts]) -> float:
    return float(np.mean([family.f1 for family in families if family.incidents]))


def in_words(families: list[IncidentCounts]) -> str:
    """The F1 of all families, and of those at even and at odd positions."""
    whole, even, odd = map(mean_f1, (families, families[::2], families[1::2]))
    total = pooled(families)
    return (
        f"{whole:.3f} ({even:.3f}, {odd:.3f}); "
        f"caught {total.caught} of {total.incidents}, with {total.false_pages:,} false pages"
    )


def streams(folder: Path) -> None:
    for kind, letters in FAMILY_LETTERS.items():
        files = list(metric_files(folder / kind))
        if not files:
            raise SystemExit(f"there is no Parquet file in {folder / kind}")
        print(f"{kind}, {len(files)} series: incident F1 of all families (those at even, at odd positions)")
        for name in STREAMS:
            counts = defaultdict(list)
            for file, table, labels in files:
                alarms, half = readings_of(name, table).is_anomaly, len(labels) // 2
                counts[file[:letters]].append(incident_counts(labels[half:], alarms[half:]))
            print(f"  {name:14}", in_words([pooled(counts[family]) for family in sorted(counts)]))


def nab(folder: Path) -> None:
    files = list(nab_tables(folder / "nab"))
    print(f"{len(files)} files: NAB score at 0.5, at the best threshold, and with it cross-validated")
    for name in STREAMS:
        scored = [(readings_of(name, table).score, windows) for _, table, windows in files]
        figures = hw.nab_score(scored, 0.5), hw.nab_score(scored), cross_validated(scored)
        print(f"  {name:14}", ", ".join(f"{figure:.1f}" for figure in figures))


def false_incidents(alarms: np.ndarray) -> int:
    """Alarms are joined into incidents just as labels are."""
    return incident_counts(alarms, alarms).incidents


def clean() -> None:
    times = pd.date_range("2026-01-05", periods=HISTORY_HOURS + CLEAN_HOURS, freq="h")
    counts = defaultdict(list)
    for seed in range(SEEDS):
        for noise, (_, values) in clean_series(np.random.default_rng(seed), times).items():
            table = pd.DataFrame({"time": times, "value": values})
            model, later = hw.learn(table[:HISTORY_HOURS], "seasonal"), table[HISTORY_HOURS:]
            frozen, running = alarms_of(model, later), model.stream().update_many(later).is_anomaly
            counts[noise].append((false_incidents(frozen), false_incidents(running)))
    print(f"False incidents in 12 clean weeks: the mean (and the worst) of {SEEDS} seeds")
    for noise, pairs in counts.items():
        frozen, running = (f"{np.mean(each):.1f} ({max(each)})" for each in zip(*pairs, strict=True))
        print(f"  {noise:24} frozen {frozen}, stream {running}")


def main() -> None:
    on_public_data = {"rides": rides, "streams": streams, "nab": nab}
    run_job(__doc__, on_public_data, {"clean": clean})


if __name__ == "__main__":
    main()
