"""Programs and files of every release keep working. Each release's code is taken from git, and run."""

import json
from pathlib import Path

import pytest

from benchmarks.releases import RELEASES, is_in_history, unpacked
from tests.promises import recording, surface
from tests.support import ROOT, run_python

pytestmark = pytest.mark.xdist_group("promises")


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    if not is_in_history(request.param):
        pytest.skip(f"commit {request.param} is not in this copy's history")
    folder = tmp_path_factory.mktemp("release")
    with unpacked(request.param) as code:
        env = {"PYTHONPATH": str(code), "HORNWATCH_KERNELS": "uncompiled"}
        record = json.loads(run_python(recording.__file__, folder, env=env))
        assert Path(record["code"]).is_relative_to(code)
        yield record | {"folder": folder, "code": code}


def test_every_name_and_argument_is_still_there(release):
    now = surface.names()
    assert [name for name in release["names"] if name not in now] == []
    assert [
        f"{name}: {fault}"
        for name, old in release["names"].items()
        if old is not None
        for fault in surface.broken_calls(old, now[name] or [])
    ] == []


def test_every_command_and_flag_is_still_there_and_no_new_one_is_required(release):
    now = surface.flags()
    for command, old in release["flags"].items():
        assert set(old) <= set(now[command]), command
        assert [flag for flag, required in now[command].items() if required and not old.get(flag)] == []


def test_every_file_gives_the_scores_that_it_gave(release):
    for name, scores in release["scores"].items():
        assert recording.results(release["folder"] / name) == pytest.approx(scores, abs=1e-9, nan_ok=True), (
            name
        )


def test_the_golden_files_are_as_they_were_released(release):
    code = release["code"]
    released = [path.relative_to(code) for path in code.glob("tests/golden/*/*")]
    assert released
    assert [path for path in released if (ROOT / path).read_bytes() != (code / path).read_bytes()] == []


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        (lambda b, a=1, *, c=2: 0, "a is no longer argument 0"),
        (lambda a, *, b=1, c=2: 0, "b is no longer argument 1"),
        (lambda a, b=1: 0, "c is gone"),
        (lambda a, b=1, *, c=2, d: 0, "d must now be given"),
        (lambda a, b=1, d=0, **options: 0, None),
    ],
)
def test_a_broken_signature_is_noticed(new, fault):
    old = surface.arguments(lambda a, b=1, *, c=2: 0)
    assert next(surface.broken_calls(old, surface.arguments(new)), None) == fault
