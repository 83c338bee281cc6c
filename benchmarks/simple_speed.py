"""`z_score` and `ewma` against plain numpy: python -m benchmarks.simple_speed"""

import os
from functools import partial
from unittest.mock import patch

import numpy as np

import hornwatch as hw
from benchmarks.timing import compare, peak_megabytes, race, seconds

CALLS = 20_000


def plain_z_score(rows: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
    raw = np.sqrt((((rows - mean) / scale) ** 2).mean(axis=1))
    return raw / (raw + 7 / 3)


def plain_ewma(rows: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
    average, raw = np.zeros(len(rows)), np.zeros(len(rows))
    for step, z in enumerate(((rows - mean) / scale).T, start=1):
        average = 0.2 * z + 0.8 * average
        raw = np.maximum(raw, np.abs(average) / (3 * np.sqrt(0.2 / 1.8 * (1 - 0.8 ** (2 * step)))))
    return raw / (raw + 1)


def score_repeatedly(model: hw.Model, row: object) -> None:
    for _ in range(CALLS):
        model.score(row)


def main() -> None:
    everything = np.random.default_rng(0).normal(size=(10_000_000, 16))
    rows = everything[:1_000_000]
    for name, plain in (("z_score", plain_z_score), ("ewma", plain_ewma)):
        model = hw.learn(rows, name)
        ours, peer = (
            partial(model.score_many, rows),
            partial(plain, rows, rows.mean(axis=0), rows.std(axis=0)),
        )
        print(f"{name}, first call: {seconds(ours):.2f} s")
        np.testing.assert_allclose(ours(), peer(), atol=1e-12)
        compare(f"{name}, 1M × 16", ours, peer, rounds=15)
        our_time, one_pass = race(ours, rows.sum, rounds=15)
        print(f"  {our_time / one_pass:.1f}× as long as X.sum(), which has one thread")
        with patch.dict(os.environ, HORNWATCH_THREADS="1"):
            our_time, one_pass = race(ours, rows.sum, rounds=15)
        print(f"  {our_time / one_pass:.1f}× as long on one thread")
        print(f"  extra memory: {peak_megabytes(ours):.1f} MB for an output of 8 MB")
        as_dict = dict(zip(model.diagnostics.attribute_names, rows[0].tolist(), strict=True))
        forms = {"list": rows[0].tolist(), "array": rows[0], "dict": as_dict}
        times = race(*(partial(score_repeatedly, model, row) for row in forms.values()))
        print(
            "  one row:",
            ", ".join(f"{form} {t / CALLS * 1e6:.1f} µs" for form, t in zip(forms, times, strict=True)),
        )
        for verb, work in (("learn", partial(hw.learn, detector=name)), ("score", model.score_many)):
            small, large = race(partial(work, rows), partial(work, everything), rounds=3)
            print(f"  {verb}: 1M rows {small:.3f} s, 10M rows {large:.3f} s")


if __name__ == "__main__":
    main()
