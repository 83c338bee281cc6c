"""`adaptive_ewma`, `xtreme` and the simulations that they are judged on."""

import numpy as np
import pytest

import hornwatch as hw
from hornwatch.simulate import energy_stream, gen_data
from tests.detectors import naive
from tests.support import gaussian, refused

HEAVY = np.random.RandomState(0).standard_t(2, 400)
SHIFT = gaussian(2500, 1)[:, 0] + np.repeat([0, 20], [500, 2000])


@pytest.mark.parametrize(
    "options",
    [{}, {"alpha": 0.05, "threshold": 2, "min_data_points": 10}, {"mode": "classic", "threshold": 1.8}],
)
def test_adaptive_ewma_matches_its_slow_twin(either_kernels, options):
    r = hw.stream("adaptive_ewma", **options).update_many(HEAVY)
    ours = np.column_stack([r.expected, r.lower, r.upper, r.is_anomaly])[r.ready]
    np.testing.assert_allclose(ours, naive.adaptive_ewma(HEAVY.tolist(), **options), atol=1e-11)


@pytest.mark.parametrize("anomaly_threshold", [0.2, 0.5, 0.7])
def test_single_updates_of_adaptive_ewma_have_the_bits_of_a_batch(anomaly_threshold):
    """Also without any variance, exactly on the mean, and at values that are not finite."""
    values = [0.0] * 40 + [-0.0, 1.0, *HEAVY.tolist(), np.nan, np.inf, -1e308, 0.0]
    one, many = (hw.stream("adaptive_ewma", anomaly_threshold=anomaly_threshold) for _ in range(2))
    readings = [list(one.update(value)) for value in values]
    readings.append(list(one.update(mean := one.snapshot().mean)))
    assert repr(readings) == repr(
        [
            list(row)
            for row in zip(*(field.tolist() for field in many.update_many([*values, mean])), strict=True)
        ]
    )
    assert repr(one.state()) == repr(many.state())


@pytest.mark.parametrize(
    "options",
    [
        {"window": 30, "nxtrem": 4, "gamma": 1.5, "moutliers": 2.5},
        {"window": 31, "nxtrem": 2, "gamma": 0.5, "sma": 4, "side": "lower", "delta": 0.5, "moutliers": 1},
        {"window": 9, "nxtrem": 9, "side": "upper", "center": "zero"},
    ],
)
@pytest.mark.parametrize("values", [HEAVY, np.round(HEAVY)], ids=["distinct", "tied"])
def test_xtreme_matches_its_slow_twin(either_kernels, options, values):
    r = hw.stream("xtreme", **options).update_many(values)
    ours = np.column_stack([r.expected, r.lower, r.upper, r.is_anomaly, r.regime_change])[r.ready]
    np.testing.assert_allclose(ours, naive.xtreme(values.tolist(), **options), atol=1e-11)


def test_the_score_is_the_distance_over_the_distance_to_the_limit():
    r = hw.stream("adaptive_ewma").update_many(HEAVY)
    ratio = ((HEAVY - r.expected) / (np.where(r.expected < HEAVY, r.upper, r.lower) - r.expected))[r.ready]
    np.testing.assert_allclose(r.score[r.ready], ratio / (1 + ratio))


def test_classic_mode_warns_of_a_threshold_that_cannot_be_reached():
    with pytest.warns(hw.HornwatchWarning, match="flags nothing"):
        stream = hw.stream("adaptive_ewma", mode="classic")
    assert not stream.update_many(HEAVY).is_anomaly.any()


def test_a_short_history_warns():
    with pytest.warns(hw.HornwatchWarning, match="too few"):
        assert not hw.learn([1, 2, 3], "xtreme").ready


def test_a_level_step_is_one_regime_change():
    stream = hw.stream("xtreme")
    readings = stream.update_many(gaussian(2000, 1)[:, 0] / 10 + np.repeat([1, 10], 1000))
    assert np.flatnonzero(readings.regime_change).tolist() == [1005]
    assert 0 < stream.zq < 0.01


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (0.1, 0.7), (3.3, -1e4)])
def test_a_saturated_gauge_ties_its_limit_without_alarming(scale, shift):
    values = scale * np.clip(gaussian(2000, 1)[:, 0], -0.7, 0.9) + shift
    assert not hw.stream("xtreme", gamma=1).update_many(values).is_anomaly.any()


@pytest.mark.parametrize(
    ("declaration", "bound"),
    [
        ("adaptive_ewma", 10),
        ("xtreme", 11),
        ({"detector": "spot", "depth": 10, "warm_up": 500, "q": 1e-3}, 60),
    ],
)
def test_an_adaptive_stream_alarms_at_a_jump_and_recovers(declaration, bound):
    alarms = hw.stream(declaration).update_many(SHIFT).is_anomaly
    assert alarms[500]
    assert not alarms[500 : 500 + bound].all()
    assert alarms[500 + bound :].mean() < 0.05


@pytest.mark.parametrize("options", [{}, {"depth": 10, "drift_on_alarm": "freeze"}])
def test_a_frozen_stream_keeps_alarming(options):
    assert hw.stream("spot", warm_up=500, **options).update_many(SHIFT).is_anomaly[500:].all()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("adaptive_ewma", {"min_data_points": 9}),
        ("xtreme", {"window": 5}),
        ("spot", {"warm_up": 100, "depth": 100}),
        ("spot", {"q": 0.05}),
    ],
)
def test_impossible_options_are_refused_at_once(name, options):
    with refused("invalid_option", next(iter(options))):
        hw.stream(name, **options)


def test_the_simulations_give_their_published_values():
    values, labels = zip(*energy_stream(seed=0, n=5000), strict=True)
    assert (values[0], sum(labels)) == (pytest.approx(101.3776874061), 117)
    values, labels = gen_data(seed=554)
    assert (values[0], labels.sum()) == (pytest.approx(0.5452411634), 50)
    with refused("invalid_option", "200"):
        gen_data(n_samples=200)
