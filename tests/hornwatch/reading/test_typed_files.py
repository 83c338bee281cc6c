"""Parquet files and workbooks are read with the types that they declare."""

import datetime as dt
import os
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

import hornwatch as hw
from hornwatch.reading import parquet
from tests.support import refused

pytestmark = pytest.mark.usefixtures("cli")

VALUES = [3.5, 1.5, 2.5, 2.0] * 10


def values_of(path, name, **form):
    return [example.values[name] for example in hw.read_dataset(path, **form).examples()]


def save_workbook(columns, formats=(), finish=lambda book, sheet: None, **options):
    with xlsxwriter.Workbook("t.xlsx", options) as book:
        sheet = book.add_worksheet("data")
        for at, (name, cells) in enumerate(columns.items()):
            sheet.write(0, at, name)
            sheet.write_column(
                1, at, cells, book.add_format({"num_format": dict(formats).get(name, "General")})
            )
        finish(book, sheet)


@pytest.mark.parametrize(
    "frequency", ["Y", "Y-JUN", "Q", "Q-JAN", "M", "W", "W-MON", "W-SAT", "D", "2h", "15min", "s", "ms"]
)
def test_a_period_is_its_start(frequency):
    periods = pd.period_range("1969-12-28", periods=40, freq=frequency).insert(3, pd.NaT)[:40]
    pd.DataFrame({"when": periods, "v": VALUES}).to_parquet("t.parquet")
    np.testing.assert_array_equal(hw.read_dataset("t.parquet").times, periods.start_time)


@pytest.mark.parametrize("offset", ["+05:30", "+09:30", "-03:30", "+05:17"])
def test_an_offset_is_kept(monkeypatch, offset):
    monkeypatch.setattr(parquet, "_CELLS", 30)
    times = pd.date_range("2026-06-01", periods=40, freq="h", tz=offset)
    pd.DataFrame({"when": times, "v": VALUES}).to_parquet("t.parquet")
    before, data = dict(os.environ), hw.read_dataset("t.parquet")
    assert (data.zone, data.instants.tolist()) == (offset, times.tolist())
    assert dict(os.environ) == before


def test_an_offset_within_a_list_is_refused_by_name():
    pq.write_table(pa.table({"seen": pa.array([[0]], pa.list_(pa.timestamp("us", "+05:30")))}), "t.parquet")
    with refused("unreadable_file", "'seen'", "+05:30"):
        hw.read_dataset("t.parquet")


def test_row_labels_are_ids():
    frame = pd.DataFrame({"v": [*VALUES, 90]}, index=np.random.default_rng(0).permutation(41) * 3)
    frame.to_parquet("t.parquet")
    data = hw.read_dataset("t.parquet")
    assert (list(data.attributes), data.ids.tolist()) == (["v"], frame.index.tolist())
    assert list(hw.read_dataset("t.parquet", ignore=["__index_level_0__"]).attributes) == ["v"]
    found = hw.detect("t.parquet")
    assert [attribute.name for attribute in found.model.attribute_schema] == ["v"]
    assert found.incident_table() == hw.detect(frame).incident_table()


def test_text_of_digits_is_text_unless_a_decimal_mark_is_given():
    pq.write_table(pa.table({"release": ["1.10", "1.1"]}), "t.parquet")
    with pytest.warns(hw.HornwatchWarning, match="'release' as text"):
        assert values_of("t.parquet", "release") == ["1.10", "1.1"]
    assert values_of("t.parquet", "release", decimal=".") == [1.1, 1.1]


@pytest.mark.parametrize("flags", [("--by", "device"), ("--categorical", "device"), ()])
def test_uuids_are_known_again(cli, flags):
    devices = [uuid.UUID(int=7**45), uuid.UUID(int=5**55)]
    pq.write_table(pa.table({"device": [each.bytes for each in devices] * 20, "v": VALUES}), "t.parquet")
    assert cli("learn", "t.parquet", "--detector", "knn_distance", *flags, "-o", "m.json").status == 0
    rows = [line.split(",") for line in cli("score", "m.json", "t.parquet").out.splitlines()[1:]]
    assert {(row[0], row[-1]) for row in rows} == {(str(each), "normal") for each in devices}


@pytest.mark.parametrize("code", ["[h]:mm:ss", "hh:mm"])
def test_durations_in_a_workbook_are_seconds(code):
    days = {"day": [dt.date(2026, 1, 5)] * 4, "run time": [0.25, None, 1.5, 0.125]}
    save_workbook(days, {"day": "yyyy-mm-dd", "run time": code})
    np.testing.assert_array_equal(values_of("t.xlsx", "run time"), [21_600, np.nan, 129_600, 10_800])


def test_short_durations_are_no_clock():
    days = {"day": [dt.date(2026, 1, 5)] * 40, "run time": [each / 24 for each in VALUES]}
    save_workbook(days, {"day": "yyyy-mm-dd", "run time": "[h]:mm"})
    assert values_of("t.xlsx", "run time") == [3600 * each for each in VALUES]


@pytest.mark.parametrize(("code", "date_1904"), [("hh:mm", False), ("hh:mm", True), ("[h]:mm", False)])
def test_a_day_may_end_at_24(code, date_1904):
    starts = pd.date_range("2026-01-05", periods=40, freq="2h")
    columns = {"Date": list(starts.date), "Time": list((starts.hour + 2) / 24), "v": VALUES}
    save_workbook(columns, {"Date": "yyyy-mm-dd", "Time": code}, date_1904=date_1904)
    data = hw.read_dataset("t.xlsx")
    assert list(data.attributes) == ["v"]
    np.testing.assert_array_equal(data.times, starts + pd.Timedelta(hours=2))


def test_a_merged_cell_holds_for_its_rows_alone():
    columns = {"host": [None, None, None, None, "b"], "v": [1.5, 2.5, 1.0, 2.0, 3.0]}
    save_workbook(columns, finish=lambda _, sheet: sheet.merge_range("A2:A4", "a"))
    assert values_of("t.xlsx", "host") == ["a", "a", "a", None, "b"]


def test_hidden_sheets_are_read_only_on_request():
    def add_hidden(book, _):
        for name, hide in (("lists", "hide"), ("add-in", "very_hidden")):
            (sheet := book.add_worksheet(name)).write_column(0, 0, ["w", 7, 9])
            getattr(sheet, hide)()

    save_workbook({"v": VALUES}, finish=add_hidden)
    with pytest.warns(hw.HornwatchWarning, match=r"not the hidden 'lists' \(see --sheet"):
        assert values_of("t.xlsx", "v") == VALUES
    assert values_of("t.xlsx", "w", sheet="add-in") == [7, 9]
