"""`hornwatch score` against polars reading and writing the same CSV: python -m benchmarks.score_files."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import hornwatch as hw
from benchmarks.timing import in_new_process

SCORE = """import sys; from hornwatch.cli import run
sys.argv[1:] = 'score m.json in.csv -o out.csv'.split(); assert run() == 0"""
POLARS = "import polars as pl; pl.read_csv('in.csv').write_csv('out.csv')"


def write_rows(path: Path, millions: int) -> pl.DataFrame:
    with path.open("wb") as file:
        for part in range(millions):
            frame = pl.DataFrame(np.random.default_rng(part).normal(50, 10, (10**6, 8)).round(4))
            frame.write_csv(file, include_header=part == 0)
    return frame.head(5000)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for millions in (1, 10):
            baseline = write_rows(Path(folder, "in.csv"), millions)
            for name in ("z_score", "adaptive_ewma", "isolation_forest"):
                learned = hw.learn(baseline[:, :1] if name == "adaptive_ewma" else baseline, name)
                hw.export_to_file(learned, Path(folder, "m.json"))
                hw.compile_ahead(learned)  # Fills the disk cache.
                ours, peer = in_new_process(SCORE, POLARS, folder=folder, rounds=5 if millions == 1 else 1)
                print(
                    f"{millions}M rows × 8, {name}: {ours} against {peer}, {ours.seconds / peer.seconds:.2f}× the time"
                )


if __name__ == "__main__":
    main()
