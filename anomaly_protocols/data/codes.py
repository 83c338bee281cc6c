"""Renumbering codes, and combinations of codes, so that none is unused."""

from collections.abc import Sequence

import numpy as np

from anomaly_protocols.frozen import Integers


def compact(keys: Integers) -> tuple[Integers, Integers]:
    """`numpy.unique` with the inverse, for keys from 0; without a sort where they are dense."""
    if len(keys) == 0 or keys.max() > 4 * len(keys) + 1000:
        return np.unique(keys, return_inverse=True)
    used = np.bincount(keys) > 0
    return np.flatnonzero(used), (np.cumsum(used) - 1)[keys]


def combinations_of(columns: Sequence[Integers], count: int) -> tuple[Integers, Integers]:
    """A number for each row's combination of codes, in their order, and one row of each combination."""
    numbers = compact(columns[0])[1] if columns else np.zeros(count, dtype=np.int64)
    for codes in columns[1:]:
        numbers = compact(numbers * (int(codes.max(initial=0)) + 1) + codes)[1]
    examples = np.zeros(int(numbers.max(initial=-1)) + 1, dtype=np.int64)
    examples[numbers] = np.arange(count)
    return numbers, examples
