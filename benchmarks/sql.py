"""Exported queries over Parquet, on one core: python -m benchmarks.sql [duckdb] [spark].

Times are CPU seconds of this process and all that it started, so other work on the machine matters little.
"""

import os
import statistics
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

import hornwatch as hw

NAMES = [f"x{at}" for at in range(16)]
FEW = 1000


def cpu_seconds() -> float:
    """Linux only. Processes that have ended count through their parents."""
    parents, ticks = {}, {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            fields = path.read_text().rpartition(")")[2].split()
        except OSError:
            continue
        process = int(path.parent.name)
        parents[process], ticks[process] = int(fields[1]), sum(map(int, fields[11:15]))

    def total(process: int) -> int:
        return ticks[process] + sum(total(child) for child, parent in parents.items() if parent == process)

    return total(os.getpid()) / os.sysconf("SC_CLK_TCK")


def cost(work: Callable[[], object], rounds: int = 1) -> float:
    taken = []
    for _ in range(rounds):
        start = cpu_seconds()
        work()
        taken.append(cpu_seconds() - start)
    return statistics.median(taken)


def readings(count: int, seed: int) -> pl.DataFrame:
    """Doubles with two decimals, which Parquet stores by dictionary."""
    return pl.DataFrame(np.random.default_rng(seed).normal(size=(count, len(NAMES))).round(2), schema=NAMES)


def traffic(count: int, start: str, seconds: int) -> pl.DataFrame:
    times = np.datetime64(start, "us") + np.arange(count) * np.timedelta64(seconds, "s")
    wave = np.sin(np.arange(count) * seconds / 86_400 * 2 * np.pi)
    value = (100 + 40 * wave + np.random.default_rng(0).normal(0, 3, count)).round()
    return pl.DataFrame({"time": times, "value": value}).with_columns(
        pl.col("time").dt.replace_time_zone("UTC")
    )


def in_duckdb(folder: Path) -> None:
    database = duckdb.connect(config={"threads": 1})
    database.execute(f"CREATE VIEW readings AS FROM '{folder}/*.parquet'")

    def scoring(model, table):
        query = f"SELECT SUM(anomaly_score) FROM ({hw.export_to_sql(model, table)})"
        return lambda: database.execute(query).fetchall()

    plain = cost(lambda: database.execute(f"SELECT SUM({' + '.join(NAMES)}) FROM readings").fetchall(), 3)
    ours = cost(scoring(hw.learn(readings(10_000, 99), "z_score"), "readings"), 3)
    print(f"z_score, 10M × 16: {ours:.2f} s against {plain:.2f} s for a sum, {ours / plain:.2f}×", flush=True)

    def rate(title, model, rows):
        rows.write_parquet(folder / "rows")
        database.execute(f"CREATE OR REPLACE VIEW rows AS FROM read_parquet('{folder}/rows')")
        work = scoring(model, "rows")
        whole = cost(work)
        rows[:FEW].write_parquet(folder / "rows")
        print(f"{title}: {len(rows):,} rows in {whole:.1f} s, {FEW:,} in {cost(work):.1f} s", flush=True)

    history, later = traffic(24 * 28, "2026-01-05", 3600), traffic(1_000_000, "2026-02-02", 2)
    rate("seasonal", hw.learn(history, "seasonal", time_zone="Europe/Berlin"), later)
    keyed = readings(1_000_000, 0)[:, :4].with_columns(key=pl.int_range(pl.len()) % 10_000)
    rate("z_score, 10,000 keys × 4", hw.learn(keyed[:200_000], "z_score", by="key"), keyed)
    rate("isolation_forest", hw.learn(readings(10_000, 99), "isolation_forest"), readings(100_000, 0))


def in_spark(folder: Path) -> None:
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    from pyspark.sql import SparkSession

    settings = {"spark.ui.enabled": "false", "spark.ui.showConsoleProgress": "false"}
    spark = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    readings(20_000, 0).write_parquet(folder / "rows")
    for name, files, rounds in (
        ("z_score", ["0.parquet", "1.parquet"], 3),
        ("isolation_forest", ["rows"], 1),
    ):
        rows = spark.read.parquet(*(str(folder / file) for file in files))
        rows.createOrReplaceTempView("readings")
        model = hw.learn(readings(10_000, 99), name)
        for title, scored in (
            ("hw.spark.score", hw.spark.score(rows, model)),
            ("the query", spark.sql(hw.export_to_sql(model, dialect="spark"))),
        ):
            taken = cost(scored.write.format("noop").mode("overwrite").save, rounds)
            print(f"Spark, {name}, {rows.count():,} rows, {title}: {taken:.1f} s", flush=True)
    spark.stop()


def main() -> None:
    engines = sys.argv[1:] or ["duckdb", "spark"]
    with tempfile.TemporaryDirectory() as folder:
        for part in range(10 if "duckdb" in engines else 2):
            readings(1_000_000, part).write_parquet(Path(folder, f"{part}.parquet"))
        for engine in engines:
            {"duckdb": in_duckdb, "spark": in_spark}[engine](Path(folder))


if __name__ == "__main__":
    main()
