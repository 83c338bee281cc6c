"""What trends tell: findings, their order, their causes and their picture."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import hornwatch as hw
from serialization.files import export_to_bytes
from tests.support import refused, reloaded


def days(count, start="2026-01-05"):
    return pd.date_range(start, periods=count)


def noise(count, size=0.02, seed=0):
    return np.random.default_rng(seed).normal(1, size, count)


def weekly(times):
    return np.where(times.day_of_week > 4, 0.6, 1)


def fitted(times, values, step=None, **options):
    frame = hw.MetricFrame({"time": times, "v": values}, index_name="time", metric_name="v", step=step)
    return frame.fit_trends(**options)


def told(trends):
    return [(finding.kind, str(finding.start)[:10]) for finding in trends.findings()]


def shops(factor=lambda shop, day: 1):
    times, levels = days(90), {"north": 1000, "south": 800, "west": 600, "east": 700}
    return pd.concat(
        pd.DataFrame(
            {"time": times, "shop": shop, "v": level * weekly(times) * noise(90, seed=level)}
        ).assign(v=lambda rows, shop=shop: (rows["v"] * factor(shop, np.arange(90))).round())
        for shop, level in levels.items()
    )


def by_shop(table, **options):
    return hw.MetricFrame(
        table, **{"index_name": "time", "metric_name": "v", "measures_names": ["shop"]} | options
    )


WEST_HALVES = shops(lambda shop, day: np.where((shop == "west") & (day >= 60), 0.5, 1))


def test_weeks_years_and_christmases_make_no_findings_but_a_missed_one_does():
    times = days(1461, "2022-01-03")
    christmas = (times.month == 12) & (times.day == 25)
    summer = 1 + 0.2 * np.sin(2 * np.pi * times.day_of_year.to_numpy() / 365)
    values = 1000 * weekly(times) * summer * noise(1461)
    assert told(fitted(times, values * np.where(christmas, 0.2, 1))) == []
    missed = values * np.where(christmas & (times.year != 2024), 0.2, 1)
    assert told(fitted(times, missed)) == [("anomaly", "2024-12-25")]


def test_two_of_many_outages_on_one_date_are_no_holiday():
    values, outages = 1000 * noise(730), [*range(10, 730, 37), 100, 465]
    values[outages] = 0
    assert (fitted(days(730), values).find_anomalies()["metric_value"] == 0).sum() == len(outages)


@pytest.mark.parametrize("is_total", [True, False])
def test_february_is_no_finding_in_a_total_or_a_gauge(is_total):
    times = pd.date_range("2015-01-01", periods=120, freq="MS")
    trends = fitted(times, 1000 * noise(120, 0.003) * (times.days_in_month.to_numpy() if is_total else 1))
    assert told(trends) == []
    assert any("lengths" in note for note in trends.notes) == is_total


@pytest.mark.parametrize("step", [None, "day"])
def test_a_clock_change_is_no_finding(step):
    times = pd.date_range("2026-02-23", "2026-04-06", freq="h", tz="Europe/Berlin", inclusive="left")
    load = np.where((times.hour >= 8) & (times.hour < 18), 1000, 100 if step is None else 900)
    assert told(fitted(pd.Series(times), load + 20 * (noise(len(times), 1) - 1), step)) == []


def test_an_explicit_period_counts_steps_and_none_keeps_the_week():
    values = 1000 * weekly(days(70)) * noise(70)
    (counted,), (plain,) = (fitted(days(70), values, period=period).clusters for period in (7, None))
    assert (counted.cycles, len(counted.lines.cycle), plain.cycles, len(plain.lines.cycle)) == (
        None,
        7,
        None,
        0,
    )
    assert fitted(days(70), values, period="auto") == fitted(days(70), values)


@pytest.mark.parametrize("seed", range(5))
def test_a_stated_level_is_one_that_the_data_had(seed):
    curve = np.r_[np.exp(np.arange(100) / 12), np.zeros(40), np.exp(np.arange(60) / 7)]
    values = curve * weekly(days(200)) * noise(200, 0.1, seed)
    findings = fitted(days(200), values).findings(None)
    assert findings
    assert all(0 <= level <= values.max() for f in findings for level in (f.actual, f.expected))


def test_a_lasting_fall_outranks_a_deeper_dip_and_a_taller_spike():
    level = np.r_[np.full(300, 1000), np.linspace(1000, 500, 15), np.full(185, 500)]
    level[50], level[150:156] = 4000, 100
    fall, dip, spike = fitted(days(500), level * weekly(days(500)) * noise(500)).findings(3)
    assert (fall.kind, spike.kind, dip.start) == ("shift", "anomaly", days(500)[150])
    assert abs((fall.start - days(500)[300]).days) <= 3
    assert fall.actual / fall.expected == pytest.approx(0.5, abs=0.03)
    assert fall.expected == pytest.approx(1000 * 6.2 / 7, rel=0.03)


def test_a_bend_is_a_turn():
    (turn,) = fitted(
        range(200), np.r_[np.full(100, 500), 500 + 5 * np.arange(100)] * noise(200, 0.005)
    ).findings()
    assert (turn.kind, turn.slopes) == ("turn", pytest.approx((0, 5), abs=0.1))


@pytest.mark.parametrize("breakdowns", ["no", "all"])
def test_a_finding_names_its_cause(breakdowns):
    first = by_shop(WEST_HALVES).fit_trends(breakdowns).findings()[0]
    (cause,) = first.causes
    assert (first.start, cause.segment) == (pd.Timestamp("2026-03-06"), {"shop": "west"})
    assert (cause.actual, cause.expected) == pytest.approx((300 * 6.2 / 7, 600 * 6.2 / 7), rel=0.05)
    assert cause.share == pytest.approx(1, abs=0.15)
    if breakdowns == "no":
        assert "\n    Cause: shop west, with " in str(first)
    else:
        assert (cause.actual, cause.expected) == (first.actual, first.expected)
        assert str(first).endswith(f"\n    Cause: shop west; {cause.share:.0%} of the change.")


def test_a_change_everywhere_is_put_down_to_no_segment():
    (finding,) = by_shop(shops(lambda _, day: np.where(day >= 60, 0.7, 1))).fit_trends("all").findings()
    assert (finding.cluster, [cause.segment for cause in finding.causes]) == ("total", [{}])


@pytest.mark.parametrize("fill", [None, "zeros"])
def test_a_shop_that_falls_silent_is_named(fill):
    table = shops().query("shop != 'west' or time < '2026-03-20'")
    (finding,) = by_shop(table).fit_trends("all", fill).findings()
    assert finding.start == pd.Timestamp("2026-03-20")
    assert [cause.segment for cause in finding.causes] == [{"shop": "west"}]


def test_raw_events_are_pooled_and_their_unfinished_day_is_a_note(cli):
    seconds = np.sort(np.random.default_rng(0).integers(0, 60 * 86_400 + 7 * 3600, 24_000))
    table = pd.DataFrame({"time": days(1)[0] + pd.to_timedelta(seconds, "s"), "v": 20 * noise(24_000, 0.15)})
    trends = hw.MetricFrame(table, index_name="time", metric_name="v").fit_trends()
    assert (str(trends.calendar.axis), told(trends)) == ("1 day", [])
    table.to_csv("events.csv", index=False)
    (note,) = (note for note in trends.notes if "2026-03-06" in note)
    assert note in cli("trends", "events.csv", "--time", "time", "--metric", "v").out


def test_the_command_prints_what_python_finds(cli):
    WEST_HALVES.to_csv("shops.csv", index=False)
    out = cli("trends", "shops.csv", "--time", "time", "--metric", "v", "--by", "shop").out
    assert out.endswith(f"Most important first:\n{by_shop(WEST_HALVES).fit_trends('all').findings()}\n")


def test_the_command_takes_a_ratio(cli):
    WEST_HALVES.assign(visits=shops()["v"] * 10 * noise(360, seed=1)).to_csv("shops.csv", index=False)
    flags = "--time time --metric v --per visits --by shop --compare ..2026-03-06 2026-03-06.."
    out = cli("trends", "shops.csv", *flags.split()).out
    assert " 1. From 2026-03-06, v / visits in shop west fell from 0.1" in out.replace("0.099", "0.1")
    assert "% rate, " in out


def test_saved_trends_tell_the_same_and_take_their_causes_from_a_frame():
    frame = by_shop(WEST_HALVES)
    trends = frame.fit_trends("all")
    for copy in (reloaded(trends), pickle.loads(pickle.dumps(trends))):
        assert [f.text for f in copy.findings()] == [f.text for f in trends.findings()]
        assert copy.of_frame(frame).findings() == trends.findings()
    with refused("invalid_value", "other times"):
        trends.of_frame(frame.replace(step="week"))
    with refused("invalid_option", "top"):
        trends.findings(0)


@pytest.mark.parametrize(
    "damage", [{"effects": [0.0]}, {"power": 2.0}, {"unit": 0.0}, {"lengths": [0.0] * 90}]
)
def test_damaged_cycles_are_refused(damage, tmp_path):
    document = json.loads(export_to_bytes(by_shop(WEST_HALVES).fit_trends()))
    document["clauses"][0]["args"][0]["clusters"][0]["cycles"] |= damage
    (tmp_path / "t.json").write_text(json.dumps(document))
    with refused("anomaly_detector", "clusters"):
        hw.load(tmp_path / "t.json")


@pytest.mark.parametrize("breakdowns", ["no", "all"])
def test_the_picture_has_a_panel_for_each_cause(breakdowns):
    trends = by_shop(WEST_HALVES).fit_trends(breakdowns)
    total, west = trends.plot_findings(trends.findings(1), Figure()).axes
    assert [axes.get_title("left") for axes in (total, west)] == ["total", "shop west"]
    assert [text.get_text() for text in west.texts] == ["1"]
    assert west.lines[0].get_ydata().tolist() == WEST_HALVES.query("shop == 'west'")["v"].tolist()


def orders(factor, seed=0):
    """6,000 orders over 30 shops and 6 products, so that most clusters are thin."""
    random = np.random.default_rng(seed)
    day, shop, product = (random.integers(0, count, 6000) for count in (120, 30, 6))
    table = {
        "time": day,
        "shop": shop,
        "product": product,
        "v": random.lognormal(3, 0.8, 6000) * factor(shop, day),
    }
    return by_shop(table, measures_names=["shop", "product"]).fit_trends("all").findings(None)


@pytest.mark.parametrize("seed", range(3))
def test_a_thin_shops_change_is_found_among_few_findings(seed):
    findings = orders(lambda shop, day: np.where((shop == 7) & (day >= 74), 6, 1), seed)
    (own,) = (finding for finding in findings if finding.segment == {"shop": 7} and finding.kind == "shift")
    assert (own.start, len(findings) <= 5) == (pytest.approx(74, abs=5), True)


def test_what_all_thin_segments_share_is_one_finding():
    shifts = [each for each in orders(lambda _, day: np.where(day >= 60, 5, 1)) if each.kind == "shift"]
    assert [(each.cluster, each.start) for each in shifts] == [("total", 60)]


def test_a_ratios_findings_are_ranked_by_their_effect_on_the_whole():
    table = shops(lambda shop, day: np.where(day >= 60, {"north": 0.8, "west": 0.3}.get(shop, 1), 1))
    table["visits"] = (
        shops()["v"].to_numpy() * noise(360, seed=1) * np.where(table["shop"] == "west", 2, 1000)
    )
    table["v"] *= np.where(table["shop"] == "west", 1, 100)
    trends = by_shop(table, metric_name=("v", "visits")).fit_trends("all")
    for copy in (trends, reloaded(trends)):
        assert [each.segment for each in copy.findings(2)] == [{"shop": "north"}, {"shop": "west"}]


def test_a_ratio_that_moves_by_its_mix_has_that_cause():
    table = shops().assign(visits=lambda rows: rows["v"] * 10 * noise(360, seed=1))
    grown = (table["shop"] == "west") * np.where(table["time"] >= "2026-03-06", 3, 0) + 1
    table = table.assign(
        v=table["v"] * grown * np.where(table["shop"] == "west", 5, 1), visits=table["visits"] * grown
    )
    (cause,) = by_shop(table, metric_name=("v", "visits")).fit_trends().findings()[0].causes
    assert (cause.segment, cause.mix_share) == ({"shop": "west"}, pytest.approx(1, abs=0.1))


def test_changes_that_offset_each_other_are_told_in_amounts():
    table = shops(lambda shop, day: np.where(day >= 60, {"north": 0.6, "south": 1.4}.get(shop, 1), 1))
    text = str(by_shop(table).fit_trends("all").findings())
    assert re.search(r"north; -3\d\d, which other segments offset", text)
    assert re.search(r"south; \+2\d\d, against the whole", text)
    assert "of the change" not in text


def test_a_range_is_named_by_its_bounds():
    table = WEST_HALVES.assign(discount=np.where(WEST_HALVES["shop"] == "west", 0.3, 0.1))
    types = {"measures_types": {"continuous": ["discount"]}, "discretizer": lambda values: values > 0.2}
    frame = by_shop(table, measures_names=["discount"], **types)
    first = reloaded(frame.fit_trends("all")).findings()[0]
    assert (first.segment, " in discount 0.2 or more fell" in first.text) == ({"discount": 1}, True)
    assert frame.find_causes("2026-03-06")[0].name == "discount = 0.2 or more"
    assert (
        frame.explain_change((None, "2026-02-19"), ("2026-02-19", None)).parts[0].words
        == "discount 0.2 or more"
    )


def test_copied_rows_are_pointed_out_and_like_orders_are_not():
    table = shops()
    (note,) = by_shop(pd.concat([table, table[table["time"].between("2026-03-01", "2026-03-03")]])).notes
    assert "may be copies: 12, from 2026-03-01 to 2026-03-03" in note
    day, shop, price = np.random.default_rng(0).integers(0, [[20], [3], [5]], (3, 3000))
    assert by_shop({"time": day, "shop": shop, "v": price}).notes == []


def test_a_giants_small_fall_is_a_cause_before_a_kiosks_collapse():
    sizes = {"north": (100, 96), "south": (60, 60), "east": (60, 60), "west": (0.5, 0.02)}
    rows = [
        {"time": day, "shop": shop, "v": 1000 * size[day >= 60] * wobble}
        for seed, (shop, size) in enumerate(sizes.items())
        for day, wobble in enumerate(noise(70, 0.003, seed))
    ]
    assert [cause.segment["shop"] for cause in by_shop(rows).find_causes(60)] == ["north", "west"]


def test_a_tiny_new_segment_comes_after_the_fall_of_the_whole():
    leaves = {
        "shop": list("abcdefg"),
        "actual": [*7500 * noise(6, 0.003), 200],
        "expected": [10_000] * 6 + [0],
    }
    assert [cause.segment for cause in hw.find_causes(leaves)] == [{}, {"shop": "g"}]


def everyday(public_data, name):
    table = hw.read_dataset(public_data / f"everyday/{name}.csv")
    return hw.MetricFrame(table, index_name="ds", metric_name="y").fit_trends().findings()


def test_the_lockdown_comes_first_and_christmas_not_at_all(public_data):
    findings = everyday(public_data, "pedestrians")
    assert f"{findings[0].start:%Y-%m}" == "2020-03"
    assert findings[0].actual < findings[0].expected / 3
    assert [f.text for f in findings if "12-21" <= f"{f.start:%m-%d}" <= "12-30"] == []


def test_retail_sales_have_a_recession_and_no_february(public_data):
    findings = everyday(public_data, "retail-sales")
    assert findings[0].start.year == 2008
    assert [f.text for f in findings if f.start.month == 2 and f.kind in ("anomaly", "episode")] == []
