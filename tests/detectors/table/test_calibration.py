import numpy as np
import pytest

import hornwatch as hw
from detectors.table.calibration import limit_for_rate
from tests.support import gaussian, refused


@pytest.mark.parametrize("rate", [0.5, 0.05, 1e-3, 1e-5])
def test_limits_follow_the_law_also_beyond_what_was_seen(rate):
    random = np.random.default_rng(0)
    limits = [limit_for_rate(random.exponential(size=2000), rate) for _ in range(30)]
    assert np.median(limits) == pytest.approx(-np.log(rate), rel=0.07)


def test_ties_at_the_limit_stay_normal():
    model = hw.learn([1] * 3700 + [-1] * 1300, "z_score", false_alarm_rate=0.5)
    assert model.predict_many([1, -1]).tolist() == ["normal", "anomaly"]


def test_a_rate_cures_the_extreme_mode():
    options = {"score_mode": "any_feature_extreme", "false_alarm_rate": 0.01}
    scores = hw.learn(gaussian(10_000, 10), "z_score", **options).score_many(gaussian(10_000, 10, seed=1))
    assert 0.006 <= np.mean(scores >= 0.5) <= 0.014


def test_the_knn_limit_comes_from_leaving_each_row_out():
    model = hw.learn([0, 1, 3], "knn_distance", k=1)
    assert model.limit == pytest.approx(limit_for_rate(np.array([1, 1, 2]) / np.std([0, 1, 3]), 0.01))
    assert model.score_many([0, 1, 3]).tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("z_score", {"z_limit": 3, "false_alarm_rate": 0.01}),
        ("lof", {"minkowski_power": 4}),
        ("one_class_svm", {"degree": 2}),
        ("auto", {"false_alarm_rate": None}),
        ("isolation_forest", {"extension_level": 2}),
    ],
)
def test_an_option_that_cannot_apply_is_refused(name, options):
    with refused("invalid_option", next(iter(options))):
        hw.learn(gaussian(9, 2), name, **options)
