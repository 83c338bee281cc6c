from itertools import groupby

import numpy as np
import pytest

from detectors.numerics.runs import equal_runs, runs
from detectors.numerics.statistics import median_of_three


def naive_runs(values):
    groups = [list(rows) for _, rows in groupby(range(len(values)), values.__getitem__)]
    return [[rows[0], rows[-1] + 1] for rows in groups]


@pytest.mark.parametrize("count", [0, 1, 2, 200])
def test_runs_are_those_of_a_loop(count):
    values = np.random.default_rng(count).integers(0, 3, count)
    assert np.transpose(equal_runs(values)).tolist() == naive_runs(values)
    assert np.transpose(runs(values > 0)).tolist() == [r for r in naive_runs(values > 0) if values[r[0]]]


def test_the_median_of_three_is_that_of_each_window():
    padded = np.random.default_rng(0).integers(0, 5, 100).astype(float)
    medians = [np.median(padded[at : at + 3]) for at in range(98)]
    assert median_of_three(padded[1:-1], padded[0], padded[-1]).tolist() == medians
