"""Moving medians and ranks, in each form, against the obvious way."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from detectors.numerics import medians, ranks
from detectors.numerics.kernels import running
from detectors.seasonal.state import MOST_OPENING_ROWS


def awkward(count, seed=0):
    """With ties, a trend and a jump."""
    random = np.random.default_rng(seed)
    return (
        random.standard_t(2, count) + np.linspace(0, 3, count) + 9 * (np.arange(count) > count / 3)
    ).round(1)


@pytest.mark.parametrize("mode", ["uncompiled", "compiled"])
@pytest.mark.parametrize(
    ("count", "width"), [(1, 1), (5, 5), (7, 3), (40, 1), (700, 31), (701, 701), (900, 337), (2500, 101)]
)
def test_a_moving_median_is_that_of_each_window(mode, count, width):
    values = awkward(count)
    windows = sliding_window_view(np.pad(values, width // 2, mode="symmetric"), width)
    with running(mode):
        np.testing.assert_array_equal(medians.moving_median(values, width), np.median(windows, axis=1))


def test_a_wide_window_is_sampled_but_keeps_a_jump_sharp_and_ignores_a_job():
    rows, width = np.arange(60_001), 20_161
    level = 50.0 * (rows >= 30_007)
    # The job comes once in each stride of the sample.
    values = level + np.random.default_rng(0).normal(size=len(rows)) + 20 * (rows % 20 == 0)
    sampled = medians.moving_median(values, width)
    assert np.median(np.abs(sampled - medians._by_heaps(values, width))) < 0.05
    np.testing.assert_array_equal(sampled > 35, level > 0)


def test_no_fit_of_a_saved_streams_opening_is_sampled():
    assert medians.EXACT_ROWS >= MOST_OPENING_ROWS


@pytest.mark.parametrize("count", [1, 2, 13, 112])
def test_the_value_at_a_rank(count):
    values = awkward(count, count)
    for find in (ranks.at_rank, ranks.by_loops):
        assert [find(values, rank) for rank in range(count)] == sorted(values)
