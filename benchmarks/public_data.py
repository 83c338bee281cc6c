"""Readers for folders laid out as the public benchmarks publish them."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd


def nab_tables(folder: Path) -> Iterator[tuple[str, pd.DataFrame, list[tuple[int, int]]]]:
    """Name, `timestamp` and `value`, and windows. `windows.json` is NAB's labels/combined_windows.json."""
    for name, spans in json.loads((folder / "windows.json").read_text()).items():
        table = pd.read_csv(folder / name, parse_dates=["timestamp"])
        rows = [np.flatnonzero(table["timestamp"].between(*span)) for span in spans]
        yield name, table[["timestamp", "value"]], [(int(r[0]), int(r[-1])) for r in rows]


def nab_files(folder: Path) -> Iterator[tuple[str, np.ndarray, list[tuple[int, int]]]]:
    """Name, values and windows."""
    for name, table, windows in nab_tables(folder):
        yield name, table["value"].to_numpy(float), windows


def metric_files(folder: Path) -> Iterator[tuple[str, pd.DataFrame, np.ndarray]]:
    """Name, `time` and `value`, and labels, of Parquet files with those two columns and `label`."""
    for path in sorted(folder.glob("*.parquet")):
        table = pd.read_parquet(path)
        yield path.stem, table[["time", "value"]], table["label"].to_numpy(bool)


def machine_files(folder: Path) -> Iterator[tuple[str, pd.DataFrame, np.ndarray, int]]:
    """Name, `time` and the channels, labels, and how many rows are the baseline."""
    for path in sorted(folder.glob("*.parquet")):
        table = pd.read_parquet(path)
        labels, baseline_rows = table["label"].to_numpy(bool), int(table["is_test"].argmax())
        yield path.stem, table.drop(columns=["label", "is_test"]), labels, baseline_rows


def hourly_rides(folder: Path) -> pd.DataFrame:
    """`time` and `rides`: the bicycles rented in each hour of 2012."""
    return pd.read_csv(folder / "rides-2012.csv", parse_dates=["time"])[["time", "rides"]]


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
