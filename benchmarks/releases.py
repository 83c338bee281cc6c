"""A release's code, to compare with."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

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
