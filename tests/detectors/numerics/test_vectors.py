"""Vector code against the plain functions that define it."""

import numpy as np
import pytest

from detectors.numerics.kernels import Kernel, running
from detectors.numerics.vectors import (
    LARGEST,
    MISSING_CODE,
    PAIRS_AT_ONCE,
    SHORT_ROW,
    SQUARES,
    SUM,
    TILE_ROWS,
    Points,
    Tiles,
    add_scaled,
    gram,
    lowest_bit,
    prefetch,
    screen_tile,
    total_of,
)


@Kernel
def screen(tiles, points, norm, capped, limit, sums):
    mask = 0
    for start in range(0, tiles.codes.shape[1], PAIRS_AT_ONCE):
        mask |= screen_tile(tiles, 1, start, points, 2, norm, capped, limit, sums)
    return mask, lowest_bit(mask)


@Kernel
def multiply(matrix, count, products, rows):
    prefetch(matrix, 1)
    gram(matrix, count, products)
    add_scaled(rows, 0, 0.3, matrix, 1)


def both_forms(kernel):
    with running("compiled"):
        return kernel.sized(1), kernel.function


@pytest.mark.parametrize("norm", [SUM, SQUARES, LARGEST])
@pytest.mark.parametrize("capped", [False, True])
@pytest.mark.parametrize("furthest", [1000, 30_000])  # The second overflows a sum of squares.
@pytest.mark.parametrize("width", [38, 2 * PAIRS_AT_ONCE, 4 * PAIRS_AT_ONCE + 2])
def test_a_tile_is_screened_as_defined(norm, capped, furthest, width):
    random = np.random.default_rng(0)
    rows = random.integers(-1024, 1025, (2, TILE_ROWS, width), dtype=np.int16)
    if capped:
        rows[random.random(rows.shape) < 0.1] = MISSING_CODE
    pairs = rows.reshape(2, TILE_ROWS, -1, 2).transpose(0, 2, 1, 3).copy()
    codes, caps = (random.integers(low, furthest, (3, width), dtype=np.int16) for low in (-furthest, 0))
    given = Tiles(pairs, total_of(rows, norm)), Points(codes, caps, total_of(codes, norm)), norm, capped
    (compiled, plain), (sums, plain_sums) = both_forms(screen), np.zeros((2, 3, TILE_ROWS), np.uint32)
    assert plain(*given, 2**32 - 1, plain_sums) == (-1, 0)
    for limit in np.sort(plain_sums[2])[::9].tolist():
        assert compiled(*given, limit, sums) == plain(*given, limit, plain_sums)
    np.testing.assert_array_equal(sums, plain_sums)


@pytest.mark.parametrize("count", [1, 9, 20, SHORT_ROW])
def test_products_have_the_bits_of_their_definition(count):
    matrix, results = np.random.default_rng(0).normal(size=(7, SHORT_ROW)), []
    for form in both_forms(multiply):
        products, rows = np.zeros((SHORT_ROW, SHORT_ROW)), matrix.copy()
        form(matrix, count, products, rows)
        results.append(np.vstack([np.triu(products[:count]), rows]))
    np.testing.assert_array_equal(*results)
    np.testing.assert_allclose(results[0][:count], np.triu(matrix.T @ matrix)[:count])
