"""The share of fresh rows that alarm at false_alarm_rate=0.01: python -m benchmarks.false_alarms

Each figure is the lowest and highest over five seeds, with 5,000 baseline rows of 10 attributes and 20,000 fresh ones.
"""

import numpy as np

import hornwatch as hw
from tests.support import LAWS, TABLE_DETECTORS


def rate(name: str, law: str, seed: int) -> float:
    rows = LAWS[law](np.random.default_rng(seed), (25_000, 10))
    return float(np.mean(hw.learn(rows[:5000], name, false_alarm_rate=0.01).score_many(rows[5000:]) >= 0.5))


if __name__ == "__main__":
    for detector in TABLE_DETECTORS:
        rates = {law: [rate(detector, law, seed) for seed in range(1, 6)] for law in LAWS}
        print(
            f"{detector:17}",
            *(f"{law} {min(r):.2%} to {max(r):.2%};" for law, r in rates.items()),
            flush=True,
        )
