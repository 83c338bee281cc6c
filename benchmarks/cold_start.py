"""A new process that loads a 100-tree forest and scores one row: python -m benchmarks.cold_start."""

import pickle
import tempfile
from pathlib import Path

import numpy as np
from sklearn.ensemble import IsolationForest

import hornwatch as hw
from benchmarks.timing import in_new_process
from detectors.registry import detector_class

OURS = "import hornwatch as hw; m = hw.load('{}.json'); m.score([0.5] * m.diagnostics.feature_count)"
PEER = "import pickle; pickle.load(open('forest.pickle', 'rb')).score_samples([[0.5] * 16])"


def main() -> None:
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
