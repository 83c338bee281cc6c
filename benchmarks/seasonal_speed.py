"""The speed and size of `seasonal`: python -m benchmarks.seasonal_speed [--tiny] [PART ...].

The parts are learning, fleet, streaming, row, sizes, scaling and cold_start. `--tiny` only shows that they run.
"""

import argparse
import logging
import tempfile
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl

import hornwatch as hw
from benchmarks.timing import compare, in_new_process, race

HOUR, MINUTE = 60, 1
WEEK = 7 * 24 * HOUR


class Effort(NamedTuple):
    rounds: int
    stream_values: int
    single_rows: int
    keys: int
    fleet_rows: int
    long_series: tuple[int, int]


FULL = Effort(
    rounds=7,
    stream_values=500_000,
    single_rows=20_000,
    keys=20,
    fleet_rows=2 * WEEK,
    long_series=(10**6, 10**7),
)
TINY = Effort(rounds=1, stream_values=1000, single_rows=10, keys=2, fleet_rows=50, long_series=(1000, 2000))


def traffic(count: int, step: int, seed: int = 0) -> pd.DataFrame:
    """A daily and weekly cycle with 5% of noise, at a step of so many minutes."""
    times = pd.date_range("2026-01-05", periods=count, freq=f"{step}min", unit="us")
    daily = 1000 + 600 * np.sin(2 * np.pi * step * np.arange(count) / (24 * HOUR))
    noise = np.random.default_rng(seed).normal(1, 0.05, count)
    return pd.DataFrame({"time": times, "value": daily * np.where(times.day_of_week < 5, 1, 0.6) * noise})


def eight_weeks(step: int, seed: int = 0) -> pd.DataFrame:
    return traffic(8 * WEEK // step, step, seed)


def run_stream(name: str, data: object) -> None:
    hw.stream(name).update_many(data)


def learning(effort: Effort) -> None:
    from prophet import Prophet

    logging.disable(logging.INFO)
    history = eight_weeks(HOUR)
    renamed = history.rename(columns={"time": "ds", "value": "y"})
    compare(
        "learning 8 weeks of hours, against Prophet",
        partial(hw.learn, history, "seasonal"),
        lambda: Prophet(seasonality_mode="multiplicative").fit(renamed),
        effort.rounds,
    )


def fleet(effort: Effort) -> None:
    value, time = pl.col("value"), pl.col("time")
    slots = "host", time.dt.weekday().alias("day"), time.dt.hour().alias("hour")
    statistics = value.median().alias("median"), (value - value.median()).abs().median().alias("mad")
    for keys in (5 * effort.keys, 50 * effort.keys):
        table = pl.concat(
            pl.from_pandas(traffic(effort.fleet_rows, MINUTE, key)).with_columns(host=pl.lit(f"host-{key}"))
            for key in range(keys)
        ).rechunk()
        ours, peer = race(
            partial(hw.learn, table, "seasonal", by="host"),
            lambda table=table: table.group_by(slots).agg(statistics),
            rounds=min(3, effort.rounds),
        )
        print(
            f"learning {keys:,} keys of {effort.fleet_rows:,} minutes: {1e3 * ours / keys:.1f} ms a key, "
            f"{ours / peer:.1f} times as long as polars' median and MAD of each hour of the week"
        )


def streaming(effort: Effort) -> None:
    minutes, hours = (traffic(effort.stream_values, step) for step in (MINUTE, HOUR))
    for title, table, columns in (
        ("minutes", minutes, ["time", "value"]),
        ("hours", hours, ["time", "value"]),
        ("no times", hours, ["value"]),
    ):
        compare(
            f"update_many of {len(table):,} values from a cold start, {title}, against novelty",
            partial(run_stream, "seasonal", table[columns]),
            partial(run_stream, "novelty", table["value"].to_numpy()),
            effort.rounds,
        )


def row(effort: Effort) -> None:
    model, times = hw.learn(eight_weeks(HOUR), "seasonal"), traffic(effort.single_rows, MINUTE)["time"]
    # Every row has a time of its own, soon after the history, so that no cache can flatter the figure.
    later = [time.to_pydatetime() for time in times + pd.Timedelta(weeks=8)]

    def score_each(rows: list[dict]) -> None:
        for each in rows:
            model.score(each)

    for title, written in (("a datetime", later), ("ISO text", map(datetime.isoformat, later))):
        rows = [{"time": time, "value": 900.0} for time in written]
        (taken,) = race(partial(score_each, rows), rounds=effort.rounds)
        print(f"a frozen row from a dict with {title}: {taken / len(rows) * 1e6:.1f} µs")


def file_bytes(fleet: hw.Fleet) -> int:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fleet.json")
        hw.export_to_file(fleet, path)
        return path.stat().st_size


def sizes(effort: Effort) -> None:
    """A stream keeps its opening rows for a while, so it is measured after every day."""
    for title, step in (("hours", HOUR), ("minutes", MINUTE)):
        table = pd.concat(eight_weeks(step, key).assign(host=f"host-{key}") for key in range(effort.keys))
        learned = file_bytes(hw.learn(table, "seasonal", by="host"))
        streams, running = hw.stream("seasonal", by="host"), []
        for _, day in table.groupby(table["time"].dt.floor("D")):
            streams.update_many(day)
            running.append(file_bytes(streams.snapshot()))
        learned, last, most = (size / effort.keys / 1e3 for size in (learned, running[-1], max(running)))
        print(
            f"a key with 8 weeks of {title}: {learned:.1f} kB learned; as a stream {last:.1f} kB at the end, "
            f"and {most:.1f} kB on its largest day"
        )


def scaling(effort: Effort) -> None:
    for count in effort.long_series:
        table = traffic(count, MINUTE)
        learn, score, stream = race(
            partial(hw.learn, table, "seasonal"),
            partial(hw.learn(table, "seasonal").score_many, table),
            partial(run_stream, "seasonal", table),
            rounds=min(3, effort.rounds),
        )
        print(f"{count:,} minutes: learn {learn:.2f} s, score {score:.2f} s, stream {stream:.2f} s")


def cold_start(effort: Effort) -> None:
    history, given = eight_weeks(HOUR), {"time": "2026-03-03 08:00", "value": 900.0}
    data = {"seasonal": history, "adaptive_ewma": history[["value"]], "z_score": history[["value"]]}
    with tempfile.TemporaryDirectory() as folder:
        for name, table in data.items():
            hw.export_to_file(hw.learn(table, name), Path(folder, f"{name}.json"))
        programs = [f"import hornwatch as hw; hw.load('{name}.json').score({given})" for name in data]
        costs = in_new_process(*programs, folder=folder, rounds=effort.rounds)
    for name, cost in zip(data, costs, strict=True):
        print(f"cold start of {name}: {cost}")


def main() -> None:
    parts = {part.__name__: part for part in (learning, fleet, streaming, row, sizes, scaling, cold_start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--tiny", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(parts)}")
    for name in arguments.parts or parts:
        parts[name](TINY if arguments.tiny else FULL)


if __name__ == "__main__":
    main()
