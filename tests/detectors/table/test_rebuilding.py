import numpy as np
import pytest

import hornwatch as hw
from detectors.numerics.kernels import running
from detectors.table.rebuilding import residuals


def residual(query, neighbours, discrete):
    steps = neighbours - query
    steps = np.nan_to_num(np.where(discrete, 2 * np.sign(abs(steps)), steps))
    products = steps @ steps.T
    ridge = 0.1 * products.diagonal().mean()
    weights = np.linalg.solve(products + ridge * np.eye(len(steps)), np.ones(len(steps)))
    return abs(weights @ steps / weights.sum()).sum() / np.mean(~np.isnan(query))


@pytest.mark.parametrize(("width", "k"), [(2, 1), (3, 20), (9, 7), (70, 20)])
@pytest.mark.parametrize("size", [1e-20, 1.0, 1e99])
def test_both_forms_give_the_same_bits_and_match_a_library_solver(width, k, size):
    random, discrete = np.random.default_rng(width), np.arange(width) == 2
    values = random.normal(size=(190, width)) * size
    values[:, discrete] = 2 * random.integers(3, size=(190, discrete.sum()))
    values[:, 1:][random.random((190, width - 1)) < 0.1] = np.nan
    rows, queries = values[:50], values[50:]
    positions, distances = random.integers(50, size=(140, k)), np.ones((140, k))
    distances[::2, 3:] = np.inf
    with running("compiled"):
        compiled = residuals(queries, rows, discrete, distances, positions)
    with running("uncompiled"):
        np.testing.assert_array_equal(residuals(queries, rows, discrete, distances, positions), compiled)
    expected = [residual(queries[at], rows[positions[at]], discrete) for at in range(1, 140, 2)]
    np.testing.assert_allclose(compiled[1::2], expected, rtol=1e-10)


def test_a_row_among_its_copies_leaves_nothing(either_kernels):
    rows, positions = np.ones((20, 3)), np.arange(20)[None]
    assert residuals(rows[:1], rows, np.zeros(3, bool), np.zeros((1, 20)), positions).tolist() == [0]


@pytest.mark.parametrize("count", [3, 300])
def test_auto_gives_the_same_bits_with_and_without_kernels(count):
    random = np.random.default_rng(0)
    rows, queries = random.normal(size=(count, 5)), random.standard_cauchy((200, 5))
    rows[:, 3] = queries[5:, 3] = 1
    rows[2:, 4] = queries[random.random(queries.shape) < 0.3] = np.nan
    queries[:3] = [[np.nan] * 4 + [1], [np.inf] + [0] * 4, [np.nan] * 5]
    with running("uncompiled"):
        model = hw.learn(rows)
        plain = model.raw_many(queries)
    with running("compiled"):
        np.testing.assert_array_equal(model.raw_many(queries), plain)
