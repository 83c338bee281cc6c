"""F1 on the two simulations, over ten seeds and in time order: python -m benchmarks.stream_quality"""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from prophet import Prophet

import hornwatch as hw
from hornwatch.simulate import energy_stream, gen_data

TRAIN_FRACTION = 0.4


def ours(declaration: dict, values: np.ndarray, labels: np.ndarray, cut: int) -> np.ndarray:
    return hw.learn(values[:cut][labels[:cut] == 0], declaration).score_many(values[cut:]) >= 0.5


def rolling_z_score(values: np.ndarray, _: np.ndarray, cut: int) -> np.ndarray:
    window = pd.Series(values).rolling(50)
    return (np.abs(values - window.mean()) > 3 * window.std()).to_numpy()[cut:]


def prophet_residuals(values: np.ndarray, _: np.ndarray, cut: int) -> np.ndarray:
    frame = pd.DataFrame({"ds": pd.date_range("2026-01-01", periods=len(values), freq="h"), "y": values})
    # Prophet is shown the whole series: a forecast over thousands of steps would be no contest.
    residuals = values - Prophet(uncertainty_samples=0).fit(frame).predict(frame)["yhat"].to_numpy()
    return np.abs(residuals[cut:]) > 3 * residuals.std()


METHODS: dict[str, Callable[..., np.ndarray]] = {
    "adaptive_ewma": partial(ours, {"detector": "adaptive_ewma"}),
    "xtreme": partial(ours, {"detector": "xtreme"}),
    "spot, both sides": partial(ours, {"detector": "spot", "side": "both"}),
    "isolation_forest": partial(ours, {"detector": "isolation_forest", "false_alarm_rate": 0.001}),
    "rolling z-score": rolling_z_score,
    "Prophet residuals": prophet_residuals,
}


def main() -> None:
    logging.disable(logging.INFO)
    simulations = {
        "energy": [tuple(map(np.array, zip(*energy_stream(seed, 5000), strict=True))) for seed in range(10)],
        "gen_data": [gen_data(seed) for seed in range(10)],
    }
    for title, runs in simulations.items():
        print(f"{title}: precision, recall, F1")
        for name, method in METHODS.items():
            cut = int(TRAIN_FRACTION * len(runs[0][0]))
            results = [
                hw.evaluate_scores(labels[cut:], method(values, labels, cut)) for values, labels in runs
            ]
            print(f"  {name:20}", np.mean([(r.precision, r.recall, r.f1) for r in results], axis=0).round(3))
        for name in ("adaptive_ewma", "xtreme"):
            scores = [
                hw.evaluate_scores(labels, hw.stream(name).update_many(values).score).f1
                for values, labels in runs
            ]
            print(f"  {name}, from a cold start over all values: F1 {np.mean(scores):.3f}")


if __name__ == "__main__":
    main()
