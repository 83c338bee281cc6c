"""Columns that were always filled in the baseline, and are now empty. Scores skip them, so they need a warning."""

import numpy as np

from anomaly_protocols.frozen import Floats


def always_filled(values: Floats) -> tuple[bool, ...]:
    """For each column, whether it is known in every row that is not wholly empty."""
    if not values.size or not np.isnan(values.min()):
        return (True,) * int(values.shape[1])
    missing = np.isnan(values)
    return tuple(np.asarray(~missing[~missing.all(axis=1)].any(axis=0)).tolist())


def now_empty(names: str, where: str) -> str:
    return (
        f"{names} was always filled in the baseline, but is empty in {where}; "
        "the scores leave it out, so check its source"
    )
