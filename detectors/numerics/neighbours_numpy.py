"""The neighbour search in numpy, to the bit, for work that is not worth compiling for. It compares every pair."""

import math

import numpy as np

from anomaly_protocols.frozen import Floats, Integers

# So many pairs at a time stay in the cache.
_PAIRS_AT_ONCE = 1 << 15
# In uncompiled inner steps: a difference takes a small part of one, and calling numpy for a column takes many.
_DIFFERENCES_A_STEP = 300
_STEPS_A_COLUMN = 20


def steps_in_numpy(queries: Floats, rows: Floats) -> int:
    return len(queries) * rows.size // _DIFFERENCES_A_STEP + _STEPS_A_COLUMN * int(rows.shape[1])


class NumpySearch:
    """`width` is the number of columns that any row knows."""

    def __init__(self, rows: Floats, caps: Floats, power: float, width: int) -> None:
        self._columns, self._caps, self._power, self._width = rows.T.copy(), caps, power, width
        self._whole = np.isfinite(rows).all(axis=0)

    def search(
        self, queries: Floats, parts: Integers, barred: Integers, sums: Floats, positions: Integers
    ) -> None:
        """Fill in each query's least sums and their rows; ties go to the earlier row."""
        count, k = self._columns.shape[1], sums.shape[1]
        step = max(1, _PAIRS_AT_ONCE // count)
        whole = np.asarray(self._whole & np.isfinite(queries).all(axis=0)).tolist()
        room = np.empty((2, min(step, len(queries)), count))
        for start in range(0, len(queries), step):
            part = queries[start : start + step]
            every, spare = room[:, : len(part)]
            with np.errstate(all="ignore"):
                self._fill_sums(part, whole, every, spare)
            if len(barred):
                first, after = barred[start : start + step].T[:, :, None]
                every[(first <= parts) & (parts < after)] = math.inf
            spare[:] = every
            spare.partition(k - 1)
            close = np.flatnonzero(every <= spare[:, k - 1, None])
            owners, found = close // count, every.take(close)
            firsts = np.searchsorted(owners, np.arange(len(part)))
            best = np.lexsort((found, owners))[firsts[:, None] + np.arange(k)]
            sums[start : start + step], positions[start : start + step] = found[best], close[best] % count
        positions[np.isinf(sums)] = 0

    def _fill_sums(self, queries: Floats, whole: list[bool], sums: Floats, sizes: Floats) -> None:
        """The kernel's `exact_sum` from each query to each row. `whole` marks the columns that have no gap."""
        sums[:] = 0.0
        shared: int | Integers = sum(whole)
        for at, (column, cap) in enumerate(zip(self._columns, self._caps.tolist(), strict=True)):
            np.subtract(column, queries[:, at, None], out=sizes)
            if self._power != 2 or cap < math.inf:
                np.abs(sizes, out=sizes)
            if cap < math.inf:
                np.minimum(sizes, cap, out=sizes)
            if self._power not in (1, math.inf):
                sizes **= self._power
            if not whole[at]:
                shared = shared + (sizes == sizes)
                np.fmax(sizes, 0.0, out=sizes)
            (np.maximum if self._power == math.inf else np.add)(sums, sizes, out=sums)
        if not all(whole):
            if self._power != math.inf:
                sums *= self._width / shared
            sums[shared == 0] = math.inf
