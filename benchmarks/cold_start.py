"""A new process that learns, or loads a model and scores one row: python -m benchmarks.cold_start."""

import os
import pickle
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
from sklearn.ensemble import IsolationForest

import hornwatch as hw
from benchmarks.timing import in_new_process
from detectors.registry import detector_class

OURS = "import hornwatch as hw; m = hw.load('{}.json'); m.score([0.5] * m.diagnostics.feature_count)"
PEER = "import pickle; pickle.load(open('forest.pickle', 'rb')).score_samples([[0.5] * 16])"


def first_learning(name: str) -> None:
    """With a cache that starts empty each time, with one that is kept, and with one that holds every kernel."""
    learn = f"import numpy as np, hornwatch as hw; hw.learn(np.random.default_rng(0).normal(size=(5000, 8)), {name!r})"
    cached_in = "import os, tempfile; os.environ['NUMBA_CACHE_DIR'] = {}\n" + learn
    programs = [cached_in.format(place) for place in ("tempfile.mkdtemp(dir='.')", "'kept'", "'full'")]
    with tempfile.TemporaryDirectory() as folder:
        with patch.dict(os.environ, HORNWATCH_KERNELS="compiled"):
            in_new_process(programs[-1], folder=folder, rounds=1)
        first, second, full = (cost.seconds for cost in in_new_process(*programs, folder=folder, rounds=5))
    print(
        f"{name}, learning 5,000 × 8 with an empty cache: {first:.2f} s; {first / second:.2f}× its second run, "
        f"and {first / full:.2f}× a run with every kernel cached"
    )


def main() -> None:
    for name in ("auto", "isolation_forest"):
        first_learning(name)
    rows = np.random.default_rng(0).normal(size=(10_000, 16))
    families = {name: detector_class(name).family for name in hw.detector_names()}
    names = [name for name, family in families.items() if family != "series"]
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            hw.export_to_file(
                hw.learn(rows if families[name] == "table" else rows[:, 0], name),
                Path(folder, f"{name}.json"),
            )
        Path(folder, "forest.pickle").write_bytes(pickle.dumps(IsolationForest(n_estimators=100).fit(rows)))
        ours, peer = in_new_process(OURS.format("isolation_forest"), PEER, folder=folder, rounds=11)
        print(
            f"isolation_forest: {ours} against {peer}; {peer.seconds / ours.seconds:.1f}× as fast, "
            f"in {ours.megabytes / peer.megabytes:.0%} of the memory"
        )
        for name, cost in zip(
            names, in_new_process(*map(OURS.format, names), folder=folder, rounds=3), strict=True
        ):
            print(f"{name}: {cost}")


if __name__ == "__main__":
    main()
