"""The five promises, for every registered detector of any family."""

import gc
import json
import pickle
import re
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import jsonschema
import numpy as np
import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import hornwatch as hw
from detectors.kernels import running
from detectors.registry import detector_class
from serialization.files import export_to_bytes, load_bytes
from tests.support import DETECTORS, gaussian, refused, reloaded

pytestmark = pytest.mark.parametrize("name", DETECTORS)
SPOILED_ROW = 120
values = st.floats(-9, 9) | st.floats() | st.sampled_from([1e300, -1e300, np.nan])
batches = arrays(np.float64, st.tuples(st.integers(1, 12), st.just(3)), elements=values)


def fitting(name, rows):
    """As many columns as the family takes."""
    return rows if detector_class(name).family == "table" else rows[:, :1]


def baseline(name):
    return fitting(name, gaussian(400, 3))


@cache
def learned(name):
    return hw.learn(baseline(name), name)


@cache
def file_validator():
    return jsonschema.Draft202012Validator(hw.json_schema())


def spoiled(name):
    rows = fitting(name, gaussian(200, 3, seed=2))
    rows[SPOILED_ROW, -1] = 40
    return rows


# 1. One protocol


def test_all_ways_to_declare_it_agree(name):
    options = {"anomaly_threshold": 0.7}
    declared = detector_class(name)(**options)
    model = declared.learn(baseline(name))
    assert (
        model
        == hw.learn(baseline(name), name, **options)
        == hw.learn(baseline(name), {"detector": name, **options})
    )
    assert getattr(hw.detectors, type(declared).__name__) is type(declared)
    assert (model.diagnostics.model, model.diagnostics.options) == (f"{name}_anomaly_detector", declared)
    assert name in str(model)


def test_both_baseline_policies(name):
    rows = np.vstack([baseline(name), fitting(name, np.full((2, 3), 50.0))])
    data = hw.Dataset.from_array(rows, ["normal"] * 400 + ["anomaly"] * 2)
    with refused("baseline_only_training_data", "row 400"):
        hw.learn(data, name)
    model = hw.learn(data, name, baseline_selection_policy="filter")
    assert model.diagnostics.example_count == 400
    np.testing.assert_array_equal(model.score_many(rows), learned(name).score_many(rows))


def test_no_rows_give_no_scores(name):
    assert learned(name).score_many(baseline(name)[:0]).shape == (0,)


def test_every_option_is_described_and_checked(name):
    for option, field in detector_class(name).model_fields.items():
        assert field.description
        for wrong in ("nonsense", float("nan"), {}):
            with refused("invalid_option", option):
                hw.declare(name, **{option: wrong})


# 2. One scale


@given(batch=batches)
def test_scores_are_in_range_and_nan_only_for_empty_rows(name, batch):
    rows = fitting(name, batch)
    scores = learned(name).score_many(rows)
    assert scores.dtype == np.float64
    np.testing.assert_array_equal((scores >= 0) & (scores < 1), ~np.isnan(rows).all(axis=1))


def test_a_half_is_the_alarm_line(name):
    model, rows = learned(name), spoiled(name)
    scores = model.score_many(rows)
    assert np.median(scores) < 0.5 <= scores[SPOILED_ROW]
    assert model.predict_many(rows).tolist() == ["anomaly" if score >= 0.5 else "normal" for score in scores]


# 3. A model is a value. How rows in a batch relate is in each family's own contract.


def test_scoring_changes_nothing(name):
    model, rows = learned(name), fitting(name, gaussian(60, 3, seed=1) * 5)
    before, scores = export_to_bytes(model), model.score_many(rows)
    model.score(rows[0]), model.explain(rows[0]), model.score_all(rows)
    with ThreadPoolExecutor(4) as pool:
        for again in pool.map(model.score_many, [rows] * 8):
            np.testing.assert_array_equal(again, scores)
    assert export_to_bytes(model) == before
    assert pickle.loads(pickle.dumps(model)) == model
    with pytest.raises(pydantic.ValidationError, match="frozen"):
        model.training_dataset = "other"


def test_input_is_neither_changed_nor_kept(name):
    rows = baseline(name).copy()
    model = hw.learn(rows, name)
    model.score_many(rows)
    np.testing.assert_array_equal(rows, baseline(name))
    assert rows.flags.writeable
    reference = weakref.ref(rows)
    del rows
    gc.collect()
    assert reference() is None


@given(batch=batches)
def test_uncompiled_equals_compiled(name, batch):
    model, rows = learned(name), fitting(name, batch)
    with running("uncompiled"):
        plain = model.score_many(rows)
    with running("compiled"):
        np.testing.assert_array_equal(model.score_many(rows), plain)


@given(batch=batches)
def test_a_reloaded_model_scores_exactly_the_same(name, batch):
    model, rows = learned(name), fitting(name, batch)
    np.testing.assert_array_equal(reloaded(model).score_many(rows), model.score_many(rows))


# 4. A model file is data. test_limits.py also damages each golden file at random.


def test_the_file_is_strict_json_that_repeats_exactly(name, tmp_path):
    model = learned(name)
    hw.export_to_file(model, tmp_path / "model.json")
    content = (tmp_path / "model.json").read_bytes()
    file_validator().validate(json.loads(content, parse_constant=pytest.fail))
    assert hw.load(tmp_path / "model.json") == model
    assert export_to_bytes(hw.load(tmp_path / "model.json")) == content
    assert export_to_bytes(hw.learn(baseline(name), name)) == content


def test_a_file_cannot_name_anything_to_import_or_run(name, monkeypatch, tmp_path):
    (tmp_path / "planted.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    text, refusals = export_to_bytes(learned(name)).decode(), 0
    for word in set(re.findall(r'"[^"]*"', text)):
        for planted in ("planted", "planted.Model", "__import__('planted')"):
            try:
                load_bytes(text.replace(word, f'"{planted}"').encode())
            except hw.ModelFileError:
                refusals += 1
    assert refusals > 30
    assert "planted" not in sys.modules


# 5. An alarm explains itself


@given(batch=batches)
def test_an_explanation_shares_out_the_blame(name, batch):
    row = fitting(name, batch)[0]
    if np.isnan(row).all():
        return
    model = learned(name)
    parts = model.explain(row)
    shares = [part.share for part in parts]
    assert {part.attribute: part.value for part in parts} == {
        f"x{at}": x for at, x in enumerate(row) if x == x
    }
    assert all(np.isfinite(part.expected) for part in parts)
    assert shares == sorted(shares, reverse=True)
    assert sum(shares) == pytest.approx(1) or (not any(shares) and model.score(row) < 0.5)


def test_an_alarm_names_the_attribute_and_what_was_expected_and_seen(name):
    rows = spoiled(name)
    ((first, *_),) = reloaded(learned(name)).explain_many(rows, [SPOILED_ROW])
    assert (first.attribute, first.value) == (f"x{rows.shape[1] - 1}", 40)
    assert abs(first.expected) < 4
