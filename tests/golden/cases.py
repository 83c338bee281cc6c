"""Golden files for what a detector's plain one leaves out: times, untidy columns, fleets and checkpoints.

A release's own code writes them, and no file is ever replaced. With that code unpacked in FOLDER:

    PYTHONPATH=FOLDER python tests/golden/cases.py FOLDER
"""

import json
import shutil
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

import hornwatch as hw
from serialization import FORMAT_VERSION

CODE = Path(hw.__file__).resolve().parents[1]
FOLDER = Path(__file__).resolve().parent / f"v{FORMAT_VERSION}"
DAY, WEEK = 24, 168
# Berlin's clocks go forward 6 days after 4 weeks of history from here, and New York's during that history.
MONDAY = "2026-02-23"


def random_for(name):
    # The legacy generator's stream is frozen.
    return np.random.RandomState(zlib.crc32(name.encode()))


def as_json(table):
    """Columns of plain values, with times as text."""
    cells = {name: column.tolist() for name, column in pd.DataFrame(table).items()}
    return {name: [_plain(cell) for cell in column] for name, column in cells.items()}


def _plain(cell):
    return None if pd.isna(cell) else cell.isoformat() if isinstance(cell, pd.Timestamp) else cell


def continued(model, rows):
    """How a stream goes on from the model."""
    readings = model.stream().update_many(rows)
    return {
        "scores": readings.score.tolist(),
        "regime_changes": np.flatnonzero(readings.regime_change).tolist(),
    }


def watched(checkpoint, lines, *flags):
    """The alarms of `watch`, without their wording. It rewrites the checkpoint."""
    command = [sys.executable, "-m", "hornwatch", "watch", "--checkpoint", str(checkpoint), *flags]
    done = subprocess.run(command, input="\n".join(lines) + "\n", capture_output=True, text=True, cwd=CODE)
    assert done.returncode == 0, done.stderr
    alarms = map(json.loads, done.stdout.splitlines())
    return [{field: alarm[field] for field in ("line", "score", "expected")} for alarm in alarms]


def resumed(checkpoint, lines):
    """The alarms when the whole input is given again to a copy of the checkpoint."""
    with tempfile.TemporaryDirectory() as scratch:
        return watched(shutil.copy(checkpoint, scratch), lines, "--skip-seen")


def rhythm(times):
    """Around 1. Neither the day nor the week is symmetric, so a shifted or mirrored one shows."""
    angle = 2 * np.pi * (times.hour + times.minute / 60).to_numpy() / DAY
    day = 1 + 0.5 * np.sin(angle - 2) + 0.15 * np.sin(2 * angle)
    return day * np.array([1.1, 1.0, 1.05, 0.95, 1.2, 0.7, 0.5])[times.day_of_week]


def metric(random, count=6 * WEEK, start=MONDAY, zone=None, step="h"):
    times = pd.date_range(start, periods=count, freq=step, tz=zone, unit="us")
    values = 400 * rhythm(times) * random.lognormal(sigma=0.03, size=count)
    return pd.DataFrame({"time": times, "value": values.round(1)})


def disturbed(random, table):
    """Every third value is a little or far off, either way, and one is missing."""
    table = table.reset_index(drop=True)
    for name in table.select_dtypes("float"):
        table.loc[::3, name] *= random.choice([0.3, 0.8, 0.9, 1.1, 1.25, 2], len(table[::3]))
        table.loc[4, name] = np.nan
    return table.round(dict.fromkeys(table.select_dtypes("float"), 2))


def seasonal(random, table, learned=4 * WEEK, stride=7, **options):
    """The rows to score start within the history, where the level is looked up and not extended."""
    history, rows = table[:learned], table[learned - 6 * stride :: stride]
    return hw.learn(history, "seasonal", **options), disturbed(random, rows)


def seasonal_in_utc(random):
    """Times in UTC, of people in New York, whose clocks go back in the rows to score."""
    table = metric(random, start="2026-09-28", zone="America/New_York")
    table["time"] = table["time"].dt.tz_convert("UTC")
    return seasonal(random, table, time_zone="America/New_York")


