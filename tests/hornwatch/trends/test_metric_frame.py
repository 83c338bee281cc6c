import dataclasses
import datetime
import json

import jsonschema
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import hornwatch as hw
from hornwatch.trends.names import format_name, parse_name
from serialization.files import export_to_bytes
from tests.support import gaussian, refused, reloaded

ROLES = {"index_name": "day", "metric_name": "revenue", "measures_names": ["country", "device"]}
DE_MOBILE = '`country`=="DE" and `device`=="mobile"'


def shop(count=30_000):
    """From day 40, German mobile revenue halves; on day 20, French revenue doubles."""
    random = np.random.default_rng(0)
    day = random.integers(60, size=count)
    country, device = random.choice(["DE", "FR"], count), random.choice(["desktop", "mobile"], count)
    factor = np.where((country == "DE") & (device == "mobile") & (day >= 40), 0.5, 1) + (country == "FR") * (
        day == 20
    )
    revenue = random.gamma(4, 10, count) * factor
    return pd.DataFrame(
        {"day": np.datetime64("2026-01-01") + day, "country": country, "device": device, "revenue": revenue}
    )


SHOP = shop()
FRAME = hw.MetricFrame(SHOP, **ROLES)


def series_frame(times, values=None, **options):
    table = {"t": times, "y": list(range(len(times))) if values is None else values}
    return hw.MetricFrame(table, index_name="t", metric_name="y", **options)


def points(frame, breakdowns="no", **fitting):
    return frame.fit_trends(breakdowns, **fitting).find_anomalies(return_all_points=True)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("sum", "sum"), ("avg", "mean"), ("count", "size"), (np.median, "median")]
)
def test_aggregation_matches_pandas(ours, theirs):
    table = SHOP.assign(revenue=SHOP["revenue"].mask(SHOP.index % 7 == 0))
    found = points(FRAME.replace(table=table, agg_func=ours), [["device", "country"]])
    np.testing.assert_allclose(
        found["metric_value"], table.groupby(["country", "device", "day"])["revenue"].agg(theirs)
    )


def test_results_are_the_same_in_any_row_order_and_library():
    shuffled = pl.from_pandas(SHOP.sample(frac=1, random_state=0))
    first, second = (hw.MetricFrame(table, **ROLES).fit_trends("all") for table in (SHOP, shuffled))
    assert export_to_bytes(first) == export_to_bytes(second)
    assert pl.from_pandas(first.table).equals(second.table)
    assert len(first.clusters) == 9


def test_the_table_describes_each_segment():
    table = FRAME.fit_trends(["device=='mobile' and country == DE"]).table
    rows = SHOP.query("country == 'DE' and device == 'mobile' and day >= '2026-02-10'")
    y = rows.groupby("day")["revenue"].sum().to_numpy()
    slope, intercept = np.polyfit(range(20), y, 1)
    residuals = np.abs(y - intercept - slope * np.arange(20))
    assert table["cluster"].tolist() == [DE_MOBILE] * 2
    assert table["trend_end_dt"].astype(str).tolist() == ["2026-02-10", "2026-03-02"]
    assert table.iloc[1, 3:].tolist() == pytest.approx(
        [slope, intercept, 20, y.mean(), residuals.var(), y.sum()]
    )


def test_trends_export_and_load():
    trends = FRAME.fit_trends("all")
    jsonschema.validate(json.loads(export_to_bytes(trends)), hw.json_schema())
    assert reloaded(trends).find_anomalies().equals(pl.from_pandas(trends.find_anomalies()))
    assert trends.find_anomalies([["country"]]).iloc[0, :2].tolist() == [
        '`country`=="FR"',
        pd.Timestamp("2026-01-21"),
    ]
    with refused("unknown_cluster", '"US"'):
        trends.find_anomalies(["country=='US'"])


