"""The rule for compiling, compiling ahead, and the agreement of a kernel's forms."""

from itertools import count

import numpy as np
import pytest

import hornwatch as hw
from detectors.numerics import kernel_costs, kernel_debts, kernels
from detectors.numerics.kernels import Kernel, for_each_block, running
from detectors.series import least_squares
from detectors.table import forest_sweep
from serialization.files import export_to_bytes
from tests.support import gaussian, jumps, run_example, run_python


def double(x):
    return 2 * x


@pytest.fixture
def kernel(monkeypatch, tmp_path):
    """One that takes 1 s to load and 2 s to compile, where a step takes 1 s. Compiled, it says so."""
    monkeypatch.delenv("HORNWATCH_KERNELS", raising=False)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(kernels, "_compile", lambda _: lambda _: "compiled")
    monkeypatch.setattr(kernel_costs, "seconds_uncompiled", lambda _, steps: steps)
    monkeypatch.setattr(kernel_costs, "seconds_to_load", lambda: 1)
    monkeypatch.setattr(kernel_costs, "seconds_to_compile", lambda _: 2)
    return Kernel(double)


@pytest.mark.parametrize(("compiling", "waits"), [(2, 5), (0, 1)])
def test_small_works_add_up_to_the_cost_of_loading_and_compiling(kernel, monkeypatch, compiling, waits):
    monkeypatch.setattr(kernel_costs, "seconds_to_compile", lambda _: compiling)
    assert [bool(kernel.compiled_if_worth_it(0, 0.5)) for _ in range(6)] == [False] * waits + [True] * (
        6 - waits
    )


def test_time_that_was_not_expected_counts_too(kernel, monkeypatch):
    monkeypatch.setattr(kernels.time, "thread_time", count().__next__)
    assert [kernel.sized(0, 0)(1) for _ in range(4)] == [2, 2, 2, "compiled"]


def test_what_earlier_processes_lost_counts_until_one_compiles(kernel, monkeypatch, tmp_path):
    at_exit, results = [], []
    monkeypatch.setattr(kernel_debts.atexit, "register", at_exit.append)
    for _ in range(3):
        results.append(Kernel(double).sized(0, 1.75)(1))
        at_exit.pop()()
    assert results == [2, 2, "compiled"]
    assert not list(tmp_path.iterdir())


def fail(*_):
    raise AttributeError("no such name")


@pytest.mark.parametrize("compile_it", [fail, lambda _: fail], ids=["on import", "on compiling"])
def test_a_numba_that_fails_is_told_of_once_and_done_without(kernel, monkeypatch, compile_it):
    monkeypatch.setattr(kernels, "_compile", compile_it)
    with pytest.warns(hw.HornwatchWarning, match="numba cannot compile.*no such name"):
        assert kernel.sized(0, 100)(1) == 2
    assert kernel.sized(0, 100)(2) == 4
    assert kernel.compiled_if_worth_it(0, 100) is None


def test_numbas_own_switch_is_heeded(kernel, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert kernel.sized(0, 100)(1) == 2


@pytest.mark.parametrize("most", [None, 2])
def test_cuts_are_the_same_in_loops_and_in_numpy(most, monkeypatch):
    x, y = np.arange(90.0), jumps(90, 0)
    with running("uncompiled"):
        at_once = least_squares.best_starts(x, y, 6.0, 3, most)
        monkeypatch.setattr(least_squares._partition, "numpy_form", None)
        np.testing.assert_array_equal(least_squares.best_starts(x, y, 6.0, 3, most), at_once)
    assert len(at_once) >= 2


def test_a_lone_row_never_compiles(kernel):
    assert [kernel.sized(1, 100)(1) for _ in range(2)] == [2, "compiled"]


def test_a_batchs_first_block_knows_of_the_others(kernel, monkeypatch):
    monkeypatch.setenv("HORNWATCH_THREADS", "1")
    results = []
    for_each_block(lambda _: results.append(kernel.sized(0, 1)(1)), 3, 1)
    assert results == ["compiled"] * 3


def test_a_form_in_numpy_puts_compiling_off(kernel):
    kernel.in_numpy(advantage=100)(lambda _: "numpy")
    assert [kernel.sized(*work)(1) for work in [(2, 1), (50, 200), (50, 400)]] == [2, "numpy", "compiled"]


@pytest.mark.parametrize("variable", ["NUMBA_CACHE_DIR", "XDG_CACHE_HOME"])
def test_a_cached_kernel_is_known_to_need_no_compiling(monkeypatch, tmp_path, variable):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "numba"))
    monkeypatch.setenv(variable, str(tmp_path / "numba" if variable == "NUMBA_CACHE_DIR" else tmp_path))
    assert kernel_costs.seconds_to_compile(double) > 0
    with running("compiled"):
        Kernel(double).sized(1)(1)
    assert kernel_costs.seconds_to_compile(double) == 0


def test_a_cached_kernel_runs_without_the_compiler():
    script = """import sys, hornwatch as hw
print(hw.learn([9, 11], 'z_score').score(12), 'numba' in sys.modules, 'numba.np.linalg' in sys.modules)"""
    printed = [run_python("-c", script, env={"HORNWATCH_KERNELS": "compiled"}) for _ in range(2)]
    assert printed[1] == f"{2 / (2 + 7 / 3)} True False\n"


