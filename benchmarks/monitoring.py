"""A monitor of 10,000 series beside a real Prometheus: python -m benchmarks.monitoring [SERIES]. Linux only."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

import hornwatch as hw
from examples.prometheus.demo import prometheus
from hornwatch.reading.prometheus import series_name
from serialization.files import save_checkpoint
from serialization.progress import KeyRows, Progress

HISTORY, POLLS, MODELS = 14 * 1440, 8, 10


def timed(work, *arguments):
    """The result, and the seconds of this process's CPU and on the clock."""
    cpu, clock = time.process_time(), time.perf_counter()
    return work(*arguments), time.process_time() - cpu, time.perf_counter() - clock


def load(minutes, seed):
    daily = 100 + 40 * np.sin(minutes / 1440 * 2 * np.pi)
    return daily * np.where(minutes // 1440 % 7 < 2, 0.7, 1) + np.random.default_rng(seed).normal(
        0, 3, len(minutes)
    )


def write_checkpoint(path, names, first):
    """Series share a few histories, to shorten the set-up. Once loaded, each has a model of its own."""
    minutes = np.arange(first - HISTORY, first)
    times = pl.Series(minutes * 60_000).cast(pl.Datetime("ms", "UTC"))
    frames = [pl.DataFrame({"time": times, "value": load(minutes, seed)}) for seed in range(MODELS)]
    models, costs, _ = zip(*(timed(hw.learn, frame, "seasonal") for frame in frames), strict=True)
    print(f"learning a series: {statistics.median(costs) * 1000:.0f} ms of CPU")
    members = {name: models[at % MODELS] for at, name in enumerate(names)}
    fleet = hw.Fleet(members, "series", unseen_keys="fallback", fallback=hw.stream("seasonal").snapshot())
    save_checkpoint(fleet, Progress(consumed=(KeyRows(key=("load", "60000ms"), rows=first),)), path)


def report(title, cpu, clock):
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3
    print(
        f"{title}: {cpu:.2f} s of CPU, {clock:.2f} s on the clock; peak memory so far {peak:,.0f} MB",
        flush=True,
    )


def main(folder, count):
    labels = [
        {"job": "api", "instance": f"host-{at // 20}:80", "route": f"/v1/{at % 20}"} for at in range(count)
    ]
    names = [series_name({"__name__": "load", **own}) for own in labels]
    minutes = np.arange(POLLS) + int(time.time()) // 60 - 60
    write_checkpoint(folder / "load.json", names, int(minutes[0]))
    lines = (
        f"{name} {value} {minute * 60}\n"
        for at, name in enumerate(names)
        for minute, value in zip(minutes, load(minutes, at), strict=True)
    )
    (folder / "prometheus.yml").touch()
    with prometheus(folder, lines) as (url, _):
        query = {"query": "load", "delay": 0, "max_series": count, "checkpoint_every": f"{POLLS - 1}m"}
        settings = {"url": url, "checkpoints": str(folder), "queries": {"load": query}}
        monitor, *cost = timed(hw.Monitor, settings)
        report("opening the checkpoint", *cost)

        def poll(minute):
            assert monitor.poll(int(minute) * 60)
            assert monitor.metrics().count(b"\nhornwatch_anomaly_score{") == count

        with monitor:
            report("the first poll", *timed(poll, minutes[0])[1:])
            _, cpu, clock = zip(*(timed(poll, minute) for minute in minutes[1:-1]), strict=True)
            report(
                f"a poll of {count:,} series (slowest: {max(cpu):.2f} s)",
                *map(statistics.median, (cpu, clock)),
            )
            report("a poll with a checkpoint", *timed(poll, minutes[-1])[1:])
    print(f"the checkpoint: {(folder / 'load.json').stat().st_size / 1e6:.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 10_000)
