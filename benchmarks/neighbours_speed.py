"""`auto` and `knn_distance` against faiss, and `auto` on one row against the release.

python -m benchmarks.neighbours_speed
"""

import os
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

import faiss
import numpy as np

import hornwatch as hw
from anomaly_protocols.cores import thread_count
from benchmarks.releases import RELEASES, ROOT, unpacked
from benchmarks.timing import race
from detectors.numerics.kernels import running

STORED, SCORED = 10_000, 20_000
ONE_ROW = f"""
import statistics, time
import numpy as np, hornwatch as hw
rows = np.random.default_rng(0).normal(size=({STORED} + 3000, 16))
model, times = hw.learn(rows[:{STORED}]), []
for row in rows[{STORED}:]:
    start = time.perf_counter()
    model.score(row)
    times.append(time.perf_counter() - start)
print(statistics.median(times))
"""


def batches(width: int) -> None:
    rows, queries = np.split(np.random.default_rng(0).normal(size=(STORED + SCORED, width)), [STORED])
    index = faiss.IndexFlatL2(width)
    index.add(rows.astype(np.float32))
    names = ("auto", "knn_distance")
    ours = [partial(hw.learn(rows, name).score_many, queries) for name in names]
    peer, *times = race(partial(index.search, queries.astype(np.float32), 5), *ours, rounds=3)
    ratios = (f"{name} {peer / taken:.2f}× ({taken:.2f} s)" for name, taken in zip(names, times, strict=True))
    print(f"{width} columns: faiss {peer:.2f} s;", "; ".join(ratios), flush=True)


def one_row_in(folder: Path) -> float:
    environment = os.environ | {"PYTHONPATH": str(folder), "HORNWATCH_KERNELS": "compiled"}
    return float(subprocess.check_output([sys.executable, "-c", ONE_ROW], cwd=folder, env=environment))


def one_row() -> None:
    with unpacked(RELEASES[0]) as code:
        turns = [(one_row_in(ROOT), one_row_in(code)) for _ in range(3)]
    now, then = map(statistics.median, zip(*turns, strict=True))
    print(
        f"auto, one row of 16: {now * 1e6:.0f} µs against the release's {then * 1e6:.0f} µs, {then / now:.2f}×"
    )


if __name__ == "__main__":
    faiss.omp_set_num_threads(thread_count())
    with running("compiled"):
        for columns in (4, 16, 64, 200):
            batches(columns)
    one_row()