def seasonal_wall_clock(random):
    """The rows to score have no zone, and pass the hour that is skipped in spring."""
    model, _ = seasonal(random, metric(random, zone="Europe/Berlin"))
    return model, disturbed(random, metric(random, 48, "2026-03-28"))


def seasonal_on_scale(random, power):
    table = metric(random)
    middle, noise = 400 * rhythm(pd.DatetimeIndex(table["time"])), random.normal(size=len(table))
    table["value"] = {
        "linear": middle - 300 + 10 * noise,
        "root": (np.sqrt(middle) + 0.4 * noise) ** 2,
        "logarithm": middle**2 / 400 * np.exp(0.05 * noise),
    }[power].round(1)
    return seasonal(random, table)


def seasonal_small_counts(random):
    table = metric(random)
    table["value"] = random.poisson(table["value"] / 100).astype(float)
    return seasonal(random, table)


def seasonal_rare_counts(random):
    """Mostly zeros, so that the Poisson limits set the band."""
    table = metric(random)
    table["value"] = random.poisson(table["value"] / 4000).astype(float)
    model, rows = seasonal(random, table)
    return model, rows.assign(value=rows["value"] + np.arange(len(rows)) % 7)


def seasonal_trend(random):
    table = metric(random)
    table["value"] = (table["value"] * np.linspace(1, 2, len(table))).round(1)
    return seasonal(random, table)


def seasonal_calendar(random):
    """Days, with a peak on the first and the last of each month, and a yearly wave."""
    times = pd.date_range("2022-01-03", periods=4 * 365, unit="us")
    year = 1 + 0.3 * np.sin(2 * np.pi * times.day_of_year.to_numpy() / 365)
    month = 1 + 0.5 * times.is_month_start + 0.3 * times.is_month_end
    values = 400 * rhythm(times) * year * month * random.lognormal(sigma=0.02, size=len(times))
    table = pd.DataFrame({"time": times, "value": values.round(1)})
    later = table[3 * 365 :]
    chosen = (later.index % 11 == 0) | later["time"].dt.is_month_start | later["time"].dt.is_month_end
    return hw.learn(table[: 3 * 365], "seasonal"), disturbed(random, later[chosen])


def seasonal_months(random):
    times = pd.date_range("2019-01-01", periods=84, freq="MS", unit="us")
    year = 1 + 0.3 * np.sin(times.month.to_numpy() / 2) + 0.4 * (times.month == 12)
    values = np.linspace(400, 600, 84) * year * random.lognormal(sigma=0.02, size=84)
    return seasonal(random, pd.DataFrame({"time": times, "value": values.round(1)}), 72, 1)


def seasonal_counted_rows(random):
    values = 50 + 3 * (np.arange(450) % 17) + random.normal(size=450)
    table = pd.DataFrame({"value": values.round(2)})
    return hw.learn(table[:400], "seasonal"), disturbed(random, table[400:])


def seasonal_holidays(random, holidays, closed, start=MONDAY):
    table = metric(random, start=start, zone="Europe/Berlin")
    table.loc[table["time"].dt.strftime("%Y-%m-%d").isin(closed), "value"] *= 0.3
    return seasonal(random, table.round({"value": 1}), stride=5, holidays=holidays)


def with_total(random, table):
    """A running total, which starts again 20 rows before the end."""
    table["total"] = (table["value"] / 4 + random.normal(size=len(table))).round().cumsum()
    table.loc[len(table) - 20 :, "total"] -= table["total"].iloc[-21]
    return table


def seasonal_counter(random, columns, counter):
    table = with_total(random, metric(random, 4 * WEEK + 60))[["time", *columns]]
    table.loc[4 * WEEK + 10 : len(table) - 21, "total"] += 200
    later = table[4 * WEEK :].drop(4 * WEEK + 25)
    return hw.learn(table[: 4 * WEEK], "seasonal", counter=counter), later


