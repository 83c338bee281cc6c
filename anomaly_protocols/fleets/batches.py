"""Keys in batches, which share the cost of selecting baselines and, where the detector can, of learning.

Whatever a batch cannot do is left out of its answer. That key is then learned alone, which finds its own fault.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.gaps import always_filled
from anomaly_protocols.data.keys import Groups, Key
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import DataError, gathered_warnings
from anomaly_protocols.frozen import Integers
from anomaly_protocols.model import Model

Batch = dict[Key, Integers]

# Enough to spread the fixed costs thin, and few enough to stay in cache.
_BATCH_CELLS = 1 << 16


def selects_row_by_row(detector: Detector) -> bool:
    """Whether a key's baseline is just its rows of the baseline of all keys."""
    kind = type(detector)
    is_plain = detector.baseline_selection_policy != "contrast"
    return is_plain and kind.learn is Detector.learn and kind.select_baseline is Detector.select_baseline


def learns_stacks(detector: Detector) -> bool:
    return "learn_stack" in vars(type(detector))


def batches(groups: Groups, width: int) -> Iterator[Batch]:
    """Keys with their rows, those of equal size together."""
    batch: Batch = {}
    cells = 0
    for key, rows in sorted(groups.items(), key=lambda group: len(group[1])):
        if key is not None:
            batch[key], cells = rows, cells + len(rows) * width
        if cells >= _BATCH_CELLS:
            yield batch
            batch, cells = {}, 0
    if batch:
        yield batch


def baselines_of(detector: Detector, dataset: Dataset, batch: Batch) -> dict[Key, Baseline]:
    """What `select_baseline` gives for each key, unless a row of the batch is at fault."""
    baselines = {}
    with gathered_warnings() as warnings:
        try:
            whole = detector.select_baseline(dataset.take(np.concatenate(list(batch.values()))))
        except DataError:
            return {}
        starts = np.cumsum([0, *map(len, batch.values())])
        edges = (starts if whole.rows is None else np.searchsorted(whole.rows, starts)).tolist()
        for at, (key, rows) in enumerate(batch.items()):
            own = slice(edges[at], edges[at + 1])
            if not len(values := whole.values[own]):
                continue
            kept = None if whole.rows is None or len(values) == len(rows) else whole.rows[own] - starts[at]
            times = None if whole.times is None else whole.times[own]
            baseline = Baseline(whole.name, whole.schema, values, kept, times, given_zone=whole.given_zone)
            try:
                detector.check_baseline(baseline)
            except DataError:
                continue
            baselines[key] = baseline
    return {} if warnings else baselines


def learn_stacks(detector: Detector, baselines: dict[Key, Baseline]) -> dict[Key, Model[Any]]:
    """The models that `learn_stack` gives for the baselines of each size and set of gaps."""
    if not learns_stacks(detector):
        return {}
    alike: dict[tuple[int, tuple[bool, ...]], list[Key]] = defaultdict(list)
    for key, baseline in baselines.items():
        alike[len(baseline.values), always_filled(baseline.values)].append(key)
    return {
        keys[at]: model
        for keys in alike.values()
        for at, model in detector.learn_stack([baselines[key] for key in keys]).items()
    }
