"""Stream and series detectors on public data: python -m benchmarks.series_quality nab|tsb|skab FOLDER."""

import sys
from pathlib import Path

import numpy as np

import hornwatch as hw
from benchmarks.public_data import nab_files, skab_files, tsb_files

SKAB_BASELINE_ROWS = 400


def nab(folder: Path) -> None:
    files = list(nab_files(folder))
    print(
        f"{len(files)} files; NAB score at the best threshold, at 0.5, and with the threshold cross-validated"
    )
    for name in ("novelty", "xtreme", "spot"):
        scored = [(hw.stream(name).update_many(values).score, windows) for _, values, windows in files]
        print(
            f"{name}: {hw.nab_score(scored):.2f}, {hw.nab_score(scored, 0.5):.2f}, {cross_validated(scored):.2f}"
        )


def cross_validated(scored: list, folds: int = 5) -> float:
    """Each fold of files alarms at the threshold that was best on the others."""
    thresholds, alarms = np.linspace(0.3, 0.99, 70), []
    for fold in range(folds):
        others = [file for at, file in enumerate(scored) if at % folds != fold]
        best = max(thresholds, key=lambda threshold: hw.nab_score(others, threshold))
        alarms += [(1.0 * (scores >= best), windows) for scores, windows in scored[fold::folds]]
    return hw.nab_score(alarms, 0.5)


def tsb(folder: Path) -> None:
    figures = []
    for name, values, labels, baseline_rows in tsb_files(folder):
        scores = hw.learn(values[:baseline_rows], "subsequence").score_many(values)
        figures.append(hw.vus_pr(labels, scores, hw.vus_buffer(values)))
        print(f"{figures[-1]:.3f} {name}")
    error = np.std(figures, ddof=1) / len(figures) ** 0.5
    print(f"mean VUS-PR over {len(figures)} files: {np.mean(figures):.4f} ± {error:.3f}")


def skab(folder: Path) -> None:
    for name in ("subsequence", "auto", "mahalanobis"):
        pooled = hw.RunningMetrics()
        for sensors, labels in skab_files(folder):
            scores = hw.learn(sensors[:SKAB_BASELINE_ROWS], name).score_many(sensors)
            pooled.update(labels[SKAB_BASELINE_ROWS:], scores[SKAB_BASELINE_ROWS:] >= 0.5)
        print(f"{name}: {pooled}, false alarms {pooled.false_alarm_rate:.1%}")


if __name__ == "__main__":
    {"nab": nab, "tsb": tsb, "skab": skab}[sys.argv[1]](Path(sys.argv[2]))
