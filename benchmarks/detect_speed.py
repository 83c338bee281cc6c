"""The time and memory of `detect`: python -m benchmarks.detect_speed servers|scaling [FOLDER].

FOLDER holds servers/. By default it is the one that HORNWATCH_DATA names.
"""

from pathlib import Path

import numpy as np

from benchmarks.jobs import run_job
from benchmarks.releases import RELEASES, ROOT, timed_beside
from benchmarks.timing import in_new_process

WORKER = """
import sys, time, warnings, pandas as pd, hornwatch as hw
warnings.simplefilter("ignore")
for line in sys.stdin:
    table = pd.read_parquet(line.strip())
    channels, seconds = table.drop(columns=["label", "is_test"]), []
    for baseline_rows in (None, int(table["is_test"].argmax())):
        start = time.perf_counter()
        hw.detect(channels, baseline_until=baseline_rows)
        seconds.append(time.perf_counter() - start)
    print(*seconds, flush=True)
"""
ON_TRAFFIC = """
import numpy as np, hornwatch as hw
rows, channels, keys, minutes = {shape}
steps = minutes * np.tile(np.arange(rows), keys)
table = {{"time": (np.datetime64("2024-01-01T00:00") + steps).astype("datetime64[us]")}}
for channel in range(channels):
    values = 600 * np.sin(2 * np.pi * steps / 1440) + np.random.default_rng(channel).normal(1000, 30, len(steps))
    values[700::10_000] = 0
    table[f"value{{channel}}"] = values
if keys > 1:
    table["key"] = np.repeat(np.arange(keys), rows)
del steps
{conversion}
hw.detect(table, by="key" if keys > 1 else None)
"""
TO_PANDAS = "import pandas as pd; table = pd.DataFrame(table)"
# Rows, channels, keys and the minutes of a step.
SHAPES = [
    (1_000_000, 1, 1, 1),
    (10_000_000, 1, 1, 1),
    (20_160, 20, 1, 1),
    (20_160, 200, 1, 1),
    (2000, 1, 100, 60),
    (2000, 1, 1000, 60),
]


def servers(folder: Path) -> None:
    paths = sorted((folder / "servers").glob("*.parquet"))
    seconds = timed_beside(RELEASES[1], WORKER, paths)
    for way, (now, then) in zip(("no baseline", "a baseline"), seconds.transpose(2, 1, 0), strict=True):
        print(
            f"with {way}: {np.median(then / now):.1f}× as fast as 0.2.0 on the median machine, "
            f"from {(then / now).min():.1f}× to {(then / now).max():.1f}×; the slowest takes {now.max():.1f} s"
        )


def scaling() -> None:
    for shape, conversion in [(SHAPES[0], TO_PANDAS), *((shape, "") for shape in SHAPES)]:
        program = "import os; os.environ['HORNWATCH_KERNELS'] = 'compiled'"
        program += ON_TRAFFIC.format(shape=shape, conversion=conversion)
        (cost,) = in_new_process(program, folder=str(ROOT), rounds=1)
        title = "{:,} rows, {} channels, {:,} keys".format(*shape)
        print(f"{title}, from {'a pandas frame' if conversion else 'arrays'}: {cost}", flush=True)


def main() -> None:
    run_job(__doc__, {"servers": servers}, {"scaling": scaling})


if __name__ == "__main__":
    main()