def test_p_large_and_p_low_keep_the_most_extreme():
    values = np.clip(gaussian(300, 1)[:, 0], -2, 2)
    values[[30, 60, 90, 120, 150]] = 10, 30, 20, -15, -25
    trends = series_frame(range(300), values).fit_trends()
    for options, expected in [({}, [30, 60, 90, 120, 150]), ({"p_large": 0.5, "p_low": 0}, [60, 90])]:
        every = trends.find_anomalies(return_all_points=True, **options)
        assert trends.find_anomalies(**options)["index"].to_list() == expected
        assert every.filter(pl.col("score") >= 0.5)["index"].to_list() == expected


def test_a_wednesday_at_the_weekend_level_is_flagged_with_its_expected_value():
    days = pd.date_range("2026-01-05", periods=56)
    table = pd.DataFrame(
        {
            "weekend": days.day_of_week > 4,
            "y": np.where(days.day_of_week > 4, 20, 100) + gaussian(56, 1)[:, 0],
        },
        days,
    )
    table.loc["2026-01-28", "y"] = 20
    found = (
        hw.MetricFrame(table, metric_name="y", measures_names=["weekend"])
        .fit_trends([["weekend"]])
        .find_anomalies()
    )
    assert found.iloc[0, :4].tolist() == [
        "`weekend`==False",
        pd.Timestamp("2026-01-28"),
        20,
        pytest.approx(100, abs=1),
    ]


@pytest.mark.parametrize(
    ("times", "step", "end"),
    [
        ([1000, 1002, 1010], "1", "1011"),
        (["7", "8"], "1", "9"),
        (["2020-01-01", "2023-01-01"], "1 year", "2024-01-01 00:00:00"),
        (["2026-01-01", "2026-02-01", "2026-04-01"], "1 month", "2026-05-01 00:00:00"),
        (["2025-11-30", "2026-01-31"], "1 month", "2026-02-28 00:00:00"),
        (["2026-01-05", "2026-01-19", "2026-01-26"], "1 week", "2026-02-02 00:00:00"),
        (["2026-01-01 00:00:00", "2026-01-01 00:01:00"], "1 minute", "2026-01-01 00:02:00"),
        (["2026-01-01 00:00", "2026-01-01 00:01", "2026-01-01 00:01:01"], "1 second", "2026-01-01 00:01:02"),
        ([datetime.date(2026, 1, 1)], "1 day", "2026-01-02 00:00:00"),
        (["13.01.2026", "14.01.2026"], "1 day", "2026-01-15 00:00:00"),
    ],
)
def test_the_step_is_inferred(times, step, end):
    frame = series_frame(times)
    assert (frame.step, str(frame.fit_trends().table["trend_end_dt"][-1])) == (step, end)


