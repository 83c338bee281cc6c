"""10,000 keys of 100 rows each: python -m benchmarks.fleets [release|files].

`release` compares learning and scoring with the first release, which is given a tenth of the keys where it is slow.
`files` times each step, with export and load.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import hornwatch as hw
from benchmarks.releases import RELEASES, ROOT, unpacked
from detectors.numerics.kernels import running
from detectors.registry import detector_class

KEYS, ROWS = 10_000, 100
# For each detector, the keys that the release is given, and how many turns each side takes.
RACES = {"z_score": (KEYS, 3), "mahalanobis": (KEYS // 10, 1), "auto": (KEYS // 10, 2)}


def timed(work, *arguments, **options):
    start = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - start


def hosts(keys: int) -> pl.DataFrame:
    frame = pl.DataFrame(np.random.default_rng(0).normal(size=(keys * ROWS, 4)))
    return frame.with_columns(host=pl.format("host-{}", pl.int_range(pl.len()) % keys))


def warm_up(name: str, data: pl.DataFrame) -> None:
    """Leave imports and compilation out of the times."""
    few = data.filter(pl.col("host").is_in(data["host"][:20].to_list()))
    with running("compiled"):
        hw.learn(few, name, by="host").score_many(few)


def turn(name: str, keys: str) -> None:
    """One side's turn, in a process of its own: prints the seconds to learn and to score."""
    data = hosts(int(keys))
    warm_up(name, data)
    fleet, learning = timed(hw.learn, data, name, by="host")
    print(learning, timed(fleet.score_many, data)[1])


def seconds_for_all_keys(code: Path, name: str, keys: int) -> np.ndarray:
    # -P keeps this folder's modules off the path.
    done = subprocess.run(
        [sys.executable, "-P", Path(__file__).resolve(), "turn", name, str(keys)],
        env=os.environ | {"PYTHONPATH": str(code)},
        stdout=subprocess.PIPE,
        check=True,
    )
    return np.array(done.stdout.split(), dtype=float) * KEYS / keys


def release() -> None:
    with unpacked(RELEASES[0]) as code:
        for name, (keys, rounds) in RACES.items():
            turns = [
                (seconds_for_all_keys(ROOT, name, KEYS), seconds_for_all_keys(code, name, keys))
                for _ in range(rounds)
            ]
            ours, theirs = np.median(turns, axis=0)
            scaled = "" if keys == KEYS else f" (scaled up from {keys:,} keys)"
            print(
                f"{name}: learn + score {ours[0]:.2f} + {ours[1]:.2f} s against "
                f"{theirs[0]:.2f} + {theirs[1]:.2f} s{scaled}, {theirs.sum() / ours.sum():.1f}×",
                flush=True,
            )


def files() -> None:
    frame = hosts(KEYS)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fleet.json")
        for name in ("z_score", "adaptive_ewma", "novelty", "mahalanobis", "auto"):
            data = frame if detector_class(name).family == "table" else frame[:, -2:]
            warm_up(name, data)
            fleet, learning = timed(hw.learn, data, name, by="host")
            _, exporting = timed(hw.export_to_file, fleet, path)
            fleet, loading = timed(hw.load, path)
            _, scoring = timed(fleet.score_many, data)
            print(
                f"{name}: learn {learning:.1f} s, export {exporting:.1f} s, load {loading:.1f} s, "
                f"score {scoring:.1f} s; {path.stat().st_size / 1e6:.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", hw.HornwatchWarning)
    part, *arguments = sys.argv[1:] or ["release"]
    {"release": release, "files": files, "turn": turn}[part](*arguments)
