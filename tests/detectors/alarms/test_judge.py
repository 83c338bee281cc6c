"""The judge against its formula, its weights in files, and the bands that it must never draw."""

import json
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hornwatch as hw
from detectors.alarms import weights
from detectors.alarms.evidence import running_reach
from detectors.alarms.joint import joint_ratios
from detectors.alarms.judge import reaches
from detectors.alarms.noise import SLOW
from serialization.files import export_to_bytes
from tests.support import ROOT, daily_wave, hours, metric, refused, reloaded

pytestmark = pytest.mark.filterwarnings("ignore:the model is old")

WEIGHTS = {"room_weight": 0.4, "range_share": 0.25, "least_room": 0.1, "most_room": 2, "most_noise": 10}
LINEAR = {"power": 1.0, "offset": 0.0, "centre": 0.0, "unit": 1.0, "never_negative": False}
STATE = WEIGHTS | LINEAR | {"range": [30.0, 10.0], "keeps_a_rate": False, "lean_weight": 0.4, "lean": 0.0}
STATE |= {"limits": np.full((2, 2), 6.0), "spreads": np.ones((2, 1))}


def mean_ratio(distance, noise, room, span):
    room = np.clip(max(room, span / 4), noise / 10, 2 * noise)
    return (distance / noise) ** 0.6 * (distance / room) ** 0.4


@given(middle=st.floats(50, 200), noise=st.floats(0.01, 300), margin=st.floats(0.5, 3))
def test_the_mean_ratio_is_the_margin_on_each_limit(middle, noise, margin):
    top, bottom = max(130, middle), min(90, middle)
    below, above = reaches(STATE, 100.0, middle, SLOW, noise / 6, margin, margin)
    assert mean_ratio(above, noise, top - middle, top - bottom) == pytest.approx(margin)
    assert mean_ratio(below, noise, middle - bottom, top - bottom) == pytest.approx(margin)


def test_a_rise_is_weighed_in_units_however_wild_the_logarithms_are():
    state = STATE | {"power": 0.0, "offset": 1.0, "range": [np.log(701), 0.0], "never_negative": True}
    upper = np.expm1(reaches(state, 0.0, 0.0, SLOW, 4.0, 1.0, 1.0)[1])
    assert upper == pytest.approx(7000**0.6 * 700**0.4)


def test_a_value_near_a_limit_narrows_only_that_side():
    plain = running_reach(STATE, 100.0, 100.0, 0.0, 0, 1.0)
    for lean, share in [(0.5, 1.0), (0.75, 0.8), (1.0, 0.6)]:
        below, above = running_reach(STATE | {"lean": lean}, 100.0, 100.0, 0.0, 0, 1.0)
        assert (below, above) == pytest.approx((plain[0], share * plain[1]))


@pytest.mark.parametrize("offset", [-500.0, 500.0])
def test_the_way_back_to_the_usual_value_is_inside_the_band(offset):
    below, above = running_reach(STATE, 100.0, 100.0, offset, 0, 1.0)
    assert offset - below < 0 < offset + above


def test_joint_evidence_agrees_with_its_slow_twin():
    ratios, normal = np.random.default_rng(0).normal(0, 0.25, (7, 600)), np.arange(600) < 400
    ratios[:4, 500:510] += 2
    ratios[6] *= 4
    rows, margin, most, _ = weights.JOINT

    def habit(evidence):
        return np.quantile(evidence[:400].reshape(-1, 10).max(axis=1), 0.95, method="lower")

    sizes = np.array([abs(own) / max(1, habit(abs(own))) for own in ratios])
    each = [np.mean([np.log1p(min(size, most)) for size in sorted(row)[-3:]]) for row in sizes.T]
    evidence = np.array([sum(each[max(0, at - rows + 1) : at + 1]) / rows for at in range(600)])
    joint = joint_ratios(ratios, normal, 10)
    np.testing.assert_allclose(joint, np.expm1(evidence) / np.expm1(margin * habit(evidence)))
    assert 500 <= np.flatnonzero(joint >= 1).min() < 510


@pytest.fixture(scope="module")
def wave():
    times = hours(6 * 168)
    return metric(times, daily_wave(times) + np.random.default_rng(0).normal(0, 30, len(times)))


