"""The mathematics of trends, and the `trend` detector."""

from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.neighbors import LocalOutlierFactor

import hornwatch as hw
from detectors.series import least_squares, residuals
from detectors.series.segments import TrendFitting
from tests.support import gaussian, jumps, refused, reloaded


def errors(x, y):
    return y - np.polyval(np.polyfit(x, y, 1), x)


@pytest.mark.parametrize("most", [None, 2])
def test_the_partition_is_the_best_of_all(either_kernels, most):
    for seed in range(12):
        x, y = np.cumsum(1.0 + (gaussian(14, 1, seed)[:, 0] > 1)), 3 * gaussian(14, 1, seed + 50)[:, 0]
        partitions = [
            (0, *cuts, 14) for count in range(most or 4) for cuts in combinations(range(3, 12), count)
        ]
        costs = {
            bounds[:-1]: sum((errors(x[a:b], y[a:b]) ** 2).sum() + 4 for a, b in pairwise(bounds))
            for bounds in partitions
            if min(np.diff(bounds)) >= 3
        }
        assert tuple(least_squares.best_starts(x, y, 4.0, 3, most)) == min(costs, key=costs.get)


def test_a_long_series_is_cut_as_the_exact_search_would(monkeypatch):
    x, y = np.arange(9000.0), jumps(9000, seed=0)
    y[4001:4008] += 9
    quick = TrendFitting().fit_lines(x, y).starts
    monkeypatch.setattr(least_squares, "_EXACT_POINTS", 10_000)
    assert quick.tolist() == TrendFitting().fit_lines(x, y).starts.tolist() == [0, 2700, 4001, 4008, 6300]


def test_a_jump_of_a_hundred_million_deviations_adds_no_false_cut():
    y = gaussian(600, 1)[:, 0] + np.repeat([0, 1e8], 300)
    assert TrendFitting().fit_lines(np.arange(600.0), y).starts.tolist() == [0, 300]


@pytest.mark.parametrize("count", [365, 2000])
def test_planted_jumps_are_found(count):
    found = [
        TrendFitting().fit_lines(np.arange(float(count)), jumps(count, seed)).starts for seed in range(40)
    ]
    assert sum(len(s) == 3 and np.abs(s - np.array([0, 0.3, 0.7]) * count).max() <= 2 for s in found) >= 38


def test_a_noisy_line_stays_whole_and_spikes_stand_out():
    lines = [np.linspace(100, 120, 365) + gaussian(365, 1, seed)[:, 0] for seed in range(40)]
    assert {len(hw.learn(line, "trend").lines.starts) for line in lines} == {1}
    assert np.mean([(hw.learn(line, "trend").score_many(line) >= 0.5).sum() for line in lines]) < 1
    spikes = np.array([20, 100, 180, 260, 340])
    for line in lines:
        line[spikes] += [8, -8, 8, -8, 8]
    assert np.mean([hw.learn(line, "trend").score_many(line)[spikes] >= 0.5 for line in lines]) >= 0.95


def test_vae_takes_the_best_of_all_cuts_also_above_300_points(either_kernels):
    x, y = np.arange(330.0), jumps(330, seed=1)

    def score(cut):
        sides = [np.abs(errors(x[part], y[part])) for part in (slice(cut), slice(cut, None))]
        return stats.beta(0.3, 0.6).pdf([cut / 330, 1 - cut / 330]) @ [
            e.var() * np.percentile(e, 90) for e in sides
        ]

    assert TrendFitting(min_var_reduction=None, max_trends=2).fit_lines(x, y).starts[1] == min(
        range(2, 329), key=score
    )


def test_vae_stops_at_its_target():
    fitting = TrendFitting(min_var_reduction=0.9)
    assert fitting.method == "vae"
    assert fitting.fit_lines(np.arange(2000.0), jumps(2000, 0)).starts == pytest.approx([0, 600, 1400], abs=5)
    with refused("invalid_option", "max_trends"):
        TrendFitting(min_var_reduction=None)
    with refused("invalid_option", "penalty"):
        TrendFitting(method="vae", penalty=2)


@pytest.mark.parametrize("k", [1, 3, 20])
def test_candidates_match_scikit_learn(k):
    values = np.sort(np.random.RandomState(k).standard_t(2, 300))
    factors = -LocalOutlierFactor(n_neighbors=k).fit(values[:, None]).negative_outlier_factor_
    np.testing.assert_array_equal(residuals._candidates(values, k), factors > 1.5)


def test_a_cycle_is_set_aside():
    y = jumps(365, seed=0) + np.resize([0, 0, 0, 5, 10, -40, -45], 365)
    y[100] += 9
    model = hw.learn(y, "trend", period=7)
    assert model.lines.starts.tolist() == [0, 110, 256]
    assert 100 in np.flatnonzero(model.score_many(y) >= 0.5)


def test_later_points_are_judged_against_the_last_segment():
    series = jumps(365, seed=0)
    model = reloaded(hw.learn(series[:330], "trend"))
    np.testing.assert_array_equal(model.score_many(series)[330:], model.score_many(series[330:]))
    assert model.score_many(series[330:]).max() < 0.5 <= model.score_many(series[330:] + 9).min()
    assert model.explain(0)[0].expected == pytest.approx(80 + 20 * 330 / 365, abs=0.5)


@pytest.mark.parametrize(
    ("times", "values"),
    [
        (["2026-01-01 09:05", "2026-01-01 09:55", "2026-01-01 09:15", "2026-01-01 09:30"], [5, 55, 15, 30]),
        (["2026-01-01", "2026-02-01", "2026-02-01", "2026-03-01", "2026-07-01"], [1, 2, 2, 3, 7]),
    ],
)
def test_uneven_unsorted_and_repeated_times_leave_no_residual_on_a_line(times, values):
    series = pd.Series(values, pd.to_datetime(times))
    explained = reloaded(hw.learn(series, "trend")).explain_many(series)
    assert [part.expected for (part,) in explained] == pytest.approx(values)


def test_filtered_rows_keep_their_width():
    data = hw.Dataset.from_array(np.arange(30.0), ["normal"] * 10 + ["anomaly"] * 10 + ["normal"] * 10)
    assert hw.learn(data, "trend", baseline_selection_policy="filter").lines.slopes == pytest.approx([1])
