"""A cycle's table is the same in each form of its kernels."""

import numpy as np
import pytest

from detectors.numerics.kernels import running
from detectors.seasonal import agreement


@pytest.mark.parametrize("rounds", [2, 3, 8, 14, 57])
@pytest.mark.parametrize(("slots", "empty"), [(1, 0), (24, 0), (24, 0.2)])
def test_loops_numpy_and_compiled_code_give_the_same_bits(rounds, slots, empty, monkeypatch):
    random = np.random.default_rng(rounds)
    cells = (4 + 9 * np.sin(np.arange(slots)) + random.standard_t(2, (rounds, slots))).round(1)
    cells[2:][random.random((rounds - 2, slots)) < empty] = np.nan
    cells[:, 5:6] = np.nan
    visits = np.isfinite(cells).sum(axis=0)
    with running("compiled"):
        compiled = agreement.agreed(cells, visits, 1)
    with running("uncompiled"):
        forms = [agreement.agreed(cells, visits, 1)]
        for kernel in (agreement._steps, agreement._effects):
            monkeypatch.setattr(kernel, "numpy_form", None)
        forms.append(agreement.agreed(cells, visits, 1))
    for effects, held_out in forms:
        np.testing.assert_array_equal(effects, compiled[0])
        np.testing.assert_array_equal(held_out, compiled[1])
    assert np.nanmedian(np.abs(compiled[0] - cells)) < np.nanmedian(np.abs(cells))


@pytest.mark.parametrize("rounds", range(1, 40))
def test_the_network_sorts_any_number_of_rounds(rounds):
    grid = np.random.default_rng(rounds).normal(size=(rounds, 30))
    wanted = np.sort(grid, axis=0)
    agreement._sort_columns(grid)
    np.testing.assert_array_equal(grid, wanted)
