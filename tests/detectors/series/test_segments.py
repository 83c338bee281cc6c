"""The mathematics of trends, and the `trend` detector."""

import json
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from sklearn.neighbors import LocalOutlierFactor

import hornwatch as hw
from detectors.series import correlated_cuts, least_squares, residuals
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


DAYS = np.arange(500.0)


def wandering(correlation, seed, count=500):
    return signal.lfilter([1], [1, -correlation], gaussian(count, 1, seed)[:, 0])


def starts(y, **options):
    return TrendFitting(**options).fit_lines(np.arange(float(len(y))), y).starts.tolist()


@pytest.mark.parametrize(
    "draw",
    [
        lambda seed: wandering(0.8, seed),
        lambda seed: 10 * DAYS + wandering(1, seed).cumsum() / 10,
        lambda seed: wandering(1, seed),
        lambda seed: np.random.default_rng(seed).standard_t(2, 500),
        lambda seed: np.exp(DAYS / 100) + 0.1 * wandering(0, seed),
        lambda seed: 100 * np.tanh(DAYS / 100 - 2.5) + 0.1 * wandering(0, seed),
    ],
    ids=["AR 0.8", "smooth total", "random walk", "heavy tails", "exponential", "S curve"],
)
def test_a_series_with_no_break_gets_few_cuts(draw):
    assert sum(len(starts(draw(seed))) <= 3 for seed in range(20)) >= 16


@pytest.mark.parametrize(("correlation", "jump"), [(0, 6), (0.5, 8), (0.8, 12)])
def test_a_small_break_in_steep_growth_is_found(correlation, jump):
    for seed in range(5):
        y = 10 * DAYS + wandering(correlation, seed) + jump * (DAYS >= 300)
        assert starts(y) == pytest.approx([0, 300], abs=2)


def test_a_wandering_price_is_cut_where_it_falls_by_two_thirds():
    for seed in range(10):
        y = np.exp(0.03 * wandering(1, seed) - np.log(3) * np.clip((DAYS - 250) / 25, 0, 1))
        assert any(235 <= start <= 290 for start in starts(y))


def test_a_short_fall_in_steep_growth_is_cut_and_a_slight_bend_is_not():
    growth = 10 * DAYS + wandering(0, 0)
    assert starts(growth - 20 * np.clip(DAYS - 300, 0, 8)) == pytest.approx([0, 300, 308], abs=1)
    assert starts(growth + 0.5 * np.maximum(DAYS - 300, 0)) == [0]


def test_spikes_on_a_curve_stand_out_though_it_has_few_segments():
    y, spikes = 10 * np.exp(DAYS / 100) + wandering(0, 0), [50, 200, 300, 400]
    y[spikes] += 12
    model = reloaded(hw.learn(y, "trend"))
    assert len(model.lines.starts) <= 3
    assert np.flatnonzero(model.score_many(y) >= 0.5).tolist() == spikes
    one_line = hw.learn(y, "trend", max_trends=1).lines.at(DAYS)
    assert np.diff(one_line, 2) == pytest.approx(0, abs=1e-9)


def test_a_small_break_on_a_curve_is_found():
    assert 200 in starts(np.exp(DAYS / 100) + 0.1 * wandering(0, 0) + 2 * (DAYS >= 200))


@pytest.mark.parametrize("correlation", [0, 0.5, 0.8])
def test_the_long_run_variance_matches_the_formula(correlation):
    x, y = np.arange(20_000.0), wandering(correlation, 0, 20_000)
    seen = correlated_cuts.long_run_variance(x, y, np.arange(0, 20_000, 200))
    assert seen == pytest.approx((1 - correlation) ** -2, rel=0.15)


def test_a_given_penalty_is_for_independent_noise_unless_said_otherwise():
    y = wandering(0.8, 0)
    assert starts(y, penalty=4) == starts(y, noise="independent")
    assert len(starts(y, penalty=4)) > 10
    assert starts(y, penalty=4, noise="correlated") == starts(y)
    with refused("invalid_option", "noise"):
        TrendFitting(method="vae", noise="independent")


def daily_trends(y):
    return hw.MetricFrame({"day": np.arange(len(y)), "y": y}, index_name="day", metric_name="y").fit_trends()


def with_odd_days(count, value, seed=0, growth=0):
    random = np.random.default_rng(seed)
    y, days = random.normal(1000, 30, 730) + growth * np.arange(730), random.choice(730, count, replace=False)
    y[days] = value
    return y, set(days)


@pytest.mark.parametrize(("count", "value", "growth"), [(24, 0, 0), (50, 0, 0), (40, 2000, 0), (40, 0, 1)])
def test_recurring_outliers_do_not_hide_each_other(count, value, growth):
    y, days = with_odd_days(count, value, growth=growth)
    flagged = set(daily_trends(y).find_anomalies()["index"])
    assert days <= flagged
    assert len(flagged - days) <= 3
    assert days <= set(np.flatnonzero(hw.learn(y, "trend").score_many(y) >= 0.5))


def test_closed_sundays_and_rare_counts_are_not_outliers():
    y = np.where(np.arange(730) % 7 == 6, 0, 1000 + 30 * wandering(0, 0, 730))
    assert 0 not in daily_trends(y).find_anomalies()["metric_value"].to_list()
    counts = np.random.default_rng(0).poisson(0.07, 730).astype(float)
    assert 1 not in daily_trends(counts).find_anomalies()["metric_value"].to_list()


def test_earlier_files_and_a_given_number_of_neighbours_keep_the_plain_outlier_factor(tmp_path):
    y, days = with_odd_days(24, 0)
    trends = daily_trends(y)
    assert days <= set(reloaded(trends).find_anomalies()["index"])
    assert not days <= set(trends.find_anomalies(n_neighbors=20)["index"])
    hw.export_to_file(trends, path := tmp_path / "trends.json")
    document = json.loads(path.read_text())
    del document["clauses"][0]["args"][0]["clusters"][0]["flags_recurring"]
    path.write_text(json.dumps(document))
    scores = hw.load(path).find_anomalies(return_all_points=True)["score"]
    assert scores.equals(trends.find_anomalies(return_all_points=True, n_neighbors=20)["score"])
    assert days <= set(hw.load(path).find_anomalies(max_recurring=0.1)["index"])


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
