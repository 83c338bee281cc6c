"""A change between two periods, split among segments; and distinct counts."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import hornwatch as hw
from tests.support import refused

random = np.random.default_rng(0)
ORDERS = pd.DataFrame(
    {
        "day": random.integers(0, 20, 2000),
        "shop": random.choice(list("abcdef"), 2000),
        "device": random.choice(["app", "web"], 2000),
        "customer": random.choice([f"c{number}" for number in range(900)], 2000),
        "v": random.normal(20, 15, 2000),
        "items": random.integers(1, 5, 2000),
    }
).query("not (shop == 'a' and day < 10 or shop == 'b' and day >= 10)")
PERIODS = (0, 10), (10, 20)
SIDES = ORDERS.query("day < 10"), ORDERS.query("day >= 10")
METRICS = {
    "sum": ({}, lambda rows: rows["v"].sum()),
    "count": ({"agg_func": "count"}, len),
    "avg": ({"agg_func": "avg"}, lambda rows: rows["v"].mean()),
    "ratio": ({"metric_name": ("v", "items")}, lambda rows: rows["v"].sum() / rows["items"].sum()),
    "distinct": (
        {"metric_name": "customer", "agg_func": "distinct"},
        lambda rows: rows["customer"].nunique(),
    ),
}


def frame_of(table=ORDERS, **options):
    roles = {"index_name": "day", "metric_name": "v", "measures_names": ["shop", "device"]}
    return hw.MetricFrame(table, **roles | options)


@pytest.mark.parametrize("top", [2, None])
@pytest.mark.parametrize("by", ["shop", None])
@pytest.mark.parametrize("metric", METRICS)
def test_the_parts_add_up_to_the_change(metric, by, top):
    options, value_of = METRICS[metric]
    change = frame_of(**options).explain_change(*PERIODS, by, top)
    assert [change.before, change.after] == pytest.approx([value_of(side) for side in SIDES])
    table = change.to_frame()
    assert math.fsum(table["contribution"]) == pytest.approx(change.after - change.before, rel=1e-9)
    assert (len(table), table["cluster"].iloc[-1]) == (1 + (top or (6 if by else 12)), "remainder")
    assert table["contribution"][:-1].abs().is_monotonic_decreasing
    for part in change.parts[:-1]:
        for side, level in zip(SIDES, (part.before, part.after), strict=True):
            if len(own := side[(side[list(part.segment)] == pd.Series(part.segment)).all(axis=1)]):
                assert level == pytest.approx(value_of(own))


def test_a_shift_of_the_mix_is_put_down_to_the_segment_that_grew():
    table = {"day": [0, 0, 1, 1], "shop": list("abab"), "v": [10, 30, 30, 30], "n": [100, 100, 300, 100]}
    change = frame_of(table, metric_name=("v", "n"), measures_names="shop").explain_change((0, 1), (1, 2))
    # Against the first ratio, 0.2, a goes from -10 to -30 and b stays at +10, as visits double.
    assert [part.contribution for part in change.parts] == pytest.approx(
        [-30 / 400 + 10 / 200, 10 / 400 - 10 / 200, 0]
    )


def test_periods_with_unlike_numbers_of_steps_are_compared_by_step_too():
    frame = hw.MetricFrame({"v": [10.0] * 4 + [9.0] * 2}, metric_name="v")
    assert "Steps with rows: 4 and 2; for each, from 10 to 9 (-10%)" in str(
        frame.explain_change((0, 4), (4, 6))
    )


def test_the_waterfall_leads_from_one_total_to_the_other():
    change = frame_of().explain_change(*PERIODS, "shop", 3)
    bars = change.plot(Figure().add_subplot()).patches
    assert [bar.get_width() for bar in bars] == pytest.approx([part.contribution for part in change.parts])
    ends = [change.before, *(bar.get_x() + bar.get_width() for bar in bars)]
    assert [*(bar.get_x() for bar in bars), change.after] == pytest.approx(ends)


def test_distinct_values_are_counted_in_each_step_and_a_missing_one_is_not():
    table = ORDERS.assign(customer=ORDERS["customer"].mask(ORDERS["items"] == 1))
    frame = frame_of(table, **METRICS["distinct"][0])
    trends = frame.fit_trends(["total", "device=='app'"])
    for cluster, rows in zip(trends.clusters, (table, table.query("device == 'app'")), strict=True):
        assert cluster.values.tolist() == rows.groupby("day")["customer"].nunique().tolist()
    with refused("invalid_option", "add up"):
        frame.find_causes(15)


def test_a_change_that_cannot_be_split_is_refused():
    with refused("invalid_option", "function"):
        frame_of(agg_func=np.median).explain_change(*PERIODS)
    with refused("unknown_measure", "shop"):
        frame_of().explain_change(*PERIODS, "shp")
    with refused("empty_period", "no row"):
        frame_of().explain_change((0, 10), (30, 40))
    with refused("invalid_value", "denominator"):
        frame_of(ORDERS.assign(items=ORDERS["day"] // 10), **METRICS["ratio"][0]).explain_change(*PERIODS)


def test_the_command_tells_and_draws_the_change_by_each_measure(cli):
    ORDERS.to_csv("orders.csv", index=False)
    flags = [
        "orders.csv",
        "--time",
        "day",
        "--metric",
        "customer",
        "--agg",
        "distinct",
        "--by",
        "shop,device",
        "--waterfall",
        "w.png",
    ]
    out = cli("trends", *flags, "--compare", "0..10", "10..20").out
    for name in ("shop", "device"):
        assert f"by {name}:\n{frame_of(**METRICS['distinct'][0]).explain_change(*PERIODS, name)}\n" in out
    assert Path("w.png").read_bytes().startswith(b"\x89PNG")
