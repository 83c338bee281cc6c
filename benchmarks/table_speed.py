"""`auto`'s time on a folder of `adbench`'s kind, over the latest release's: python -m benchmarks.table_speed FOLDER"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.releases import RELEASES, ROOT, unpacked

ROUNDS = 3
# Each side reads paths, and answers each with its seconds, so that the two take turns table by table.
WORKER = """
import sys, time, warnings, pathlib, hornwatch as hw
from benchmarks.adbench import splits
warnings.simplefilter("ignore")
for line in sys.stdin:
    train, test, _ = next(splits(pathlib.Path(line.strip())))
    start, model, learned = time.perf_counter(), hw.learn(train), time.perf_counter()
    model.score_many(test)
    print(learned - start, time.perf_counter() - learned, flush=True)
"""


def worker(code: Path) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": str(code), "HORNWATCH_KERNELS": "compiled"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", WORKER], cwd=code, env=environment, **pipes)


def seconds(process: subprocess.Popen, path: Path) -> list[float]:
    print(path.resolve(), file=process.stdin, flush=True)
    return list(map(float, process.stdout.readline().split()))


def main(folder: str) -> None:
    with unpacked(RELEASES[-1]) as code, worker(ROOT) as ours, worker(code) as theirs:
        turns = [
            [[seconds(side, path) for side in (ours, theirs)] for _ in range(ROUNDS)]
            for path in sorted(Path(folder).glob("*.npz"))
        ]
    now, then = np.median(turns, axis=1).sum(axis=0)
    print("learning takes {:.2f} times as long, and scoring {:.2f} times".format(*now / then))


if __name__ == "__main__":
    main(*sys.argv[1:])
