import datetime

import numpy as np
import pandas as pd
import pytest

import hornwatch as hw
from tests.support import refused

WEST = {"shop": "west"}


def shops(times=None, seed=0, noise=0.02):
    """A row for each time, shop and device. West alone is busy at weekends."""
    times = pd.date_range("2026-01-05", periods=84) if times is None else times
    keys = {"time": times, "shop": ["north", "south", "east", "west"], "device": ["app", "web", "till"]}
    table = pd.MultiIndex.from_product(keys.values(), names=list(keys)).to_frame(index=False)
    table["day"] = table["time"].dt.strftime("%Y-%m-%d")
    level = table["shop"].map({"north": 1000, "south": 800, "east": 700, "west": 600})
    busy = (table["shop"] == "west") & (table["time"].dt.day_of_week > 4)
    return table.assign(v=level * (1 + busy) * np.random.default_rng(seed).normal(1, noise, len(table)))


def scaled(table, rows, factor, column="v"):
    return table.assign(**{column: table[column] * np.where(table.eval(rows), factor, 1)})


def frame_of(table, **options):
    measures = [name for name in ("shop", "device") if name in table]
    return hw.MetricFrame(
        table, **{"index_name": "time", "metric_name": "v", "measures_names": measures} | options
    )


def segments(table, when, against=None, **options):
    return [cause.segment for cause in frame_of(table, **options).find_causes(when, against=against)]


def steady_events(seconds, count=24_000):
    random = np.random.default_rng(0)
    times = pd.Timestamp("2026-01-05") + pd.to_timedelta(random.integers(seconds, size=count), "s")
    return pd.DataFrame({"time": times, "shop": random.choice(["east", "north", "west"], count), "v": 1.0})


def test_a_saturday_is_judged_against_saturdays():
    assert segments(shops(), "2026-03-21") == []
    table = scaled(shops(), "shop == 'west' and day == '2026-03-21'", 0.5)
    (cause,) = frame_of(table).find_causes(datetime.date(2026, 3, 21))
    assert (cause.segment, cause.actual, cause.expected) == (
        WEST,
        pytest.approx(table.query("shop == 'west' and day == '2026-03-21'")["v"].sum()),
        pytest.approx(3600, rel=0.02),
    )


@pytest.mark.parametrize(
    ("rows", "factor"),
    [
        ("day == '2026-03-13'", 20),
        ("day == '2026-03-06' or day == '2026-02-13'", 0),
        ("time >= '2026-02-25'", 2),
    ],
)
def test_an_earlier_incident_or_shift_is_not_named_again(rows, factor):
    table = scaled(shops(), f"shop == 'north' and ({rows})", factor)
    assert segments(table, "2026-03-20") == []
    assert segments(scaled(table, "shop == 'west' and day == '2026-03-20'", 0.6), "2026-03-20") == [WEST]


@pytest.mark.parametrize("growing", ["v > 0", "shop == 'north'"])
@pytest.mark.parametrize("when", ["2026-03-20", ("2026-03-10", None)])
def test_growth_is_expected(growing, when):
    table = shops()
    assert segments(scaled(table, growing, 1 + table.index / 500), when) == []


@pytest.mark.parametrize("agg_func", ["sum", "count"])
def test_a_leaf_that_is_absent_or_new_counts(agg_func):
    stopped = shops().query("shop != 'west' or time < '2026-03-20'")
    (cause,) = frame_of(stopped, agg_func=agg_func).find_causes(("2026-03-20", None))
    assert (cause.segment, cause.actual) == (WEST, 0)
    opened = shops().query("shop != 'west' or time >= '2026-03-20'")
    (cause,) = frame_of(opened, agg_func=agg_func).find_causes("2026-03-20")
    assert (cause.segment, cause.expected) == (WEST, 0)


def test_when_all_move_alike_it_is_the_total():
    assert segments(scaled(shops(), "day == '2026-03-20'", 0.7), "2026-03-20") == [{}]


