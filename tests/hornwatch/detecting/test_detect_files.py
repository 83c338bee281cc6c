"""`detect` takes data as people have it, and judges the same rows as in a clean file."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

import hornwatch as hw
from hornwatch.detecting.run import Volume
from tests.support import refused

HOURS = pd.date_range("2026-01-05", periods=24 * 21, freq="h")
SPIKE = 300


def hourly(seed=0):
    load = 100 + 50 * np.sin(np.arange(len(HOURS)) * np.pi / 12)
    load = (load + np.random.default_rng(seed).normal(0, 3, len(HOURS))).round(2)
    load[SPIKE] += 200
    return pd.DataFrame({"time": HOURS, "load": load})


def log(days=14, an_hour=20):
    """Events at random times, none of them for six hours of 12 January."""
    rng = np.random.default_rng(0)
    seconds = np.sort(rng.integers(0, days * 86_400, days * 24 * an_hour))
    events = pd.DataFrame({"time": HOURS[0] + pd.to_timedelta(seconds, "s")})
    events["amount"] = rng.normal(50, 5, len(events)).round(2)
    return events[~events["time"].between("2026-01-12 09:00", "2026-01-12 15:00")].reset_index(drop=True)


def judged(detection, key=None):
    """The first channel's values by time, as they reached the detector."""
    trace = detection._traces[key]
    return pd.Series(trace.channels[0].values, pd.DatetimeIndex(trace.places))


@pytest.fixture(scope="module")
def clean():
    return hw.detect(hourly())


FORMS = {
    "text": lambda f: f.assign(time=f["time"].dt.strftime("%d.%m.%Y %H:%M")),
    "calendar": lambda f: f.assign(yr=2026, Weekday=HOURS.day_name(), hour=HOURS.hour, month=1),
    "date and hour": lambda f: f[["load"]].assign(date=HOURS.strftime("%Y-%m-%d"), hr=HOURS.hour),
    "date and clock": lambda f: f[["load"]].assign(date=HOURS.date, time=HOURS.time),
    "parts": lambda f: f[["load"]].assign(year=2026, month="Jan", day=HOURS.day, hour=HOURS.hour),
    "excel": lambda f: f.assign(time=(46_027 + np.arange(len(f)) / 24).round(5)),
}


@pytest.mark.parametrize("form", FORMS)
def test_times_in_any_form_give_the_clean_result(form, clean, tmp_path):
    frame = FORMS[form](hourly())
    frame.to_csv(tmp_path / "in.csv", index=False)
    for data in (frame, tmp_path / "in.csv"):
        detection = hw.detect(data)
        pd.testing.assert_series_equal(judged(detection), judged(clean))
        np.testing.assert_array_equal(detection.scores, clean.scores)


def test_a_header_of_r_is_one_name_short(clean, tmp_path):
    hourly().set_axis(range(1, len(HOURS) + 1)).to_csv(tmp_path / "r.csv", index_label=False)
    np.testing.assert_array_equal(hw.detect(tmp_path / "r.csv").scores, clean.scores)


def test_unquoted_decimal_commas_do_not_pass_for_row_names(tmp_path):
    (tmp_path / "in.csv").write_text("date,v\n2026-01-01,1,5\n2026-01-02,2,5\n2026-01-03,3,5\n")
    with refused("ragged_row", "line 2"):
        hw.read_dataset(tmp_path / "in.csv")
    (tmp_path / "in.csv").write_text("n,v\n1,7,5\n2,9,5\n3,3,5\n")
    with pytest.warns(hw.HornwatchWarning) as caught:
        hw.read_dataset(tmp_path / "in.csv")
    assert "decimal mark" in str(caught[0].message)


def test_a_measurement_with_a_calendar_name_stays():
    assert "'hour', taken as" in hw.detect(hourly().assign(hour=lambda f: f["load"] / 7)).notes[0]


def test_columns_and_time_can_be_named(clean, cli):
    frame = hourly().assign(other="broken", id=lambda f: f["load"])
    frame.insert(0, "loaded", HOURS[::-1])
    np.testing.assert_array_equal(hw.detect(frame, columns="id", time="time").scores, clean.scores)
    frame.to_csv("in.csv", index=False)
    assert cli("detect", "in.csv", "--column", "id", "--time", "time", "-o", "out.csv").status == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")["anomaly_score"], clean.scores)
    with refused("missing_attribute", "'lod'", "load"):
        hw.detect(frame, columns=["lod"])
    with refused("unparsable_time", "'load'"):
        hw.detect(frame, time="load")