@pytest.mark.parametrize("to_table", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize(("frequency", "step"), [("D", "1 day"), ("h", "1 hour"), ("MS", "1 month")])
def test_daylight_saving_does_not_bend_a_line(to_table, frequency, step):
    # 200 days reach both changes of the clocks, but 200 months pass 2037, where pandas 2 knows no more of them.
    count = 120 if frequency == "MS" else 200
    times = pd.date_range("2026-10-24", periods=count, freq=frequency, tz="Europe/Berlin")
    frame = hw.MetricFrame(
        to_table(pd.DataFrame({"t": times, "y": range(count)})), index_name="t", metric_name="y"
    )
    found = points(frame, metric_propagate="zeros")
    assert frame.step == step
    assert [t.isoformat() for t in found["index"]] == [t.isoformat() for t in times]
    assert list(found["fitted_trend_value"]) == pytest.approx(range(count))


def test_a_longer_step_pools_rows_by_the_local_calendar():
    times = pd.date_range("2026-03-28 00:00", "2026-03-30 23:00", freq="h", tz="Europe/Berlin")
    frame = hw.MetricFrame(pd.Series(1.0, times, name="y"), metric_name="y", step="day")
    assert points(frame)["metric_value"].tolist() == [24, 23, 24]
    assert frame.compare_clusters((None, "2026-03-29"), ("2026-03-29", None))["change"].tolist() == [23]


def test_gaps_keep_their_width_or_are_filled():
    times = [*range(10), *range(30, 40)]
    frame = series_frame(times, [2 * t + 1 for t in times])
    assert points(frame)["fitted_trend_value"].to_list() == pytest.approx([2 * t + 1 for t in times])
    for fill, value in (("zeros", 0), ("ffill", 19)):
        assert points(frame, metric_propagate=fill)["metric_value"][10:30].to_list() == [value] * 20


def test_one_point_has_slope_zero_and_no_rows_give_an_empty_table():
    assert series_frame([5], [3.0]).fit_trends().table.row(0) == ("total", 5, 6, 0, 3, 1, 3, 0, 3)
    assert series_frame([]).fit_trends().table.shape == (0, 9)


def test_excluded_clusters_are_pooled_with_each_row_once():
    rare = pd.DataFrame({"day": SHOP["day"][:1], "country": "CH", "device": "watch", "revenue": 7.0})
    trends = FRAME.replace(table=pd.concat([SHOP, rare])).fit_trends("all", min_cluster_size=2)
    assert trends.table.iloc[-1][["cluster", "sum"]].tolist() == ["skipped", 7]
    assert trends.find_anomalies(["skipped"], return_all_points=True)["metric_value"].tolist() == [7]


def priced(prices, **options):
    table = {"t": [0] * len(prices), "price": prices, "y": prices}
    options = options or {"measures_types": {"continuous": ["price"]}}
    return hw.MetricFrame(table, index_name="t", metric_name="y", measures_names=["price"], **options)


def test_a_continuous_measure_is_cut_and_labels_stay_with_their_rows():
    groups = np.random.default_rng(0).integers(3, size=600)
    frame = priced(100.0 * groups - 500 + gaussian(600, 1)[:, 0])
    (low,), _, (high,) = frame.discretized_measures_mapping["price"].values()
    assert frame.discretized_measures["price"].tolist() == groups.tolist()
    assert (low[0], high[1]) == (-np.inf, np.inf)
    assert priced([4.0] * 9).discretized_measures["price"].tolist() == [0] * 9


def test_a_given_mapping_labels_or_discretizer():
    prices = [30.0, 1.0, 10.0, 20.0]
    for options, expected in [
        (
            {"discretized_measures_mapping": {"price": {"a": [[0, 10], [20, 21]], "b": [[10, 20]]}}},
            {'"a"': 21, '"b"': 10, "None": 30},
        ),
        ({"discretized_measures": {"price": [1, 0, 0, 1]}}, {"0": 11, "1": 50}),
        ({"measures_types": {"continuous": ["price"]}, "discretizer": lambda x: x < 5}, {"0": 1, "1": 60}),
    ]:
        table = priced(prices, **options).fit_trends([["price"]]).table
        assert dict(table.select("cluster", "sum").rows()) == {
            f"`price`=={label}": s for label, s in expected.items()
        }


@given(
    st.dictionaries(
        st.text(), st.none() | st.booleans() | st.integers(-(2**62), 2**62) | st.text() | st.just(2.5)
    )
)
def test_any_name_parses_back(terms):
    assert parse_name(format_name(terms), list(terms)) == terms


def test_comparison_ranks_by_share_of_the_change():
    periods = ("2026-01-31", "2026-02-10"), ("2026-02-10", "2026-02-20")
    table = FRAME.compare_clusters(*periods, [["country", "device"]])
    before, after = (
        SHOP.query(f"'{a}' <= day < '{b}'").groupby(["country", "device"])["revenue"].sum()
        for a, b in periods
    )
    assert table.iloc[0][["cluster", "change"]].tolist() == [
        DE_MOBILE,
        pytest.approx((after - before)["DE", "mobile"]),
    ]
    assert table["share_of_change"].sum() == pytest.approx(1)
    assert (
        FRAME.replace(agg_func="avg").compare_clusters(*periods, [["country", "device"]])["cluster"][0]
        == DE_MOBILE
    )


def test_a_cluster_that_vanishes_is_compared_with_nothing():
    frame = hw.MetricFrame({"y": [5, 1, 2], "k": ["a", "b", "b"]}, metric_name="y", measures_names=["k"])
    table = frame.compare_clusters((None, 2), (2, None), "all")
    assert table.select("cluster", "sum_y", "change").rows() == [
        ('`k`=="a"', None, -5),
        ("total", 2, -4),
        ('`k`=="b"', 2, 1),
    ]


def test_plots_keep_one_colour_a_cluster():
    axes = FRAME.fit_trends("all").plot(
        [["country"]], colors={"country=='FR'": "black"}, ax=Figure().add_subplot()
    )
    assert [text.get_text() for text in axes.get_legend().get_texts()] == [
        '`country`=="DE"',
        '`country`=="FR"',
    ]
    assert [line.get_linestyle() for line in axes.lines if line.get_color() == "black"] == ["-", "--"]
    assert len(FRAME.plot("all", ax=Figure().add_subplot()).lines) == 9


def test_a_frame_is_immutable_and_keeps_no_view():
    values = np.arange(3.0)
    frame = series_frame([0, 1, 2], values)
    values[:] = 0
    assert frame.fit_trends().table["sum"][0] == 3
    with pytest.raises(dataclasses.FrozenInstanceError):
        frame.metric_name = "t"


@pytest.mark.parametrize(
    ("kind", "word", "action"),
    [
        ("missing_attribute", "did you mean 'revenue'", lambda: FRAME.replace(metric_name="revenu")),
        ("invalid_option", "'country'", lambda: FRAME.replace(metric_name="country")),
        ("invalid_option", "metric_name", lambda: FRAME.replace(metric_name=None).fit_trends()),
        ("invalid_option", "'linear'", lambda: FRAME.fit_trends(metric_propagate="linear")),
        ("invalid_option", "'fortnight'", lambda: FRAME.replace(step="fortnight")),
        ("unknown_measure", "'city'", lambda: FRAME.fit_trends([["city"]])),
        ("invalid_cluster", "__import__", lambda: FRAME.fit_trends(["__import__('os').getcwd()"])),
        ("empty_period", "2030", lambda: FRAME.compare_clusters((None, None), ("2030-01-01", None))),
        ("unparsable_time", "row 1: 'soon'", lambda: series_frame(["2026-01-01", "soon"])),
        ("ambiguous_format", "01/02/2026", lambda: series_frame(["01/02/2026"])),
        ("missing_time", "row 1", lambda: series_frame([datetime.date(2026, 1, 1), None])),
        (
            "overlapping_intervals",
            "'b'",
            lambda: priced([1.0], discretized_measures_mapping={"price": {"a": [[0, 5]], "b": [[4, 9]]}}),
        ),
        (
            "too_large",
            "946,771,202 points",
            lambda: series_frame(["1990-01-01", "2020-01-02", "2020-01-02 00:00:01"]).fit_trends(
                metric_propagate="zeros"
            ),
        ),
        (
            "too_large",
            "200,000 clusters",
            lambda: priced(np.arange(200_000.0), agg_func="sum").fit_trends([["price"]]),
        ),
    ],
)
def test_bad_input_is_named(kind, word, action):
    with refused(kind, word):
        action()


def test_the_command_names_the_segment_behind_each_event(cli):
    SHOP.assign(day=SHOP["day"] + pd.to_timedelta(SHOP.index % 86_400, "s")).to_csv("events.csv", index=False)
    flags = "--time day --metric revenue --by country,device --plot p.png --save-model t.json -o t.csv"
    out = cli(
        "trends",
        "events.csv",
        *flags.split(),
        "--compare",
        "2026-01-31..2026-02-10",
        "2026-02-10..2026-02-20",
    ).out
    assert " 1. From 2026-02-10, revenue in country DE, device mobile fell from" in out
    assert "On 2026-01-21, revenue in country FR was" in out
    assert "% of the change" in out
    assert "a valid set of trends" in cli("show", "t.json").out
    assert cli("score", "t.json", "events.csv").refused("anomaly_detector", "trends")
    assert cli("trends", "events.csv", "--time", "country", "--metric", "revenue").refused(
        "unparsable_time", "line 2"
    )
