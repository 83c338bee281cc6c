"""`regression`: what it learns, how wide its band is, what it says, and what it refuses."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import hornwatch as hw
from detectors.numerics.kernels import running
from detectors.numerics.trees import sum_of_leaves
from detectors.regression.kernel import MISSING
from detectors.regression.trees import FULL, grow, laid_out, threads_for
from serialization.files import export_to_bytes
from tests.support import refused, reloaded, run_python

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("regression")]


def curve(wind):
    return 2000 * np.clip((wind**3 - 64) / (12**3 - 64), 0, 1)


def turbine(count=3000, seed=0, start="2026-01-05"):
    random = np.random.default_rng(seed)
    wind = random.uniform(1, 14, count)
    return pd.DataFrame(
        {
            "time": pd.date_range(start, periods=count, freq="10min"),
            "wind": wind,
            "direction": random.uniform(0, 360, count),
            "power": curve(wind) * random.normal(1, 0.03, count) + random.normal(0, 15, count),
        }
    )


def shop(count, seed):
    """A thousand products, of which a few sell far more than the rest. A sixth of the lines cost double."""
    random, prices = (
        np.random.default_rng(seed),
        np.random.default_rng(0).lognormal(1, 1, 1000).round(2) + 0.1,
    )
    products = (random.random(count) ** 2 * 1000).astype(int)
    price = prices[products] * np.where(random.random(count) < 1 / 6, 2, 1)
    return pd.DataFrame({"product": [f"p{each}" for each in products], "price": price})


PAST, LATER = turbine(), turbine(seed=1, start="2026-02-02")


@pytest.fixture(scope="module")
def model():
    return reloaded(hw.learn(PAST, "regression", target="power"))


def alarms(model, rows):
    return model.score_many(rows) >= 0.5


def inputs_of(model):
    return [each.name for each in model.relations[0].inputs]


def test_the_trees_give_what_scikit_learn_predicts():
    random = np.random.default_rng(0)
    features = random.normal(size=(2000, 3))
    target = np.sin(3 * features[:, 0]) * features[:, 1] + 3 * (gap := random.random(2000) < 0.2)
    features[gap, 2] = features[::7, 0] = np.nan
    with threads_for(len(target)):
        booster = grow(features, target, FULL._replace(trees=20))
        rows = np.where(random.random((200, 3)) < 0.2, np.nan, 2 * random.normal(size=(200, 3)))
        predicted = booster.predict(rows)
    start, trees = laid_out(booster)
    arrays = trees.depth, trees.columns, trees.thresholds, trees.leaves
    seen = np.where(np.isnan(rows)[..., None], [-MISSING, MISSING], rows[..., None]).reshape(200, 6)
    np.testing.assert_allclose([start + sum_of_leaves(*arrays, row) for row in seen], predicted, atol=1e-6)


def test_it_finds_the_curve_and_keeps_only_what_helps(model):
    bands = model.bands(LATER)
    assert np.quantile(np.abs(bands.expected - curve(LATER.wind)), 0.95) < 35
    assert inputs_of(model) == ["wind"]
    assert re.search("inputs of power +wind\n +not used +'direction'", str(model))
    assert model.predict({"wind": 11, "power": 0}) == "anomaly"
    assert model.predict({"wind": 3, "power": 0}) == "normal"


def test_the_width_follows_the_expected_level(model):
    calm, strong = (model.bands(pd.DataFrame({"wind": [wind], "power": np.nan})).iloc[0] for wind in (2, 13))
    assert calm.upper - calm.expected == pytest.approx(3 * 15, rel=0.25)
    assert strong.upper - strong.expected == pytest.approx(3 * np.hypot(60, 15), rel=0.25)


@pytest.mark.parametrize("side", ["both", "lower"])
def test_the_false_alarm_rate_is_kept(side):
    model = hw.learn(PAST, "regression", target="power", inputs="wind", false_alarm_rate=0.02, side=side)
    assert 0.012 < alarms(model, turbine(30_000, seed=9)).mean() < 0.028
    assert alarms(model, LATER.assign(power=9000)).any() == (side == "both")


def test_faults_in_the_baseline_neither_bend_nor_widen_the_band(model):
    spoiled = PAST.copy()
    spoiled.loc[np.arange(len(PAST)) % 600 < 100, "power"] = 0
    spoiled.loc[[150, 950], "power"] = 1e9, -9999
    good, bad = (each.bands(LATER) for each in (model, hw.learn(spoiled, "regression", target="power")))
    assert (bad.upper - bad.lower).mean() < 1.5 * (good.upper - good.lower).mean()
    assert (bad.expected - good.expected).abs().quantile(0.95) < 40


def test_a_reason_names_the_inputs_and_any_doubt(model):
    (part,) = model.explain({"power": 0, "wind": 11.2})
    assert (
        str(part)
        == f"power is 0 with wind at 11.2, expected {part.expected:,.0f} ({part.lower:,.0f} to {part.upper:,.0f})"
    )
    assert part.expected == pytest.approx(curve(11.2), rel=0.03)
    inside, outside, missing = (model.explain({"power": 2000, "wind": wind})[0] for wind in (13.9, 20, None))
    assert "wind at 20 (outside the 1 to 14 seen, so less sure)" in str(outside)
    assert "wind missing (so less sure)" in str(missing)
    assert outside.upper - outside.lower > 2 * (inside.upper - inside.lower)
    assert alarms(model, LATER.assign(wind=np.nan)).mean() < 0.01
    assert model.predict({"power": 9000, "wind": None}) == "anomaly"


def test_a_row_without_its_target_is_unknown_and_an_infinite_input_alarms(model):
    rows = {"wind": [8, np.inf, np.inf], "power": [np.nan, 2000, np.nan]}
    assert model.predict_many(rows).tolist() == ["unknown", "anomaly", "unknown"]
    assert model.predict({"wind": np.inf, "power": 2000}) == "anomaly"
    with refused("non_empty_known_values"):
        model.score({"wind": 8, "power": None})
    with refused("missing_attribute", "wind"):
        model.score({"power": 5})


def test_one_row_scores_as_in_a_batch_compiled_or_not(model):
    rows = LATER[:30].assign(wind=lambda rows: rows.wind.mask(rows.index % 7 == 0) * 1.2)
    with running("uncompiled"):
        singly = [model.score(row) for row in rows.to_dict("records")]
    with running("compiled"):
        assert model.score_many(pd.concat([rows] * 600))[-30:].tolist() == singly


def test_each_of_many_categories_has_its_own_price():
    past, later = shop(20_000, 1), shop(5000, 2)
    past.loc[::150, "price"] = 0
    model = reloaded(hw.learn(past, "regression", target="price"))
    assert "on logarithms" in str(model)
    assert alarms(model, later).mean() < 0.01
    assert all(alarms(model, later.assign(price=later.price * factor)).mean() > 0.98 for factor in (10, 0.1))
    (new,) = model.explain({"product": "never sold", "price": 30})
    assert "with a new product (so less sure)" in str(new)
    assert new.lower < later.price.quantile(0.02) < later.price.quantile(0.98) < new.upper
    assert str(model.explain(later.iloc[0])[0]).startswith(
        f"price is {later.price[0]:g} with product {later['product'][0]},"
    )


def test_the_calendar_is_an_input_on_the_local_clock():
    times = pd.date_range("2026-02-23", periods=24 * 49, freq="h", tz="Europe/Berlin")
    is_open = (times.hour >= 8) & (times.hour < 18) & (times.day_of_week < 5)
    table = pd.DataFrame(
        {"at": times, "load": 100 + 400 * is_open + np.random.default_rng(0).normal(0, 5, len(times))}
    )
    model = reloaded(hw.learn(table[:800], "regression", target="load"))
    assert sorted(inputs_of(model)) == ["day of week", "time of day"]
    assert alarms(model, table[800:]).mean() < 0.02
    assert str(model.explain({"at": "2026-04-07 08:00+02:00", "load": 100})[0]).startswith(
        "load is 100 on Tuesday 08:00, expected"
    )
    with refused("missing_time", "'at'"):
        model.score({"load": 100})
    with pytest.warns(hw.HornwatchWarning, match="no input explains 'load'"):
        assert inputs_of(hw.learn(table[:800], "regression", target="load", inputs=[])) == []


def test_an_input_that_is_often_missing_still_helps():
    model = hw.learn(
        PAST.assign(wind=PAST.wind.mask(PAST.index % 5 == 0), empty=np.nan), "regression", target="power"
    )
    assert inputs_of(model) == ["wind"]
    assert alarms(model, LATER.assign(power=0)[LATER.wind > 7]).all()


def test_several_targets_each_have_a_band_and_do_not_explain_each_other():
    past, later = (rows.assign(noise=rows.power / 40 + 30 + np.sin(rows.direction)) for rows in (PAST, LATER))
    model = hw.learn(past, target=["noise", "power"], min_change={"noise": 50})
    assert [[each.name for each in relation.inputs] for relation in model.relations] == [["wind"], ["wind"]]
    row = later[later.wind > 11].iloc[0].to_dict()
    assert [part.attribute for part in model.explain(row | {"power": 0})] == ["power", "noise"]
    assert (
        model.score(row | {"noise": row["noise"] + 45})
        < 0.5
        <= model.score(row | {"noise": row["noise"] + 55})
    )


def test_excluded_windows_and_labelled_faults_do_not_teach():
    is_down = PAST.index < 1800
    spoiled = PAST.assign(power=PAST.power.mask(is_down, 0))
    labelled = hw.Dataset.from_frame(spoiled.assign(label=is_down * 1), class_attribute="label")
    with refused("baseline_only_training_data"):
        hw.learn(labelled, "regression", target="power")
    excluding = hw.learn(spoiled, "regression", target="power", exclude=[(PAST.time[0], PAST.time[1800])])
    for model in (
        excluding,
        hw.learn(labelled, "regression", target="power", baseline_selection_policy="filter"),
    ):
        assert alarms(model, LATER).mean() < 0.02
        assert alarms(model, LATER.assign(power=0)[LATER.wind > 7]).all()
    assert set(excluding.predict_many(spoiled[:1800])) == {"unknown"}


def test_with_no_input_that_helps_the_band_is_plain():
    with pytest.warns(hw.HornwatchWarning, match="no input explains 'direction'"):
        model = hw.learn(PAST, "regression", target="direction", bounds=(0, 360))
    assert "none helps" in str(model)
    assert model.predict_many({"direction": [10, 350, 361]}).tolist() == ["normal", "normal", "anomaly"]


@pytest.mark.parametrize(
    ("rows", "options", "kind", "words"),
    [
        (PAST, {"target": "powr"}, "missing_attribute", ["'powr'", "'power'"]),
        (PAST, {"target": "time"}, "missing_attribute", ["holds times"]),
        (PAST, {"target": "power", "inputs": ["wnd"]}, "missing_attribute", ["inputs", "'wind'"]),
        (PAST, {"target": "power", "side": {"wind": "upper"}}, "invalid_option", ["side", "'wind'"]),
        (PAST, {"target": []}, "invalid_option", ["target"]),
        (PAST.assign(power=7.0), {"target": "power"}, "constant_target", ["'power'", "constant"]),
        (PAST.assign(power="on"), {"target": "power"}, "type_number", ["'power'", "not a number"]),
        (PAST[:30], {"target": "power"}, "too_few_values", ["too few rows", "30"]),
        (PAST.assign(power=np.nan), {"target": "power"}, "too_few_values", ["'power'", "has 0"]),
    ],
)
def test_bad_input_names_its_cause(rows, options, kind, words):
    with refused(kind, *words):
        hw.learn(rows, "regression", **options)


@pytest.mark.parametrize(
    ("path", "spoil"),
    [
        (("trees", "columns"), lambda old: [2, *old[1:]]),
        (("trees", "columns"), lambda old: [-1, *old[1:]]),
        (("trees", "leaves"), lambda old: old[:-1]),
        (("trees", "thresholds"), lambda old: old[:-31]),
        (("trees", "depth"), lambda old: old + 1),
        (("levels",), lambda old: old[::-1]),
        (("spreads",), lambda old: []),
        (("target",), lambda old: "wind"),
        (("inputs", 0, "name"), lambda old: "direction"),
        (("inputs", 0, "kind"), lambda old: "category"),
        (("inputs", 0, "kind"), lambda old: "calendar"),
    ],
)
def test_a_damaged_file_is_refused(model, path, spoil):
    (clause,) = json.loads(export_to_bytes(model))["clauses"]
    holder = clause["args"][0]["relations"][0]
    for step in path[:-1]:
        holder = holder[step]
    holder[path[-1]] = spoil(holder[path[-1]])
    with refused("anomaly_detector"):
        hw.load_clauses([clause])


def test_scoring_needs_no_scikit_learn_and_the_file_is_small(model, tmp_path):
    hw.export_to_file(model, path := tmp_path / "model.json")
    script = f"""import sys, hornwatch as hw
