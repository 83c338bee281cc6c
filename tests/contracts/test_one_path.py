"""Every model and fleet goes from rows to verdicts one way, in Python and in the commands."""

import importlib
import itertools
import json
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import hornwatch as hw
from detectors import registry
from hornwatch.serving.answers import answers_of
from tests.support import ROOT, gaussian, refused

TIMES = pd.date_range("2026-01-05", periods=1100, freq="h", tz="Europe/Berlin")
SHOPS = np.random.default_rng(0).choice(["kiosk", "mall"], len(TIMES))
SALES = pd.DataFrame({"time": TIMES, "shop": SHOPS, "sales": np.where(SHOPS == "mall", 100, 10)})
SALES["sales"] = SALES.sales + 20 * (TIMES.hour == 12) + gaussian(len(TIMES), 1)[:, 0] / 4
PAST, LATER = SALES[:1000], SALES[1000:].copy()
# Usual for the mall; a shop that was never seen; and no value.
LATER.loc[1003, ["shop", "sales"]] = "kiosk", 100.0
LATER.loc[1005, "shop"], LATER.loc[1007, "sales"] = "van", np.nan


@pytest.fixture
def usual(monkeypatch):
    monkeypatch.setattr(registry, "_models", dict(registry._models))
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.delitem(sys.modules, "own_band_detector", raising=False)
    importlib.import_module("own_band_detector")
    return "usual"


def keyed(rows):
    return pd.concat([rows.assign(town=town) for town in "ab"], ignore_index=True)


def test_a_band_that_is_no_stream_keeps_the_contract(usual):
    assert "a_row_has_one_band_alone_and_in_any_piece" in hw.check_detector(usual)
    assert hw.declare(usual).family == "band"
    with refused("invalid_option", "is a band detector"):
        hw.stream(usual)


@pytest.mark.parametrize("by", [None, "town"])
def test_a_band_of_other_columns_works_everywhere(usual, cli, by):
    past, later = (keyed(PAST), keyed(LATER)[:100]) if by else (PAST, LATER)
    past.to_csv("past.csv", index=False), later.to_csv("later.csv", index=False)
    model = hw.learn(past, usual, by=by, spreads=10)
    hw.export_to_file(model, "model.json")
    scored = hw.score(model, later, explain=True, bands=True)
    assert np.flatnonzero(scored.prediction == "anomaly").tolist() == [3]
    assert np.flatnonzero(scored.prediction == "unknown").tolist() == [5, 7]
    assert scored.expected.iloc[3] == pytest.approx(10, abs=0.3)
    assert (reason := scored.reason.iloc[3]).startswith("sales is 100, expected")

    assert cli("score", "model.json", "later.csv", "--explain", "--bands", "-o", "out.csv").status == 0
    written = pd.read_csv("out.csv")
    np.testing.assert_allclose(
        written[["anomaly_score", "upper"]], scored[["anomaly_score", "upper"]], atol=1e-6
    )

    (line,) = map(json.loads, cli("watch", "later.csv", "--model", "model.json").out.splitlines())
    assert (line["line"], line["attribute"], line["reason"]) == (5, "sales", reason)
    (alarm,) = hw.watch(iter(later.to_dict("records")), model)
    assert (alarm.row, alarm.time, alarm.key, alarm.reason) == (3, later.time.iloc[3], by and "a", reason)

    served = answers_of(model)
    served.warm()
    answers = served.many(json.loads(later.assign(time=later.time.astype(str)).to_json(orient="records")))
    assert [answer["prediction"] for answer in answers] == scored.prediction.tolist()
    assert (answers[3]["reason"], answers[3]["lower"]) == (reason, scored.lower.iloc[3])
    assert np.array_equal(np.array(model.bands(later)["expected"]), scored.expected, equal_nan=True)


