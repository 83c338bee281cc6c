import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import hornwatch as hw
from detectors.numerics import kernel_costs
from detectors.numerics.tails import fit_tail, tail_distance
from detectors.stream import spot_kernel
from tests.support import gaussian, refused


def log_likelihood(excesses, gamma, sigma):
    return stats.genpareto.logpdf(excesses, gamma, scale=sigma).sum()


def tight_simplex(function, start, args=(), disp=0):
    return optimize.fmin(function, start, args, xtol=1e-9, ftol=1e-12, disp=disp, maxfun=5000, maxiter=5000)


@pytest.mark.parametrize("gamma", [-0.6, -0.2, 0.02, 0.5, 2.0])
@pytest.mark.parametrize("count", [80, 700])
def test_the_fit_matches_scipy(either_kernels, gamma, count):
    excesses = stats.genpareto.rvs(gamma, scale=3.0, size=count, random_state=count)
    shape, _, scale = stats.genpareto.fit(excesses, floc=0, optimizer=tight_simplex)
    assert fit_tail(excesses, gamma_min=-1) == pytest.approx((shape, scale), rel=1e-5, abs=1e-6)
    floored = (shape, scale) if shape > 0 else (0, excesses.mean())
    assert fit_tail(excesses) == pytest.approx(floored, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("count", [5, 20, 130, 400])
def test_no_heavy_tail_on_a_dense_grid_is_more_likely(count):
    random = np.random.default_rng(count)
    for _ in range(40):
        # Two scales far apart can give the likelihood two maxima.
        scales = np.where(random.random(count) < random.random(), 1, 10 ** random.uniform(-5, 0))
        excesses = random.exponential(scales) ** random.uniform(0.5, 1.5)
        thetas = np.geomspace(1e-3, 1e11, 1500) / excesses.max()
        gammas = np.log1p(np.outer(thetas, excesses)).mean(axis=1)
        best = (-count * (np.log(gammas / thetas) + gammas + 1)).max()
        assert log_likelihood(excesses, *fit_tail(excesses)) >= best - 1e-6


@pytest.mark.parametrize("gamma", [-0.5, 0.0, 1e-12, 0.7])
def test_tail_distance_inverts_the_survival_function(gamma):
    assert tail_distance(gamma, 2.0, 0.003) == pytest.approx(stats.genpareto.isf(0.003, gamma, scale=2.0))
    assert tail_distance(gamma, 2.0, 1.5) == 0


def test_the_lower_tail_mirrors_the_upper():
    values = np.random.RandomState(0).standard_t(3, 4001)
    upper = hw.learn(values[:1001], "spot", depth=5).stream().update_many(values[1001:])
    lower = hw.learn(-values[:1001], "spot", depth=5, side="lower").stream().update_many(-values[1001:])
    np.testing.assert_allclose(lower.lower, -upper.upper)
    assert np.isinf(lower.upper).all()


def test_a_refit_uses_the_latest_peaks_and_counts_all():
    values = np.random.RandomState(0).pareto(2, 9000)
    values[-1] = 30  # The limit moves only at a peak.
    stream = hw.learn(values[:1000], "spot", max_peaks=50, learn_alarms=True).stream()
    stream.update_many(values[1000:])
    model = stream.snapshot()
    tail = model.tails["upper"]
    peaks = values[values > tail.threshold] - tail.threshold
    assert (model.n, tail.peak_count, tail.peaks.tolist()) == (9000, len(peaks), peaks[-50:].tolist())
    assert (tail.gamma, tail.sigma) == fit_tail(peaks[-50:])
    assert tail.z_q == pytest.approx(
        tail.threshold + stats.genpareto.isf(0.9 / len(peaks), tail.gamma, 0, tail.sigma)
    )
    assert f"N_t {len(peaks)}" in str(model)


def test_learning_alarms_gives_about_the_rate_asked_for():
    values = np.random.RandomState(0).exponential(size=202_000)
    readings = hw.learn(values[:2000], "spot", q=1e-3, learn_alarms=True).stream().update_many(values[2000:])
    assert readings.is_anomaly.mean() == pytest.approx(1e-3, rel=0.25)


@pytest.mark.parametrize("history", [np.ones(1000), np.random.RandomState(0).randint(2, size=1000)])
def test_an_empty_tail_warns_and_is_silent_until_it_has_five_peaks(history):
    with pytest.warns(hw.HornwatchWarning, match="too few excesses"):
        stream = hw.learn(history, "spot").stream()
    assert stream.update_many([2, 3, 2, 4, 2, 1000]).is_anomaly.tolist() == [False] * 5 + [True]


def test_too_short_a_history_is_refused():
    with refused("too_few_values", "60"):
        hw.learn(gaussian(55, 1), "spot", depth=50)


def reference_series(folder, name):
    if name == "edf":
        prices = pd.read_csv(folder / "edf_stocks.csv", index_col="DATE")["LOW"]
        return prices["2017-02-06":"2017-02-08"].to_numpy(), prices["2017-02-09"].to_numpy()
    return np.split(np.loadtxt(folder / f"{name}.dat", delimiter=","), [2000 if name == "physics" else 1000])


def test_reference_values(public_data, subtests):
    cases = [
        case
        for case in json.loads((public_data / "spot/reference.json").read_text())["cases"]
        if "tails" in case
    ]
    assert len(cases) == 11
    for case in cases:
        with subtests.test(f"{case['dataset']} {case['variant']}"):
            history, later = reference_series(public_data / "spot", case["dataset"])
            options = {option: case[option] for option in ("q", "depth", "level", "side")}
            for fit, gamma_min in (("fit_gamma_min_minus1", -1), ("fit_default", 0)):
                model = hw.learn(history, "spot", gamma_min=gamma_min, **options)
                assert model.n == case["n"]
                for side, expected in case["tails"].items():
                    tail = model.tails[side]
                    assert tail.threshold == pytest.approx(expected["init_threshold"], rel=1e-9)
                    assert tail.peak_count == expected["n_peaks"]
                    assert tail.gamma == pytest.approx(expected[fit]["gamma"], abs=1e-4)
                    assert [tail.sigma, tail.z_q] == pytest.approx(
                        [expected[fit][k] for k in ("sigma", "z_q")], 1e-4
                    )
            assert (
                np.flatnonzero(model.stream().update_many(later).is_anomaly).tolist()
                == case["default_alarms"]
            )


def test_a_long_batch_from_few_peaks_is_worth_compiling(monkeypatch):
    asked = []
    stream = hw.learn(gaussian(1000, 1)[:, 0], "spot").stream()
    monkeypatch.setattr(spot_kernel.run, "sized", lambda *work: asked.append(work) or (lambda *_: 1000))
    stream.update_many(np.zeros(20_000))
    costs = kernel_costs.seconds_uncompiled(*asked[0])
    monkeypatch.setattr(kernel_costs, "_is_cached", lambda _: False)
    assert costs > kernel_costs.seconds_to_compile(spot_kernel.run.function)
