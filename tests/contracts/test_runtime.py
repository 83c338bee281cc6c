"""Imports, compilation, caches, forks and threads, each seen from a new process."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import hornwatch as hw
from tests.contracts.test_golden import CURRENT, recorded
from tests.support import DETECTORS, ROOT, STREAM_DETECTORS, TABLE_DETECTORS, gaussian, run_python

HEAVY = "{'numba', 'polars', 'narwhals', 'scipy', 'typer', 'rich', 'pandas'}"
LEARN = "import sys, numpy as np, hornwatch as hw; model = hw.learn([[0, 1], [2, 5]], 'ewma')\n"
PACKAGES = ("anomaly_protocols", "detectors", "serialization", "hornwatch")
# Defines `job(name)`: the scores of a detector's golden model, which is loaded once.
JOB = f"""
import functools, json, pathlib, sys, hornwatch as hw
folder, names = pathlib.Path({str(CURRENT)!r}), sys.argv[1:]
load = functools.cache(lambda name: hw.load(folder / f'{{name}}.model.json'))
def job(name, part=slice(None)):
    return load(name).score_many(json.loads((folder / f'{{name}}.scores.json').read_text())['rows'][part]).tolist()
"""


def assert_golden(printed, names):
    for name, scores in zip(names, json.loads(printed), strict=True):
        expected = recorded(CURRENT / f"{name}.model.json")["scores"]
        np.testing.assert_allclose(scores, expected, rtol=0, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("name", TABLE_DETECTORS + STREAM_DETECTORS)
def test_loading_a_large_model_and_scoring_a_row_imports_nothing_heavy(name, tmp_path):
    rows = gaussian(3000, 16 if name in TABLE_DETECTORS else 1)
    hw.export_to_file(model := hw.learn(rows, name), tmp_path / "model.json")
    script = f"""
import sys, hornwatch as hw
print(hw.load(sys.argv[1]).score({rows[0].tolist()}), sorted({HEAVY} & set(sys.modules)))
"""
    assert run_python("-c", script, tmp_path / "model.json") == f"{model.score(rows[0])} []\n"


def test_with_only_the_three_light_libraries_much_work_gives_the_same_scores():
    script = f"""import sys, warnings
sys.modules.update(dict.fromkeys({HEAVY} | {{'llvmlite', 'sklearn'}}))
warnings.simplefilter('error')
{JOB}
print(json.dumps(list(map(job, names))))"""
    names = TABLE_DETECTORS + [name for name in STREAM_DETECTORS if name != "seasonal"]
    assert_golden(run_python("-c", script, *names, env={"HORNWATCH_KERNELS": "compiled"}), names)


def test_a_fleet_starts_as_lightly():
    script = f"""
import sys, hornwatch as hw
print(hw.load(sys.argv[1]).predict({{'site': 'a', 'unit': 1, 'x': 99}}), sorted({HEAVY} & set(sys.modules)))
"""
    assert run_python("-c", script, CURRENT / "fleet.model.json") == "anomaly []\n"


def test_every_public_name_resolves():
    assert all(getattr(hw, name) is not None for name in hw.__all__)
    assert {name for names in hw._LAZY.values() for name in names} <= set(hw.__all__)
    for_type_checkers = (ROOT / "detectors/__init__.py").read_text()
    assert all(f"import {name} as {name}" in for_type_checkers for name in dir(hw.detectors))


@pytest.mark.parametrize(
    ("work", "setting", "compiled"),
    [
        ("model.score_many(np.ones((1000, 2)))", "", False),
        ("model.score_many(np.ones((10**6, 2)))", "", True),
        ("model.score_many(np.ones((1000, 2))); hw.compile_ahead(model)", "uncompiled", False),
        ("model.score([1, 1])", "compiled", True),
    ],
)
def test_kernels_compile_once_the_work_is_worth_it(work, setting, compiled):
    script = f"{LEARN}{work}; print('numba' in sys.modules)"
    assert run_python("-c", script, env={"HORNWATCH_KERNELS": setting}) == f"{compiled}\n"


@pytest.mark.parametrize("name", ["isolation_forest", "z_score"])
def test_a_first_run_on_a_few_thousand_rows_needs_no_numba(name, tmp_path):
    script = f"""import sys, numpy as np, hornwatch as hw
