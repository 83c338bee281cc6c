"""Columns that were always filled in the baseline, and are now empty. Scores skip them, so they need a warning."""

from collections.abc import Sequence

import numpy as np

from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.frozen import Floats


def attributes_with_gaps(schema: Sequence[Attribute], values: Floats) -> tuple[str, ...]:
    """The weighted attributes that are missing in a row in which another is known."""
    if not values.size or not np.isnan(values.min()):
        return ()
    missing = np.isnan(values)
    has_gap = np.asarray(missing[~missing.all(axis=1)].any(axis=0)).tolist()
    return tuple(a.name for a, gap in zip(schema, has_gap, strict=True) if gap and a.has_weight)


def now_empty(names: str, where: str) -> str:
    return (
        f"{names} was always filled in the baseline, but is empty in {where}; "
        "the scores leave it out, so check its source"
    )