def test_seasonal_flags_reach_the_model(cli):
    hourly().to_csv("in.csv", index=False)
    flags = "--side lower --min-change 2 --min-relative-change 0.1 --false-alarm-rate 0.001 --no-counter"
    flags = [*flags.split(), "--holidays", "2026-01-06,2026-01-07", "--time-zone", "Asia/Tokyo"]
    assert cli("detect", "in.csv", *flags, "--save-model", "a.json").status == 0
    assert cli("learn", "in.csv", "--detector", "seasonal", *flags, "-o", "b.json").status == 0
    assert cli("watch", "in.csv", *flags, "--checkpoint", "c.json").status == 0
    for name in ("a.json", "b.json", "c.json"):
        options = hw.load(name).options
        assert (options.side, options.min_change, options.min_relative_change) == ("lower", 2, 0.1)
        assert (options.false_alarm_rate, options.time_zone) == (0.001, "Asia/Tokyo")
        assert options.holidays == ("2026-01-06", "2026-01-07")


@pytest.mark.parametrize(
    ("rows", "freq", "options", "detector"),
    [
        (28, "D", {}, "seasonal"),
        (24, "MS", {}, "seasonal"),
        (13, "D", {}, "modified_z_score"),
        (28, "D", {"score_mode": "any_feature_extreme"}, "modified_z_score"),
        (200, "D", {"period": 24}, "subsequence"),
    ],
)
def test_the_default_follows_the_length_and_the_options(rows, freq, options, detector):
    frame = hourly()[:rows].assign(time=pd.date_range("2020-01-01", periods=rows, freq=freq))
    assert hw.detect(frame, **options).model.options.name == detector


def test_a_baseline_ends_on_the_clock_of_the_data():
    aware = hourly().assign(time=HOURS.tz_localize("Asia/Tokyo"))
    for data, options in ((aware, {}), (hourly(), {"time_zone": "Asia/Tokyo"})):
        assert "the 240 rows before" in str(hw.detect(data, baseline_until="2026-01-15", **options))
    assert "the 249 rows before" in str(hw.detect(aware, baseline_until="2026-01-15T00:00Z"))


def test_an_hour_that_the_clock_shows_twice_is_two_hours():
    times = pd.date_range("2026-10-15", periods=len(HOURS), freq="h", tz="Europe/Berlin")
    detection = hw.detect(hourly().assign(time=times.tz_localize(None)), time_zone="Europe/Berlin")
    assert list(judged(detection).index) == list(times.tz_convert(None))


@pytest.mark.parametrize("agg", ["count", "sum", "mean", "median", "min", "max"])
def test_events_are_pooled_as_pandas_does(agg):
    events = log()
    detection = hw.detect(events, step="1h", agg=agg)
    expected = events.resample("h", on="time")["amount"].agg(agg)
    assert list(judged(detection).index) == list(expected.index)
    np.testing.assert_allclose(judged(detection), expected)
    assert (pd.Series(detection.scores).groupby(events["time"].dt.floor("h")).nunique() == 1).all()


def test_days_are_local_and_unfinished_ones_are_left_out():
    times = pd.date_range("2026-03-10 15:00", "2026-04-10 04:00", freq="h", tz="Europe/Berlin")
    detection = hw.detect({"time": times}, step="day")
    assert judged(detection).tolist() == [24] * 18 + [23] + [24] * 11
    assert "the bucket of 2026-03-10 and that of 2026-04-10." in str(detection)
    assert np.isnan(detection.scores).sum() == 9 + 5


def test_opening_hours_make_no_day_unfinished():
    events = log(days=20)
    detection = hw.detect(events[events["time"].dt.hour.between(9, 16)], step="day")
    assert len(judged(detection)) == 20


def test_a_key_that_stops_has_empty_buckets():
    events = log().assign(shop=lambda f: np.where(f.index % 2, "a", "b"))
    events = events[(events["shop"] == "a") | (events["time"] < "2026-01-16")]
    counts = judged(hw.detect(events, by="shop", step="6h"), "b")
    assert counts.sum() == (events["shop"] == "b").sum()
    assert counts["2026-01-16":].tolist() == [0] * 12


def test_a_log_is_judged_by_its_rows_and_by_its_volume():
    events = log()
    events.loc[1000, "amount"] = 500
    detection = hw.detect(events)
    assert detection.scores.argmax() == 1000
    assert detection.model.predict(events.iloc[1000].to_dict()) == "anomaly"
    assert any(incident.kind == "row" and incident.key is None for incident in detection.incidents)
    noon = pd.Timestamp("2026-01-12 12:00")
    assert any(i.key == Volume() and i.start <= noon <= i.end for i in detection.incidents)
    assert "try --by" not in str(hw.detect(events.assign(user=[f"u{n % 40}" for n in events.index])))


def test_bare_times_and_identifiers_are_counted():
    events = log().assign(amount=lambda f: [f"r{n}" for n in f.index])
    assert judged(hw.detect(events)).sum() == len(events)


def test_pooling_is_refused_with_the_cause():
    with refused("missing_time", "--time"):
        hw.detect(np.ones(50), step="day")
    with refused("invalid_option", "'median'"):
        hw.detect(log(), agg="medain")
    with refused("invalid_option", "'15 minutes'"):
        hw.detect(log(), step="often")
    with refused("too_few_values", "shorter step"):
        hw.detect(log(), step="week")
    with refused("too_large", "longer step"):
        hw.detect(log(), step="ms")


