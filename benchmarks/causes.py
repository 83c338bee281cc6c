"""`find_causes` on labelled cases and on a large table: python -m benchmarks.causes [FOLDER].

FOLDER holds sum-causes/ and ratio-causes/. By default it is the one that HORNWATCH_DATA names.
"""

import json
import os
import statistics
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import hornwatch as hw

COLUMNS = {
    "sum-causes": ("actual", "expected"),
    "ratio-causes": (("stalls", "viewers"), ("expected_stalls", "expected_viewers")),
}
Segments = set[frozenset[tuple[str, str]]]


def as_set(segments: Sequence[dict[str, Any]]) -> Segments:
    return {frozenset((measure, str(value)) for measure, value in each.items()) for each in segments}


def pooled_f1(cases: Sequence[tuple[Segments, Segments]]) -> float:
    return 2 * sum(len(found & true) for found, true in cases) / sum(len(a) + len(b) for a, b in cases)


def labelled(folder: Path) -> None:
    cases, seconds = [], []
    for name, true in sorted(json.loads((folder / "causes.json").read_text()).items()):
        leaves, start = pl.read_parquet(folder / f"{name}.parquet"), time.perf_counter()
        causes = hw.find_causes(leaves, *COLUMNS[folder.name])
        seconds.append(time.perf_counter() - start)
        cases.append((as_set([cause.segment for cause in causes]), as_set(true)))
    print(
        f"{folder.name}: F1 {pooled_f1(cases):.3f} ({pooled_f1(cases[::2]):.3f}, {pooled_f1(cases[1::2]):.3f}), "
        f"{1000 * statistics.median(seconds):.0f} ms a case"
    )


def large() -> None:
    rng, count = np.random.default_rng(0), 1_000_000
    leaves = {
        f"m{at}": rng.integers(size, size=count) for at, size in enumerate((2, 3, 5, 8, 12, 20, 50, 200))
    }
    expected = rng.lognormal(3, 1, count)
    actual = expected * rng.normal(1, 0.05, count) * np.where(leaves["m6"] == 7, 0.7, 1)
    actual[(leaves["m2"] == 1) & (leaves["m4"] == 3) & (leaves["m5"] == 9)] *= 0.2
    start = time.perf_counter()
    causes = hw.find_causes(pl.DataFrame(leaves | {"actual": actual, "expected": expected}))
    print(f"1M leaves of 8 measures: {time.perf_counter() - start:.1f} s;", [cause.name for cause in causes])


if __name__ == "__main__":
    for kind in COLUMNS:
        labelled(Path(sys.argv[1] if sys.argv[1:] else os.environ["HORNWATCH_DATA"]) / kind)
    large()
