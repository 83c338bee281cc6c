"""A release's code, to compare with."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
RELEASES = (ROOT / "tests/promises/releases.txt").read_text().split()


def is_in_history(commit: str) -> bool:
    command = ["git", "cat-file", "-e", commit]
    return bool(shutil.which("git")) and not subprocess.run(command, cwd=ROOT, capture_output=True).returncode


@contextmanager
def unpacked(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive, code = Path(folder, "code.zip"), Path(folder, "code")
        subprocess.run(["git", "archive", "-o", archive, commit], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, code)
        yield code


def timed_beside(commit: str, worker: str, paths: Iterable[Path], rounds: int = 3) -> np.ndarray:
    """Median seconds by path, side (this code, then the release's) and step.

    The program `worker` reads paths, and answers each with the seconds of its steps. So the two sides take turns.
    """

    def start(code: Path) -> subprocess.Popen:
        environment = os.environ | {"PYTHONPATH": str(code), "HORNWATCH_KERNELS": "compiled"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-c", worker], cwd=code, env=environment, **pipes)

    def seconds(process: subprocess.Popen, path: Path) -> list[float]:
        print(path.resolve(), file=process.stdin, flush=True)
        return list(map(float, process.stdout.readline().split()))

    with unpacked(commit) as code, start(ROOT) as ours, start(code) as theirs:
        turns = [[[seconds(side, path) for side in (ours, theirs)] for _ in range(rounds)] for path in paths]
    return np.median(turns, axis=1)
