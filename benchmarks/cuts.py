"""Where a series is cut: python -m benchmarks.cuts planted|real|constants [FOLDER].

FOLDER holds changes/tcpd.json. By default it is the one that HORNWATCH_DATA names.
"""

import json
from itertools import pairwise, product
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.signal import lfilter

import hornwatch as hw
from benchmarks.jobs import run_job
from detectors.series import correlated_cuts
from tests.support import gaussian

DAYS = np.arange(500)


def starts(series, **options) -> list[int]:
    return hw.learn(series, "trend", **options).lines.starts.astype(int).tolist()


def planted_shares(count: int) -> dict[str, float]:
    seeds = range(1000, 1000 + count)
    white = [gaussian(500, 1, seed)[:, 0] for seed in seeds]
    kinds = {f"AR({share})": [lfilter([1], [1, -share], e) for e in white] for share in (0.8, 0.95, 1)}
    kinds["Student's t(2)"] = [np.random.default_rng(seed).standard_t(2, 500) for seed in seeds]
    kinds["exponential growth"] = [np.exp(DAYS / 100) + e / 10 for e in white]
    kinds["a smooth total"] = [10 * DAYS + e.cumsum().cumsum() / 10 for e in white]
    rights = {
        f"{name}, at most 3 segments": [len(starts(y)) <= 3 for y in own] for name, own in kinds.items()
    }
    for noise, own, jump in (("white", white, 5), ("AR(0.8)", kinds["AR(0.8)"], 12)):
        found = [starts(10 * DAYS + e + jump * (DAYS >= 300)) for e in own]
        rights[f"a break of {jump} in growth, {noise}"] = [
            len(s) == 2 and abs(s[1] - 300) <= 2 for s in found
        ]
    return {name: float(np.mean(each)) for name, each in rights.items()}


def planted() -> None:
    for name, share in planted_shares(200).items():
        print(f"{name}: {share:.1%}")


def cover(starts: list[int], marks: list[int], length: int) -> float:
    """The mean over points of how well their marked segment is matched, as intersection over union."""
    ours = list(pairwise([*starts, length]))
    return sum(
        (b - a) / length * max((min(b, d) - max(a, c)) / (max(b, d) - min(a, c)) for c, d in ours)
        for a, b in pairwise(sorted({0, *marks, length}))
    )


def covers(folder: Path, **options) -> np.ndarray:
    cases = [case for _, case in sorted(json.loads((folder / "changes/tcpd.json").read_text()).items())]
    found = [(starts(case["values"], **options), case["annotations"], len(case["values"])) for case in cases]
    return np.array([np.mean([cover(ours, one, count) for one in marks]) for ours, marks, count in found])


def real(folder: Path) -> None:
    for options in ({}, {"noise": "independent"}, {"max_trends": 1}):
        print(f"mean cover with {options or 'defaults'}: {covers(folder, **options).mean():.3f}")


def constants(folder: Path) -> None:
    """The defaults come from the planted cases: the least share that leaves AR(0.8) alone, and the largest jump that
    finds both breaks in four series of five. For comparison, the real series choose too.
    """
    rows = []
    for share, jump in product((0.05, 0.1, 0.2), (1.0, 2.0, 3.0)):
        with mock.patch.multiple(correlated_cuts, SURE_SHARE=share, CLEAR_JUMP=jump):
            rows.append(covers(folder))
            shares = [f"{each:.2f}" for each in planted_shares(40).values()]
        print(f"share {share}, jump {jump}: cover {rows[-1].mean():.3f}; planted", *shares)
    table = np.array(rows)
    chosen = (table.sum(axis=1, keepdims=True) - table).argmax(axis=0)
    print(
        f"each series, with the constants that the others choose: {table[chosen, range(len(chosen))].mean():.3f}"
    )


if __name__ == "__main__":
    run_job(__doc__, {"real": real, "constants": constants}, {"planted": planted})
