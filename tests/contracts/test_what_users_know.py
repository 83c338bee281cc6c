"""Tolerances by attribute, bounds and excluded windows mean the same wherever a band is used."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import hornwatch as hw
from detectors.seasonal.state import pack
from hornwatch.serving.answers import answers_of
from tests.support import gaussian, refused, reloaded

TIMES = pd.date_range("2026-01-05", periods=24 * 28 + 8, freq="h")
NOISE = gaussian(len(TIMES), 2)
SHOP = pd.DataFrame({"time": TIMES, "latency": 200 + 5 * NOISE[:, 0], "orders": 900 + 20 * NOISE[:, 1]})
PAST, LATER = SHOP[:-8], SHOP[-8:].reset_index(drop=True)


def in_sql(model, rows):
    with closing(sqlite3.connect(":memory:")) as database:
        rows.to_sql("later", database)
        return pd.read_sql(hw.export_to_sql(model, table="later", dialect="sqlite"), database)


def predictions_everywhere(past, later, **options):
    """Frozen, row by row, served, in SQL, as a stream, and both ways in a fleet. All must agree."""
    model = reloaded(hw.learn(past, "seasonal", **options))
    fleet, keyed = hw.learn(past.assign(key=1), "seasonal", by="key", **options), later.assign(key=1)
    records = json.loads(later.assign(time=later.time.astype(str)).to_json(orient="records"))
    sql, frozen, one_by_one = in_sql(model, later), model.predict_many(later).tolist(), model.stream()
    np.testing.assert_allclose(sql.anomaly_score.astype(float), model.score_many(later), atol=1e-9)
    assert [model.predict(row) for row in records] == frozen
    assert [answer["prediction"] for answer in answers_of(model).many(records)] == frozen
    assert fleet.predict_many(keyed).tolist() == frozen
    for scores in (
        model.stream().update_many(later).score,
        fleet.stream().update_many(keyed).score,
        np.array([one_by_one.update(row).score for row in records]),
    ):
        assert np.select([scores >= 0.5, scores < 0.5], ["anomaly", "normal"], "unknown").tolist() == frozen
    return frozen


def changed(*rows):
    """Each after a usual row."""
    later = LATER[: 2 * len(rows)].assign(latency=200.0, orders=900.0)
    later.loc[1::2, ["latency", "orders"]] = np.array(rows, dtype=float)
    return later


@pytest.mark.parametrize(
    ("options", "rows", "alarms"),
    [
        (
            {"side": {"latency": "upper", "orders": "lower"}},
            [(400, 900), (200, 300), (50, 900), (200, 2000)],
            [True, True, False, False],
        ),
        ({"min_change": {"latency": 100}}, [(280, 900), (320, 900), (200, 1200)], [False, True, True]),
        (
            {"min_relative_change": {"orders": 0.5}},
            [(200, 1300), (200, 1400), (280, 900)],
            [False, True, True],
        ),
        ({"bounds": {"latency": (None, 205)}}, [(205, 900), (206, 900), (195, 950)], [False, True, False]),
        # The history lies beyond this bound, so the band moves back to it.
        ({"bounds": {"orders": (0, 850)}}, [(200, 850), (200, 820), (200, 500)], [False, False, True]),
    ],
)
def test_each_attribute_has_its_own_tolerance(options, rows, alarms):
    # A stream would carry each change on to the next row.
    found = [predictions_everywhere(PAST, changed(row)[1:], **options) for row in rows]
    assert [label == "anomaly" for (label,) in found] == alarms


def test_detect_takes_sides_and_bounds():
    rows = SHOP.assign(latency=SHOP.latency.clip(upper=205))
    rows.loc[100, "latency"], rows.loc[200, "latency"], rows.loc[300, "orders"] = 100, 207, 300
    found = hw.detect(rows, side={"latency": "upper"}, bounds={"latency": (0, 205)})
    assert np.flatnonzero(found.scores >= 0.5).tolist() == [200, 300]
    assert pd.DataFrame(found.rows_frame())["latency_upper"].max() == 205


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_an_excluded_window_neither_teaches_nor_alarms(zone):
    past = PAST.assign(orders=PAST.orders.where(~PAST.time.between("2026-01-12", "2026-01-25 23:00"), 0))
    windows = [
        ("2026-01-12", "2026-01-20"),
        "2026-01-19..2026-01-26",
        ("2026-02-02 03:00", "2026-02-02 05:00"),
    ]
    later = changed((200, 450), (200, 0), (200, 0))
    found = predictions_everywhere(past, later, exclude=windows, time_zone=zone)
    assert found == ["normal", "anomaly", "normal", "unknown", "unknown", "anomaly"]
    assert hw.learn(past, "seasonal", exclude=windows).diagnostics.example_count == 24 * 14
    stream = hw.stream("seasonal", exclude=windows)
    assert not stream.update_many(past).is_anomaly.any()
    assert stream.snapshot().values_seen == 24 * 14


@pytest.mark.parametrize("has_rows", [True, False])
def test_detect_tells_only_what_lies_outside_the_windows(has_rows):
    down = SHOP.time.between("2026-01-12", "2026-01-12 23:00") | SHOP.time.between(
        "2026-01-20", "2026-01-20 23:00"
    )
    rows = SHOP.assign(orders=SHOP.orders.mask(down, 0)) if has_rows else SHOP[~down]
    (incident,) = hw.detect(rows, exclude="2026-01-12..2026-01-13").incidents
    assert pd.Timestamp(incident.start) == pd.Timestamp("2026-01-20")


def test_the_commands_take_them(cli):
    PAST.to_csv("past.csv", index=False)
    flags = [
        "--side",
        "latency=upper",
        "--side",
        "orders=lower",
        "--min-change",
        "orders=50",
        "--bounds",
        "latency=0..",
    ]
    flags += ["--exclude", "2026-01-12..2026-01-13", "--exclude", "2026-02-02..2026-02-03"]
    assert cli("learn", "past.csv", "--detector", "seasonal", "-o", "m.json", *flags).status == 0
    options = hw.load("m.json").options
    assert (options.side, options.min_change) == ({"latency": "upper", "orders": "lower"}, {"orders": 50})
    assert (options.bounds, len(options.exclude)) == ({"latency": (0, None)}, 2)
    changed((900, 0)).to_csv("later.csv", index=False)
    assert "2 unknown (excluded" in cli("score", "m.json", "later.csv").err
    assert "0 anomalous, 2 not judged" in cli("watch", "later.csv", "--model", "m.json").err
    assert cli("detect", "past.csv", "--bounds", "0..2000", "--min-change", "5").status == 0


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"side": {"latancy": "upper"}}, "invalid_option", "'latency'"),
        ({"side": {"latency": "up"}}, "invalid_option", "'upper'"),
        ({"min_change": {"latency": -1}}, "invalid_option", "greater than or equal to 0"),
        ({"min_change": -1}, "invalid_option", "min_change: input should be greater than or equal to 0"),
        ({"bounds": (5, 1)}, "invalid_option", "below the second"),
        ({"bounds": (np.inf, 0)}, "invalid_option", "below the second"),
        ({"exclude": [("2026-01-12", None)]}, "invalid_option", "both ends"),
        ({"bounds": 100}, "invalid_option", "(0, 100)"),
        ({"exclude": ("2026-01-12", "2026-01-13")}, "invalid_option", "give pairs"),
        ({"exclude": [("2026-01-13", "2026-01-12")]}, "invalid_option", "must end after"),
        ({"exclude": [("soon", "2026-01-12")]}, "invalid_option", "'soon' is not a time"),
        ({"exclude": [("2020-01-01", "2030-01-01")]}, "non_empty_baseline_training_data", "no row"),
    ],
)
def test_a_wrong_option_names_its_fault(options, kind, words):
    with refused(kind, words):
        hw.learn(PAST, "seasonal", **options)


def test_exclude_needs_times():
    window = "2026-01-12..2026-01-13"
    for call in (
        lambda: hw.learn(NOISE, "seasonal", exclude=window),
        lambda: hw.stream(exclude=window).update(3),
        lambda: hw.stream(exclude=window).update_many([3, 4]),
        lambda: hw.detect(NOISE[:, 0], "seasonal", exclude=window),
    ):
        with refused("missing_time", "exclude needs times"):
            call()


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_bucket_that_a_window_touches_is_passed_over(zone):
    rows = SHOP.assign(time=SHOP.time.dt.tz_localize(zone))
    rows.loc[[422, 500], "orders"] = 9000
    found = hw.detect(rows, step="6h", agg="sum", exclude=[("2026-01-22 13:00", "2026-01-22 16:00")])
    assert [incident.start.day for incident in found.incidents] == [25]
    options = {"step": "6h", "agg": "sum", "exclude": [("2026-01-22 13:00", "2026-01-22 16:00")]}
    assert (
        hw.detect(rows, detector="regression", **options).model.options.exclude == found.model.options.exclude
    )
    with refused("non_empty_baseline_training_data", "exclude leaves no row"):
        hw.detect(rows, exclude="2020-01-01..2030-01-01")


def test_evaluate_says_how_many_rows_were_excluded():
    data = hw.Dataset.from_frame(SHOP.assign(label=SHOP.index % 100 == 0), class_attribute="label")
    assert "no score to 24," in hw.evaluate(data, "seasonal", exclude="2026-01-25..2026-01-26").method


def test_bounds_may_come_from_numpy():
    for bounds in (np.array([0, 5]), (np.int64(0), np.float32(5))):
        assert hw.declare("seasonal", bounds=bounds).bounds == (0, 5)


def test_a_flag_of_text_is_not_read_as_a_number(cli):
    PAST.to_csv("past.csv", index=False)
    assert (
        cli("learn", "past.csv", "--detector", "seasonal", "--holidays", "20260122", "-o", "m.json").status
        == 0
    )
    assert hw.load("m.json").holidays == "2026-01-22"


def with_job(times, is_due, seed=0):
    noise = gaussian(len(times), 1, seed=seed)[:, 0]
    return pd.DataFrame(
        {"time": times, "load": 100 + 20 * np.sin(times.hour / 24 * 2 * np.pi) + noise + 60 * is_due}
    )


@pytest.mark.parametrize("periods", [["5h"], ["5h", "3d"]])
def test_a_period_is_learned_beside_the_day(periods, either_kernels):
    times = pd.date_range("2026-01-05", periods=24 * 40, freq="h")
    hours = np.arange(len(times))
    rows = with_job(times, (hours % 5 == 0) * 1 + (hours % 72 == 7) * (len(periods) - 1))
    past, later = rows[:935], rows[935:].reset_index(drop=True)
    assert set(predictions_everywhere(past, later, periods=periods)) == {"normal"}
    assert predictions_everywhere(past, later[:1].assign(load=later.load[0] - 60), periods=periods) == [
        "anomaly"
    ]
    assert predictions_everywhere(past, later[1:2].assign(load=later.load[1] + 60), periods=periods) == [
        "anomaly"
    ]
    assert "every 5 h" in str(hw.learn(past, "seasonal", periods=periods))
    assert not hw.stream(periods=periods).update_many(rows).is_anomaly[700:].any()


@pytest.mark.parametrize("period", ["5h", "3d"])
def test_only_whole_days_follow_the_clock_through_daylight_saving(period):
    times = pd.date_range("2026-02-20", "2026-04-05", freq="h", tz="Europe/Berlin")
    is_due = (
        np.arange(len(times)) % 5 == 0 if period == "5h" else (times.day_of_year % 3 == 0) & (times.hour == 9)
    )
    rows = with_job(times, is_due)
    model = hw.learn(rows[times < "2026-03-28"], "seasonal", periods=period)
    assert model.score_many(rows[times > "2026-03-30"]).max() < 0.5


def test_detect_finds_a_skipped_run_of_a_period(cli):
    times = pd.date_range("2026-01-05", periods=24 * 30, freq="h")
    rows = with_job(times, (np.arange(720) % 5 == 0) & (np.arange(720) != 500))
    assert [each.start for each in hw.detect(rows, periods="5h").incidents] == [times[500]]
    rows.to_csv("load.csv", index=False)
    assert cli("detect", "load.csv", "--periods", "5h,3d").out.startswith("1 incident:")


def test_without_times_a_period_is_a_number_of_rows():
    values = gaussian(1400, 1)[:, 0] + 30 * (np.arange(1400) % 7 == 0) + 30 * (np.arange(1400) % 50 == 0)
    assert hw.learn(values[:1200], "seasonal", periods=[7, 50]).score_many(values[1200:]).max() < 0.5
    with refused("missing_time", "'5h' needs times"):
        hw.stream(periods="5h").update(3)
    with refused("invalid_dataset", "needs a unit"):
        hw.learn(PAST, "seasonal", periods=7)


def test_a_period_that_cannot_be_learned_is_told():
    for period in ("30d", "10min"):
        with pytest.warns(hw.HornwatchWarning, match="cannot show the period"):
            hw.learn(PAST[["time", "orders"]], "seasonal", periods=period)
    for periods in ("1mo", "soon", 1, 2.5, ["1d", "24h"], ["2h", "3h", "5h", "7h"]):
        with refused("invalid_option", "periods"):
            hw.declare("seasonal", periods=periods)


def test_a_file_cannot_point_a_period_outside_its_table():
    times = pd.date_range("2026-01-05", periods=200, freq="h")
    clauses = hw.export_to_clauses(
        hw.learn(with_job(times, np.arange(200) % 5 == 0), "seasonal", periods="5h")
    )
    arrays = clauses[0]["args"][0]["channels"][0]["fit"]["arrays"]
    arrays["period_layout"] = pack(np.array([[1e9, 5, 1439], [0, 0, 0], [0, 0, 0]]), "<f8")
    with refused("anomaly_detector", "a period is out of range"):
        hw.load_clauses(clauses)


@pytest.mark.parametrize("by_country", [True, False])
def test_each_named_holiday_has_its_own_effect(by_country):
    days = pd.date_range("2022-01-03", "2025-12-01", freq="D")
    feast = (days.month == 11) & (days.day_of_week == 3) & (days.day >= 22) & (days.day <= 28)
    rest = (days.month == 5) & (days.day_of_week == 0) & (days.day >= 25)
    sales = (1000 + 30 * gaussian(len(days), 1)[:, 0]) * np.select([feast, rest], [2, 0.5], 1)
    rows = pd.DataFrame({"time": days, "sales": sales})
    holidays = "US" if by_country else {"feast": list(days[feast]), "rest": list(days[rest])}
    past, later = rows[days.year < 2025], rows[(feast | rest) & (days.year == 2025)].reset_index(drop=True)
    assert predictions_everywhere(past, later, holidays=holidays) == ["normal", "normal"]
    assert predictions_everywhere(past, later.assign(sales=1000.0), holidays=holidays) == [
        "anomaly",
        "anomaly",
    ]
    assert hw.detect(rows, holidays=holidays).incidents == []
    if not by_country:
        unnamed = hw.learn(past, "seasonal", holidays=list(days[feast | rest]))
        assert (
            unnamed.score_many(later).max()
            > hw.learn(past, "seasonal", holidays=holidays).score_many(later).max()
        )
