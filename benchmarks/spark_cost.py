"""What one Spark core gets through, Parquet in and results discarded: python -m benchmarks.spark_cost."""

import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import hornwatch as hw
from benchmarks.timing import seconds

MINUTES_A_DAY = 1440
random = np.random.default_rng(0)


def report(title: str, count: int, job: Callable[[], object]) -> None:
    """The quicker of two runs. The first may pay for starting a worker and compiling."""
    taken = min(seconds(job), seconds(job))
    print(
        f"{title}, {count:,} rows: {count / taken:,.0f} rows a second; "
        f"{taken / count * 1e9 / 3600:.2f} core-hours a billion",
        flush=True,
    )


def stored(spark: Any, folder: str, frame: pl.DataFrame) -> tuple[Any, Any]:
    """The rows in Parquet, as a frame and as a stream of one micro-batch."""
    place = tempfile.mkdtemp(dir=folder)
    frame.write_parquet(Path(place, "part.parquet"))
    whole = spark.read.parquet(place)
    return whole, spark.readStream.schema(whole.schema).parquet(place)


def discarding(scored: Any) -> Callable[[], object]:
    return scored.write.format("noop").mode("overwrite").save


def streaming(readings: Any, folder: str) -> Callable[[], object]:
    writer = readings.writeStream.format("noop").trigger(availableNow=True)
    return lambda: writer.start(checkpointLocation=tempfile.mkdtemp(dir=folder)).awaitTermination()


def metrics(hosts: int, days: range) -> pl.DataFrame:
    """A value a minute for each host, with a daily cycle."""
    minutes = np.arange(days.start * MINUTES_A_DAY, days.stop * MINUTES_A_DAY).repeat(hosts)
    return pl.DataFrame(
        {
            "time": np.datetime64("2026-01-05", "us") + minutes.astype("m8[m]"),
            "host": np.arange(len(minutes)) % hosts,
            "value": random.normal(50 + 10 * np.sin(2 * np.pi * minutes / MINUTES_A_DAY)),
        }
    )


def turbines(keys: int, rows_a_key: int) -> pl.DataFrame:
    """A power that follows from three inputs."""
    wind, heat, pitch, noise = random.normal(size=(4, keys * rows_a_key))
    inputs = {"turbine": np.arange(len(wind)) % keys, "wind": wind, "heat": heat, "pitch": pitch}
    return pl.DataFrame(inputs | {"power": 10 * np.tanh(wind) + heat * pitch + 0.3 * noise})


def tables(spark: Any, folder: str) -> None:
    rows = pl.DataFrame(random.normal(size=(2_000_000, 16)))
    for name, count in (("z_score", len(rows)), ("isolation_forest", len(rows)), ("auto", 100_000)):
        frame, _ = stored(spark, folder, rows[:count])
        report(f"score, {name}", count, discarding(hw.spark.score(frame, hw.learn(rows[-10_000:], name))))


def adaptive_ewma(spark: Any, folder: str) -> None:
    steps = np.arange(2_000_000)
    rows = pl.DataFrame({"value": random.normal(size=len(steps)), "host": steps % 100, "step": steps})
    (frame, arriving), keys = stored(spark, folder, rows), {"by": "host", "order_by": "step"}
    report("learn, adaptive_ewma", len(rows), lambda: hw.spark.learn(frame, "adaptive_ewma", **keys))
    readings = hw.spark.stream(arriving, "adaptive_ewma", **keys)
    report("stream, adaptive_ewma", len(rows), streaming(readings, folder))


def seasonal(spark: Any, folder: str) -> None:
    history, later = metrics(100, range(14)), metrics(100, range(14, 21))
    (past, _), (frame, arriving), fleets = stored(spark, folder, history), stored(spark, folder, later), []
    report(
        "learn, seasonal", len(history), lambda: fleets.append(hw.spark.learn(past, "seasonal", by="host"))
    )
    report("score, seasonal", len(later), discarding(hw.spark.score(frame, fleets[0])))
    readings = hw.spark.stream(arriving, fleets[0], order_by="time")
    report("stream, seasonal", len(later), streaming(readings, folder))


def regression(spark: Any, folder: str) -> None:
    history, later, fleets = turbines(4, 5_000), turbines(4, 250_000), []
    (past, _), (frame, _) = stored(spark, folder, history), stored(spark, folder, later)
    detector = hw.declare("regression", target="power")
    report(
        "learn, regression", len(history), lambda: fleets.append(hw.spark.learn(past, detector, by="turbine"))
    )
    report("score, regression", len(later), discarding(hw.spark.score(frame, fleets[0])))


def main() -> None:
    # The JVM and the Python worker inherit one core to share.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    from pyspark.sql import SparkSession

    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "1",
    }
    spark = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    with tempfile.TemporaryDirectory() as folder:
        for jobs in (tables, adaptive_ewma, seasonal, regression):
            jobs(spark, folder)
    spark.stop()


if __name__ == "__main__":
    main()
