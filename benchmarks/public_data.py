"""Readers for folders laid out as the public benchmarks publish them."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd


def nab_files(folder: Path) -> Iterator[tuple[str, np.ndarray, list[tuple[int, int]]]]:
    """Name, values and windows. `windows.json` is NAB's labels/combined_windows.json."""
    for name, spans in json.loads((folder / "windows.json").read_text()).items():
        table = pd.read_csv(folder / name, parse_dates=["timestamp"])
        rows = [np.flatnonzero(table["timestamp"].between(*span)) for span in spans]
        yield name, table["value"].to_numpy(float), [(int(r[0]), int(r[-1])) for r in rows]


def tsb_files(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray, int]]:
    """Name, values, labels, and how many rows are the baseline."""
    for path in sorted(folder.glob("*_tr_*.csv*")):
        table = pd.read_csv(path).dropna()
        baseline_rows = int(re.search(r"_tr_(\d+)_", path.name)[1])
        yield (
            path.name.removesuffix(".gz"),
            table.iloc[:, 0].to_numpy(float),
            table["Label"].to_numpy(),
            baseline_rows,
        )


def skab_files(folder: Path) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The eight sensors, and the labels."""
    for path in sorted(folder.glob("*/*.csv")):
        table = pd.read_csv(path, sep=";")
        if "anomaly" in table:
            yield (
                table.drop(columns=["datetime", "anomaly", "changepoint"]).to_numpy(),
                table["anomaly"].to_numpy(),
            )
