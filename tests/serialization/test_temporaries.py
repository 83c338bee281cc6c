"""What a killed writer left is removed by the next write, and nothing else is."""

import os
import signal
import subprocess
import sys

import pytest

from serialization import temporaries
from serialization.atomic import atomic_write
from tests.support import ROOT

KILLED = """
import os, signal, sys
from serialization.atomic import atomic_write

with atomic_write(sys.argv[1]) as file:
    file.write(b"half"), file.flush()
    os.kill(os.getpid(), signal.SIGKILL)
"""


def write_as_a_new_process(path):
    temporaries._found_in.cache_clear()
    with atomic_write(path) as file:
        file.write(b"whole")


def test_a_killed_write_is_cleared_at_once(tmp_path):
    done = subprocess.run([sys.executable, "-c", KILLED, tmp_path / "state.json"], cwd=ROOT)
    assert (done.returncode, [each.read_bytes() for each in tmp_path.iterdir()]) == (
        -signal.SIGKILL,
        [b"half"],
    )
    write_as_a_new_process(tmp_path / "state.json")
    assert list(tmp_path.iterdir()) == [tmp_path / "state.json"]


@pytest.mark.parametrize("first", [b"", b"slow"])
def test_a_write_that_is_under_way_is_left_however_old(tmp_path, first):
    with atomic_write(path := tmp_path / "state.json") as file:
        file.write(first), file.flush()
        os.utime(file.name, (0, 0))
        write_as_a_new_process(path)
        file.write(b"!")
    assert path.read_bytes() == first + b"!"


def test_other_files_are_left(tmp_path):
    path = tmp_path / "state.json"
    for other in tmp_path / ".state.json.mine.tmp", temporaries.temporary_for(tmp_path / "other.json"):
        other.write_text("kept")
    # Its writer may be about to lock it.
    temporaries.temporary_for(path).touch()
    before = set(tmp_path.iterdir())
    write_as_a_new_process(path)
    assert set(tmp_path.iterdir()) == before | {path}