def awkward_rows(rows, width):
    """With gaps, empty rows, huge and infinite values, and ties."""
    values, chance = gaussian(rows, width, seed=3) * 2, np.random.default_rng(4).random((rows, width))
    for share, odd in [(0.08, 0.0), (0.06, np.nan), (0.02, 1e200), (0.01, -np.inf)]:
        values[chance < share] = odd
    values[5] = np.nan
    return values


@pytest.mark.parametrize("width", [1, 7, 150])
@pytest.mark.parametrize("mode", ["root_mean_square", "any_feature_extreme"])
def test_z_scores_have_the_same_bits_in_every_form(width, mode):
    model, rows = hw.learn(gaussian(50, width), "z_score", score_mode=mode), awkward_rows(203, width)
    with running("uncompiled"):
        looped = np.concatenate([model.score_many(part) for part in np.array_split(rows, 60)])
        np.testing.assert_array_equal(model.score_many(rows), looped)
    with running("compiled"):
        np.testing.assert_array_equal(model.score_many(rows), looped)


@pytest.mark.parametrize(
    ("baseline", "options"),
    [
        (gaussian(900, 3), {"number_of_trees": 30}),
        (
            np.c_[gaussian(900, 1) ** 9, np.ones(900), gaussian(900, 1, seed=1).round()],
            {"number_of_trees": 30},
        ),
        (np.ones((20, 3)), {"number_of_trees": 3}),
        (gaussian(7000, 3), {"number_of_trees": 2, "subsample_size": 2048}),
        (np.where(gaussian(900, 3, seed=1) > 1, np.nan, gaussian(900, 3)), {"number_of_trees": 5}),
        (
            np.where(gaussian(900, 3, seed=1) > 1, np.nan, gaussian(900, 3)),
            {"number_of_trees": 5, "extension_level": 1},
        ),
    ],
    ids=["several lanes", "crowded thresholds", "no split", "many leaves", "gaps", "oblique"],
)
def test_a_forest_is_the_same_in_every_form(baseline, options):
    rows = np.r_[awkward_rows(700, 3), baseline[:700]]
    with running("uncompiled"):
        model = hw.learn(baseline, "isolation_forest", **options)
        at_once = model.score_many(rows)
        np.testing.assert_array_equal([model.score_many(row[None])[0] for row in rows[:30]], at_once[:30])
    with running("compiled"):
        assert export_to_bytes(hw.learn(baseline, "isolation_forest", **options)) == export_to_bytes(model)
        np.testing.assert_array_equal(model.score_many(rows), at_once)


def test_a_sweep_sends_a_value_on_a_threshold_to_the_left_as_a_walk_does():
    model = hw.learn(gaussian(900, 1), "isolation_forest", number_of_trees=20)
    cuts = model.thresholds.astype(np.float32)
    z = np.r_[cuts, np.nextafter(cuts, np.float32(9)), np.nextafter(cuts, np.float32(-9))].astype(float)[
        :, None
    ]
    with running("uncompiled"):
        walked = model.statistic(z)
    with running("compiled"):
        np.testing.assert_array_equal(model.statistic(z), walked)
        swept = np.empty((2, 50))
        for form, totals in zip(
            (forest_sweep.sweep.function, forest_sweep.sweep.sized(50)), swept, strict=True
        ):
            form(z[:50], model._forest._splits, totals)
    np.testing.assert_array_equal(*swept)


def test_the_forests_kernels_import_no_detector():
    script = (
        "import sys, detectors.table.forest_scoring; print('detectors.table.isolation_forest' in sys.modules)"
    )
    assert run_python("-c", script) == "False\n"


NOTHING_LEFT_TO_COMPILE = """
import gc, numpy as np, hornwatch as hw
from detectors.numerics.kernels import Kernel, running

def compiled():
    kernels = [each for each in gc.get_objects() if isinstance(each, Kernel) and each._compiled]
    return sum(len(each._compiled.signatures) for each in kernels)

values = np.random.default_rng(0).normal(size=(3000, 2))
times = np.datetime64("2026-01-01") + np.arange(3000) * np.timedelta64(1, "h")
for name in "isolation_forest", "adaptive_ewma", "seasonal":
    def data(part):
        return {"x": values[part, 0]} | ({"time": times[part]} if name == "seasonal" else {})

    with running("uncompiled"):
        model = hw.learn(data(slice(800)), name)
    before = compiled()
    hw.compile_ahead(model)
    ahead = compiled()
    with running("compiled"):
        model.score_many(data(slice(800, None)))
        model.explain(row := {key: column[0] for key, column in data(slice(800, 801)).items()})
        if name != "isolation_forest":
            (stream := model.stream()).update(row)
            stream.update_many(data(slice(801, 900)))
        if name == "seasonal":
            hw.stream().update_many(values[:, 0], times=times[0] + np.arange(3000) * np.timedelta64(1, "m"))
    assert compiled() == ahead > before, (name, before, ahead, compiled())
"""


def test_compiling_ahead_leaves_nothing_to_compile():
    run_python("-c", NOTHING_LEFT_TO_COMPILE, env={"HORNWATCH_KERNELS": "auto"}, timeout=300)


def test_the_example_in_the_help_of_compile_ahead():
    run_example(hw.compile_ahead)
