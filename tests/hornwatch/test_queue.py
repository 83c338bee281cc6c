"""What an analyst gets: the highest rows of their own table, with reasons, ids and a picture."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.ensemble import IsolationForest, RandomForestClassifier
from sklearn.metrics import roc_auc_score
from sklearn.svm import OneClassSVM

import hornwatch as hw
from detectors.registry import detector_class
from hornwatch.reading import source
from tests.support import DETECTORS, gaussian, refused, traffic

CLAIMS = pd.DataFrame({"claim_id": [f"C{at:04}" for at in range(900)], "kind": ["car", "home", "boat"] * 300})
CLAIMS["amount"] = (gaussian(900, 1)[:, 0] + CLAIMS.kind.map({"car": 10, "home": 30, "boat": 50})).round(1)


def claims_model():
    return hw.learn(CLAIMS.assign(kind=CLAIMS.kind.mask(CLAIMS.index < 2, "plane")), ignore="claim_id")


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_top_is_the_head_of_the_sorted_table(make):
    model = hw.learn({"v": [9, 11]}, "z_score")
    rows = {"id": list("abcdef"), "v": [12.0, None, 30.0, 10.0, 30.0, 11.0]}
    queue = pl.DataFrame(hw.score(model, make(rows), top=3, explain=True))
    assert queue.select("id", "prediction", "reason").rows() == [
        ("c", "anomaly", "v is 30, expected 10"),
        ("e", "anomaly", "v is 30, expected 10"),
        ("a", "normal", "v is 12, expected 10"),
    ]
    assert len(hw.score(model, make(rows), top=99)) == 5
    with refused("invalid_option", "top"):
        hw.score(model, make(rows), top=0)


def test_a_queue_keeps_its_index():
    later = CLAIMS.set_index("claim_id").assign(
        amount=lambda frame: frame.amount.mask(frame.index == "C0700", 99)
    )
    assert list(hw.score(claims_model(), later, top=1).index) == ["C0700"]


@pytest.mark.parametrize("name", ["mahalanobis", "adaptive_ewma", "seasonal", "trend"])
def test_the_commands_queue_does_not_depend_on_its_chunks(cli, monkeypatch, name):
    data = traffic(60)[["at", "rides"]].round({"rides": 0})
    hw.export_to_file(hw.learn(data[:700], name), "m.json")
    data[700:].to_csv("in.csv", index=False)
    whole = cli("score", "m.json", "in.csv")
    monkeypatch.setattr(source, "BLOCK_BYTES", 2000)
    queue = cli("score", "m.json", "in.csv", "--top", 20, "--explain")
    found, every = (pd.read_csv(io.StringIO(each.out)) for each in (queue, whole))
    due = every.sort_values("anomaly_score", ascending=False, kind="stable")[:20].reset_index(drop=True)
    pd.testing.assert_frame_equal(found.drop(columns="reason"), due)
    assert (found.reason.str.startswith("rides is ").all(), queue.err) == (True, whole.err)


def test_no_category_is_expected_to_be_another():
    model = claims_model()
    reasons = {
        kind: str(part)
        for kind in ("rocket", "plane")
        for part in model.explain({"kind": kind, "amount": 50})
        if part.attribute == "kind"
    }
    assert reasons == {
        "rocket": "kind is rocket, which is new",
        "plane": "kind is plane, which is rare (2 of 900 baseline rows)",
    }
    parts = {part.attribute: part for part in model.explain({"kind": "car", "amount": 50})}
    assert (str(parts["kind"]), parts["kind"].expected) == (
        "kind is car, which is rare beside these values",
        "boat",
    )


@pytest.mark.parametrize("by", [None, "office"])
@pytest.mark.parametrize("indexed", [False, True])
def test_detect_tells_a_row_by_its_id_and_keeps_its_columns(indexed, by):
    claims = CLAIMS.assign(
        amount=CLAIMS.amount.mask(CLAIMS.index == 5, 400), office=["n", "s"] * 450, memo="x"
    )
    claims = claims.set_index("claim_id") if indexed else claims
    found = hw.detect(claims, ignore=["memo"], by=by)
    name = "id" if indexed else "claim_id"
    assert found.incidents[0].id == "C0005"
    assert "C0005" in found.incident_table()
    first = found.to_frame().iloc[0]
    assert (first[name], first["kind"], first["row_kind"], first["amount"], first["office"]) == (
        "C0005",
        "row",
        "boat",
        400,
        "s",
    )
    pd.testing.assert_frame_equal(found.rows_frame()[list(claims)], claims, check_dtype=False)


def test_a_table_model_draws_its_scores_and_one_rows_contributions():
    later = CLAIMS[:50].assign(amount=lambda frame: frame.amount.mask(frame.index == 7, 400))
    figure = claims_model().plot(later)
    top, bottom = figure.axes
    assert (7 in top.lines[1].get_xdata(), top.lines[2].get_ydata()[0]) == (True, 0.5)
    assert bottom.get_title("left").startswith("row 7 scores")
    assert bottom.get_yticklabels()[0].get_text().startswith("amount is 400")
    plt.close(figure)
    with refused("invalid_option", "row"):
        claims_model().plot(later, row=50)


def test_precision_at_k():
    labels, scores = [1, 0, 1, 0, 0, 1], [0.9, 0.8, 0.5, 0.5, 0.1, np.nan]
    assert [hw.evaluate_scores(labels, scores, k=k).precision_at_k for k in (1, 2, None, 99)] == [
        1,
        0.5,
        1.5 / 3,
        0.5,
    ]


def test_peers_run_beside_detectors_and_one_that_fails_stops_no_other():
    rows = np.vstack([gaussian(270, 2), gaussian(30, 2, 1) + 6])[np.random.default_rng(0).permutation(300)]
    labels = rows.sum(axis=1) > 7
    data, forest = hw.Dataset.from_array(rows, labels), IsolationForest(random_state=0)
    contenders = ["auto", forest, RandomForestClassifier(10, random_state=0), "xtreme", OneClassSVM(nu=7)]
    result = hw.evaluate(data, contenders, shuffle=False)
    assert (list(result), list(result.failures)) == (
        ["auto", "IsolationForest", "RandomForestClassifier"],
        ["xtreme", "OneClassSVM"],
    )
    assert "xtreme could not run: xtreme watches one attribute" in str(result)
    assert (result["RandomForestClassifier"].recall, hasattr(forest, "estimators_")) == (1, False)
    forest.fit(rows[:120][~labels[:120]])
    assert result["IsolationForest"].roc_auc == pytest.approx(
        roc_auc_score(labels[120:], -forest.score_samples(rows[120:]))
    )
    assert result["IsolationForest"].false_alarm_rate == np.mean(
        forest.predict(rows[120:][~labels[120:]]) == -1
    )
    assert hw.evaluate(data, forest)["IsolationForest"].recall == 1
    with refused("attribute_count"):
        hw.evaluate(data, "xtreme")


def test_pyods_signs_are_its_own():
    def fit(self, rows):
        self.centre = rows.mean(axis=0)

    methods = {"decision_function": lambda self, rows: np.abs(rows - self.centre).sum(axis=1), "fit": fit}
    methods["predict"] = lambda self, rows: (self.decision_function(rows) > 5) * 1
    peer = type("Distance", (type("BaseDetector", (), {"__module__": "pyod.models.base"}),), methods)()
    data = hw.Dataset.from_array(np.append(gaussian(90, 1), [9] * 10), [0] * 90 + [1] * 10)
    assert (hw.evaluate(data, peer)["Distance"].f1, hw.evaluate(data, peer)["Distance"].roc_auc) == (1, 1)


def test_show_says_what_a_file_holds(cli):
    assert all("file_holds" in vars(detector_class(name)) for name in DETECTORS)
    rows = {"customer": [f"name{at % 80}" for at in range(800)], "v": gaussian(800, 1)[:, 0]}
    hw.export_to_file(hw.learn(rows, "isolation_forest"), "m.json")
    assert "all 80 values of 'customer'" in cli("show", "m.json").out
    assert "whole baseline rows" in str(hw.learn(rows))
