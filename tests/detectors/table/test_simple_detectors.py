import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import hornwatch as hw
from tests.detectors import naive
from tests.support import gaussian

EXTREME = {"score_mode": "any_feature_extreme"}
CASES = [
    ("z_score", {}),
    ("z_score", {**EXTREME, "z_limit": 3.0}),
    ("modified_z_score", {}),
    ("modified_z_score", {**EXTREME, "z_limit": 2.0}),
    ("iqr", {}),
    ("iqr", {**EXTREME, "fence_multiplier": 3.0}),
    ("ewma", {}),
    ("ewma", {"smoothing_factor": 1.0, "control_limit_multiplier": 2.0}),
    ("ewma", {"smoothing_factor": 0.03}),
    ("cusum", {}),
    ("cusum", {"allowance": 0.0, "decision_interval": 2.0}),
]
NAMES = sorted({name for name, _ in CASES})
UNIT = [[-1.0] * 6, [1.0] * 6]
rows = st.lists(st.none() | st.integers(-400, 400).map(lambda n: n / 10), min_size=5, max_size=5)


@pytest.mark.parametrize(("name", "options"), CASES)
@given(baseline=st.lists(rows, min_size=1, max_size=9), row=rows)
def test_matches_its_slow_twin(either_kernels, name, options, baseline, row):
    assume(any(value is not None for value in row))
    baseline = [*baseline[1:], [0.5 if value is None else value for value in baseline[0]]]
    ratio = getattr(naive, name)(baseline, row, **options)
    assert hw.learn(baseline, name, **options).score(row) == pytest.approx(ratio / (1 + ratio), abs=1e-11)


@pytest.mark.parametrize("name", NAMES)
def test_a_constant_column_has_a_spread_of_one(name):
    model = hw.learn([0.1, 0.1, 0.1], name)
    assert (model.encoders[0].scale, model.score(0.1)) == (1.0, 0.0)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("unit", [1e-300, 1e300, 4e307])
def test_extreme_units_give_the_same_scores(name, unit):
    baseline, queries = gaussian(50, 3) / 2, gaussian(9, 3, seed=1)
    expected = hw.learn(baseline, name).score_many(queries)
    assert hw.learn(baseline * unit, name).score_many(queries * unit) == pytest.approx(expected)


def test_quartiles_are_medians_of_the_halves():
    encoder = hw.learn([1, 2, 3, 4, 100], "iqr").encoders[0]
    assert (encoder.q1, encoder.q3) == (1.5, 52.0)


@pytest.mark.parametrize("multiplier", [1.0, 2.5, 3.0])
@pytest.mark.parametrize("smoothing", [1e-300, 0.2, 1.0])
def test_ewma_scores_a_half_at_its_control_limit(multiplier, smoothing):
    model = hw.learn(UNIT, "ewma", control_limit_multiplier=multiplier, smoothing_factor=smoothing)
    assert model.score([None, multiplier, None, None, None, None]) == 0.5


@pytest.mark.parametrize("name", ["ewma", "cusum"])
def test_a_missing_step_is_not_a_step(name):
    model = hw.learn(UNIT, name)
    assert model.score([2, None, None, 2, None, 2]) == model.score([2, 2, 2, None, None, None])


@pytest.mark.parametrize(
    ("name", "expected"),
    [("ewma", {"x2": 2.4 / 7.4, "x4": 5 / 7.4}), ("cusum", {"x2": 2.5 / 7, "x4": 4.5 / 7})],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_charts_blame_the_steps_of_the_largest_excursion(name, expected, sign):
    row = sign * np.array([-1, 0, 3, np.nan, 5, 0.2])
    shares = {part.attribute: part.share for part in hw.learn(UNIT, name).explain(row) if part.share}
    assert shares == pytest.approx(expected)


def test_z_score_shares_are_the_squares():
    model = hw.learn({"a": [9, 11], "b": [-2, 2]}, "z_score")
    assert model.explain({"a": 13, "b": -8}) == [
        ("b", -8, 0, pytest.approx(0.64)),
        ("a", 13, 10, pytest.approx(0.36)),
    ]


def test_the_extreme_mode_alarms_on_a_fifth_of_clean_rows_of_ten_attributes():
    model = hw.learn(gaussian(20_000, 10), "z_score", **EXTREME)
    assert np.mean(model.score_many(gaussian(20_000, 10, seed=1)) >= 0.5) == pytest.approx(0.18, abs=0.015)
