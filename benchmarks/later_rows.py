"""Frozen table models on the rows that come later: python -m benchmarks.later_rows FOLDER [DETECTOR ...]

FOLDER holds plant/ (baseline, normal and fault*.parquet, whose faults start at row 160), and servers/ and services/
(a Parquet file a machine, with the columns label and is_test). Every detector is asked for 1% of false alarms.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import hornwatch as hw

DETECTORS = ("auto", "mahalanobis", "knn_distance", "lof", "isolation_forest")
FAULT_START = 160


def learned(rows: pl.DataFrame, detector: str) -> tuple[hw.Model, bool]:
    """The model, and whether learning warned of drift."""
    with warnings.catch_warnings(record=True, action="always") as said:
        model = hw.learn(rows, detector, false_alarm_rate=0.01)
    return model, any("drift" in str(warning.message) for warning in said)


def alarms(model: hw.Model, rows: pl.DataFrame) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        return model.score_many(rows) >= 0.5


def plant(folder: Path, detector: str) -> str:
    model, _ = learned(pl.read_parquet(folder / "baseline.parquet"), detector)
    clean = alarms(model, pl.read_parquet(folder / "normal.parquet")).mean()
    faulty = [alarms(model, pl.read_parquet(path))[FAULT_START:] for path in folder.glob("fault*.parquet")]
    return f"{clean:5.1%} {np.mean(faulty):5.1%}"


def machines(folder: Path, detector: str) -> str:
    """The median share of later normal rows that alarm, and the mean share of anomalous ones."""
    figures = []
    for path in sorted(folder.glob("*.parquet")):
        table = pl.read_parquet(path)
        baseline, later = table.filter(~pl.col("is_test")), table.filter("is_test")
        model, warned = learned(baseline.drop("label", "is_test"), detector)
        flagged, odd = alarms(model, later.drop("label", "is_test")), later["label"].to_numpy() > 0
        figures.append((flagged[~odd].mean(), flagged[odd].mean() if odd.any() else np.nan, warned))
    normal, anomalous, warned = np.array(figures).T
    loud = normal > 0.1
    return (
        f"{np.median(normal):5.1%} {np.nanmean(anomalous):5.1%} (drift told on {warned[loud].sum():.0f} of the "
        f"{loud.sum()} above 10%, and on {warned[~loud].sum():.0f} of the other {(~loud).sum()})"
    )


def main(folder: str, *detectors: str) -> None:
    print("The share that alarms, of later normal rows and of anomalous ones")
    for detector in detectors or DETECTORS:
        for name, measure in (("plant", plant), ("servers", machines), ("services", machines)):
            print(f"{detector:17}{name:9}", measure(Path(folder) / name, detector), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