def test_rows_delivered_twice_count_once_and_conflicts_stay(clean):
    frame = hourly()
    detection = hw.detect(pd.concat([frame, frame[290:320]]))
    np.testing.assert_array_equal(detection.scores, np.r_[clean.scores, clean.scores[290:320]])
    np.testing.assert_array_equal(hw.detect(pd.concat([frame, frame])).scores, np.tile(clean.scores, 2))
    assert len(judged(hw.detect(pd.concat([frame, frame[:3].assign(load=7.0)])))) == len(frame) + 3


def test_resent_events_count_once_but_like_events_do_not():
    events = log()
    assert judged(hw.detect(pd.concat([events, events[500:700]]), step="hour")).sum() == len(events)
    alike = events.assign(time=events["time"].dt.floor("min"), amount=events.index % 2)
    assert alike.duplicated().any()
    assert judged(hw.detect(alike, step="hour", agg="count")).sum() == len(events)


def test_running_totals_are_recognised_column_by_column():
    frame = hourly()
    frame["sent"] = frame["load"].groupby(frame.index // 200).cumsum()
    assert hw.detect(frame).model.options.counter == ("sent",)
    assert hw.detect(frame, counter=False).model.options.counter is False
    assert not hw.detect(np.sort(frame["load"])).model.options.counter


def matrix():
    seconds = HOURS.as_unit("s").astype(int).tolist()
    columns = {"cpu": hourly()["load"], "sent_total": hourly(1)["load"].cumsum()}
    return [
        {
            "metric": {"job": "a", "__name__": name},
            "values": list(zip(seconds, map(str, values), strict=True)),
        }
        for name, values in columns.items()
    ]


@pytest.mark.parametrize(
    "write",
    [
        lambda result: json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}}),
        lambda result: json.dumps({"resultType": "matrix", "result": result}, indent=1),
        json.dumps,
        lambda result: "\n".join(map(json.dumps, result)),
    ],
)
def test_prometheus_results_are_long_tables(write, tmp_path):
    result = matrix()
    result[0]["values"][:2] = [[1767571200, "NaN"], [1767574800.5, "+Inf"]]
    (tmp_path / "in.json").write_text(write(result))
    dataset = hw.read_dataset(tmp_path / "in.json")
    assert dataset.attributes == {"series": ('cpu{job="a"}', 'sent_total{job="a"}'), "value": "continuous"}
    assert (len(dataset), dataset.zone) == (2 * len(HOURS), "UTC")
    assert dataset.times[1] == np.datetime64("2026-01-05T01:00:00.5")
    np.testing.assert_array_equal(dataset.table.column("value")[:3], [np.nan, np.inf, hourly()["load"][2]])


def test_a_prometheus_result_is_a_fleet_with_no_flag(cli, tmp_path):
    detection = hw.detect(matrix())
    np.testing.assert_allclose(judged(detection, 'sent_total{job="a"}')[1:], hourly(1)["load"][1:])
    np.testing.assert_allclose(judged(detection, 'cpu{job="a"}'), hourly()["load"])
    (tmp_path / "in.json").write_text(json.dumps(matrix()))
    assert cli("detect", "in.json", "-o", "out.csv").status == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")["anomaly_score"], detection.scores)


@pytest.mark.parametrize(
    ("document", "kind", "words"),
    [
        ({"status": "error", "errorType": "timeout", "error": "too slow"}, "invalid_dataset", "too slow"),
        ({"data": {"resultType": "matrix", "result": []}}, "non_empty_dataset", "no series"),
        ([{"metric": {"a": "b"}, "values": [[1, "x"]]}], "invalid_dataset", '{a="b"}'),
        ([{"metric": {}, "histograms": []}], "invalid_dataset", "histograms"),
        ([{"metric": {}, "values": [[1767571200000, "1"]]}], "unparsable_time", "seconds"),
    ],
)
def test_a_prometheus_result_without_numbers_is_refused(document, kind, words, tmp_path):
    (tmp_path / "in.json").write_text(json.dumps(document))
    with refused(kind, words):
        hw.detect(tmp_path / "in.json")


@pytest.mark.parametrize(("name", "keys"), [("shop's name", "ab"), ("store_id", (7, 9))])
def test_the_hint_of_a_key_can_be_pasted(name, keys, cli):
    pd.concat(hourly(n)[:100].assign(**{name: key}) for n, key in enumerate(keys)).to_csv(
        "in.csv", index=False
    )
    hint = next(note for note in hw.detect("in.csv").notes if "try " in note)
    outcome = cli("detect", "in.csv", *shlex.split(hint.partition("try ")[2].removesuffix(".")))
    assert "(2 of them)" in outcome.err
    assert "try " not in outcome.err
