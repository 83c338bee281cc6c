"""The false-alarm promise on rows that come after the baseline."""

import warnings

import numpy as np
import pandas as pd
import pytest

import hornwatch as hw
from anomaly_protocols.splitter import ALONE, Splitter
from detectors.numerics.kernels import running
from detectors.numerics.neighbours import NeighbourIndex
from detectors.table.row_order import splitter_of
from tests.support import MULTIVARIATE, gaussian, refused, reloaded

RATED = [*MULTIVARIATE, "z_score"]
drift_allowed = pytest.mark.filterwarnings("ignore:the baseline drifts")


def wandering(count, width, memory=0.99, seed=0):
    values = gaussian(count, width, seed=seed).copy()
    for row in range(1, count):
        values[row] = memory * values[row - 1] + np.sqrt(1 - memory**2) * values[row]
    return values


def frame(values):
    return pd.DataFrame(values).add_prefix("s")


def share_alarming(model, rows):
    return (model.score_many(rows) >= 0.5).mean()


def split(data, row_order="auto"):
    return splitter_of(hw.declare("auto").select_baseline(data), row_order)


@pytest.mark.parametrize("route", ["uncompiled", "compiled"])
@pytest.mark.parametrize("in_time", [False, True])
@pytest.mark.parametrize("count", [60, 1500])
def test_the_search_bars_what_the_folds_hold_out(route, in_time, count):
    rows = gaussian(count, 3).round(0 if in_time else 6)
    parts = (
        np.arange(count) * 50 // count
        if in_time
        else np.where(np.arange(count) % 3, np.arange(count) // 6, ALONE)
    )
    with running(route):
        distances, positions = NeighbourIndex(
            rows, 4, splitter=Splitter(parts, in_time)
        ).nearest_to_own_rows()
    every = np.linalg.norm(rows[:, None] - rows, axis=2)
    if in_time:
        for judges, held_out in Splitter(parts, True).folds(count):
            every[np.ix_(held_out, np.setdiff1d(np.arange(count), judges))] = np.inf
    else:
        every[(parts[:, None] == parts) & (parts != ALONE)] = np.inf
        np.fill_diagonal(every, np.inf)
    np.testing.assert_allclose(distances, np.sort(every)[:, :4])
    np.testing.assert_array_equal(positions, np.argsort(every, kind="stable")[:, :4])


def test_blocks_are_contiguous_and_have_a_gap():
    judges, held_out = split(wandering(500, 2)).folds(500)[1]
    assert held_out.tolist() == list(range(100, 200))
    assert judges.tolist() == [*range(90), *range(210, 500)]


def test_no_fold_is_judged_by_a_copy():
    rows = np.random.default_rng(0).permutation(np.repeat(gaussian(100, 2), 3, axis=0))
    folds = split(rows).folds(300)
    assert sorted(np.concatenate([fold.held_out for fold in folds])) == list(range(300))
    assert not any(np.isin(rows[held_out, 0], rows[judges, 0]).any() for judges, held_out in folds)


def test_a_common_state_is_no_copy():
    model = hw.learn({"a": ["x", "y"] * 200, "b": ["u", "v"] * 200})
    assert model.predict_many([["x", "u"], ["x", "v"]]).tolist() == ["normal", "anomaly"]


def unordered_tables():
    random, values = np.random.default_rng(0), gaussian(3000, 3)
    table = frame(values).assign(s1=values[:, 0] + values[:, 1] / 3, shop=random.choice(list("cab"), 3000))
    table["s2"] += 5 * (table.shop == "a")
    yield "independent", table
    yield "sorted by a number", table.sort_values("s0")
    yield "sorted by a category", table.sort_values("shop", kind="stable")
    yield "sorted by both", table.sort_values(["shop", "s0"], ascending=[True, False])
    yield "sparse", (random.random((3000, 300)) < 0.001) * random.random((3000, 300))
    yield "few values", random.geometric(0.4, (3000, 4))
    times = pd.date_range("2026-01-01", periods=3000, freq="min")
    yield "with times", table.assign(time=times)


def ordered_tables():
    noise, slow = gaussian(3000, 3, seed=1), wandering(3000, 3)
    yield "slow", slow
    yield "one creeping sensor", noise + np.linspace(0, [1, 0, 0], 3000)
    yield "batches", np.repeat(noise[:300], 10, axis=0) + noise / 10
    yield "machines in turn", (wandering(300, 30) + gaussian(1, 30, seed=2)).reshape(3000, 3)
    yield "machine after machine", frame(slow).assign(host=np.repeat(list("abc"), 1000))
    times = pd.date_range("2026-01-01", periods=3000, freq="min")
    yield "shuffled, with times", frame(slow).assign(time=times).sample(frac=1, random_state=0)
    yield "long", wandering(20_000, 1, 0.3)


@pytest.mark.parametrize(
    ("table", "in_time"),
    [
        pytest.param(table, in_time, id=name)
        for tables, in_time in ((unordered_tables, False), (ordered_tables, True))
        for name, table in tables()
    ],
)
def test_order_is_found_where_there_is_one(table, in_time):
    assert split(table).in_time == in_time
    assert (split(table, "any").in_time, split(table, "time").in_time) == (False, True)


def test_a_block_takes_the_same_stretch_of_each_machine():
    table = frame(wandering(3000, 3)).assign(host=np.repeat(list("abc"), 1000))
    assert split(table).blocks.tolist() == np.tile(np.arange(1000) // 200, 3).tolist()


@drift_allowed
@pytest.mark.parametrize("name", RATED)
def test_the_rate_holds_on_later_rows_of_slow_sensors(name):
    rows = wandering(12_000, 5, 0.98)
    model = hw.learn(rows[:3000], name, false_alarm_rate=0.01)
    assert model.validation.row_order == "time"
    assert reloaded(model).validation == model.validation
    assert 0.001 < share_alarming(model, rows[3000:]) < 0.04


def test_any_order_is_the_limit_of_independent_rows():
    rows = wandering(6000, 5)
    model = hw.learn(rows[:3000], row_order="any")
    assert (model.validation.row_order, model.validation.last_block_rate) == ("any", None)
    assert share_alarming(model, rows[3000:]) > 0.2


@pytest.mark.parametrize("name", RATED)
def test_scattered_copies_do_not_narrow_the_limit(name):
    rows = np.random.default_rng(0).permutation(np.repeat(gaussian(400, 4), 5, axis=0))
    model = hw.learn(rows, name, false_alarm_rate=0.05)
    assert 0.02 < share_alarming(model, gaussian(4000, 4, seed=1)) < 0.09


@drift_allowed
@pytest.mark.parametrize("name", ["auto", "mahalanobis"])
def test_a_fleet_member_is_the_model_learned_alone(name):
    coded = gaussian(200, 2).copy()
    coded[5, 0] = 9999
    each = [gaussian(200, 2), wandering(200, 2), np.repeat(gaussian(100, 2), 2, axis=0), coded]
    with warnings.catch_warnings(action="ignore"):
        fleet = hw.learn(frame(np.vstack(each)).assign(key=np.repeat(list("abcd"), 200)), name, by="key")
        alone = [hw.learn(frame(rows), name) for rows in each]
    for member, model in zip(fleet.values(), alone, strict=True):
        assert (member.limit, member.validation) == (pytest.approx(model.limit), model.validation)


@pytest.mark.parametrize("start", [0, 1960], ids=["all along", "at the very end"])
def test_learning_warns_of_drift_and_names_the_column(start):
    table = frame(gaussian(2000, 3))
    table.loc[start:, "s1"] += np.linspace(10 if start else 0, 25, 2000 - start)
    with pytest.warns(hw.HornwatchWarning, match="drifts in 's1':"):
        model = hw.learn(table, row_order="time")
    assert model.validation.last_block_rate > 0.09
    assert "blocks of time" in str(model)


def test_a_baseline_too_short_for_blocks_says_so():
    with refused("too_few_values", "9 rows are too few to hold out 5 blocks"):
        hw.learn(gaussian(9, 2), row_order="time")
    with pytest.warns(hw.HornwatchWarning, match="30 rows .* too few"):
        hw.learn(gaussian(30, 2), row_order="time")


def test_row_order_needs_a_rate():
    with refused("invalid_option", "row_order has no effect without a false_alarm_rate"):
        hw.declare("z_score", row_order="time")


def test_an_option_has_its_declared_value_in_older_files():
    model = hw.learn(gaussian(60, 2))
    clauses = hw.export_to_clauses(model)
    options = clauses[0]["args"][0]["diagnostics"]["options"]
    del options["row_order"]
    assert (model.options.row_order, hw.load_clauses(clauses).options.row_order) == ("auto", "any")
    del options["seed"]
    with refused("anomaly_detector", "lack 'seed'"):
        hw.load_clauses(clauses)


@pytest.mark.parametrize("name", RATED)
@pytest.mark.parametrize("codes", [[9999], [-999] * 12 + [9999] * 8])
def test_error_codes_do_not_blind_a_column(name, codes):
    rows = gaussian(1000, 3).copy()
    rows[7 : 7 + 40 * len(codes) : 40, 0] = codes
    with pytest.warns(hw.HornwatchWarning, match=f"x0 is .*9999 in {len(codes)} row"):
        model = hw.learn(rows, name, false_alarm_rate=0.01)
    assert model.predict_many([[0, 0, 0], [15, 0, 0], [9999, 0, 0]]).tolist() == [
        "normal",
        "anomaly",
        "anomaly",
    ]


def test_far_values_are_learned_if_they_are_many_or_if_asked():
    rows = gaussian(1000, 3).copy()
    rows[np.random.default_rng(0).choice(1000, 30), 0] = 9999
    assert hw.learn(rows, skip_error_codes=False).predict([9999, 0, 0]) == "normal"
    rows[np.random.default_rng(0).choice(1000, 100), 0] = 9999
    assert hw.learn(rows).predict([9999, 0, 0]) == "normal"


@pytest.mark.parametrize("sign", [1, -1])
def test_the_short_side_of_a_skewed_column_is_judged(sign):
    table = frame(gaussian(2000, 3)).assign(s2=lambda rows: sign * np.exp(4 + 0.8 * rows.s2))
    model = hw.learn(table)
    assert model.predict_many([[0, 0, sign * 0.01], [0, 0, sign * 10]]).tolist() == ["anomaly", "normal"]
    assert model.explain([0, 0, sign * 0.01])[0].attribute == "s2"


@drift_allowed
@pytest.mark.parametrize("memory", [0, 0.9])
def test_auto_sees_a_broken_relation_among_many_sensors(memory):
    rows = np.c_[
        (free := wandering(3000, 40, memory)), free[:, :2].sum(axis=1) + gaussian(3000, 1, seed=1)[:, 0] / 50
    ]
    model, broken = reloaded(hw.learn(rows[:2000])), rows[2000:] + np.eye(41)[40] / 2
    assert share_alarming(model, rows[2000:]) < 0.03
    assert share_alarming(model, broken) > 0.95
    assert model.explain(broken[0])[0].attribute in {"x0", "x1", "x40"}
    broken[:, 5] = np.where(np.arange(1000) % 2, np.nan, broken[:, 5])
    assert share_alarming(model, broken) > 0.95


@pytest.mark.parametrize("name", ["auto", "knn_distance", "mahalanobis"])
@pytest.mark.parametrize("probes", [2, 6])
def test_redundant_columns_keep_the_blame(name, probes):
    rows = np.c_[gaussian(1000, 1) + gaussian(1000, probes, seed=1) / 50, gaussian(1000, 2, seed=2)]
    first = hw.learn(rows, name).explain([4] * probes + [2, 0])[0]
    assert int(first.attribute[1:]) < probes


def test_ordinary_categories_are_no_incidents():
    table = frame(gaussian(1000, 10)).assign(
        shop=[f"s{n}" for n in np.random.default_rng(0).integers(40, size=1000)]
    )
    table.loc[500, "s0"] = 20
    assert np.flatnonzero(hw.detect(table).scores >= 0.5).tolist() == [500]


def test_a_category_that_no_judge_has_is_new():
    splitter = Splitter(np.array([0, 0, 2, ALONE, ALONE, ALONE]))
    assert splitter.is_new(np.array([0, 0, 1, 1, 2, 1])).tolist() == [True, True, False, False, True, False]


@drift_allowed
@pytest.mark.parametrize(
    ("row_order", "which"), [("auto", "the last"), ("time", "the last"), ("any", "a random")]
)
def test_evaluate_obeys_the_row_order(row_order, which):
    data = hw.Dataset.from_array(wandering(1000, 2), (np.arange(1000) % 50 == 0).astype(int))
    assert which in hw.evaluate(data, "auto", row_order=row_order).method


def test_evaluate_keeps_copies_on_one_side():
    rows, labels = np.repeat(gaussian(300, 6), 5, axis=0), np.repeat(np.arange(300) % 30 == 0, 5)
    result = hw.evaluate(hw.Dataset.from_array(rows, labels.astype(int)), "knn_distance", k=1)
    # The anomalies are like the other rows, so only a leak could tell them apart.
    assert "a random" in result.method
    assert result["knn_distance"].roc_auc < 0.8