rows = np.random.default_rng(0).normal(size=(5000, 8))
hw.learn(rows, {name!r}).score_many(rows); print('numba' in sys.modules)"""
    assert (
        run_python("-c", script, env={"HORNWATCH_KERNELS": "", "NUMBA_CACHE_DIR": str(tmp_path)}) == "False\n"
    )


def test_a_command_imports_no_other_commands_libraries(tmp_path):
    hw.export_to_file(hw.learn({"x": [1, 2, 4]}, "z_score"), tmp_path / "model.json")
    (tmp_path / "in.csv").write_text("x\n" + "3\n" * 100_000)
    script = f"""import sys; from hornwatch.cli import main
print(main(['score', sys.argv[1], sys.argv[2], '-o', sys.argv[3]]), sorted({HEAVY} & set(sys.modules)))"""
    printed = run_python("-c", script, *(tmp_path / name for name in ("model.json", "in.csv", "out.csv")))
    assert printed == "0 ['narwhals', 'polars', 'typer']\n"


def test_a_read_only_install_with_no_home_compiles_and_scores(tmp_path):
    # Permissions do not stop root, but a plain file where a folder is wanted stops everyone.
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(tmp_path.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    before = set(tmp_path.rglob("*"))
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), os.devnull)
    script = f"""{JOB}
print(json.dumps(list(map(job, names))))
from detectors.table.ewma import _largest_excursion as kernel
assert kernel.sized(1).stats.cache_path is None and hw.__file__.startswith({str(tmp_path)!r})
"""
    names = ["ewma", "adaptive_ewma"]
    environment = nowhere | {"HORNWATCH_KERNELS": "compiled"}
    assert_golden(run_python("-c", script, *names, cwd=tmp_path, env=environment), names)
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("kernels", ["uncompiled", "compiled"])
def test_many_threads_meet_fresh_models_at_once(kernels):
    script = f"""{JOB}
from concurrent.futures import ThreadPoolExecutor
sys.setswitchinterval(1e-5)
with ThreadPoolExecutor(8) as pool:
    list(pool.map(load, names * 2))
    print(json.dumps(list(pool.map(job, names))))
"""
    names = sorted(DETECTORS * 4)
    assert_golden(run_python("-c", script, *names, env={"HORNWATCH_KERNELS": kernels}, timeout=300), names)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_fork_after_threaded_compiled_work_can_do_the_same():
    script = f"""{JOB}
import multiprocessing, numpy as np
def big(name):
    return load(name).score_many(np.ones((400_000, 3))).sum()
def both(name):
    assert big('isolation_forest') == expected
    return job(name)
expected = big('isolation_forest')
list(map(job, names[::2]))
with multiprocessing.get_context('fork').Pool(2) as pool:
    print(json.dumps(pool.map(both, names)))
"""
    printed = run_python("-c", script, *DETECTORS, env={"HORNWATCH_THREADS": "4"}, timeout=300)
    assert_golden(printed, DETECTORS)


def test_four_processes_that_each_load_the_file_share_out_the_rows(tmp_path):
    (tmp_path / "share.py").write_text(f"""{JOB}
def quarter(number):
    return [job(name, slice(10 * number, 10 * number + 10)) for name in names]
if __name__ == '__main__':
    import multiprocessing
    with multiprocessing.get_context('spawn').Pool(4) as pool:
        print(json.dumps([sum(parts, []) for parts in zip(*pool.map(quarter, range(4)))]))
""")
    assert_golden(run_python(tmp_path / "share.py", *TABLE_DETECTORS, timeout=300), TABLE_DETECTORS)


@pytest.mark.parametrize("module", ["detectors", "serialization"])
def test_a_shadowing_module_is_named(tmp_path, module):
    (tmp_path / f"{module}.py").touch()
    done = subprocess.run(
        [sys.executable, "-c", "import hornwatch"], cwd=tmp_path, capture_output=True, text=True
    )
    assert f"{module}.py shadows Hornwatch's own package" in done.stderr
