"""Known anomalies teach, and all that the plain model promises still holds."""

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import ExtraTreeRegressor

import hornwatch as hw
from benchmarks.contrast import figures, tables_in
from detectors.numerics.trees import Nodes, laid_out, leaves_reached, sums_of_leaves
from tests.support import ROOT, STREAM_DETECTORS, TABLE_DETECTORS, gaussian, refused, reloaded

NORMAL, FRESH = gaussian(3000, 5), gaussian(10_000, 5, seed=1)
CONTRAST = {"baseline_selection_policy": "contrast"}


def subtle(count, seed):
    """A corner that no plain detector finds odd."""
    return gaussian(count, 5, seed) * [0.05, 0.05, 1, 1, 1] + [1.3, -1.3, 0, 0, 0]


def labelled(known, normal=NORMAL):
    labels = ["normal", None] * (len(normal) // 2) + ["fraud"] * len(known)
    return hw.Dataset.from_array(np.vstack([normal, known]), labels)


def share(model, rows):
    return np.mean(model.score_many(rows) >= 0.5)


@pytest.mark.parametrize("name", TABLE_DETECTORS)
def test_it_finds_what_it_was_shown_and_what_it_was_not_at_its_rate(name):
    plain = hw.learn(NORMAL, name, false_alarm_rate=0.01)
    model = hw.learn(labelled(subtle(25, 2)), name, false_alarm_rate=0.01, **CONTRAST)
    alike, other = subtle(300, 3), FRESH[:500] + np.array([0, 0, 0, 0, 7])
    assert share(plain, alike) < 0.1 < 0.6 < share(model, alike)
    assert share(model, other) >= 0.9 * share(plain, other) or name == "isolation_forest"
    assert 0.004 < share(model, FRESH) < 0.025
    rows = np.vstack([alike[:5], other[:5], FRESH[:5], [np.inf, 0, 0, 0, 0], [np.nan, 0, 0, 0, 0]])
    scores = model.score_many(rows)
    assert [model.score(row) for row in rows] == pytest.approx(scores, abs=1e-12)
    assert (reloaded(model).score_many(rows) == scores).all()
    assert scores[-1] < 0.5 < scores[-2] < 1
    assert np.isnan(model.score_many([[None] * 5])[0])


def test_the_rate_is_kept_on_average():
    tables = (labelled(subtle(25, 100 + seed), gaussian(3000, 5, 10 + seed)) for seed in range(10))
    rates = [share(hw.learn(table, "z_score", false_alarm_rate=0.01, **CONTRAST), FRESH) for table in tables]
    assert np.mean(rates) == pytest.approx(0.01, abs=0.002)


@pytest.mark.usefixtures("either_kernels")
def test_laid_out_trees_give_scikit_learns_own_predictions():
    rows = NORMAL[:300].astype(np.float32).astype(float)
    peers = [
        ExtraTreeRegressor(max_depth=depth, random_state=0).fit(rows, rows[:, 0] > 1) for depth in (1, 4, 6)
    ]
    grown = [
        Nodes(t.children_left, t.children_right, t.feature, t.threshold, t.value.ravel())
        for t in (p.tree_ for p in peers)
    ]
    arrays, sums = (6, *map(np.ravel, laid_out(grown, 6))), np.empty(len(rows))
    sums_of_leaves.sized(len(rows))(*arrays, rows, sums)
    assert (leaves_reached(*arrays, rows) == [peer.predict(rows) for peer in peers]).all()
    assert (sums == sum(peer.predict(rows) for peer in peers)).all()


def test_a_reason_says_when_a_row_resembles_known_anomalies():
    model = hw.learn(labelled(subtle(25, 2)), **CONTRAST)
    alike, other = hw.score(model, [[1.3, -1.3, 0, 0, 0], [0, 0, 0, 0, 9]], explain=True)["reason"]
    assert alike.startswith("it resembles known anomalies: ")
    assert ("x0 is 1.3" in alike, "x1 is -1.3" in alike, "x4" in alike) == (True, True, False)
    assert other.startswith("x4 is 9")
    assert "known anomalies  " in str(model)


def test_with_none_known_it_is_the_plain_model():
    assert (
        hw.learn(labelled(NORMAL[:0]), **CONTRAST).score_many(FRESH) == hw.learn(NORMAL).score_many(FRESH)
    ).all()


@pytest.mark.parametrize("name", ["z_score", "mahalanobis"])
def test_a_fleets_keys_learn_from_their_own(name):
    frame = pd.DataFrame(np.vstack([NORMAL, subtle(20, 2)])).add_prefix("x")
    frame = frame.assign(shop=["a", "b"] * 1500 + ["a"] * 20, label=[None] * 3000 + ["fraud"] * 20)
    fleet = reloaded(
        hw.learn(hw.Dataset.from_frame(frame, class_attribute="label"), name, by="shop", **CONTRAST)
    )
    rows = pd.DataFrame([[1.3, -1.3, 0, 0, 0]] * 2).add_prefix("x").assign(shop=["a", "b"])
    assert fleet.predict_many(rows).tolist() == ["anomaly", "normal"]
    with refused("unsupported_export", "known anomalies"):
        hw.export_to_sql(fleet)


def test_categories_gaps_and_extremes_among_the_known(cli):
    frame = pd.DataFrame(
        {"amount": NORMAL[:600, 0], "flat": 1.0, "shop": [f"s{at % 6}" for at in range(600)]}
    )
    odd = pd.DataFrame({"amount": [1.5] * 9 + [np.inf, 1e300, None], "flat": 1.0, "shop": "s3", "label": 1})
    pd.concat([frame.assign(label=None), odd]).to_csv("past.csv", index=False)
    assert cli("learn", "past.csv", "--label", "label", "--policy", "contrast", "-o", "m.json").status == 0
    rows = {"amount": [1.5, 1.5], "flat": [1, 1], "shop": ["s3", "s0"]}
    assert hw.load("m.json").predict_many(rows).tolist() == ["anomaly", "normal"]


def test_bad_input():
    with refused("unlabelled_data", "contrast", "needs labels"):
        hw.learn(NORMAL, **CONTRAST)
    with refused("non_empty_baseline_training_data", "no example is of the baseline class"):
        hw.learn(labelled(subtle(9, 0), NORMAL[:0]), **CONTRAST)
    for name in (*STREAM_DETECTORS, "regression", "trend"):
        with refused("invalid_option", name, "only a table detector"):
            hw.declare(name, **CONTRAST)
    with pytest.warns(hw.HornwatchWarning, match="takes 20 baseline rows"):
        assert hw.learn(labelled(subtle(2, 0), NORMAL[:10]), "z_score", **CONTRAST).contrast is None


def test_a_split_outside_the_row_is_refused():
    clauses = hw.export_to_clauses(hw.load(ROOT / "tests/golden/v1/contrast.model.json"))
    clauses[0]["args"][0]["contrast"]["trees"]["columns"][0] = 5
    with refused("anomaly_detector", "a split names no attribute"):
        hw.load_clauses(clauses)


def test_five_known_help_on_real_tables(public_data):
    tables = list(tables_in(public_data))[::8]
    plain, taught = (np.mean([figures(table, known) for table in tables], axis=0) for known in (0, 5))
    assert (taught[0] > plain[0], taught[1] > plain[1], taught[2] < 0.015) == (True, True, True)
