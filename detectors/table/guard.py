"""The guard around the `raw` of a table model that is written outside Hornwatch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from anomaly_protocols.frozen import Floats, read_only
from anomaly_protocols.guards import broken, shaped
from anomaly_protocols.model import Model


def guard_raw(model: Model[Any], raw: Callable[[Floats], Any], values: Floats) -> Floats:
    """`raw` sees no infinity and no empty row. Where a gap makes it NaN, it is asked again with the gap filled."""

    def raw_of(rows: Floats) -> Floats:
        return shaped(model, "raw", raw(read_only(rows)), (len(rows),)) if len(rows) else np.empty(0)

    missing, infinite = np.isnan(values), np.isinf(values).any(axis=1)
    ordinary = ~(infinite | missing.all(axis=1))
    statistics = np.where(infinite, np.inf, np.nan)
    statistics[ordinary] = raw_of(values[ordinary])
    if (failed := ordinary & np.isnan(statistics)).any():
        expected = [model.blame(read_only(row))[0] for row in values[failed]]
        statistics[failed] = raw_of(np.where(missing[failed], expected, values[failed]))
    if (failed := ordinary & np.isnan(statistics)).any():
        raise broken(model, "raw", f"gave NaN for {values[failed][0].tolist()}, which has a known value")
    return statistics