def seasonal_channels(random):
    table = metric(random, zone="Europe/Berlin")
    table["balance"] = (300 - table["value"] + 15 * random.normal(size=len(table))).round(1)
    table["errors"] = random.poisson(2, len(table)).astype(float)
    return seasonal(random, table)


def shops(random, count, **options):
    """Two shops' metrics, in the order of time."""
    north, south = (metric(random, count, **options).assign(shop=shop) for shop in ("north", "south"))
    south["value"] = (2000 - 2 * south["value"]).round(1)
    return pd.concat([north, south]).sort_values("time", kind="stable", ignore_index=True)


def fleet_seasonal(random):
    table = shops(random, 6 * WEEK, zone="Europe/Berlin")
    model, rows = seasonal(random, table, 8 * WEEK, 13, by="shop", holidays=["2026-03-25"])
    rows.loc[[9, 20], "shop"] = "new"
    return model, rows


def eventful(random, table):
    """Among the last 160 rows: a missing value, a spike, a stuck value, and then a lasting shift."""
    values = table["value"].to_numpy(copy=True)
    values[-150] = np.nan
    values[-140] *= 2.5
    values[-125:-113] = values[-125]
    values[-100:] += 900 + random.normal(size=100)
    return table.assign(value=values.round(1))


def checkpoint(table, stream, learned=0, later=160):
    stream.update_many(table[learned:-later])
    return stream.snapshot(), table[-later:]


def checkpoint_seasonal(random, before, later=160):
    table = eventful(random, metric(random, before + 160, zone="Europe/Berlin"))
    return checkpoint(table, hw.stream("seasonal"), later=later)


def checkpoint_counter(random):
    table = with_total(random, metric(random, 5 * WEEK, zone="Europe/Berlin"))
    options = {"counter": ["total"], "holidays": ["2026-03-11", "2026-03-28"]}
    return checkpoint(table, hw.learn(table[: 4 * WEEK], "seasonal", **options).stream(), 4 * WEEK, 60)


def level(random, count):
    values = 100 + 10 * np.sin(np.arange(count) / 5) + 3 * random.standard_t(5, count)
    return pd.DataFrame({"value": values.round(1)})


def checkpoint_plain(random, detector, before=400, **options):
    table = level(random, before + 80)
    table.loc[before + 15, "value"] *= 2
    table.loc[before + 20, "value"] = np.nan
    table.loc[before + 50 :, "value"] += 60
    return checkpoint(table.round(1), hw.stream(detector, **options), later=80)


def checkpoint_fleet(random, detector):
    table = eventful(random, shops(random, 5 * WEEK, zone="Europe/Berlin"))
    table.loc[len(table) - 40 :: 5, "shop"] = "new"
    columns = ["shop", "value", *["time"] * (detector == "seasonal")]
    return checkpoint(table[columns], hw.stream(detector, by="shop"))


def orders(random, count, first_id=1000):
    weight = random.normal(20, 4, count)
    table = pd.DataFrame(
        {
            "order_id": first_id + np.arange(count),
            "weight": weight.round(1),
            "postage": (2 + weight / 4 + random.normal(0, 0.2, count)).round(2),
            "price": random.lognormal(3, 1.2, count).round(2),
            "version": 3.0,
            "shop": [f"s{at % 36}" for at in range(count)],
            "box": np.where(weight > 21, "large", "small"),
            "currency": "EUR",
            "note": [f"leave at door {first_id + at}" for at in range(count)],
        }
    )
    table.loc[5::13, "weight"], table.loc[7::17, "box"] = np.nan, None
    return table


def later_orders(random):
    """Each of the first rows is odd in one way. Half have an id and a note that the baseline had."""
    table = pd.concat([orders(random, 16), orders(random, 16, 1080)], ignore_index=True)
    table["shop"] = [f"s{35 - at}" for at in range(len(table))]
    oddities = [
        ("postage", 12.0),
        ("price", 9999.0),
        ("price", 0.01),
        ("version", 4.0),
        ("shop", "unseen"),
        ("shop", None),
        ("box", "crate"),
        ("currency", "USD"),
        ("note", None),
        ("price", np.nan),
        ("order_id", 10**6),
    ]
    for at, (name, value) in enumerate(oddities):
        table.loc[at, name] = value
    return table


