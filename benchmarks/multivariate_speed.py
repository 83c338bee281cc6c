"""Forests, neighbours and `auto` against their peers, on all cores: python -m benchmarks.multivariate_speed"""

import resource
from functools import partial

import numpy as np
from coniferest.isoforest import IsolationForest as Coniferest
from sklearn.ensemble import IsolationForest
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors

import hornwatch as hw
from benchmarks.timing import compare, race, seconds
from serialization.files import export_to_bytes

random = np.random.default_rng(0)


def repeat(work: partial) -> None:
    for _ in range(1000):
        work()


def auto() -> None:
    rows = random.normal(size=(1_000_000, 20))
    elapsed, model = seconds(partial(hw.learn, rows)), hw.learn(rows)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"auto learns 1M × 20 in {elapsed:.1f} s; the process peaks at {peak:.0f} MB")
    rate = 100_000 / seconds(partial(model.score_many, rows[:100_000]))
    print(
        f"  its file is {len(export_to_bytes(model)) / 1e6:.1f} MB, and it scores {rate:,.0f} rows a second"
    )


def auto_by_width() -> None:
    for count in (5_000, 20_000):
        learners = (partial(hw.learn, random.normal(size=(count, width))) for width in (50, 500))
        narrow, wide = race(*learners, rounds=5)
        print(
            f"auto learns {count:,} rows of 50 columns in {narrow:.2f} s, and of 500 in {wide:.2f} s: "
            f"{wide / narrow:.1f} times as long"
        )


def forest() -> None:
    rows, queries = random.normal(size=(20_000, 16)), random.normal(size=(200_000, 16))
    ours, peer = hw.learn(rows, "isolation_forest"), Coniferest(random_seed=0).fit(rows)
    compare(
        "forest, 200,000 rows, against coniferest",
        partial(ours.score_many, queries),
        partial(peer.score_samples, queries),
    )
    one_row = partial(ours.score, queries[0]), partial(peer.score_samples, queries[:1])
    compare("forest, 1,000 single rows, against coniferest", *(partial(repeat, work) for work in one_row))
    for data in (rows[:500], rows, queries):
        learners = partial(hw.learn, data, "isolation_forest"), partial(IsolationForest().fit, data)
        compare(f"forest, learning {len(data):,} rows, against scikit-learn", *learners)


def neighbours() -> None:
    for width in (3, 16, 100):
        rows, queries = random.normal(size=(2, 20_000, width))
        peers = {
            "knn_distance": NearestNeighbors(n_jobs=-1).fit(rows).kneighbors,
            "lof": LocalOutlierFactor(novelty=True, n_jobs=-1).fit(rows).score_samples,
        }
        for name, peer in peers.items():
            ours = partial(hw.learn(rows, name).score_many, queries)
            compare(f"{name}, 20,000 × {width}, against scikit-learn", ours, partial(peer, queries), rounds=3)


if __name__ == "__main__":
    auto()
    auto_by_width()
    forest()
    neighbours()