def test_a_model_keeps_the_weights_that_it_was_learned_with(wave):
    model, later = hw.learn(wave[:800], "seasonal"), wave[800:]
    scores, running = model.score_many(later), model.stream().update_many(later).score
    with patch.object(weights, "JUDGE", weights.JUDGE.replace(margin=2 * weights.JUDGE.margin)):
        np.testing.assert_array_equal(reloaded(model).score_many(later), scores)
        np.testing.assert_array_equal(reloaded(model).stream().update_many(later).score, running)
        assert model.for_new_keys().judge == model.judge
        assert hw.learn(wave[:800], "seasonal").score_many(later).max() < 0.7 * scores.max()


@pytest.mark.parametrize("change", [{"margin": 0}, {"room_weight": 2}, {"lean_weight": 1}, {"gross": None}])
def test_a_file_with_impossible_weights_is_refused(wave, change):
    (clause,) = json.loads(export_to_bytes(hw.learn(wave, "seasonal")))["clauses"]
    clause["args"][0]["judge"] |= change
    with refused("anomaly_detector", *change):
        hw.load_clauses([clause])


def test_an_older_checkpoint_keeps_its_rule_when_it_is_saved_again(wave):
    stream = hw.load(ROOT / "tests/golden/v1/checkpoint_seasonal_warm_up.model.json").stream()
    stream.update_many(wave.assign(time=hours(len(wave), "2027-01-04", "Europe/Berlin")))
    model = reloaded(stream.snapshot())
    assert model.judge is model.for_new_keys().judge is None
    assert "extremes" in model.channels[0].fit.arrays


@pytest.mark.parametrize("ones", [0, 1, 5, 22])
def test_a_nearly_constant_gauge_has_a_band_of_some_width(ones):
    times = pd.date_range("2026-01-05", periods=8640, freq="5min")
    values = np.full(len(times), 0.5)
    values[np.random.default_rng(0).choice(len(times), ones, replace=False)] = 1
    model = hw.learn(metric(times, values), "seasonal")
    assert model.predict_many({"time": ["2026-02-05"] * 3, "value": [0.49, 0.51, 5]}).tolist() == [
        "normal",
        "normal",
        "anomaly",
    ]


def test_many_zeros_do_not_blow_the_band_up():
    random, times = np.random.default_rng(0), hours(720)
    latency = random.lognormal(6.2, 0.4, 720) * (random.random(720) < 0.3)
    data = metric(times, latency)
    frozen, running = hw.learn(data, "seasonal").bands(times)["upper"], hw.stream().update_many(data).upper
    for upper in (frozen, running[168:], hw.detect(data).rows_frame()["upper"]):
        assert latency.max() < np.median(upper) <= upper.max() < 10 * latency.max()


def test_a_clear_wiggle_that_nobody_can_see_is_no_alarm():
    times = hours(672)
    data = metric(times, daily_wave(times) + np.random.default_rng(0).normal(0, 3, 672))
    flat = data.assign(value=data.value - daily_wave(times) + 1000)
    for table, count in ((data, 0), (flat, 1)):
        table.loc[500, "value"] += 21 - (flat.value[500] - 1000)
        assert len(hw.detect(table).incidents) == count


@pytest.mark.parametrize(
    ("growth", "frozen_weeks"),
    [(lambda days: 1 + days / 20, 12), (lambda days: 1.03**days, 1)],
    ids=["straight", "compound"],
)
def test_growth_is_no_alarm_frozen_or_running(growth, frozen_weeks):
    times = hours(20 * 168)
    values = (
        daily_wave(times)
        * growth(np.arange(len(times)) / 24)
        * np.random.default_rng(0).normal(1, 0.02, len(times))
    )
    data = metric(times, values)
    assert (
        hw.learn(data[: 8 * 168], "seasonal").score_many(data[8 * 168 : (8 + frozen_weeks) * 168]).max() < 0.5
    )
    data.loc[len(data) - 1, "value"] /= 2
    assert np.flatnonzero(hw.stream().update_many(data).is_anomaly[336:]).tolist() == [len(data) - 337]


@pytest.mark.parametrize("step", ["10min", "h"])
def test_one_spike_in_an_hour_that_is_always_still_does_not_become_its_habit(step):
    times = pd.date_range("2026-01-05", "2026-03-02", freq=step)
    visits = np.random.default_rng(0).poisson(40 * ((times.hour >= 9) & (times.hour < 18))).astype(float)
    spike = pd.Timestamp("2026-02-20 02:00")
    visits[times == spike] = 40
    data = pd.DataFrame({"time": times, "visits": visits})
    assert [each.start for each in hw.detect(data).incidents] == [spike]
    assert hw.learn(data, "seasonal").predict({"time": "2026-03-03 02:00", "visits": 40}) == "anomaly"
