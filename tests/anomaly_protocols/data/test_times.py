"""Instants, zones and steps. `zoneinfo` is the oracle."""

import datetime as dt
import os
import pickle
import subprocess
import sys
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dateutil import tz

import hornwatch as hw
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.keys import without_keys
from anomaly_protocols.data.tables import Table
from anomaly_protocols.data.timed import as_instants, checked_instants, with_times
from anomaly_protocols.data.times import (
    Instants,
    check_zone,
    read_time,
    reading,
    to_local,
    to_utc,
    usual_step,
)

BERLIN = "Europe/Berlin"
# Three local days, of which the second has 23 hours.
HOURS = pd.date_range("2026-03-28", periods=71, freq="h", tz=BERLIN, unit="us")
FRAME = pd.DataFrame({"t": HOURS, "k": "a", "v": 1.0})


def times(*texts):
    return np.array(texts, dtype="datetime64[us]")


def refusal(call, *arguments):
    with pytest.raises(hw.HornwatchError) as caught:
        call(*arguments)
    return caught.value.kind, str(caught.value)


@pytest.mark.parametrize("zone", [BERLIN, "America/Sao_Paulo", "Australia/Lord_Howe", "Pacific/Apia"])
def test_conversions_agree_with_zoneinfo(zone):
    half_hours = np.arange("2011-01-01", "2012-01-05", 30, dtype="datetime64[m]").astype("datetime64[us]")
    far = times("0100-06-01", "1893-04-01", "1945-07-01", "2100-07-01", "9000-07-01")
    for moments in (half_hours, half_hours - np.timedelta64(1, "us"), far):
        info, listed = ZoneInfo(zone), moments.tolist()
        local = [t.replace(tzinfo=dt.UTC).astimezone(info).replace(tzinfo=None) for t in listed]
        assert to_local(moments, zone).tolist() == local
        assert to_utc(moments, zone).tolist() == [t - info.utcoffset(t) for t in listed]


def test_conversions_keep_missing_times_and_take_none():
    assert to_local(times("NaT", "2026-07-01"), BERLIN).tolist() == [None, dt.datetime(2026, 7, 1, 2)]
    assert to_utc(times("NaT"), "+05:30").tolist() == [None]
    assert to_utc(times(), BERLIN).tolist() == []


@pytest.mark.parametrize(
    "name", ["Europe/Berlim", "berlin", "", "../x", "Europe", "+25:00", "a\0", 3, "x" * 999]
)
def test_unknown_zones(name):
    kind, message = refusal(check_zone, name)
    assert kind == "unknown_time_zone"
    assert (f"did you mean {BERLIN!r}" in message) == (name in ("Europe/Berlim", "berlin"))


