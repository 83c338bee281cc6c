"""Every built-in detector passes `check_detector`, and keeps the further rules that only ours must."""

import json
import re
import sys
from functools import cache

import jsonschema
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import hornwatch as hw
from detectors.numerics.kernels import running
from detectors.registry import detector_class
from serialization.files import export_to_bytes, load_bytes
from tests.support import DETECTORS, gaussian, refused

pytestmark = pytest.mark.parametrize("name", DETECTORS)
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


def test_it_passes_the_contract_suite(name):
    assert "scoring_changes_nothing" in hw.check_detector(name)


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


def test_every_option_is_checked(name):
    for option in detector_class(name).model_fields:
        for wrong in ([1.5] if option in ("target", "inputs") else "nonsense", float("nan"), {}):
            with refused("invalid_option", option):
                hw.declare(name, **{option: wrong})


@given(batch=batches)
def test_uncompiled_equals_compiled(name, batch):
    model, rows = learned(name), fitting(name, batch)
    with running("uncompiled"):
        plain = model.score_many(rows)
    with running("compiled"):
        np.testing.assert_array_equal(model.score_many(rows), plain)


def test_the_file_is_strict_json_that_fits_the_schema(name, tmp_path):
    model = learned(name)
    hw.export_to_file(model, tmp_path / "model.json")
    content = (tmp_path / "model.json").read_bytes()
    file_validator().validate(json.loads(content, parse_constant=pytest.fail))
    assert hw.load(tmp_path / "model.json") == model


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
