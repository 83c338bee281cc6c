"""The incidents of `detect`, with no flag: python -m benchmarks.incidents nab|clean [FOLDER].

FOLDER holds nab/. By default it is the one that HORNWATCH_DATA names.
"""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

import hornwatch as hw
from benchmarks.jobs import run_job
from benchmarks.public_data import nab_tables
from benchmarks.simulated_metrics import clean_series

CLEAN_HOURS, SEEDS = 8 * 168, 10


def of_values(detection: hw.Detection) -> list[hw.Incident]:
    """The labels of these data sets ignore gaps, so silences do not count."""
    return [incident for incident in detection.incidents if incident.kind != "silence"]


def inside(times: pd.Series, incidents: Iterable[hw.Incident]) -> np.ndarray:
    mask = np.zeros(len(times), dtype=bool)
    for incident in incidents:
        mask[times.searchsorted(incident.start) : times.searchsorted(incident.end, "right")] = True
    return mask


def nab(folder: Path) -> None:
    windows = found = others = 0
    for _, table, spans in nab_tables(folder / "nab"):
        times, incidents = table["timestamp"], of_values(hw.detect(table))
        touches = np.array(
            [
                [each.start <= times[last] and each.end >= times[first] for first, last in spans]
                for each in incidents
            ]
        ).reshape(len(incidents), len(spans))
        windows, found = windows + len(spans), found + touches.any(axis=0).sum()
        others += (~touches.any(axis=1)).sum()
    print(f"NAB: {found} of {windows} windows, and {others} other incidents")


def clean() -> None:
    times, files = pd.date_range("2026-01-05", periods=CLEAN_HOURS, freq="h"), defaultdict(int)
    for seed in range(SEEDS):
        for noise, (_, values) in clean_series(np.random.default_rng(seed), times).items():
            files[noise] += bool(hw.detect(pd.DataFrame({"time": times, "value": values})).incidents)
    print(f"Of {SEEDS} clean files of 8 weeks of hours, those with an incident:")
    for noise, count in files.items():
        print(f"  {noise:24} {count}")


def main() -> None:
    run_job(__doc__, {"nab": nab}, {"clean": clean})


if __name__ == "__main__":
    main()
