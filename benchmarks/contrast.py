"""Learning from known anomalies: python -m benchmarks.contrast quality|constants|peers|cost [FOLDER].

FOLDER holds oddbench/. By default it is the one that HORNWATCH_DATA names.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import roc_auc_score

import hornwatch as hw
from benchmarks.jobs import run_job
from benchmarks.timing import race
from detectors.table import contrast


def tables_in(folder: Path) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The normal rows, the rows to score and their labels, of those with 50 anomalies or more."""
    warnings.simplefilter("ignore")
    for path in sorted((folder / "oddbench").glob("*.npz")):
        if (arrays := np.load(path))["labels"].sum() >= 50:
            yield arrays["train"], arrays["test"], arrays["labels"] > 0


def learned(normal: np.ndarray, known: np.ndarray) -> hw.Model:
    labels = ["normal"] * len(normal) + ["anomaly"] * len(known)
    return hw.learn(
        hw.Dataset.from_array(np.vstack([normal, known]), labels), baseline_selection_policy="contrast"
    )


def ours(normal: np.ndarray, known: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (scores := learned(normal, known).score_many(rows)), scores >= 0.5


def figures(table: tuple, right: int, wrong: int = 0, judge=ours) -> list[float]:
    """ROC-AUC, recall and false alarms, when the first anomalies, and the first normal rows, are given as known."""
    normal, test, labels = table
    moved = np.isin(np.arange(len(test)), [*np.flatnonzero(labels)[:right], *np.flatnonzero(~labels)[:wrong]])
    (scores, alarms), rest = judge(normal, test[moved], test[~moved]), labels[~moved]
    return [roc_auc_score(rest, scores), alarms[rest].mean(), alarms[~rest].mean()]


def in_words(each: list[list[float]]) -> str:
    return "ROC-AUC {:.3f}, recall {:.3f}, false alarms {:.2%}".format(*np.mean(each, axis=0))


def other_kind(table: tuple) -> list[float]:
    """The known ones are the five nearest to the first anomaly, and the other kind is the half furthest from it."""
    normal, test, labels = table
    odd = test[labels]
    order = np.argsort(np.nansum(np.abs(odd - odd[0]) / (np.nanstd(test, axis=0) + 1e-12), axis=1))
    return [ours(normal, odd[order[:known]], odd[order[len(odd) // 2 :]])[1].mean() for known in (0, 5)]


def quality(folder: Path) -> None:
    tables = list(tables_in(folder))
    for right, wrong in ((0, 0), (5, 0), (25, 0), (0, 5), (5, 5), (25, 5)):
        print(
            f"{right} known, and {wrong} wrongly labelled:",
            in_words([figures(t, right, wrong) for t in tables]),
        )
    plain, taught = np.mean([other_kind(table) for table in tables], axis=0)
    print(f"another kind: found {taught:.3f}, against {plain:.3f} by the plain model")


def constants(folder: Path) -> None:
    """By the mean of ROC-AUC and recall."""
    tables, merits = list(tables_in(folder)), {}
    for rule in product((6, 8), (256, 1024), (0.4, 0.5, 0.6)):
        with mock.patch.multiple(contrast, DEPTH=rule[0], NORMAL_ROWS=rule[1], TREES_SHARE=rule[2]):
            merits[rule] = np.array([[figures(table, known) for known in (5, 25)] for table in tables])
        print(rule, merits[rule].mean(axis=0).round(3).tolist(), flush=True)
    halves = slice(0, None, 2), slice(1, None, 2)
    for own, other in (halves, halves[::-1]):
        best = max(merits, key=lambda rule, rows=other: merits[rule][rows, :, :2].mean())
        print(
            f"the best on one half, {best}, has on the other:",
            merits[best][own].mean(axis=0).round(3).tolist(),
        )


def supervised(
    make, normal: np.ndarray, known: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    labels = np.arange(len(normal) + len(known)) >= len(normal)
    peer = make().fit(np.nan_to_num(np.vstack([normal, known])), labels.astype(int))
    chances = peer.predict_proba(np.nan_to_num(rows))
    scores = chances if chances.ndim == 1 else chances[:, 1]
    return scores, scores >= 0.5


def peers(folder: Path) -> None:
    """Each alarms at its own line. XGBOD fits a hundred detectors for each table, so it gets the smallest ten."""
    from pyod.models.xgbod import XGBOD

    tables = sorted(tables_in(folder), key=lambda table: len(table[0]) + len(table[1]))
    forest = partial(supervised, partial(RandomForestClassifier, class_weight="balanced", random_state=0))
    runs = [
        ("forest", forest, tables),
        ("XGBOD", partial(supervised, XGBOD), tables[:10]),
        ("ours", ours, tables[:10]),
    ]
    for (name, judge, own), known in product(runs, (5, 25)):
        print(
            f"{name}, {len(own)} tables, {known} known:",
            in_words([figures(t, known, 0, judge) for t in own]),
            flush=True,
        )


def cost(folder: Path) -> None:
    times = []
    for normal, test, labels in tables_in(folder):
        jobs = [partial(learned, normal, test[labels][:known]) for known in (0, 25)]
        times.append(race(*jobs, *(partial(job().score_many, test) for job in jobs), rounds=1))
    for work, (plain, taught) in zip(
        ("learning", "scoring"), np.array(times).T.reshape(2, 2, -1), strict=True
    ):
        ratios = taught / plain
        print(
            f"{work}: {taught.sum() / plain.sum():.2f} ×; median {np.median(ratios):.2f}, worst {ratios.max():.1f}"
        )


if __name__ == "__main__":
    run_job(__doc__, {"quality": quality, "constants": constants, "peers": peers, "cost": cost}, {})
