import numpy as np
import pandas as pd
import pytest

import hornwatch as hw
from benchmarks.public_data import nab_files, tsb_files
from tests.support import refused


def alarms_at(*rows):
    return np.isin(np.arange(200), rows).astype(float)


def sigmoid(position):
    return 2 / (1 + np.exp(5 * position)) - 1


@pytest.mark.parametrize(
    ("rows", "total"),
    [
        ((), -1),
        ((10,), -1),
        ((100, 105), 1),
        ((109,), sigmoid(-0.1) / sigmoid(-1)),
        ((50, 100), 1 - 0.11),
        ((112,), -1 + 0.11 * sigmoid(3 / 9)),
        ((190,), -1.11),
    ],
)
def test_the_nab_score_follows_its_formula(rows, total):
    assert hw.nab_score([(alarms_at(*rows), [(100, 109)])], 0.5) == pytest.approx(100 * (total + 1) / 2)


def test_the_best_nab_threshold_is_found():
    files = [
        (np.random.default_rng(seed).random(200).round(2), [(100, 109), (150, 170)]) for seed in range(3)
    ]
    assert hw.nab_score(files) == pytest.approx(max(hw.nab_score(files, level / 100) for level in range(102)))


def test_without_anomalies_there_is_no_figure():
    with refused("no_anomalies"):
        hw.nab_score([(alarms_at(), [])])
    with refused("no_anomalies"):
        hw.vus_pr(alarms_at(), alarms_at(), 10)


def test_perfect_scores_have_a_vus_pr_of_one():
    assert hw.vus_pr(alarms_at(50, 51, 120), alarms_at(50, 51, 120), 10) == pytest.approx(1)


def test_artime_gets_its_published_nab_score(public_data):
    published = np.load(public_data / "nab/artime-scores.npz")
    files = [
        (published[name.split("/")[1].removesuffix(".csv")], w)
        for name, _, w in nab_files(public_data / "nab")
    ]
    assert hw.nab_score(files) == pytest.approx(75.053, abs=5e-4)


def test_vus_pr_matches_the_reference_figures(public_data):
    reference = pd.read_csv(public_data / "tsb-ad-u/metric-check.csv", index_col=0)
    reference.index = reference.index.str.removesuffix(".gz")
    for name, values, labels, _ in tsb_files(public_data / "tsb-ad-u"):
        buffer, figure = reference.loc[name].iloc[-2:]
        assert hw.vus_buffer(values) == buffer
        assert hw.vus_pr(labels, values, int(buffer)) == pytest.approx(figure, abs=1e-5)