def test_noise_is_judged_by_the_past_where_there_are_no_other_leaves():
    frame = frame_of(shops(noise=0.3).drop(columns=["shop", "device"]))
    assert sum(bool(frame.find_causes(day)) for day in pd.date_range("2026-03-02", periods=28)) <= 2


def test_against_is_scaled_to_the_length_of_the_period():
    table = scaled(shops(), "shop == 'west' and time >= '2026-03-16'", 0.5)
    (cause,) = frame_of(table).find_causes(("2026-03-16", "2026-03-23"), against=(None, "2026-02-02"))
    assert cause.expected == pytest.approx(
        table.query("shop == 'west' and time < '2026-02-02'")["v"].sum() / 4
    )


def test_hours_follow_the_local_clock_and_a_date_is_its_whole_day():
    table = shops(pd.date_range("2026-03-01", "2026-03-31 23:00", freq="h", tz="Europe/Berlin"))
    table = scaled(table, "shop == 'north' and time.dt.hour == 9", 5)
    assert segments(table, "2026-03-30 09:00") == []
    table = scaled(table, "shop == 'west' and time.dt.day == 31 and time.dt.hour > 11", 0.2)
    assert segments(table, "2026-03-31") == [WEST]


def test_raw_event_times_are_pooled_to_fit_the_question():
    table = steady_events(30 * 86400, 60_000).query(
        "shop != 'west' or not '2026-02-01 06:00' <= time < '2026-02-01 20:00'"
    )
    assert segments(table, "2026-02-01") == [WEST]
    assert segments(table, ("2026-02-01 06:00", "2026-02-01 20:00")) == [WEST]
    assert segments(table, "2026-01-31") == []


def test_an_average_moves_by_its_values():
    table = scaled(shops(), "device == 'app' and day == '2026-03-20'", 1.5)
    (cause,) = frame_of(table, agg_func="avg").find_causes("2026-03-20")
    assert (cause.segment, cause.expected, cause.rate_share) == (
        {"device": "app"},
        pytest.approx(775, rel=0.02),
        pytest.approx(1, abs=0.1),
    )


def conversions(rate=1.0, volume=1.0):
    """From 23 March, west's rate and volume are multiplied."""
    table = shops()
    late = (table["shop"] == "west") & (table["time"] >= "2026-03-23")
    visits = (10 * table["v"] * np.where(late, volume, 1)).astype(int)
    rates = np.where(table["shop"] == "west", 0.05, 0.2) * np.where(late, rate, 1)
    return table.assign(visits=visits, orders=np.random.default_rng(0).binomial(visits, rates))


RATIO = {"metric_name": ("orders", "visits")}


@pytest.mark.parametrize(("change", "part"), [({"rate": 3}, "rate_share"), ({"volume": 3}, "mix_share")])
def test_a_ratio_tells_rate_from_mix(change, part):
    (cause,) = frame_of(conversions(**change), **RATIO).find_causes(("2026-03-23", None))
    assert (cause.segment, getattr(cause, part)) == (WEST, pytest.approx(1, abs=0.1))


def test_a_ratio_is_a_sum_over_a_sum_in_trends_and_comparisons():
    table = conversions(rate=2, volume=3)
    table.loc[table["time"] == "2026-01-07", ["orders", "visits"]] = 0
    frame = frame_of(table, **RATIO)

    def ratios(rows, by):
        sums = rows.groupby(by)[["orders", "visits"]].sum()
        return (sums["orders"] / sums["visits"]).dropna()

    trends = frame.fit_trends([["shop"]])
    assert trends.metric_name == "orders / visits"
    found = trends.find_anomalies(return_all_points=True)["metric_value"]
    np.testing.assert_allclose(found, ratios(table, ["shop", "time"]))
    compared = frame.compare_clusters((None, "2026-03-23"), ("2026-03-23", None), [["shop"]])
    before, after = ratios(table.query("shop == 'west'"), table["time"] >= "2026-03-23")
    assert compared.iloc[0][["cluster", "mean_x", "change"]].tolist() == [
        '`shop`=="west"',
        pytest.approx(before),
        pytest.approx(after - before),
    ]
    assert compared["share_of_change"].sum() == pytest.approx(1)


