"""A fleet's bands as one data frame."""

from typing import Any

import numpy as np

from anomaly_protocols.banded.frames import Moments, long_frame
from anomaly_protocols.banded.model import BandModel
from anomaly_protocols.banded.verdicts import Bands, Verdicts
from anomaly_protocols.data.keys import parts_of
from anomaly_protocols.data.tables import matching_name
from anomaly_protocols.fleets.banded import FirstWarning, band_models, require_bands
from anomaly_protocols.fleets.fleet import Fleet


def fleet_bands(fleet: Fleet, asked: Any) -> Any:
    """A key with no model has bands that are not ready."""
    require_bands(fleet)
    names = tuple(attribute.name for attribute in fleet.attribute_schema)
    moments = Moments(asked, (*names, *fleet.by))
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
            if isinstance(model, BandModel):
                for whole, part in zip(bands, moments.bands(model, own), strict=True):
                    whole[places] = part
    clock = next((model.clock for model in band_models(fleet) if model.clock is not None), None)
    times = steps if clock is None else moments.times(clock, sources)
    return long_frame(asked, dict(zip(fleet.by, keys.T, strict=True)), times, names, bands)
