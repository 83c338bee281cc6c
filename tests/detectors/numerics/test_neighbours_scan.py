import math

import numpy as np
import pytest

from detectors.numerics.kernels import running
from detectors.numerics.neighbours import NeighbourIndex
from detectors.numerics.neighbours_scan import scan, suits_scan
from tests.detectors.numerics.test_neighbours import awkward


@pytest.mark.parametrize("power", [1.0, 2.0])
@pytest.mark.parametrize("gaps", [0, 0.4])
@pytest.mark.parametrize(("count", "width", "k"), [(1, 2, 1), (9, 2, 9), (100, 4, 21), (128, 16, 5)])
def test_a_scan_finds_what_the_plain_search_does(power, gaps, count, width, k):
    random, caps = np.random.default_rng(count), np.array([math.inf] * (width - 1) + [2.0])
    rows, queries = awkward(random, count, width, gaps), awkward(random, 19, width, gaps)
    rows[-1], queries[0], queries[1] = rows[0], rows[0], np.nan
    index = NeighbourIndex(rows, k, power, caps)
    assert suits_scan(rows, power)
    with running("uncompiled"):
        expected = index.nearest(queries)
    with running("compiled"):
        np.testing.assert_array_equal(index.nearest(queries), expected)
    sums, positions = np.empty((19, k)), np.empty((19, k), np.int64)
    unbarred = np.empty(0, int), np.empty((0, 2), int)
    scan.function(index._narrowed(queries), index._searched, index._metric, *unbarred, sums, positions)
    np.testing.assert_array_equal((sums ** (1 / power), positions), expected)
