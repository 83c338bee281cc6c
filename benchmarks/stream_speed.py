"""The stream detectors against pandas, polars, libspot and river: python -m benchmarks.stream_speed"""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import libspot
import numpy as np
import pandas as pd
import polars as pl
from river.anomaly import GaussianScorer

import hornwatch as hw
from benchmarks.timing import compare, peak_megabytes, seconds

COUNT = 1_000_000


def pandas_ewm(series: pd.Series) -> object:
    window = series.ewm(alpha=0.2, adjust=False)
    return window.mean(), window.std()


def polars_quantiles(series: pl.Series) -> object:
    return [series.rolling_quantile(q, window_size=270) for q in (10 / 269, 0.5, 259 / 269)]


def libspot_loop(history: np.ndarray, values: list[float]) -> None:
    spot = libspot.Spot(q=1e-4, level=0.98, max_excess=500)
    spot.fit(history)
    step = spot.step
    for value in values:
        step(value)


def our_loop(values: list[float]) -> None:
    stream = hw.stream("adaptive_ewma")
    for value in values:
        stream.update(value)


def river_loop(values: list[float]) -> None:
    scorer = GaussianScorer()
    for value in values:
        scorer.score_one(None, value)
        scorer.learn_one(None, value)


def in_chunks(name: str, count: int) -> None:
    stream, random = hw.stream(name), np.random.default_rng(0)
    for _ in range(count // 100_000):
        stream.update_many(random.normal(size=100_000))


def updating(model: hw.Model, values: np.ndarray) -> Callable[[], object]:
    return lambda: model.stream().update_many(values)


def watch_speed(values: list[float]) -> None:
    inputs = {
        "numbers": "".join(f"{value}\n" for value in values),
        "CSV": "time,value\n" + "".join(f"{at},{value}\n" for at, value in enumerate(values)),
        "JSON Lines": "".join(f'{{"time":{at},"value":{value}}}\n' for at, value in enumerate(values)),
    }
    with tempfile.TemporaryDirectory() as folder:
        for form, text in inputs.items():
            Path(folder, "input").write_text(text)
            command = [sys.executable, "-m", "hornwatch", "watch", "input", "--detector", "adaptive_ewma"]
            elapsed = seconds(partial(subprocess.run, command, cwd=folder, capture_output=True, check=True))
            print(f"watch, {form}: {len(values) / elapsed:,.0f} lines a second, start-up included")


def main() -> None:
    random = np.random.default_rng(0)
    history, values = random.normal(size=25_000), random.normal(size=COUNT)
    ewma, xtreme = (updating(hw.learn(history, name), values) for name in ("adaptive_ewma", "xtreme"))
    compare("adaptive_ewma against pandas ewm mean and std", ewma, partial(pandas_ewm, pd.Series(values)), 15)
    compare(
        "xtreme against three polars rolling_quantile", xtreme, partial(polars_quantiles, pl.Series(values))
    )
    for law, sample in (
        ("Gaussian", np.append(history, values)),
        ("Student t(3)", random.standard_t(3, COUNT + 25_000)),
    ):
        ours = updating(hw.learn(sample[:25_000], "spot", max_peaks=500), sample[25_000:])
        peer = partial(libspot_loop, sample[:25_000], sample[25_000:].tolist())
        compare(f"spot against libspot, {law}", ours, peer, 5)
    some = values[:200_000].tolist()
    compare("200,000 single updates against river", partial(our_loop, some), partial(river_loop, some), 15)
    for name in ("adaptive_ewma", "xtreme", "spot"):
        small, large = (peak_megabytes(partial(in_chunks, name, count)) for count in (COUNT, 10 * COUNT))
        print(
            f"{name}, peak memory in chunks of 100,000: {small:.1f} MB for 1M values, {large:.1f} MB for 10M"
        )
    watch_speed(values.tolist())


if __name__ == "__main__":
    main()