@pytest.mark.parametrize(
    ("cell", "in_berlin"),
    [
        (dt.datetime(2026, 10, 25, 2, 30, fold=1), "2026-10-25T02:30+02:00"),
        (dt.datetime(2026, 10, 25, 2, 30, fold=1, tzinfo=ZoneInfo(BERLIN)), "2026-10-25T02:30+01:00"),
        (dt.datetime(2026, 3, 29, 2, 30, tzinfo=ZoneInfo(BERLIN)), "2026-03-29T03:30+02:00"),
        (dt.datetime(2026, 7, 1, tzinfo=tz.gettz("Asia/Tokyo")), "2026-06-30T17:00+02:00"),
        (dt.date(1960, 1, 2), "1960-01-02T00:00+01:00"),
        (pd.Timestamp("2026-07-01 12:00:00.000001999", tz="UTC"), "2026-07-01T14:00:00.000001+02:00"),
        (pd.Period("2026-07", "M"), "2026-07-01T00:00+02:00"),
        (np.datetime64("2026-07-01T12", "ns"), "2026-07-01T12:00+02:00"),
        (" 2026-03-29 02:30 ", "2026-03-29T03:30+02:00"),
        ("2026-07-01T00:00-03:30", "2026-07-01T05:30+02:00"),
        ("2026-07-01T12:00:00.5Z", "2026-07-01T14:00:00.5+02:00"),
        ("1 July 2026 3:00 pm UTC", "2026-07-01T17:00+02:00"),
        ("13.07.2026", "2026-07-13T00:00+02:00"),
        (1_767_225_600, "2026-01-01T01:00+01:00"),
        (1_767_225_600.25, "2026-01-01T01:00:00.25+01:00"),
        (np.int64(1_767_225_600 * 10**9), "2026-01-01T01:00+01:00"),
        ("1767225600000", "2026-01-01T01:00+01:00"),
        (20_260_131, "2026-01-31T00:00+01:00"),
    ],
    ids=repr,
)
def test_one_time_reads_as_in_a_column(cell, in_berlin):
    (read,) = as_instants([cell]).in_zone(BERLIN).tolist()
    assert read.isoformat() == dt.datetime.fromisoformat(in_berlin).isoformat()
    for zone in (None, BERLIN, "UTC", "+05:30"):
        column = as_instants([cell]).in_zone(zone)
        assert read_time(cell, zone) == (column.values.view(int)[0], column.local().view(int)[0])


@pytest.mark.parametrize("cell", [None, np.nan, pd.NaT, pd.NA, np.datetime64("NaT", "s"), ""], ids=repr)
def test_missing_times(cell):
    assert refusal(read_time, cell, None)[0] == "missing_time"
    assert refusal(as_instants, [dt.date(2026, 1, 1), cell]) == ("missing_time", "row 1 has no time")


@pytest.mark.parametrize(
    "cell",
    ["soon", "2026-02-30", "2026-01-01 10:00+99:00", 7, 20_260_230, np.inf, 10**400, True, dt.time(3)],
    ids=lambda cell: str(cell)[:30],
)
def test_unreadable_times(cell):
    kind, message = refusal(read_time, cell, BERLIN)
    assert (kind, message[:10]) == ("unparsable_time", f"{cell!r} is not a time"[:10])
    assert refusal(as_instants, [1_767_225_600, cell]) == (kind, f"row 1: {message}")


@pytest.mark.parametrize(
    "given",
    [
        HOURS,
        FRAME["t"],
        pl.from_pandas(FRAME)["t"],
        pa.array(HOURS),
        list(HOURS),
        HOURS.astype(str).to_numpy(),
    ],
    ids=lambda given: type(given).__module__,
)
def test_bare_times_of_any_kind(given):
    instants = as_instants(given)
    assert (instants.zone, instants.name) == (BERLIN, None)
    assert instants.tolist() == list(HOURS)


