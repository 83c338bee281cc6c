"""Every example runs: the scripts, and each page's `python`, `pycon` and `sh` blocks, in order."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import hornwatch as hw
from tests.support import ROOT, code_in, run_python

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md")), ROOT / "benchmarks/README.md"]
PRINTS = {
    "own_band_detector.py": "sales is 100, expected 10 (",
    "demo.py": "vibration is 0.43",
    "ewma_chart.py": "running warm: anomaly",
    "frozen_scoring.py": "anomaly, because of vibration",
    "segment_drop.py": "country = DE and device = mobile accounts for",
    "own_series_detector.py": "normal normal unknown normal anomaly normal",
    "own_stream_detector.py": "expected 12",
    "own_detector.py": "anomaly, because of celsius",
}


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_example(script, tmp_path):
    assert PRINTS[script.name] in run_python(script, cwd=tmp_path, env={"MPLBACKEND": "Agg"})


def test_the_readme_and_the_site_lead_to_every_page():
    readme, site = (ROOT / "README.md").read_text(), (ROOT / "zensical.toml").read_text()
    names = [page.relative_to(ROOT).as_posix() for page in PAGES]
    assert [name for name in names if f'"{name}"' not in site] == []
    assert [name for name in names if f"]({name})" not in readme] == ["README.md"]


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    latest = re.search(r"^## (\d\S+)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[1]
    assert hw.__version__ == project["version"] == latest


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.relative_to(ROOT).as_posix())
def test_page(page, tmp_path):
    text = page.read_text()
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    shutil.copytree(ROOT / "examples/data", tmp_path / "examples/data")
    environment = {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "MPLBACKEND": "Agg",
    }

    if shell := code_in(page, "sh"):
        done = subprocess.run(
            ["bash", "-euo", "pipefail", "-c", shell],
            cwd=tmp_path,
            env=os.environ | environment,
            capture_output=True,
        )
        assert done.returncode == 0, done.stderr.decode()
    # The Spark page runs in test_spark.py, which has a session.
    if (program := code_in(page, "python")) and page.name != "spark.md":
        run_python("-c", program, cwd=tmp_path, env=environment)
    if transcript := code_in(page, "pycon"):
        (tmp_path / "page.txt").write_text(transcript)
        run_python("-m", "doctest", "-o", "ELLIPSIS", "page.txt", cwd=tmp_path, env=environment)
