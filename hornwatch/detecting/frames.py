"""A detection's incidents and rows as data frames."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from anomaly_protocols.clock import TIME_COLUMN
from anomaly_protocols.data.keys import parts_of
from anomaly_protocols.data.new_frames import new_frame
from anomaly_protocols.data.times import Instants
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.frozen import Floats
from anomaly_protocols.scores import labels_from_scores
from anomaly_protocols.scoring_columns import PREDICTION, SCORE, band_column_name
from anomaly_protocols.verdicts import Bands
from hornwatch.detecting.incidents import Incident, as_places
from hornwatch.detecting.origin import Origin
from hornwatch.detecting.own_columns import other_columns, rows_of
from hornwatch.detecting.traces import own_key


def incident_frame(incidents: Sequence[Incident], origin: Origin, library: str | None) -> Any:
    trace = origin.traces[0]
    columns: dict[str, Any] = {}
    for edge in ("start", "end"):
        places = as_places(trace, [getattr(incident, edge) for incident in incidents])
        columns[edge] = Instants(places, trace.zone) if trace.is_timed else places
    columns["kind"] = _texts([incident.kind for incident in incidents])
    columns["channels"] = _texts([", ".join(incident.channels) for incident in incidents])
    for name in ("value", "expected", "peak_score", "severity"):
        cells = (getattr(incident, name) for incident in incidents)
        columns[name] = np.array([cell if isinstance(cell, float) else np.nan for cell in cells], dtype=float)
    columns["reason"] = _texts([incident.reason for incident in incidents])
    keys = _key_columns(origin.by, [incident.key for incident in incidents])
    columns = _renamed(keys, columns, "key_") | columns
    if any(incident._id_name == "id" for incident in incidents):
        columns |= _renamed({"id": [incident.id for incident in incidents]}, columns, "row_")
    if not trace.is_series and len(rows := rows_of(incidents, origin)):
        taken = {*origin.by, *columns.keys() & {"id"}}
        columns |= _renamed(other_columns(origin, rows, taken), columns, "row_")
    return new_frame(columns, library or origin.library)


def rows_frame(scores: Floats, origin: Origin, library: str | None) -> Any:
    traces, first = origin.traces, origin.traces[0]
    owners = origin.spread([np.full(len(trace.rows), at) for at, trace in enumerate(traces)], len(traces))
    own: dict[str, Any] = {
        name: np.array([*cells, None], dtype=object)[owners].tolist()
        for name, cells in _key_columns(origin.by, [trace.key for trace in traces]).items()
    }
    if first.is_timed:
        times = origin.spread([trace.places for trace in traces], np.datetime64("NaT", "us")).astype(TIME)
        own[origin.time_name or TIME_COLUMN] = Instants(times, first.zone)
    for at, channel in enumerate(first.channels):
        own[channel.name] = origin.spread([trace.channels[at].values for trace in traces], np.nan)
    verdicts = {
        SCORE: scores.copy(),
        PREDICTION: labels_from_scores(scores, first.threshold),
    }
    columns = own | _renamed(verdicts, own, "detected_") | band_columns(origin, own)
    columns |= other_columns(origin, np.arange(len(scores)), columns)
    library = library or origin.library
    frame = new_frame(columns, library)
    return frame.set_axis(origin.index) if library == "pandas" and origin.index is not None else frame


def band_columns(origin: Origin, taken: Collection[str]) -> dict[str, Floats]:
    """For each input row of a series, the band that it was judged by, under names that are not taken."""
    columns: dict[str, Floats] = {}
    channels = origin.traces[0].channels if origin.traces[0].is_series else ()
    is_alone = len(channels) == 1 and not set(Bands._fields) & set(taken)
    for at, channel in enumerate(channels):
        bands = [(trace.channels[at].expected, *trace.limits(trace.channels[at])) for trace in origin.traces]
        for part, arrays in zip(Bands._fields, zip(*bands, strict=True), strict=True):
            columns[band_column_name(part, channel.name, is_alone=is_alone)] = origin.spread(arrays, np.nan)
    return _renamed(columns, taken, "detected_")


def _texts(cells: Sequence[str]) -> Any:
    """An array, so that an empty column has its type too."""
    return list(cells) or np.array([], dtype=str)


def _key_columns(by: Sequence[str], keys: Sequence[Any]) -> dict[str, Any]:
    return {name: _texts([parts_of(own_key(key))[at] for key in keys]) for at, name in enumerate(by)}


def _renamed(columns: dict[str, Any], taken: Collection[str], prefix: str) -> dict[str, Any]:
    free: dict[str, Any] = {}
    for name, cells in columns.items():
        new_name = name
        while new_name in taken or new_name in free:
            new_name = prefix + new_name
        free[new_name] = cells
    return free
