import datetime
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hornwatch as hw
from tests.support import refused

COLUMNS = {
    "x": [1.0, None, 3.0, 90.0],
    "n": [1, 2, 4, None],
    "label": ["normal", "normal", "normal", "anomaly"],
}
FILTER = {"baseline_selection_policy": "filter"}


def declared(examples, attributes=None, class_values=("normal", "anomaly")):
    attributes = {"x": "continuous"} if attributes is None else attributes
    return hw.Dataset.declare(attributes=attributes, class_values=class_values, examples=examples)


@pytest.mark.parametrize(
    "make",
    [
        dict,
        pd.DataFrame,
        lambda columns: pd.DataFrame(columns).convert_dtypes(),
        lambda columns: pd.DataFrame(columns).astype(object),
        lambda columns: pd.DataFrame(columns).astype({"label": "category"}),
        pl.DataFrame,
        pl.LazyFrame,
        lambda columns: pl.DataFrame(columns).cast({"label": pl.Categorical}),
        lambda columns: pl.DataFrame(columns).to_arrow(),
        lambda columns: pl.DataFrame(columns).to_dicts(),
    ],
)
def test_every_container_gives_the_same_model(make):
    model = hw.learn(hw.Dataset.from_frame(make(COLUMNS), class_attribute="label"), "z_score", **FILTER)
    assert [(e.attribute, e.mean) for e in model.encoders] == [("x", 2.0), ("n", pytest.approx(7 / 3))]


@pytest.mark.parametrize(
    "data",
    [
        [1, None, 3],
        (1, 3),
        range(1, 4, 2),
        [Decimal(1), Decimal(3)],
        np.array([1, 3], dtype=np.uint8),
        np.ma.array([1, 99, 3], mask=[0, 1, 0]),
        np.array([(1,), (3,)], dtype=[("x", "f4")]),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pl.Series([1, None, 3]),
    ],
)
def test_bare_data_is_all_baseline(data):
    assert hw.learn(data, "z_score").encoders[0].mean == 2


@pytest.mark.parametrize(
    ("labels", "baseline"),
    [
        ([0, 0, 1], 0),
        ([0.0, 0.0, 1.0], 0),
        ([False, False, True], False),
        (["0.0", "0", "1"], 0),
        ([0, 0, None], 0),
    ],
)
def test_labels_of_any_type(labels, baseline):
    data = hw.Dataset.from_array([1, 3, 50], labels)
    assert hw.learn(data, "z_score", baseline_class_values=[baseline], **FILTER).encoders[0].mean == 2


def test_attributes_are_inferred_and_times_left_out():
    columns = {
        "day": [datetime.date(2026, 1, 1)] * 2,
        "at": [datetime.datetime(2026, 1, 1, tzinfo=datetime.UTC)] * 2,
        "size": [1, 2],
        "colour": ["red", "blue"],
        "open": [True, False],
    }
    for frame in (columns, pd.DataFrame(columns), pl.DataFrame(columns)):
        attributes = hw.Dataset.from_frame(frame).attributes
        assert attributes == {"size": "continuous", "colour": ("blue", "red"), "open": (False, True)}


def test_a_dataset_is_a_copy_and_satisfies_the_protocol():
    values = np.array([[1.0], [3.0]])
    data = hw.Dataset.from_array(values, ["a", "b"], attribute_names=["x"])
    values[:] = 0
    assert isinstance(data, hw.DatasetProtocol)
    assert list(data.examples()) == [(0, "a", {"x": 1.0}), (1, "b", {"x": 3.0})]


def test_score_all_ranks_by_score_then_id_descending():
    data = declared([(2, "normal", {"x": 1}), (10, "normal", {"x": -1}), (7, "anomaly", {"x": 7})])
    scored = hw.learn(data, "z_score", z_limit=1, **FILTER).score_all(data)
    assert scored == [(7, "anomaly", 0.875), (10, "normal", 0.5), (2, "normal", 0.5)]


def test_ids_come_from_a_column_or_a_pandas_index():
    frame = pd.DataFrame({"x": [1.0, 9.0], "serial": ["p", "q"]}, index=[10, 20])
    model = hw.learn([0.0, 2.0], "z_score")
    assert [example.id for example in model.score_all(frame["x"])] == [20, 10]
    assert hw.Dataset.from_frame(frame, id_attribute="serial").ids.tolist() == ["p", "q"]


