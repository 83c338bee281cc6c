"""Timing that is fair on a noisy machine: contenders take turns, and medians are compared."""

import os
import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from detectors.numerics.kernels import running


def race(*contenders: Callable[[], object], rounds: int = 7) -> list[float]:
    """Median seconds for each, after one untimed call that pays for compilation."""
    with running("compiled"):
        for contender in contenders:
            contender()
    times = [[seconds(contender) for contender in contenders] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_megabytes(work: Callable[[], object]) -> float:
    """The most that Python and numpy allocate at once during the call."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def compare(title: str, ours: Callable[[], object], peer: Callable[[], object], rounds: int = 7) -> None:
    our_time, peer_time = race(ours, peer, rounds=rounds)
    print(f"{title}: {our_time * 1e3:,.1f} ms against {peer_time * 1e3:,.1f} ms, {peer_time / our_time:.2f}×")


class Cost(NamedTuple):
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:,.0f} MB"


def in_new_process(*programs: str, folder: str, rounds: int = 7) -> list[Cost]:
    """Each Python program's median time from start to exit, and its peak memory. Linux only."""
    # An installed package has its bytecode cached.
    peaks, environment = {}, os.environ | {"PYTHONDONTWRITEBYTECODE": ""}

    def run(program: str) -> None:
        script = f"{program}\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
        done = subprocess.run(
            [sys.executable, "-c", script], cwd=folder, env=environment, capture_output=True, check=True
        )
        peaks[program] = int(done.stdout.split()[-1]) / 1e3

    times = race(*(partial(run, program) for program in programs), rounds=rounds)
    return [Cost(taken, peaks[program]) for taken, program in zip(times, programs, strict=True)]
