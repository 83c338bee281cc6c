"""Advice that would help, as flags that can be pasted."""

import shlex

import numpy as np

from anomaly_protocols.data.columns import Coded, Column, as_coded, holds_times
from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.times import Times
from anomaly_protocols.errors import listing
from detectors.seasonal.detector import FEWEST_VALUES
from hornwatch.detecting.preparing.rows import combinations
from hornwatch.detecting.preparing.spacing import DISTINCT, is_evenly_spaced


def likely_key(dataset: Dataset, times: Times | None) -> list[str]:
    """The columns that part rows with repeated times into series, as when hosts share a file."""
    if times is None:
        return []
    moments, enough = combinations([times.view(np.int64)], len(times)), DISTINCT * len(times)
    if moments.max() + 1 >= enough:
        return []
    table = dataset.table
    columns = {name: table.column(name) for name in table.names if _may_be_key(table.column(name))}
    texts = [name for name, column in columns.items() if isinstance(column, Coded)]
    numbers = [name for name in columns if name not in texts]
    for candidates in (*([name] for name in texts), texts, *([name] for name in numbers), texts + numbers):
        codes, chosen = moments, []
        for name in candidates:
            if (finer := combinations([codes, columns[name]], len(times))).max() > codes.max():
                codes = finer
                chosen.append(name)
            if codes.max() + 1 >= enough:
                if _are_series([columns[name] for name in chosen], times):
                    return chosen
                break
    return []


def key_hints(key: list[str], dataset: Dataset) -> list[str]:
    """None if the key would leave no number to judge. The flag comes last, with no full stop to be copied."""
    if not key or not any(a.is_continuous and a.name not in key for a in dataset.schema):
        return []
    finding = f"Rows seem to be one series for each {listing(key)}"
    if any("," in name for name in key):
        return [f"{finding}; --by takes such a column once its name has no comma."]
    return [f"{finding}; try --by {shlex.quote(','.join(key))}"]


def _may_be_key(column: Column) -> bool:
    if holds_times(column) or (not isinstance(column, Coded) and (column != np.round(column)).any()):
        return False
    return 1 < len(as_coded(column).levels) <= len(column) / FEWEST_VALUES


def _are_series(key: list[Column], times: Times) -> bool:
    """Whether the key of the typical row has enough rows, at a steady pace."""
    codes = combinations(key, len(times))
    sizes = np.bincount(codes)
    typical = codes == codes[np.argsort(sizes[codes], kind="stable")[len(codes) // 2]]
    return bool(typical.sum() >= FEWEST_VALUES) and is_evenly_spaced(times[typical])
