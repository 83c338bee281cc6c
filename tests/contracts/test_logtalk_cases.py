"""The assertions of Logtalk's anomaly libraries (Paulo Moura, Apache-2.0), restated as data."""

import json

import pytest

import hornwatch as hw
from tests.support import refused


def check(case, source):
    dataset = hw.Dataset.declare(
        name=case["dataset"],
        attributes={attribute["name"]: attribute["values"] for attribute in source["attributes"]},
        class_values=source["class_values"],
        examples=[(example["id"], example["class"], example["values"]) for example in source["examples"]],
    )
    if case["check"] == "learn_error":
        with refused(case["expect"]):
            hw.learn(dataset, case["detector"], **case["options"])
        return
    model, row = hw.learn(dataset, case["detector"], **case["options"]), case.get("instance")
    match case["check"]:
        case "score_error":
            with refused(case["expect"]):
                model.score(row)
        case "score_greater":
            assert model.score(row) > model.score(case["than"])
        case "score_equals":
            assert abs(model.score(row) - case["expect"]) <= case["tol"]
        case "predict":
            assert model.predict(row, case.get("anomaly_threshold")) == case["expect"]
        case "top_k":
            top = model.score_all(dataset)[: case["k"]]
            assert sum(example.label == case["class"] for example in top) >= case["at_least"]
        case "example_count":
            assert model.diagnostics.example_count == case["expect"]
        case unknown:
            pytest.fail(f"unknown check {unknown}")


@pytest.mark.parametrize(
    "name",
    [
        "z_score",
        "modified_z_score",
        "iqr",
        "ewma",
        "cusum",
        "knn_distance",
        "lof",
        "isolation_forest",
        "one_class_svm",
    ],
)
@pytest.mark.filterwarnings("ignore:the baseline's 40 rows depend on their order")
def test_cases(name, public_data, subtests):
    document = json.loads((public_data / "logtalk-cases.json").read_text())
    cases = [case for case in document["cases"] if case["detector"] == name]
    assert cases
    for case in cases:
        with subtests.test(case["id"]):
            check(case, document["datasets"][case["dataset"]])
