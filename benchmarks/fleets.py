"""10,000 keys of 100 rows each: python -m benchmarks.fleets [release|files [KEYS]|growth].

`release` compares learning and scoring with the first release, which is given a tenth of the keys where it is slow.
`files` times export and load, and compares loading with `orjson.loads` of the same bytes.
`growth` compares loading at ten times the keys.
"""

import gc
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import orjson
import polars as pl

import hornwatch as hw
from detectors.numerics.kernels import running
from detectors.registry import detector_class

# The first release runs this file too, so what it lacks is imported only where it is used.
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
    from benchmarks.releases import RELEASES, ROOT, unpacked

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


def fleets(keys: int) -> Iterator[tuple[str, hw.Fleet]]:
    """Seasonal keys take turns among a few histories, to shorten the set-up. Loading checks each key's anew."""
    from benchmarks.monitoring import HISTORY, MODELS, WEEK, after_four_weeks, history

    first, seeds = 3000 * WEEK, range(MODELS)
    minutes = [history(first, HISTORY, seed) for seed in seeds]
    for name, models in {
        "seasonal, 2 weeks of minutes": [hw.learn(frame, "seasonal") for frame in minutes],
        "seasonal, after 4 more as a stream": [after_four_weeks(first, seed) for seed in seeds],
        "seasonal, 2 weeks of hours": [hw.learn(frame[::60], "seasonal") for frame in minutes],
    }.items():
        yield name, hw.Fleet({f"host-{at}": models[at % MODELS] for at in range(keys)}, "host")
    frame = hosts(keys)
    for name in ("z_score", "adaptive_ewma", "mahalanobis", "auto", "novelty"):
        data = frame if detector_class(name).family == "table" else frame[:, -2:]
        yield name, hw.learn(data, name, by="host")


@contextmanager
def older_objects_frozen() -> Iterator[None]:
    """Or the collector would search all that this process holds, in whichever contender's turn it fell."""
    gc.collect()
    gc.freeze()
    yield
    gc.unfreeze()


def files(keys: int | str = KEYS) -> None:
    from anomaly_protocols.collector import collector_paused
    from benchmarks.timing import race

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fleet.json")
        for name, fleet in fleets(int(keys)):
            _, exporting = timed(hw.export_to_file, fleet, path)
            parse = partial(orjson.loads, path.read_bytes())
            with older_objects_frozen():
                loading, parsing, paused = race(
                    partial(hw.load, path), parse, collector_paused()(parse), rounds=3
                )
            print(
                f"{name}: {path.stat().st_size / 1e6:.0f} MB; export {exporting:.2f} s; load {loading:.2f} s, "
                f"{loading / parsing:.1f} times orjson's time ({loading / paused:.1f} with its collector paused)",
                flush=True,
            )


def growth() -> None:
    from benchmarks.timing import peak_megabytes, race

    keys = KEYS // 5
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.json"), Path(folder, "large.json")
        for name, fleet in fleets(keys):
            hw.export_to_file(fleet, large)
            hw.export_to_file(fleet.replace(models=dict(islice(fleet.items(), keys // 10))), small)
            loads = partial(hw.load, large), partial(hw.load, small)
            with older_objects_frozen():
                seconds, peaks = race(*loads, rounds=3), list(map(peak_megabytes, loads))
            print(
                f"{name}: {keys:,} keys against {keys // 10:,} take {seconds[0] / seconds[1]:.1f} times the time "
                f"and {peaks[0] / peaks[1]:.1f} times the memory",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", hw.HornwatchWarning)
    part, *arguments = sys.argv[1:] or ["release"]
    {"release": release, "files": files, "growth": growth, "turn": turn}[part](*arguments)