def test_a_fault_in_a_dropped_row_does_no_harm():
    data = declared([(1, "normal", {"x": 1}), (2, "anomaly", {"x": "broken"}), (3, "anomaly", {})])
    assert hw.learn(data, "z_score", **FILTER).diagnostics.example_count == 1


ABSENT_AND_ANOMALOUS = [(1, "anomaly", {})]


# Each case also has the faults of the later ones where it can, which pins the order of the checks.
@pytest.mark.parametrize(
    ("kind", "word", "data", "options"),
    [
        ("invalid_option", "did you mean 'z_limit'", declared([], {"c": ["a"]}), {"zlimit": 1}),
        ("invalid_option", "greater than 0", declared([]), {"z_limit": 0}),
        ("invalid_option", "number", declared([]), {"z_limit": True}),
        ("invalid_option", "at least one", declared([]), {"baseline_class_values": []}),
        ("invalid_option", "distinct", declared([]), {"baseline_class_values": [0, 0.0]}),
        ("continuous_attribute", "'c'", declared([], {"c": ["a"]}), {"baseline_class_values": ["ok"]}),
        ("non_empty_features", "no attribute", declared([], {}), {"baseline_class_values": ["ok"]}),
        ("unknown_class_value", "'ok'", declared(ABSENT_AND_ANOMALOUS), {"baseline_class_values": ["ok"]}),
        ("baseline_only_training_data", "example 1", declared(ABSENT_AND_ANOMALOUS), {}),
        ("baseline_only_training_data", "are 0, 1", hw.Dataset.from_array([1, 2], [0, 1]), {}),
        ("non_empty_dataset", "no examples", declared([]), FILTER),
        ("non_empty_dataset", "no examples", np.empty((0, 2)), {}),
        ("non_empty_baseline_training_data", "'anomaly'", declared(ABSENT_AND_ANOMALOUS), FILTER),
        ("missing_attribute", "example 1: attribute 'x'", declared([(1, "normal", {})]), {}),
        ("missing_attribute", "row 1: attribute 'y'", [{"x": 1, "y": 1}, {"x": 1}], {}),
        ("type_number", "'1.5'", declared([(1, "normal", {"x": "1.5"})]), {}),
        ("type_number", "row 2", [1, 2, "oops"], {}),
        ("finite_number", "row 1", [1, np.inf], {}),
        ("known_attribute_values", "'y'", [{"x": 1, "y": None}], {}),
        ("duplicate_attribute", "'a'", pd.DataFrame([[1, 2]], columns=["a", "a"]), {}),
        ("invalid_dataset", "row 1", [[1, 2], [1]], {}),
        ("invalid_dataset", "read_dataset", "pumps.csv", {}),
        ("invalid_dataset", "shape", np.zeros((2, 2, 2)), {}),
    ],
)
def test_learning_refuses(kind, word, data, options):
    with refused(kind, word):
        hw.learn(data, "z_score", **options)


@pytest.mark.parametrize(
    ("kind", "row"),
    [
        ("missing_attribute", {"a": 1}),
        ("type_number", {"a": 1, "b": "2"}),
        ("type_number", [1, True]),
        ("type_number", [1, 2j]),
        ("attribute_count", [1, 2, 3]),
    ],
)
def test_scoring_refuses(kind, row):
    model = hw.learn({"a": [1, 2], "b": [3, 4]}, "z_score")
    with refused(kind):
        model.score(row)
    with refused(kind):
        model.score_many([row])


def test_declarations_are_checked():
    with refused("invalid_dataset", "'x'"):
        declared([], {"x": "numeric"})
    with refused("unknown_class_value", "'odd'"):
        declared([(1, "odd", {"x": 1})])
    with refused("missing_attribute", "did you mean 'label'"):
        hw.Dataset.from_frame(COLUMNS, class_attribute="lable")
    with refused("invalid_dataset", "one label for each of 2"):
        hw.Dataset.from_array([1, 2], [0])
    with refused("unknown_detector", "did you mean 'ewma'"):
        hw.learn([1], "ewm")
    with refused("invalid_option", "anomaly_threshold"):
        hw.learn([1], "ewma").predict(1, anomaly_threshold=2)


def test_an_error_is_a_value_error_that_crosses_processes():
    error = pickle.loads(pickle.dumps(hw.DataError("type_number", "what went wrong")))
    assert isinstance(error, ValueError)
    assert (error.kind, str(error)) == ("type_number", "what went wrong")