label = hw.load({str(path)!r}).predict(dict(wind=11, power=0))
print(label, [m for m in ("sklearn", "scipy", "numba") if m in sys.modules])"""
    assert run_python("-c", script).strip() == "anomaly []"
    assert path.stat().st_size < 500_000


def test_the_picture_shows_the_target_along_time_and_against_its_input(model):
    from matplotlib import pyplot

    along, against = model.plot(
        LATER[:200].assign(power=lambda rows: rows.power.mask(rows.index == 9, -500))
    ).axes
    assert (along.get_ylabel(), against.get_xlabel()) == ("power", "wind")
    assert [LATER.wind[9], -500] in against.lines[1].get_xydata().tolist()
    assert along.lines[0].get_xdata().dtype.kind == "M"
    pyplot.close("all")


def farm(rows):
    """At one site the power follows the direction instead, so the two models need different columns."""
    turned = rows.assign(site="b", power=curve(rows.direction / 26) + rows.power - curve(rows.wind))
    return pd.concat([rows.assign(site="a"), turned], ignore_index=True)


def test_each_key_of_a_fleet_keeps_its_own_inputs():
    fleet = reloaded(hw.learn(farm(PAST[:1000]), "regression", target="power", by="site"))
    assert [inputs_of(fleet[site]) for site in "ab"] == [["wind"], ["direction"]]
    later = farm(LATER[:300])
    assert alarms(fleet, later).mean() < 0.05
    np.testing.assert_array_equal(fleet.score_many(later)[300:], fleet["b"].score_many(later[300:]))
    assert "with direction at 300" in str(fleet.explain({"site": "b", "direction": 300, "power": 0})[0])


def test_the_commands_learn_score_watch_and_detect(cli):
    later = LATER[:600].copy()
    later.loc[100:105, ["wind", "power"]] = 11.0, 0.0
    PAST.to_csv("past.csv", index=False), later.to_csv("later.csv", index=False)
    reason = "power is 0 with wind at 11, expected 1,"
    assert (
        cli("learn", "past.csv", "--target", "power", "--false-alarm-rate", "1e-5", "-o", "m.json").status
        == 0
    )
    assert cli("score", "m.json", "later.csv", "--bands", "--explain", "-o", "scored.csv").status == 0
    scored = pd.read_csv("scored.csv")
    assert np.flatnonzero(scored.prediction == "anomaly").tolist() == list(range(100, 106))
    assert (scored.reason[100].startswith(reason), scored.lower[100] > 1000) == (True, True)
    lines = [json.loads(line) for line in cli("watch", "later.csv", "--model", "m.json").out.splitlines()]
    assert [line["reason"].startswith(reason) for line in lines] == [True] * 6
    found = cli(
        "detect", "later.csv", "--detector", "regression", "--target", "power", "--report", "report.html"
    )
    assert "1 incident:" in found.out
    assert "2026-02-02 16:40  2026-02-02 17:30  dip" in found.out
    assert reason in found.out


def test_detect_tells_the_lines_of_a_table_apart():
    lines = shop(8000, 1)
    lines.loc[[4000, 4003], "price"] *= 30
    found = hw.detect(lines, target="price")
    assert sorted((each.start, each.end, each.kind) for each in found.incidents) == [
        (4000, 4000, "row"),
        (4003, 4003, "row"),
    ]


def test_public_data(public_data):
    table = pd.read_parquet(public_data / "relations/turbine.parquet")
    past, later = table[table.time < "2018-04"], table[table.time >= "2018-04"]
    flagged = alarms(hw.learn(past, "regression", target="power"), later)
    assert flagged[(later.power <= 0) & (later.wind > 5)].mean() >= 0.95
    assert flagged[later.power > 0].mean() <= 0.015


def pump(share_on, seed):
    random = np.random.default_rng(seed)
    speed = np.repeat(random.random(100) < share_on, 30) * random.uniform(800, 1500, 3000)
    return pd.DataFrame({"speed": speed, "flow": speed * random.normal(0.1, 0.003, 3000)})


@pytest.mark.parametrize("share_on", [0.08, 0.4, 0.7])
def test_a_target_that_rests_at_zero_is_learned_from_the_rows_in_which_it_moves(share_on):
    model, later = hw.learn(pump(share_on, 0), target="flow"), pump(share_on, 1)
    running, resting = later[later["speed"] > 0], later[later["speed"] == 0]
    assert np.mean(model.score_many(running) >= 0.5) < 0.03
    assert (model.score_many(running.assign(flow=running["flow"] * 0.7)) >= 0.5).all()
    assert (model.score_many(resting) < 0.5).all()
    assert model.predict({"speed": 0, "flow": 50}) == "anomaly"


def test_categories_with_the_same_median_are_still_told_apart():
    rows = pump(0.3, 0).assign(pipe=np.tile(["wide", "narrow"], 1500))
    rows["flow"] *= np.where(rows["pipe"] == "wide", 2, 1)
    model = hw.learn(rows, target="flow")
    said = [model.predict({"speed": 1000, "pipe": pipe, "flow": 200}) for pipe in ("wide", "narrow")]
    assert said == ["normal", "anomaly"]


def test_a_plain_band_round_a_median_of_zero_has_a_width():
    random = np.random.default_rng(0)
    rows = {"x": random.random(2000), "y": random.uniform(5, 10, 2000) * (random.random(2000) < 0.3)}
    with pytest.warns(hw.HornwatchWarning, match="no input explains"):
        model = hw.learn(rows, target="y")
    assert np.mean(model.score_many(rows) >= 0.5) < 0.02
    assert model.predict({"y": 1000}) == "anomaly"
