"""One-class ROC-AUC on ADBench's or OddBench's tables: python -m benchmarks.adbench FOLDER [METHOD ...]

FOLDER holds .npz files. ADBench's have X and y: each method learns on a random half of the normal rows, and scores the
other half and all anomalies. Sets are sampled down to 50,000 rows; figures are means over three seeds. OddBench's come
split, as train, test and labels, and are run once.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import StandardScaler

import hornwatch as hw
from detectors.registry import detector_class

MOST_ROWS = 50_000
Method = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def ours(name: str, train: np.ndarray, test: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with warnings.catch_warnings(action="ignore"):
        scores = hw.learn(train, name, false_alarm_rate=0.01).score_many(test)
    return scores, scores >= 0.5


def five_neighbours(train: np.ndarray, test: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scale = StandardScaler().fit(train).transform
    distances = NearestNeighbors(n_jobs=-1).fit(scale(train)).kneighbors(scale(test))[0]
    return distances.mean(axis=1), np.full(len(test), np.nan)


def pyod(name: str, train: np.ndarray, test: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """PyOD's defaults, on standardised columns as its examples advise."""
    scale = StandardScaler().fit(train).transform
    np.random.seed(0)
    with warnings.catch_warnings(action="ignore"):
        detector = getattr(import_module(f"pyod.models.{name.lower()}"), name)().fit(scale(train))
        scores = detector.decision_function(scale(test))
    return scores, scores > detector.threshold_


METHODS: dict[str, Method] = {
    **{name: partial(ours, name) for name in hw.detector_names() if detector_class(name).family == "table"},
    "5-neighbours": five_neighbours,
    **{f"PyOD-{name}": partial(pyod, name) for name in ("IForest", "KNN", "LOF", "ECOD")},
}


def splits(path: Path) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Normal rows to learn from, rows to score, and the labels of those."""
    with np.load(path) as data:
        if "train" in data:
            yield data["train"], data["test"], data["labels"]
            return
        rows, labels = data["X"].astype(float), data["y"]
    for seed in range(3):
        kept = np.random.default_rng(seed).permutation(len(rows))[:MOST_ROWS]
        normal = kept[labels[kept] == 0]
        train, test = (
            normal[: len(normal) // 2],
            np.append(normal[len(normal) // 2 :], kept[labels[kept] == 1]),
        )
        yield rows[train], rows[test], labels[test]


def run(method: Method, path: Path) -> np.ndarray:
    """ROC-AUC, and the share of fresh normal rows that alarm, as means over the set's splits."""
    figures = []
    for train, test, labels in splits(path):
        scores, alarms = method(train, test)
        figures.append((hw.evaluate_scores(labels, scores).roc_auc, alarms[labels == 0].mean()))
    return np.array(figures).mean(axis=0)


def main(folder: str, *names: str) -> None:
    paths = sorted(Path(folder).glob("*.npz"))
    print(len(paths), "sets:", *(path.stem for path in paths))
    for name in names or METHODS:
        start = time.perf_counter()
        areas, rates = np.array([run(METHODS[name], path) for path in paths]).T
        print(
            f"{name:17} ROC-AUC {areas.mean():.4f}; false alarms: mean {rates.mean():.2%}, {rates.min():.2%} to "
            f"{rates.max():.2%}; {time.perf_counter() - start:.0f} s\n   ",
            *areas.round(3),
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
