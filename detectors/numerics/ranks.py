"""The value at one rank, for kernels. Numba's own `sort` and `partition` are slow, and very slow to compile."""

import math

import numpy as np

from anomaly_protocols.frozen import Floats


def at_rank(values: Floats, rank: int) -> float:
    """Counted from 0, among values that are not NaN.

    >>> at_rank(np.array([7.0, 1.0, 4.0]), 1)
    4.0
    """
    return float(np.partition(values, rank)[rank])


def by_loops(values: Floats, rank: int) -> float:
    """Quickselect, with no branch that depends on a value."""
    pool, count = np.empty(len(values)), len(values)
    for at in range(count):
        pool[at] = values[at]
    while count > 0:
        pivot, below, up_to, kept = pool[count // 2], 0, 0, 0
        for at in range(count):
            below, up_to = below + (pool[at] < pivot), up_to + (pool[at] <= pivot)
        if below <= rank < up_to:
            return float(pivot)
        sign = 1.0 if rank < below else -1.0
        for at in range(count):
            pool[kept] = value = pool[at]
            kept += sign * value < sign * pivot
        rank, count = rank if rank < below else rank - up_to, kept
    return math.nan


def _register() -> None:
    from numba.extending import overload

    overload(at_rank, strict=False)(lambda values, rank: by_loops)


at_rank.register_with_numba = _register  # type: ignore[attr-defined]