def untidy(random, detector, columns=None, **options):
    history, rows = orders(random, 80), later_orders(random)
    columns = columns or list(history)
    return hw.learn(history[columns], detector, **options), rows[columns]


def fleet_table(random):
    history, rows = (
        table.drop(columns=["shop", "note"]).assign(depot=np.resize(depots, len(table)))
        for table, depots in ((orders(random, 100), ["a", "b"]), (later_orders(random), ["a", "b", "new"]))
    )
    return hw.learn(history, "auto", by="depot", unseen_keys="fallback"), rows


def regression(random):
    """A curve, a category and the time of day; the later rows have gaps, a new site, and winds never seen."""
    table = metric(random, 3 * WEEK, zone="Europe/Berlin")
    table["wind"], table["site"] = (
        random.uniform(2, 12, len(table)).round(1),
        random.choice(["hill", "bay"], len(table)),
    )
    table["value"] = (table["value"] * table["wind"] * np.where(table["site"] == "hill", 2, 1)).round(1)
    rows = disturbed(random, table[-60:])
    rows.loc[4, "value"], rows.loc[7, "site"] = 4000, "moor"
    return hw.learn(table[:-60], "regression", target="value"), rows


def case(build, *arguments, **options):
    return lambda random: build(random, *arguments, **options)


def hourly(zone=None, **options):
    return lambda random: seasonal(random, metric(random, zone=zone), **options)


