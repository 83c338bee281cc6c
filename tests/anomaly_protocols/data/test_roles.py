"""Ids, counters, free text and labels get no weight, and a column that falls empty is told."""

import sqlite3
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hornwatch as hw
from anomaly_protocols import limits
from tests.support import refused, reloaded

ROWS = 600
WORDS = ["late", "broken", "please", "call", "gift", "door", "box", "urgent", "thanks", "leave", "blue"]


def with_resets(random, n):
    total = 5000 + random.gamma(4, 10, n).cumsum()
    for row in (n // 7, n // 3):
        total[row:] -= total[row]
    return total


def with_pauses(random, n):
    return (random.gamma(4, 10, n) * np.repeat(random.random(n) < 0.5, 15)[:n]).cumsum()


KINDS = {
    "rising": ("identifier", lambda _, n: 70_001 + np.arange(n)),
    "falling": ("identifier", lambda _, n: 70_001 - np.arange(n)),
    "shuffled": ("identifier", lambda random, n: np.r_[random.permutation(n // 2), n + np.arange(n // 2)]),
    "text": ("identifier", lambda random, n: [f"{each:x}" for each in random.integers(2**60, size=n)]),
    "text on three rows": ("identifier", lambda _, n: [f"A{row // 3}" for row in range(n)]),
    "with gaps": ("counter", lambda random, n: random.geometric(0.3, n).cumsum()),
    "with leaps": ("counter", lambda random, n: np.where(random.random(n) < 0.03, 1000, 1).cumsum()),
    "on five rows": ("counter", lambda _, n: np.arange(n) // 5),
    "epochs": ("counter", lambda random, n: 1.7e9 + random.exponential(60, n).cumsum()),
    "odometer": ("counter", lambda random, n: random.gamma(4, 10, n).cumsum().round(1)),
    "often missing": ("counter", lambda random, n: np.where(random.random(n) < 0.6, np.nan, np.arange(n))),
    "pauses": ("counter", with_pauses),
    "resets": ("counter", with_resets),
    "remarks": ("free text", lambda random, n: [" ".join(each) for each in random.choice(WORDS, (n, 3))]),
}
MEASUREMENTS = {
    "sorted normal": lambda random, n: np.sort(random.normal(size=n)),
    "sorted downwards": lambda random, n: np.sort(random.lognormal(size=n))[::-1],
    "sorted ages": lambda random, n: np.sort(random.normal(40, 10, n).round()),
    "sorted grades": lambda random, n: np.sort(random.integers(6, size=n)),
    "sorted in groups": lambda random, n: np.sort(random.lognormal(size=(2, n // 2))).ravel(),
    "sorted shops": lambda _, n: [f"shop {row * 40 // n}" for row in range(n)],
    "long names": lambda random, n: [f"the north shop {each}" for each in random.integers(40, size=n)],
    "hours": lambda _, n: np.arange(n) % 24,
    "a walk": lambda random, n: random.normal(0.2, 1, n).cumsum(),
    "large whole numbers": lambda random, n: random.integers(10**9, size=n),
    "huge": lambda random, n: random.uniform(-1, 1, n) * 1.7e308,
}


def table(extra=None, rows=ROWS):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"a": random.normal(size=rows), "b": random.normal(size=rows)})
    if extra is not None:
        frame.insert(1, "c", extra(random, rows))
    return frame


ODOMETER, TEXT_IDS = table(KINDS["odometer"][1]), table(KINDS["text"][1])


def told(action, *arguments, **keywords):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return action(*arguments, **keywords), [str(each.message) for each in caught]


def unweighted(model):
    return [attribute.name for attribute in model.attribute_schema if not attribute.has_weight]


@pytest.mark.parametrize("kind", KINDS)
def test_later_rows_score_as_without_the_column(kind):
    role, extra = KINDS[kind]
    frame = table(extra, 2 * ROWS)
    model, (said,) = told(hw.learn, frame[:ROWS])
    assert f"{role}: 'c'" in said
    assert "columns" in said
    without = hw.learn(frame[:ROWS], ignore="c")
    np.testing.assert_allclose(model.score_many(frame[ROWS:]), without.score_many(frame[ROWS:]), atol=1e-9)


@pytest.mark.parametrize("kind", MEASUREMENTS)
def test_a_measurement_keeps_its_weight(kind):
    dataset = hw.Dataset.from_frame(table(MEASUREMENTS[kind]))
    assert list(hw.declare("auto").with_roles(dataset).attributes) == ["a", "c", "b"]


@pytest.mark.parametrize("name", [n for n in hw.detector_names() if hw.declare(n).family == "table"])
def test_the_place_is_kept_and_may_hold_anything(name):
    model = reloaded(told(hw.learn, TEXT_IDS, name, false_alarm_rate=0.01)[0])
    assert (model.diagnostics.attribute_names, unweighted(model)) == (("a", "c", "b"), ["c"])
    rows = [[9, "new", 0], [9, np.inf, 0], [9, 0], {"a": 9, "b": 0}, {"a": 9, "b": 0, "c": 1e9}]
    assert len(scores := {model.score(row) for row in rows}) == 1
    assert [model.score_many([row])[0] for row in rows] == pytest.approx([*scores] * len(rows), abs=1e-12)
    assert model.predict(rows[0]) == "anomaly"
    for row in rows:
        assert [part.attribute for part in model.explain_many([row])[0]] == ["a", "b"]
    assert model.predict_many([[None, "new", None]]).tolist() == ["unknown"]
    assert TEXT_IDS["c"][0] not in str(hw.export_to_clauses(model))


def test_ids_may_outnumber_the_categories(monkeypatch):
    monkeypatch.setattr(limits, "CATEGORIES", 100)
    model, (said,) = told(hw.learn, TEXT_IDS)
    assert (unweighted(model), "identifier: 'c'" in said) == (["c"], True)


def test_labels_and_named_ids_are_told_in_one_warning():
    model, (said,) = told(
        hw.learn, table().assign(Label=0, pump_id=[3, 1, 2] * 200, pipe_id=[1.5, 2.5] * 300)
    )
    assert unweighted(model) == ["Label", "pump_id"]
    assert "class attribute" in said


def test_times_give_the_order():
    frame = ODOMETER.assign(at=pd.date_range("2026-01-01", periods=ROWS, freq="h")).sample(
        frac=1, random_state=0
    )
    assert unweighted(told(hw.learn, frame, "mahalanobis")[0]) == ["c"]


def test_the_user_overrules_a_guess():
    detector = hw.declare("z_score", false_alarm_rate=0.01)
    model = told(hw.learn, ODOMETER, detector, columns=["c", "a"])[0]
    assert (model.diagnostics.attribute_names, unweighted(model)) == (("c", "a"), [])
    assert hw.learn(ODOMETER, "z_score", columns="c").diagnostics.attribute_names == ("c",)
    assert unweighted(hw.learn(ODOMETER.to_numpy(), "z_score", ignore="x1")) == ["x1"]
    assert hw.learn(table().assign(nested=[[1]] * ROWS), ignore="nested").diagnostics.feature_count == 2
    with refused("missing_attribute", "did you mean"):
        hw.learn(ODOMETER, columns="cc")
    with refused("invalid_option", "both chosen and ignored"):
        hw.learn(ODOMETER, columns=["a", "c"], ignore="c")
    with refused("non_empty_features"):
        hw.learn(table(), ignore=["a", "b"])


def test_a_declaration_and_a_classical_limit_keep_their_formulas():
    model, (said,) = told(hw.learn, ODOMETER, "z_score")
    assert "'c' was learned as a measurement, but looks like a counter" in said
    assert model == hw.learn(ODOMETER, "z_score", columns=list(ODOMETER))
    declared = hw.Dataset.from_frame(ODOMETER, attributes=dict.fromkeys(ODOMETER, "continuous"))
    model, said = told(hw.learn, declared, "mahalanobis")
    assert (unweighted(model), sum("looks like a counter" in each for each in said)) == ([], 1)


def test_a_table_of_ids_is_refused_but_a_lone_rising_column_is_judged():
    with refused("non_empty_features", "identifier: 'n', 'ref'", "columns"):
        hw.learn({"n": range(ROWS), "ref": TEXT_IDS["c"]})
    assert told(hw.learn, np.arange(100.0))[0].predict(1000) == "anomaly"


def test_a_fleet_finds_each_keys_counter_and_tells_it_once():
    frame = table().assign(car=["x", "y", "z"] * 200)
    frame["km"] = (frame["a"].abs() + 1).groupby(frame["car"]).cumsum() * ([1, 5, 9] * 200)
    fleet, (said,) = told(hw.learn, frame, by="car", unseen_keys="fallback")
    assert "counter: 'km'" in said
    assert fleet["y"] == told(hw.learn, frame[frame["car"] == "y"].drop(columns="car"))[0]
    assert fleet.score({"car": "x", "a": 0, "b": 0, "km": 1e9}) < 0.5


@pytest.mark.parametrize(
    "frame", [ODOMETER, TEXT_IDS, ODOMETER.rename(columns={"c": "label"}).assign(label=0)]
)
def test_a_file_is_learned_as_its_frame_is(cli, frame):
    frame.to_csv("in.csv", index=False)
    assert cli("learn", "in.csv", "-o", "model.json").err.count("warning") == 1
    model, other = hw.load("model.json"), told(hw.learn, frame)[0]
    assert model.attribute_schema == other.attribute_schema
    np.testing.assert_allclose(model.score_many(table() + 1), other.score_many(table() + 1), atol=1e-9)
    table().to_csv("bare.csv", index=False, header=False)
    frame.assign(**{frame.columns[1]: "text"}).to_csv("later.csv", index=False)
    assert [cli("score", "model.json", name, "--explain").status for name in ("bare.csv", "later.csv")] == [
        0,
        0,
    ]


def test_the_column_flag_overrules_a_name(cli):
    table().assign(pump_id=[3, 1, 2] * 200).to_csv("in.csv", index=False)
    assert "(--column)" in cli("learn", "in.csv", "--detector", "iqr").err
    assert "warning" not in cli("learn", "in.csv", "--column", "pump_id,a", "-o", "model.json").err
    assert hw.load("model.json").diagnostics.attribute_names == ("pump_id", "a")


@pytest.mark.parametrize("name", ["z_score", "modified_z_score", "iqr", "ewma", "cusum", "mahalanobis"])
def test_sql_agrees(name):
    model, later = told(hw.learn, TEXT_IDS, name, false_alarm_rate=0.01)[0], TEXT_IDS[:30].assign(a=3.0)
    database = sqlite3.connect(":memory:")
    later.to_sql("later", database)
    scored = pd.read_sql(hw.export_to_sql(model, table="later", dialect="sqlite"), database)
    database.close()
    np.testing.assert_allclose(scored["anomaly_score"], model.score_many(later), atol=1e-9)


def test_detect_leaves_a_counter_out_of_a_table():
    assert "Left out: 'c' (counter)." in hw.detect(ODOMETER).notes
    assert "Judged, though it looks like a counter: 'c'." in hw.detect(ODOMETER, "z_score").notes
    assert "Left out: 'c' (free text)." in hw.detect(table(KINDS["remarks"][1])).notes


@pytest.mark.parametrize("name", ["auto", "z_score"])
def test_a_full_column_that_is_now_empty_is_told(name):
    frame = table().assign(sparse=[1.0, 2.0, None] * 200)
    model = reloaded(hw.learn(frame, name))
    assert len(said := told(model.predict_many, frame.assign(b=np.nan))[1]) == 1
    assert said[0].startswith("'b' was always filled")
    model.score_many(frame.assign(sparse=np.nan))
    model.score_many(frame[:5].assign(b=np.nan))
    model.score_many(frame.assign(b=[np.nan] * (ROWS - 1) + [0]))


def test_a_fleet_names_the_key_whose_column_is_empty():
    frame = pl.from_pandas(table()).with_columns(host=pl.Series(["x", "y", "z"] * 200))
    fleet = hw.learn(frame, "z_score", by="host")
    (said,) = told(fleet.score_many, frame.with_columns(b=pl.when(pl.col("host") != "y").then("b")))[1]
    assert "'b' was always filled in the baseline, but is empty in a batch's rows for 'y'" in said
    (said,) = told(fleet.score_many, frame[:30].with_columns(b=None))[1]
    assert "every row" in said
