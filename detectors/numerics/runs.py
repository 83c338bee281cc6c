"""Runs of true or of equal values: where each starts, and where it stops (excluded)."""

import numpy as np

from anomaly_protocols.frozen import Floats, Integers, Mask


def runs(mask: Mask) -> tuple[Integers, Integers]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def equal_runs(values: Floats | Integers | Mask) -> tuple[Integers, Integers]:
    is_edge = np.ones(len(values) + 1, dtype=bool)
    is_edge[1:-1] = values[1:] != values[:-1]
    edges = np.flatnonzero(is_edge)
    return edges[:-1], edges[1:]
