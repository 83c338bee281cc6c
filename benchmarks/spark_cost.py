"""What one Spark core gets through, Parquet in and results discarded: python -m benchmarks.spark_cost."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import hornwatch as hw
from benchmarks.timing import race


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
    rows = pl.DataFrame(np.random.default_rng(0).normal(size=(2_000_000, 16)))
    series = rows[:, :1].select(
        value=pl.first(), host=pl.int_range(pl.len()) % 100, step=pl.int_range(pl.len())
    )

    def report(title, count, job):
        (taken,) = race(job, rounds=3)
        print(
            f"{title}: {count / taken:,.0f} rows a second; {taken / count * 1e9 / 3600:.2f} core-hours a billion"
        )

    with tempfile.TemporaryDirectory() as folder:

        def stored(name, frame):
            Path(folder, name).mkdir()
            frame.write_parquet(Path(folder, name, "part.parquet"))
            return spark.read.parquet(f"{folder}/{name}")

        for name, count in (("z_score", len(rows)), ("isolation_forest", len(rows)), ("auto", 100_000)):
            scored = hw.spark.score(stored(name, rows[:count]), hw.learn(rows[-10_000:], name))
            report(f"score, {name}", count, scored.write.format("noop").mode("overwrite").save)
        keyed = stored("series", series)
        report(
            "learn, adaptive_ewma",
            len(series),
            lambda: hw.spark.learn(keyed, "adaptive_ewma", by="host", order_by="step"),
        )
        arriving = spark.readStream.schema(keyed.schema).parquet(f"{folder}/series")
        writer = hw.spark.stream(arriving, "adaptive_ewma", by="host", order_by="step").writeStream.format(
            "noop"
        )
        report(
            "stream, adaptive_ewma",
            len(series),
            lambda: (
                writer.trigger(availableNow=True)
                .start(checkpointLocation=tempfile.mkdtemp(dir=folder))
                .awaitTermination()
            ),
        )
    spark.stop()


if __name__ == "__main__":
    main()
