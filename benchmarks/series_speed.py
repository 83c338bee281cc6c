"""Speed of `novelty`, `subsequence` and the report: python -m benchmarks.series_speed."""

import resource
import tempfile
from pathlib import Path

import numpy as np

import hornwatch as hw
from benchmarks.timing import compare, seconds


def signal(count: int) -> np.ndarray:
    return np.sin(np.arange(count) / 16) + 0.2 * np.random.default_rng(0).normal(size=count)


def subsequence(values: np.ndarray) -> np.ndarray:
    return hw.learn(values[: len(values) // 4], "subsequence").score_many(values)


def main() -> None:
    hw.stream("novelty").update_many(signal(5000))
    for name, values in (
        ("cycle", signal(3_000_000)),
        ("random walk", np.random.default_rng(0).normal(size=3_000_000).cumsum()),
    ):
        stream = hw.stream("novelty")
        rates = [
            1e6 / seconds(lambda part=part, stream=stream: stream.update_many(part))
            for part in np.split(values, 3)
        ]
        print(
            f"novelty, {name}, values a second in each million:", ", ".join(f"{rate:,.0f}" for rate in rates)
        )
    for count in (100_000, 300_000, 1_000_000):
        taken = seconds(lambda count=count: subsequence(signal(count)))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(f"subsequence, {count:,} points: {taken:.1f} s; process peak {peak:,.0f} MB")
    detection = hw.detect(signal(1_000_000) + 4 * (np.arange(1_000_000) % 100_000 == 70_000))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "report.html")
        taken = seconds(lambda: detection.save_report(path))
        print(f"report of 1M points: {taken:.2f} s, {path.stat().st_size / 1e3:,.0f} kB")

    import stumpy

    values = signal(100_000)
    compare(
        "subsequence against stump, 100,000 points",
        lambda: subsequence(values),
        lambda: stumpy.stump(values, 100),
        rounds=1,
    )


if __name__ == "__main__":
    main()