def test_a_segment_that_stops_is_pointed_out_and_its_zeros_reach_the_end():
    table = shops().query("shop != 'west' or time < '2026-03-20'")
    assert frame_of(table).notes[0] == "There are no rows for shop west from 2026-03-20 on."
    assert frame_of(shops()).notes == frame_of(table, agg_func="avg").notes == []
    for agg_func, zeros in (("sum", 10), ("avg", 0)):
        trends = frame_of(table, agg_func=agg_func).fit_trends(["shop == west"], "zeros")
        assert (trends.find_anomalies(return_all_points=True)["metric_value"] == 0).sum() == zeros


def test_absent_steps_and_missing_values_are_told():
    table = shops().query("day != '2026-02-02'")
    missing, absent = frame_of(table.assign(v=table["v"].mask(table.index < 2))).notes
    assert "2 of 996 rows" in missing
    assert absent.startswith("1 step lacks rows.")


def test_unfinished_buckets_are_left_out_with_a_note():
    frame = frame_of(steady_events(60 * 86400 + 7 * 3600).query("time > '2026-01-05 15:00'"), step="day")
    assert frame.notes == ["Left out as unfinished: the bucket of 2026-01-05 and that of 2026-03-06."]
    assert frame.fit_trends().table["cnt"].tolist() == [59]
    with refused("empty_period", "2026-01-06 to 2026-03-05"):
        frame.find_causes("2026-03-06")


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (pd.date_range(end="2026-10-25", periods=30, tz="Europe/Berlin"), "day"),
        (pd.date_range("2021", "2024", freq="YS"), "year"),
        (pd.date_range("2026-01-01", "2026-06-30"), "month"),
    ],
)
def test_a_longer_last_bucket_is_not_unfinished(times, step):
    assert frame_of(pd.DataFrame({"time": times, "v": 1}), step=step).notes == []


def test_days_are_cut_at_the_midnight_of_the_times_offset():
    times = pd.date_range("2026-01-05", periods=24 * 20, freq="h", tz="Asia/Tokyo")
    table = {"time": [time.isoformat() for time in times], "v": (times.day != 14).astype(int)}
    found = frame_of(table, step="day").fit_trends().find_anomalies(return_all_points=True)
    assert found["metric_value"].to_list() == [24] * 9 + [0] + [24] * 10


@pytest.mark.parametrize("kind", [float, str])
def test_a_measure_with_hundreds_of_fractions_is_cut_into_ranges(kind):
    prices = np.linspace(0.5, 100.5, 1000)
    table = {"time": [0] * 1000, "price": list(map(kind, prices)), "v": [1] * 1000}
    frame = frame_of(table, measures_names=["price"])
    sums = dict(frame.fit_trends([["price"]]).table.select("cluster", "sum").rows())
    assert (len(sums), sums['`price`=="20 to 40"']) == (5, ((prices >= 20) & (prices < 40)).sum())
    assert "cut into ranges" in frame.notes[0]
    assert frame.replace(measures_types={"categorical": ["price"]}).discretized_measures == {}


@pytest.mark.parametrize(
    ("kind", "word", "action"),
    [
        ("empty_period", "against", lambda: segments(shops(), "2026-01-05")),
        ("empty_period", "2030", lambda: segments(shops(), ("2030-01-01", None))),
        ("empty_period", "at 3", lambda: segments({"time": [], "v": []}, 3)),
        ("unparsable_time", "soon", lambda: segments(shops(), "soon")),
        ("invalid_option", "pair", lambda: segments(shops(), ["2026-03-01"])),
        ("invalid_option", "add up", lambda: segments(shops(), "2026-03-01", agg_func=np.median)),
        ("invalid_option", "numerator", lambda: frame_of(shops(), metric_name=("v",))),
        ("invalid_option", "agg_func", lambda: frame_of(conversions(), agg_func="count", **RATIO)),
        ("invalid_value", "'visits' is negative", lambda: frame_of(conversions().assign(visits=-1), **RATIO)),
    ],
)
def test_bad_input_is_named(kind, word, action):
    with refused(kind, word):
        action()
