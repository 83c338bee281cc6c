"""`auto`'s time on a folder of `adbench`'s kind, over the latest release's: python -m benchmarks.table_speed FOLDER"""

import sys
from pathlib import Path

from benchmarks.releases import RELEASES, timed_beside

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


def main(folder: str) -> None:
    now, then = timed_beside(RELEASES[-1], WORKER, sorted(Path(folder).glob("*.npz"))).sum(axis=0)
    print("learning takes {:.2f} times as long, and scoring {:.2f} times".format(*now / then))


if __name__ == "__main__":
    main(*sys.argv[1:])
