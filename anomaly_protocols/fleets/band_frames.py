"""A fleet's bands as one data frame."""

from typing import Any

import numpy as np

from anomaly_protocols.banded.detector import require_bands
from anomaly_protocols.banded.frames import Moments, long_frame
from anomaly_protocols.data.keys import parts_of
from anomaly_protocols.data.tables import matching_name
from anomaly_protocols.errors import FirstWarning
from anomaly_protocols.fleets.keyed import KeyedModels
from anomaly_protocols.verdicts import Bands, Verdicts


def fleet_bands(fleet: KeyedModels, asked: Any) -> Any:
    """A key with no model has bands that are not ready."""
    require_bands(fleet.options)
    names = fleet.judged_attributes
    moments = Moments(asked, (*(attribute.name for attribute in fleet.attribute_schema), *fleet.by))
    rows = np.arange(moments.table.row_count)
    # For each key: its rows among those asked for, and their places in the result.
    parts: list[tuple[Any, Any, Any, Any]]
    if any(matching_name(name, moments.table.names) for name in fleet.by):
        parts = [(key, model, own, own) for key, model, own in fleet.assign(moments.table, frozen=True)]
    else:
        parts = [(key, model, rows, rows + at * len(rows)) for at, (key, model) in enumerate(fleet.items())]
    count = sum(len(own) for _, _, own, _ in parts)
    unknown = Verdicts.unknown(count, len(names))
    bands, keys = Bands(unknown.expected, unknown.lower, unknown.upper), np.full((count, len(fleet.by)), None)
    sources, steps = np.zeros(count, dtype=np.int64), np.zeros(count, dtype=np.int64)
    with FirstWarning().only():
        for key, model, own, places in parts:
            keys[places], sources[places] = np.array(parts_of(key), dtype=object), own
            steps[places] = np.arange(len(own))
            if model is not None:
                for whole, part in zip(bands, moments.bands(model, own), strict=True):
                    whole[places] = part
    clock = fleet.time_reader
    times = steps if clock is None else moments.times(clock, sources)
    return long_frame(asked, dict(zip(fleet.by, keys.T, strict=True)), times, names, bands)
