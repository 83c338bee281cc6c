"""What our table detectors promise beyond `check_detector`."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import hornwatch as hw
from tests.support import LAWS, MULTIVARIATE, TABLE_DETECTORS, gaussian

pytestmark = pytest.mark.parametrize("name", TABLE_DETECTORS)
NAMES = ["a", "b", "c"]


@cache
def learned(name):
    return hw.learn(hw.Dataset.from_array(gaussian(300, 3), attribute_names=NAMES), name)


@given(batch=arrays(np.float64, (3, 3), elements=st.floats(allow_infinity=False, allow_nan=False)))
def test_any_finite_baseline_can_be_learned(name, batch):
    scores = hw.learn(batch, name).score_many(batch)
    assert ((scores >= 0) & (scores < 1)).all()


def test_columns_are_matched_by_name(name):
    model, rows = learned(name), gaussian(5, 3, seed=1) * [1, 2, 3]
    shuffled = {"extra": ["x"] * 5, "c": rows[:, 2], "a": rows[:, 0], "b": rows[:, 1]}
    expected = model.score_many(rows)
    frame = pl.DataFrame(shuffled)
    for data in (shuffled, pd.DataFrame(shuffled), frame, frame.to_arrow(), frame.to_dicts(), rows.tolist()):
        np.testing.assert_array_equal(model.score_many(data), expected)
    assert (
        model.score(frame.row(0, named=True))
        == model.score(pd.DataFrame(shuffled).iloc[0])
        == model.score(rows[0])
    )


def test_the_spoiled_attribute_is_blamed_first(name):
    first = hw.load_clauses(hw.export_to_clauses(learned(name))).explain((0, 0, 9))[0]
    assert (first.attribute, first.value) == ("c", 9)
    assert abs(first.expected) < 3


def test_a_far_value_is_an_anomaly_alone_or_among_copies(name):
    model = hw.learn(np.arange(100), name)
    assert model.predict([1000]) == "anomaly"
    assert model.score_many([500] * 100) == pytest.approx([model.score(500)] * 100, abs=1e-12)


def test_scores_do_not_saturate(name):
    model = hw.learn(np.arange(100), name)
    assert model.score(110) < model.score(1e6) <= model.score(1e300) < 1


def test_a_baseline_of_one_row_is_normal_to_itself_only(name):
    assert hw.learn(np.ones(1), name).predict_many([1, 1000]).tolist() == ["normal", "anomaly"]


def test_equal_rows_get_equal_labels_from_predict_and_score(name):
    values = [1] * 37 + [-1] * 13
    model = hw.learn(values, name)
    for value, label in zip(values, model.predict_many(values), strict=True):
        assert label == model.predict(value) == ("anomaly" if model.score(value) >= 0.5 else "normal")
    assert model.predict(-1, anomaly_threshold=model.score(-1)) == "anomaly"


def test_a_big_batch_is_the_same_on_any_number_of_threads(name, monkeypatch):
    model = learned(name)
    rows = gaussian(2 * model.block_rows() + 7, 3, seed=2)
    monkeypatch.setenv("HORNWATCH_THREADS", "3")
    scores = model.score_many(rows)
    monkeypatch.setenv("HORNWATCH_THREADS", "1")
    np.testing.assert_array_equal(model.score_many(rows), scores)
    assert model.score(rows[-1]) == pytest.approx(scores[-1], abs=1e-12)


@pytest.mark.parametrize("law", LAWS)
def test_the_false_alarm_rate_holds(name, law):
    rows = LAWS[law](np.random.default_rng(0), (25_000, 8))
    model = hw.learn(rows[:5000], name, false_alarm_rate=0.01)
    assert 0.006 <= np.mean(model.score_many(rows[5000:]) >= 0.5) <= 0.015


def test_one_spoiled_attribute_ranks_first_95_times_in_100(name):
    random = np.random.default_rng(0)
    # Only the multivariate detectors claim to understand correlations.
    rows = LAWS["correlated" if name in MULTIVARIATE else "gaussian"](random, (2100, 8)) * np.logspace(
        -2, 3, 8
    )
    model, hits = hw.load_clauses(hw.export_to_clauses(hw.learn(rows[:2000], name))), 0
    for row, at in zip(rows[2000:], random.integers(8, size=100), strict=True):
        row[at] += random.choice([-8, 8]) * rows[:2000, at].std()
        hits += model.explain(row)[0].attribute == f"x{at}"
    assert hits >= 95