SOURCES = {
    "pandas": FRAME,
    "index": FRAME.set_index("t"),
    "polars": pl.from_pandas(FRAME),
    "arrow": pa.table(FRAME),
    "pandas[pyarrow]": FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "arrow index": FRAME.convert_dtypes(dtype_backend="pyarrow").set_index("t"),
    "dateutil": FRAME.assign(t=HOURS.tz_convert(f"dateutil/{BERLIN}")),
    "records": FRAME.to_dict("records"),
    "mapping": {name: FRAME[name] for name in FRAME},
    "offsets": FRAME.to_dict("list") | {"t": [dt.datetime.fromisoformat(t.isoformat()) for t in HOURS]},
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_dataset_keeps_its_zone(source):
    data = hw.Dataset.from_frame(SOURCES[source])
    for same in (as_dataset(SOURCES[source]), pickle.loads(pickle.dumps(data)), without_keys(data, ["k"])):
        assert same.zone == BERLIN
        assert same.instants.name == (None if "index" in source else "t")
        np.testing.assert_array_equal(same.times, HOURS.tz_convert(None))
        assert same.times.dtype.metadata is None
        part = same.take(np.array([2, 0])).instants
        assert (part.zone, part.tolist()) == (BERLIN, [HOURS[2], HOURS[0]])


@pytest.mark.parametrize("source", SOURCES)
def test_days_of_trends_are_local(source):
    name = None if "index" in source else "t"
    frame = hw.MetricFrame(SOURCES[source], index_name=name, metric_name="v", step="day")
    assert list(frame.fit_trends().find_anomalies(return_all_points=True)["metric_value"]) == [24, 23, 24]


@pytest.mark.parametrize("kind", [pd.DataFrame, pa.table])
@pytest.mark.parametrize("hours", [5.5, -3, 1.25])
def test_trends_come_back_in_a_fixed_zone(kind, hours):
    zone = dt.timezone(dt.timedelta(hours=hours))
    table = kind(pd.DataFrame({"t": pd.date_range("2026-01-01", periods=72, freq="h", tz=zone), "v": 1.0}))
    trends = hw.MetricFrame(table, index_name="t", metric_name="v", step="day").fit_trends()
    (first, *_) = hw.load_clauses(hw.export_to_clauses(trends)).find_anomalies(return_all_points=True)[
        "index"
    ]
    assert first == dt.datetime(2026, 1, 1, tzinfo=zone)
    # Polars has no zone that is 75 minutes ahead.
    assert first.hour == 0 or hours == 1.25


@pytest.mark.parametrize(
    ("written", "zone"),
    [
        (["2026-01-01T10:00+05:30", "2026-07-01T10:00+05:30"], "+05:30"),
        (["2026-01-01T10:00Z", "2026-07-01T10:00Z"], "UTC"),
        (["2026-01-01T10:00-05:00", "2026-07-01T10:00-04:00"], "America/New_York"),
        (["2026-01-01T10:00+11:00", "2026-07-01T10:00+10:30"], "Australia/Lord_Howe"),
        (["2026-01-01T10:00+01:00", "2026-01-01T11:00+09:00"], "UTC"),
        (["2026-01-01T10:00", "2026-07-01T10:00"], None),
    ],
)
def test_the_zone_of_a_file(tmp_path, written, zone):
    (tmp_path / "a.csv").write_text("time,v\n" + "".join(f"{time},1\n" for time in written))
    data = hw.read_dataset(tmp_path / "a.csv")
    assert data.zone == as_instants(written).zone == zone
    assert data.instants.tolist() == list(map(dt.datetime.fromisoformat, written))


def test_midnights_in_a_file_name_days_and_keep_their_zone(tmp_path):
    (tmp_path / "a.csv").write_text("day,v\n2026-03-29T00:00+01:00,1\n2026-03-30T00:00+02:00,2\n")
    data = hw.read_dataset(tmp_path / "a.csv")
    np.testing.assert_array_equal(data.times, times("2026-03-29", "2026-03-30"))
    assert data.instants.tolist() == [HOURS[24], HOURS[47]]


DAYS = pd.date_range("2026-01-01", periods=3)


@pytest.mark.parametrize(
    "index", [DAYS.to_period("D"), pd.Index(DAYS.date), pd.Index(DAYS.date, dtype="date32[pyarrow]")], ids=str
)
def test_indexes_that_are_times(index):
    data = as_dataset(pd.Series([1.0, 2, 3], index=index))
    assert (data.instants.tolist(), data.zone) == (list(DAYS), None)
    assert with_times(data) is data


@pytest.mark.parametrize(
    ("name", "cells", "zone"),
    [
        ("when", list(DAYS.astype(str)), None),
        ("when", list(DAYS.strftime("%d %b %Y")), None),
        ("when", list(DAYS.to_period("D")), None),
        ("ts", list(DAYS.as_unit("ms").astype(int)), "UTC"),
    ],
)
def test_with_times_finds_a_column(name, cells, zone):
    frame = pd.DataFrame({"k": "a", name: cells, "bytes": 1.7e9})
    for data in (hw.Dataset.from_frame(frame), as_dataset(frame.to_dict("records"), infer_schema=False)):
        timed = with_times(data)
        assert list(timed.attributes) == (["k", "bytes"] if data.schema else [])
        assert (timed.instants.name, timed.zone) == (name, zone)
        np.testing.assert_array_equal(timed.times, DAYS)
        np.testing.assert_array_equal(checked_instants(data, name.upper()).values, DAYS)


def test_with_times_reads_an_index_of_text():
    data = as_dataset(pd.DataFrame({"v": 1.0}, index=DAYS.astype(str)))
    np.testing.assert_array_equal(checked_instants(with_times(data), "other").values, DAYS)


def test_with_times_converts_no_column_that_cannot_be_times():
    table = as_dataset(pl.DataFrame({"time": [1, 2], "k": ["a", "b"]})).table
    data = as_dataset(Table(table.names, 2, pytest.fail, head=table.head), infer_schema=False)
    assert with_times(data) is data
    assert checked_instants(data) is None


@pytest.mark.parametrize("time", ["2026-01-01", dt.date(2026, 1, 1), 1_767_225_600])
def test_a_bad_time_names_its_row(time):
    def check(last):
        rows = [
            {"time": time, "v": 1},
        ] * 80
        return checked_instants(with_times(as_dataset([*rows, last], infer_schema=False)))

    assert (
        refusal(check, {"v": 1}) == refusal(check, {"time": None}) == ("missing_time", "row 80 has no time")
    )
    kind, message = refusal(check, {"time": "soon"})
    assert (kind, message[:31]) == ("unparsable_time", "row 80: 'soon' in column 'time'")


def test_usual_step():
    assert usual_step(times("2026-01-09", "2026-01-01", "2026-01-02", "2026-01-02", "2026-01-03")) == 86_400e6
    assert usual_step(times("2026-01-01", "2026-01-01")) is usual_step(times()) is None


def test_baseline_until_keeps_its_offset():
    found = hw.detect(FRAME.assign(v=np.arange(71) % 5), baseline_until="2026-03-29T00:00+01:00")
    assert any("the 24 rows before" in note for note in found.notes)


@pytest.mark.parametrize(
    ("setup", "printed"), [("", "3600000000"), ("sys.modules['tzdata'] = None", "pip install tzdata")]
)
def test_without_a_system_zone_database_or_polars(setup, printed):
    program = f"""
import sys
sys.modules['polars'] = sys.modules['narwhals'] = None
{setup}
from anomaly_protocols.data.timed import as_instants
from anomaly_protocols.data.times import read_time
assert as_instants(['2026-01-01T10:00+05:30']).tolist()[0].hour == 10
assert len(as_instants(['2026-01-01T10:00+01:00', '2026-07-01T10:00+02:00']).local()) == 2
try:
    print(read_time('1970-01-01T00:00Z', 'Europe/Berlin')[1])
except ValueError as error:
    print(error)
"""
    environment = os.environ | {"PYTHONTZPATH": ""}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert printed in done.stdout, done.stderr


@pytest.mark.parametrize("offset", ["", "Z", "+05:30", "+25:00"])
@pytest.mark.parametrize(
    "odd", ["2026-03-01T00:00:01.25", "2026-02-30 00:00", "2026-03-01 24:00", "2026-03-01 00:00:60"]
)
def test_uniform_iso_text_is_read_as_any_other(monkeypatch, odd, offset):
    cells = [text + offset for text in ("2026-03-01 08:00", odd, "1969-12-31T23:59:59")]
    quick = Instants.of(reading.times_from_cells(cells))
    monkeypatch.setattr(reading, "plain_iso_times", lambda _: None)
    slow = Instants.of(reading.times_from_cells(cells))
    assert (quick.zone, quick.values.tolist()) == (slow.zone, slow.values.tolist())
