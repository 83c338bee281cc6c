import gc
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from detectors.numerics.kernels import running
from detectors.regression import fitting, selection
from detectors.regression.trees import FULL, ROUGH
from hornwatch.cli import main
from tests.markers import markers_of

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=1000, derandomize=False)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))
if settings.default.derandomize:
    # Hypothesis also draws constants from whichever modules are loaded, so examples would depend on test order.
    providers._get_local_constants = lambda: providers._local_constants


def pytest_itemcollected(item):
    for marker in markers_of(item) if isinstance(item, pytest.Function) else ():
        item.add_marker(marker)


def pytest_collection_finish():
    # Each full collection would walk through every test and module again.
    gc.freeze()


@pytest.fixture(autouse=True)
def few_trees(request, monkeypatch):
    """Outside its own tests, `regression` is one detector among many, whose trees would take a tenth of the time."""
    if request.path.parent.name != "regression":
        monkeypatch.setattr(fitting, "FULL", FULL._replace(trees=20, learning_rate=0.4))
        monkeypatch.setattr(selection, "ROUGH", ROUGH._replace(trees=8, learning_rate=0.6))


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("HORNWATCH_DATA")
    if not folder:
        pytest.skip("set HORNWATCH_DATA to the folder of public data sets")
    return Path(folder).resolve()


@pytest.fixture(params=["uncompiled", "compiled"])
def either_kernels(request):
    with running(request.param):
        yield


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def refused(self, kind, *words):
        """Bad input is one line on standard error, nothing on standard output, and status 2."""
        assert (self.status, self.out, self.err.count("\n")) == (2, "", 1), self
        for word in (f"[{kind}]", *words):
            assert word in self.err
        return True


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run
