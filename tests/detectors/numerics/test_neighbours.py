import math

import numpy as np
import pytest

from detectors.numerics.kernels import running
from detectors.numerics.neighbours import NeighbourIndex


def distance(a, b, power, caps):
    sizes = [min(abs(x - y), cap) for x, y, cap in zip(a, b, caps, strict=True) if x == x and y == y]
    if not sizes or power == math.inf:
        return max(sizes, default=math.inf)
    return (sum(size**power for size in sizes) * len(a) / len(sizes)) ** (1 / power)


def awkward(random, count, width, gaps):
    """Ties, a far cluster that single precision cannot resolve, a column of categories, and missing values."""
    rows = random.normal(size=(count, width))
    rows[::3] = np.round(rows[::3])
    rows[1::3] = 1000 + rows[1::3] * 1e-5
    rows[:, -1] = 2 * random.integers(4, size=count)
    rows[random.random(rows.shape) < gaps] = np.nan
    return rows


@pytest.mark.parametrize("power", [1.0, 1.5, 2.0, 3.0, math.inf])
@pytest.mark.parametrize(("width", "gaps"), [(2, 0), (2, 0.3), (9, 0), (9, 0.1), (70, 0)])
def test_both_searches_match_the_definition(power, width, gaps):
    random, caps = np.random.default_rng(width), np.array([math.inf] * (width - 1) + [2.0])
    rows, queries = awkward(random, 700, width, gaps), awkward(random, 70, width, gaps)
    queries[-1, 0] = 1e14
    with running("compiled"):
        distances, positions = NeighbourIndex(rows, 7, power, caps).nearest(queries)
    with running("uncompiled"):
        plain_distances, plain_positions = NeighbourIndex(rows, 7, power, caps).nearest(queries)
    np.testing.assert_allclose(distances, plain_distances, rtol=1e-14)
    np.testing.assert_array_equal(positions, plain_positions)
    for query, found in zip(queries[:4].tolist(), distances, strict=False):
        assert found == pytest.approx(sorted(distance(query, row, power, caps) for row in rows.tolist())[:7])


HARD_TO_CODE = {
    "heavy tails": lambda random, shape: random.standard_cauchy(shape) ** 3,
    "all sizes": lambda random, shape: (
        random.normal(size=shape) * 10.0 ** random.integers(-99, 99, (shape[0], 1))
    ),
    "ties": lambda random, shape: random.integers(2, size=shape) * 0.1,
    "one point": lambda random, shape: np.full(shape, 0.3),
    "nearly one point": lambda random, shape: 1 + random.integers(9, size=shape) * 2.0**-52,
    "many categories": lambda random, shape: random.integers(40, size=shape) * 2.0,
    "a sphere": lambda random, shape: random.choice([-1, 1], shape) + random.normal(size=shape) * 1e-4,
}


@pytest.mark.parametrize("power", [1.0, 2.0, math.inf])
@pytest.mark.parametrize("width", [1, 5, 301])
@pytest.mark.parametrize("kind", HARD_TO_CODE)
def test_codes_never_hide_a_neighbour(kind, width, power):
    random = np.random.default_rng(0)
    rows, queries = np.split(HARD_TO_CODE[kind](random, (312, width)), [300])
    caps = np.full(width, 2.0) if kind == "many categories" else None
    queries[:5] *= np.array([[0], [3], [30], [-100], [1e6]])
    queries[5, 0] = np.nan
    index = NeighbourIndex(rows, 3, power, caps)
    with running("compiled"):
        found = index.nearest(queries)
    with running("uncompiled"):
        np.testing.assert_array_equal(found, index.nearest(queries))


@pytest.mark.parametrize("power", [1.0, 2.0, 3.0, math.inf])
@pytest.mark.parametrize("width", [3, 30])
@pytest.mark.parametrize("mixed", [False, True])
def test_queries_too_far_to_be_coded_find_the_same_rows(power, width, mixed):
    random, caps = np.random.default_rng(0), np.full(width, math.inf)
    rows, queries = np.split(random.normal(size=(700, width)), [600])
    queries *= 10 ** random.uniform(0, 3, (100, 1))
    queries[::3, 0] *= 10 ** random.uniform(0, 20, 34)
    if mixed:
        caps[1], rows[:, 1], queries[:, 1] = 2, 2 * random.integers(3, size=600), 2
        rows[::99, 2] = queries[::7, 2] = np.nan
    index = NeighbourIndex(rows, 5, power, caps)
    with running("compiled"):
        distances, positions = index.nearest(queries)
    with running("uncompiled"):
        plain_distances, plain_positions = index.nearest(queries)
    np.testing.assert_allclose(distances, plain_distances, rtol=1e-14)
    np.testing.assert_array_equal(positions, plain_positions)


def test_own_rows_are_left_out_even_among_copies(either_kernels):
    distances, positions = NeighbourIndex(np.array([[0.0]] * 6 + [[1.0], [3.0]]), 2).nearest_to_own_rows()
    assert distances.tolist() == [[0, 0]] * 6 + [[1, 1], [2, 3]]
    assert not (positions == np.arange(8)[:, None]).any()
