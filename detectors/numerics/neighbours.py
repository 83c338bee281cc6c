"""Exact nearest neighbours among rows with categories and missing values.

The distance is a Minkowski distance over the columns known in both rows, scaled up to the full width. Categories lie
`cap` apart or not at all. Ties go to the earlier row, so a query's answer never depends on how it was found.
"""

import math
from functools import cached_property

import numpy as np

from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.splitter import Splitter
from detectors.numerics import neighbours_kernel
from detectors.numerics.kernels import for_each_block
from detectors.numerics.neighbour_leaves import ONE_LEAF, Leaves, build_leaves
from detectors.numerics.neighbours_numpy import NumpySearch, steps_in_numpy
from detectors.numerics.neighbours_scan import scan, suits_scan

QUERY_BLOCK = 1024
_NO_PARTS, _NOTHING_BARRED = np.empty(0, dtype=np.int64), np.empty((0, 2), dtype=np.int64)


class NeighbourIndex:
    """`power` is 1 for Manhattan, 2 for Euclidean and infinity for Chebyshev. `caps` bounds each difference."""

    def __init__(
        self,
        rows: Floats,
        k: int,
        power: float = 2.0,
        caps: Floats | None = None,
        splitter: Splitter | None = None,
    ) -> None:
        self._splitter = None if splitter is None or splitter.leaves_one_out else splitter
        self._parts = _NO_PARTS if self._splitter is None else self._splitter.parts.copy()
        self.rows, self.k, self._power = plain_array(rows), min(k, len(rows)), power
        self._caps = np.full(rows.shape[1], math.inf) if caps is None else caps
        missing = np.isnan(rows)
        # Columns that no row knows, such as ids, would only slow the search.
        used = np.flatnonzero(~missing.all(axis=0)) if np.count_nonzero(missing) else ()
        self._used = np.asarray(used) if 0 < len(used) < rows.shape[1] else None
        self._searched, self._caps = self._narrowed(self.rows), self._narrowed(self._caps)
        self._width = self._searched.shape[1]
        self._metric = neighbours_kernel.metric_of(self._caps, power, self._width)

    def _narrowed(self, values: Floats) -> Floats:
        return values if self._used is None else values.take(self._used, axis=-1)

    def nearest(self, queries: Floats) -> tuple[Floats, Integers]:
        """Distances and row numbers of the k nearest. Rows that share no column with a query are infinitely far."""
        return self._search(queries, self.k, _NOTHING_BARRED)

    def nearest_to_own_rows(self) -> tuple[Floats, Integers]:
        """`nearest` for each row, without itself and those that the splitter bars. A lone row is its own neighbour."""
        count = len(self.rows)
        barred = _NOTHING_BARRED if self._splitter is None or count == 1 else self._splitter.barred()
        k = min(self.k + 1, count)
        distances, positions = np.empty((count, k)), np.empty((count, k), dtype=np.int64)

        def search(block: slice) -> None:
            distances[block], positions[block] = self._search(self.rows[block], k, barred[block])

        for_each_block(search, count, QUERY_BLOCK, "finding neighbours")
        if count == 1:
            return distances, positions
        itself = (positions == np.arange(count)[:, None]) & np.isfinite(distances)
        if itself[:, 0].all():
            return distances[:, 1:].copy(), positions[:, 1:].copy()
        itself[~itself.any(axis=1), -1] = True  # It was barred, or earlier copies crowded it out.
        return distances[~itself].reshape(count, -1), positions[~itself].reshape(count, -1)

    def _search(self, queries: Floats, k: int, barred: Integers) -> tuple[Floats, Integers]:
        sums, positions = np.empty((len(queries), k)), np.empty((len(queries), k), dtype=np.int64)
        queries = self._narrowed(queries)
        steps = steps_in_numpy(queries, self._searched)
        is_small = suits_scan(self._searched, self._power)
        if is_small and (scan_all := scan.compiled_if_worth_it(len(queries), steps)):
            scan_all(plain_array(queries), self._searched, self._metric, self._parts, barred, sums, positions)
        elif not is_small and (search := neighbours_kernel.search.compiled_if_worth_it(len(queries), steps)):
            queries = plain_array(queries)
            search(queries, self._searched, self._metric, self._leaves, self._parts, barred, sums, positions)
        else:
            self._numpy_search.search(queries, self._parts, barred, sums, positions)
        return sums if self._power in (1, math.inf) else sums ** (1 / self._power), positions

    @cached_property
    def _numpy_search(self) -> NumpySearch:
        return NumpySearch(self._searched, self._caps, self._power, self._width)

    @cached_property
    def _leaves(self) -> Leaves:
        count = len(self._searched)
        members = np.arange(count)
        if count > ONE_LEAF:
            # A copy in another part may be a query's only one that is not barred.
            rows = (
                self._searched if self._splitter is None else np.column_stack([self._searched, self._parts])
            )
            members = np.flatnonzero(_first_copies(rows, self.k + 1))
        return build_leaves(self._searched, members, self._caps, self._metric.norm)


def plain_array(values: Floats) -> Floats:
    """Contiguous and writable, so that a kernel is compiled for one type of array only."""
    return values if values.flags.carray else values.copy()


def row_groups(rows: Floats) -> Integers:
    """The same number for rows that are identical."""
    as_bytes = np.ascontiguousarray(rows + 0.0).view(f"V{rows.itemsize * rows.shape[1]}")
    return np.unique(as_bytes[:, 0], return_inverse=True)[1].astype(np.int64)


def _first_copies(rows: Floats, most: int) -> Mask:
    """Later copies of a row can never be among the nearest, and would only slow the search."""
    # One column shows cheaply that most tables have few copies.
    if np.unique(rows[:, 0], return_counts=True)[1].max() <= most:
        return np.ones(len(rows), dtype=bool)
    groups = row_groups(rows)
    order = np.argsort(groups, kind="stable")
    kept = np.empty(len(rows), dtype=bool)
    kept[order] = np.arange(len(rows)) - np.searchsorted(groups[order], groups[order]) < most
    return kept
