"""A monitor of 10,000 series after four weeks, beside a real Prometheus: python -m benchmarks.monitoring [SERIES].

Linux only. The polls cross the midnight that ends a week, when a stream's state is fullest and it has most to do.
"""

import statistics
import subprocess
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

DAY, WEEK, MODELS = 1440, 7 * 1440, 10
HISTORY, RUNNING = 2 * WEEK, 4 * WEEK
# In minutes: the polls before midnight, and an outage after it.
BEFORE, OUTAGE = 8, 60
# The seconds between the poll after which a checkpoint is due and the next. A real monitor has nearly 60.
PAUSE = 20


def timed(work, *arguments):
    """The result, and the seconds of this process's CPU and on the clock."""
    cpu, clock = time.process_time(), time.perf_counter()
    return work(*arguments), time.process_time() - cpu, time.perf_counter() - clock


def load(minutes, seed):
    daily = 100 + 40 * np.sin(minutes / 1440 * 2 * np.pi)
    return daily * np.where(minutes // 1440 % 7 < 2, 0.7, 1) + np.random.default_rng(seed).normal(
        0, 3, len(minutes)
    )


def history(until, length, seed):
    minutes = np.arange(until - length, until)
    times = pl.Series(minutes * 60_000).cast(pl.Datetime("ms", "UTC"))
    return pl.DataFrame({"time": times, "value": load(minutes, seed)})


def after_four_weeks(first, seed):
    frame = history(first, HISTORY + RUNNING, seed)
    stream = hw.learn(frame[:HISTORY], "seasonal").stream()
    stream.update_many(frame[HISTORY:])
    return stream.snapshot()


def write_checkpoint(path, names, first):
    """Series share a few histories, to shorten the set-up. Once loaded, each has a state of its own."""
    models = [after_four_weeks(first, seed) for seed in range(MODELS)]
    members = {name: models[at % MODELS] for at, name in enumerate(names)}
    fleet = hw.Fleet(members, "series", unseen_keys="fallback", fallback=hw.stream("seasonal").snapshot())
    save_checkpoint(fleet, Progress(consumed=(KeyRows(key=("load", "60000ms"), rows=first),)), path)


def report(title, cpu, clock):
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    print(
        f"{title}: {cpu:.2f} s of CPU, {clock:.2f} s on the clock; peak memory so far {peak:,.0f} MB",
        flush=True,
    )


def follow(url, folder, count, midnight):
    """In a process of its own, whose memory is all the monitor's."""
    count, midnight = int(count), int(midnight)
    query = {"query": "load", "delay": 0, "max_series": count, "checkpoint_every": f"{BEFORE - 1}m"}
    monitor, *cost = timed(hw.Monitor, {"url": url, "checkpoints": folder, "queries": {"load": query}})
    report("opening the checkpoint", *cost)
    checkpoint = Path(folder, "load.json")
    written = checkpoint.stat().st_mtime_ns

    def poll(minute):
        assert monitor.poll((midnight + minute) * 60)
        assert monitor.metrics().count(b"\nhornwatch_anomaly_score{") == count

    with monitor:
        report("the first poll", *timed(poll, -BEFORE)[1:])
        _, cpu, clock = zip(*(timed(poll, minute) for minute in range(1 - BEFORE, -2)), strict=True)
        report(f"a poll (slowest: {max(clock):.2f} s on the clock)", *map(statistics.median, (cpu, clock)))
        report("the poll that begins a checkpoint", *timed(poll, -2)[1:])
        report("the pause, in which it is written", *timed(time.sleep, PAUSE * count / 10_000)[1:])
        report("the poll that puts it in place", *timed(poll, -1)[1:])
        assert checkpoint.stat().st_mtime_ns > written
        report("the poll that ends a day and a week", *timed(poll, 0)[1:])
        report(f"catching up {OUTAGE} steps", *timed(poll, OUTAGE)[1:])
    print(f"the checkpoint: {checkpoint.stat().st_size / 1e6:.0f} MB")


def main(folder, count):
    labels = [
        {"job": "api", "instance": f"host-{at // 20}:80", "route": f"/v1/{at % 20}"} for at in range(count)
    ]
    names = [series_name({"__name__": "load", **own}) for own in labels]
    # 1970 began on a Thursday.
    midnight = (int(time.time()) // 60 - 4 * DAY - 2 * OUTAGE) // WEEK * WEEK + 4 * DAY
    minutes = midnight + np.arange(-BEFORE, OUTAGE + 1)
    write_checkpoint(folder / "load.json", names, int(minutes[0]))
    lines = (
        f"{name} {value} {minute * 60}\n"
        for at, name in enumerate(names)
        for minute, value in zip(minutes, load(minutes, at), strict=True)
    )
    (folder / "prometheus.yml").touch()
    with prometheus(folder, lines) as (url, _):
        arguments = map(str, ["follow", url, folder, count, midnight])
        subprocess.run([sys.executable, "-m", "benchmarks.monitoring", *arguments], check=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["follow"]:
        follow(*sys.argv[2:])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 10_000)
