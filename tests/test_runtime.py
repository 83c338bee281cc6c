"""Imports, compilation and caches, each seen from a new process."""

import subprocess
import sys

import pytest

from tests.support import ROOT, run_python

HEAVY = "{'numba', 'polars', 'narwhals', 'scipy', 'typer', 'rich', 'pandas'}"
LEARN = "import sys, numpy as np, hornwatch as hw; model = hw.learn([[0, 1], [2, 5]], 'ewma')\n"


def test_loading_and_scoring_a_row_imports_nothing_heavy():
    script = f"""
import sys, pathlib, hornwatch as hw
for path in pathlib.Path(sys.argv[1]).glob('*/*.model.json'):
    model = hw.load(path)
    model.score([0.5] * model.diagnostics.feature_count)
    print(sorted({HEAVY} & set(sys.modules)))
"""
    assert set(run_python("-c", script, ROOT / "tests/golden").splitlines()) == {"[]"}


@pytest.mark.parametrize(
    ("work", "setting", "compiled"),
    [
        ("model.score_many(np.ones((50, 2)))", "", False),
        ("model.score_many(np.ones((1000, 2)))", "", True),
        ("[model.score([1, 1]) for _ in range(1000)]", "", True),
        ("model.score_many(np.ones((1000, 2)))", "uncompiled", False),
        ("model.score([1, 1])", "compiled", True),
    ],
)
def test_kernels_compile_once_the_work_is_worth_it(work, setting, compiled):
    script = f"{LEARN}{work}; print('numba' in sys.modules)"
    assert run_python("-c", script, env={"HORNWATCH_KERNELS": setting}) == f"{compiled}\n"


def test_kernels_compile_with_nowhere_to_cache():
    # Numba may look only for a notebook's cache, and this is no notebook.
    environment = {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator", "HORNWATCH_KERNELS": "compiled"}
    script = (
        f"{LEARN}from detectors.table.ewma import _largest_excursion as kernel\n"
        "print(model.score([4, None]), kernel.sized(1).stats.cache_path)"
    )
    assert run_python("-c", script, env=environment) == "0.5 None\n"


@pytest.mark.parametrize("module", ["detectors", "serialization"])
def test_a_shadowing_module_is_named(tmp_path, module):
    (tmp_path / f"{module}.py").touch()
    done = subprocess.run(
        [sys.executable, "-c", "import hornwatch"], cwd=tmp_path, capture_output=True, text=True
    )
    assert f"{module}.py shadows Hornwatch's own package" in done.stderr
