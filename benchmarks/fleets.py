"""10,000 keys of 100 rows each: python -m benchmarks.fleets."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import hornwatch as hw
from detectors.registry import detector_class

KEYS, ROWS = 10_000, 100


def timed(work, *arguments, **options):
    start = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - start


def main() -> None:
    warnings.simplefilter("ignore", hw.HornwatchWarning)
    frame = pl.DataFrame(np.random.default_rng(0).normal(size=(KEYS * ROWS, 4)))
    frame = frame.with_columns(host=pl.format("host-{}", pl.int_range(pl.len()) % KEYS))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fleet.json")
        for name in ("z_score", "adaptive_ewma", "novelty", "mahalanobis", "auto"):
            data = frame if detector_class(name).family == "table" else frame[:, -2:]
            hw.learn(data[:5000, :-1], name).score_many(data[:5000])
            fleet, learning = timed(hw.learn, data, name, by="host")
            _, exporting = timed(hw.export_to_file, fleet, path)
            fleet, loading = timed(hw.load, path)
            _, scoring = timed(fleet.score_many, data)
            print(
                f"{name}: learn {learning:.1f} s, export {exporting:.1f} s, load {loading:.1f} s, "
                f"score {scoring:.1f} s; {path.stat().st_size / 1e6:.0f} MB"
            )


if __name__ == "__main__":
    main()