NUMBERS = ["order_id", "weight", "postage", "price", "version"]
CLOSED = ["2026-03-03", "2026-03-12", "2026-03-25", "2026-04-03"]
GERMAN = ["2026-04-03", "2026-04-06", "2026-05-01", "2026-05-14"]
CASES = {
    "seasonal_times": hourly(),
    "seasonal_zone": hourly("Europe/Berlin"),
    "seasonal_offset": hourly("+05:30"),
    "seasonal_in_utc": seasonal_in_utc,
    "seasonal_wall_clock": seasonal_wall_clock,
    "seasonal_minutes": lambda random: seasonal(random, metric(random, 1440, step="5min"), 1152),
    **{f"seasonal_{power}": case(seasonal_on_scale, power) for power in ("linear", "root", "logarithm")},
    "seasonal_small_counts": seasonal_small_counts,
    "seasonal_rare_counts": seasonal_rare_counts,
    "seasonal_trend": seasonal_trend,
    "seasonal_calendar": seasonal_calendar,
    "seasonal_months": seasonal_months,
    "seasonal_counted_rows": seasonal_counted_rows,
    "seasonal_holidays": case(seasonal_holidays, CLOSED, CLOSED),
    "seasonal_first_holiday": case(seasonal_holidays, CLOSED[2:], CLOSED[2:]),
    "seasonal_country": case(seasonal_holidays, "DE", GERMAN, "2026-03-30"),
    "seasonal_counter": case(seasonal_counter, ["total"], True),
    "seasonal_counter_and_gauge": case(seasonal_counter, ["value", "total"], ["total"]),
    "seasonal_min_change": hourly(min_change=90, side="upper"),
    "seasonal_min_relative_change": hourly(min_relative_change=0.3, side="lower"),
    "seasonal_rate": hourly(false_alarm_rate=0.02),
    "seasonal_channels": seasonal_channels,
    # Those above are of the first rule, and these have a judge.
    **{
        f"seasonal_judged_{power}": case(seasonal_on_scale, power)
        for power in ("linear", "root", "logarithm")
    },
    "seasonal_judged_trend": seasonal_trend,
    "seasonal_judged_channels": seasonal_channels,
    "seasonal_judged_rate": hourly(false_alarm_rate=0.02),
    "checkpoint_seasonal_judged": case(checkpoint_seasonal, 4 * WEEK + 3 * DAY + 5),
    "checkpoint_seasonal_judged_opening": case(checkpoint_seasonal, 200),
    "fleet_seasonal": fleet_seasonal,
    "fleet_table": fleet_table,
    "regression_inputs": regression,
    "checkpoint_seasonal": case(checkpoint_seasonal, 4 * WEEK + 3 * DAY + 5),
    "checkpoint_seasonal_warm_up": case(checkpoint_seasonal, 10),
    "checkpoint_seasonal_opening": case(checkpoint_seasonal, 200),
    "checkpoint_seasonal_amid_alarms": case(checkpoint_seasonal, 4 * WEEK, later=85),
    "checkpoint_seasonal_counter": checkpoint_counter,
    "checkpoint_adaptive_ewma": case(checkpoint_plain, "adaptive_ewma"),
    "checkpoint_xtreme": case(checkpoint_plain, "xtreme", sma=2),
    "checkpoint_spot": case(checkpoint_plain, "spot", side="both", depth=10, warm_up=300, level=0.9),
    "checkpoint_novelty": case(checkpoint_plain, "novelty", 170),
    "checkpoint_fleet_seasonal": case(checkpoint_fleet, "seasonal"),
    "checkpoint_fleet_adaptive_ewma": case(checkpoint_fleet, "adaptive_ewma"),
    **{
        f"{name}_untidy": case(untidy, name)
        for name in ("auto", "knn_distance", "lof", "mahalanobis", "one_class_svm")
    },
    "isolation_forest_untidy": case(untidy, "isolation_forest", number_of_trees=20, subsample_size=32),
    "isolation_forest_extended": case(
        untidy, "isolation_forest", NUMBERS, number_of_trees=20, subsample_size=32, extension_level=2
    ),
    **{
        f"{name}_rate": case(untidy, name, NUMBERS, false_alarm_rate=0.05)
        for name in ("z_score", "modified_z_score", "iqr", "ewma", "cusum")
    },
}
# The flags of the first run, which the checkpoint must remember.
WATCHES = {
    "watch_seasonal": ["--time-zone", "Europe/Berlin"],
    "watch_fleet": ["--detector", "adaptive_ewma", "--by", "shop", "--column", "value"],
}


def write_record(path, rows, **further):
    rows, model = as_json(rows), hw.load(path)
    record = {"rows": rows, "scores": model.score_many(rows).tolist(), **further}
    if path.name.startswith(("seasonal", "fleet_seasonal", "checkpoint", "watch")):
        record["continued"] = continued(model, rows)
    # JSON has no NaN.
    text = json.dumps(record, separators=(",", ":")).replace("NaN", "null")
    path.with_name(path.name.replace(".model.", ".scores.")).write_text(text + "\n")


def write_case(name, path):
    model, rows = CASES[name](random_for(name))
    hw.export_to_file(model, path)
    write_record(path, rows)


def write_watch(name, path):
    """The first run ends after the missing value, so its count of rows is not that of its values."""
    random, start = random_for(name), "2026-03-19"
    if "--by" in WATCHES[name]:
        table = shops(random, 130, start=start).drop(columns="time")
    else:
        table = metric(random, 300, start, "Europe/Berlin")
    table = eventful(random, table)
    lines = table.to_csv(index=False).splitlines()
    watched(path, lines[:-145], *WATCHES[name])
    write_record(path, table[-145:-105], watch={"lines": lines, "alarms": resumed(path, lines)})


if __name__ == "__main__":
    if Path(sys.argv[1]).resolve() != CODE:
        sys.exit(f"hornwatch was imported from {CODE}; set PYTHONPATH to the release's folder")
    for name in (*CASES, *WATCHES):
        if not (path := FOLDER / f"{name}.model.json").exists():
            print("writing", name, flush=True)
            (write_case if name in CASES else write_watch)(name, path)