@pytest.mark.parametrize("by", [None, "town"])
@pytest.mark.parametrize("name", ["auto", "z_score", "adaptive_ewma", "trend", "seasonal"])
def test_score_gives_the_frame_back_with_what_the_model_says(name, by):
    rows = pd.DataFrame({"time": TIMES, "load": gaussian(len(TIMES), 1)[:, 0]})
    rows.loc[1050, "load"] = 40
    past, later = (keyed(part) if by else part for part in (rows[:1000], rows[1000:]))
    model = hw.learn(past, name, by=by)
    scored = hw.score(model, later, explain=True, threshold=0.75)
    pd.testing.assert_frame_equal(scored[later.columns], later)
    np.testing.assert_array_equal(scored.anomaly_score, model.score_many(later))
    assert scored.prediction.tolist() == model.predict_many(later, 0.75).tolist()
    assert scored.reason.notna().tolist() == (scored.prediction == "anomaly").tolist()
    assert scored.reason.iloc[50].startswith("load is 40")


@pytest.mark.parametrize(
    ("make", "kind"),
    [(pl.DataFrame, pl.DataFrame), (pa.table, pa.Table), (dict, pl.DataFrame), (pd.DataFrame, pd.DataFrame)],
)
def test_score_keeps_the_kind_of_frame(make, kind):
    scored = hw.score(hw.learn({"heat": [19, 21]}, "z_score"), make({"id": ["a", "b"], "heat": [35, None]}))
    assert isinstance(scored, kind)
    rows = pl.DataFrame(scored)
    assert rows.select("id", "prediction").rows() == [("a", "anomaly"), ("b", "unknown")]


def test_score_refuses_what_it_cannot_add():
    model = hw.learn({"heat": [19, 21]}, "z_score")
    with refused("duplicate_attribute", "'prediction'"):
        hw.score(model, {"heat": [20], "prediction": [1]})
    with refused("invalid_option", "no band"):
        hw.score(model, [20], bands=True)
    with refused("invalid_option", "a learned model first"):
        hw.score([20], model)


def test_watch_tells_each_alarm_as_its_row_comes():
    model = hw.learn([9, 11] * 20, "adaptive_ewma")
    endless = itertools.chain([10, 11, 30], itertools.repeat(10))
    alarm, reading = next(hw.watch(endless, model)), model.stream().update_many([10, 11, 30])
    assert (alarm.row, alarm.score, alarm.expected) == (2, reading.score[2], reading.expected[2])
    assert next(endless) == 10
    assert list(hw.watch([10, 11, 30], model)) == [alarm]
    assert list(hw.watch([10, 11, 30], model, threshold=0.99)) == []
    with refused("invalid_option", "no stream detector"):
        hw.watch([10], hw.learn([9, 11] * 20, "trend"))


def test_detect_takes_a_band_of_other_columns_and_needs_a_number(usual):
    found = hw.detect(pd.concat([PAST, LATER[:4]]), usual, spreads=10)
    assert np.flatnonzero(found.scores >= 0.5).tolist() == [1003]
    with refused("non_empty_features", "a column of numbers"):
        hw.learn(PAST[["time", "shop"]], usual)


def test_watch_resumes_a_band_from_its_checkpoint_alone(usual, cli):
    LATER.to_csv("later.csv", index=False)
    hw.export_to_file(hw.learn(PAST, usual, spreads=10), "model.json")
    first = cli("watch", "later.csv", "--model", "model.json", "--checkpoint", "state.json")
    assert cli("watch", "later.csv", "--checkpoint", "state.json").out == first.out != ""
    assert "2 unknown (no band, or" in cli("score", "model.json", "later.csv").err


@pytest.mark.parametrize(
    "form", [pl.DataFrame.lazy, pl.DataFrame.to_dicts, pl.DataFrame.to_dict, hw.Dataset.from_frame]
)
def test_score_keeps_the_zone_of_times(form):
    rows = pl.DataFrame(LATER[["time", "sales"]][:3])
    times = hw.score(hw.learn({"sales": [9, 11]}, "z_score"), form(rows))["time"]
    assert (times.to_list(), times.dtype.time_zone) == (rows["time"].to_list(), "Europe/Berlin")
