"""A large fleet's file is checked line by line, and what its keys share only once."""

import json

import numpy as np
import orjson
import pytest

import hornwatch as hw

KEYS = 100


@pytest.fixture(scope="module")
def fleet():
    rows = {"host": np.arange(KEYS * 40) % KEYS, "load": np.random.default_rng(0).normal(size=KEYS * 40)}
    return hw.learn(rows, "adaptive_ewma", by="host")


@pytest.fixture
def path(fleet, tmp_path):
    hw.export_to_file(fleet, path := tmp_path / "fleet.json")
    assert path.read_bytes().count(b"\n") == KEYS + 4
    return path


def test_keys_share_their_options_and_keep_their_own_state(fleet, path):
    loaded = hw.load(path)
    assert loaded == fleet
    assert len({id(model.options) for model in loaded.values()}) == 1
    assert hw.load(path, functor="7") == fleet[7]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b'"min_data_points":30', b'"min_data_points":30.0', "clause 'fallback'.*min_data_points"),
        (b'"feature_count":1', b'"feature_count":true', "clause 'fallback'.*feature_count"),
        (b'"alpha":0.2,', b"", "clause 'fallback'.*options lack 'alpha'"),
        (b'"alpha":0.2', b'"alpha":0.3', "must share their detector, options"),
        (b'"name":"load"', b'"name":"heat"', "clause 'fallback'.*attribute_names"),
        (b',{"functor"', b'{"functor"', "not valid JSON"),
        (b"]}\n", b"]}\n]", "not valid JSON"),
    ],
)
def test_a_fault_in_the_last_clause_is_found_at_load(path, old, new, words):
    path.write_bytes(new.join(path.read_bytes().rsplit(old, 1)))
    with pytest.raises(hw.HornwatchError, match=words) as caught:
        hw.load(path)
    assert caught.value.kind == "anomaly_detector"


def test_a_file_that_was_reformatted_below_its_first_line_still_loads(fleet, path):
    first, clauses = path.read_text().partition("\n")[0], orjson.loads(path.read_bytes())["clauses"]
    path.write_text(f"{first}\n{json.dumps(clauses, indent=1)[1:]}}}")
    assert hw.load(path) == fleet
