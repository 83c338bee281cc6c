"""Rows whose time cannot be right."""

import numpy as np

from anomaly_protocols.data.times.strays import are_strays, strays_in_words
from hornwatch.detecting.preparing.rows import NOWHERE, Rows


def without_strays(rows: Rows, notes: list[str]) -> Rows:
    """Each key is held to its own times, since keys may be of different years."""
    if (times := rows.times) is None:
        return rows
    strays = np.zeros(len(times), dtype=bool)
    for own in rows.groups.values():
        strays[own] = are_strays(times[own])
    if not strays.any():
        return rows
    notes.append(f"Not judged, for {strays_in_words(times, strays, rows.dataset.table.place_of)}.")
    return rows.only(~strays, np.where(strays, NOWHERE, np.arange(len(times))))
