"""Times and columns as instruments, markets and pandas write them give the plain table's result."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hornwatch as hw
from hornwatch.detecting.preparing.timing import timed
from hornwatch.reading.formats import read_sheet
from tests.support import refused

pytestmark = pytest.mark.usefixtures("cli")

HOURS = pd.date_range("2026-01-12", periods=48, freq="h")
ENDS = HOURS + pd.Timedelta(hours=1)
VALUES = np.random.default_rng(0).normal(50, 5, 48).round(2)


def span(start, end):
    return HOURS.strftime(start) + ENDS.strftime(end)


TIMES = {
    "day first": {"at": HOURS.strftime("%d %m %Y %H:%M")},
    "month first": {"at": HOURS.strftime("%m %d %Y %H:%M")},
    "year first": {"at": HOURS.strftime("%Y %m %d %H:%M:%S")},
    "interval": {"at": span("%d.%m.%Y %H:%M", " - %d.%m.%Y %H:%M")},
    "interval with zones": {"at": span("%d/%m/%Y %H:%M:%S (CET)", " - %d/%m/%Y %H:%M:%S (CET)")},
    "ISO interval": {"at": span("%Y-%m-%dT%H:%M", "/%Y-%m-%dT%H:%M")},
    "end as a clock": {"at": span("%Y-%m-%d %H:%M", " - %H:%M")},
    "end like an offset": {"at": span("%Y-%m-%d %H:%M", "-%H:%M")},
    "date beside a span": {"date": HOURS.strftime("%Y-%m-%d"), "hours": span("%H:%M", "-%H:%M")},
}


@pytest.mark.parametrize("form", TIMES)
def test_a_time_is_read_in_files_and_frames(form):
    (frame := pd.DataFrame(TIMES[form] | {"v": VALUES})).to_csv("t.csv", index=False)
    for data in (hw.read_dataset("t.csv"), timed(hw.Dataset.from_frame(frame), None, None, ())):
        assert (list(data.attributes), data.zone) == (["v"], None)
        np.testing.assert_array_equal(data.times, HOURS)


def test_spaces_do_not_settle_the_order_of_a_date():
    Path("t.csv").write_text("at,v\n01 02 2026,1\n01 03 2026,2\n")
    with refused("ambiguous_format", "01 02 2026"):
        hw.read_dataset("t.csv")


@pytest.mark.parametrize(
    "text",
    [
        "   a      b\n 1.5   -200\n12.0      3  \n",
        "a b\r\n1.5 -200\r\n\r\n12 3\r\n",
        "# trial\n#\n# a b\n1.5e0 -2e2\n1.2e1 3e0\n",
        "a    b\n1,5  -200,0\n12,0 3,0\n",
        'a b site\n1.5 -200  "far south" \n12  3 north\n',
    ],
)
def test_aligned_columns(text):
    Path("t.dat").write_bytes(text.encode())
    assert [(row.values["a"], row.values["b"]) for row in hw.read_dataset("t.dat").examples()] == [
        (1.5, -200),
        (12, 3),
    ]


@pytest.mark.parametrize(
    "text",
    [
        "net sales\n1 234\n12 500\n",
        "net sales\n1 234,5\n12 500,25\n",
        "seen at\n2026-01-01 10:00\n2026-01-01 11:00\n",
        "home town\nNew York\nLos Angeles\n",
        "weight\n5 kg\n7 kg\n",
    ],
)
def test_a_lone_column_is_not_cut_at_its_spaces(text):
    Path("t.csv").write_text(text)
    name, *cells = text.splitlines()
    assert read_sheet("t.csv").frame.to_dict(as_series=False) == {name: cells}


def test_a_blank_among_aligned_columns_is_refused():
    Path("t.dat").write_text("a  b  c\n1  2  3\n4     6\n7  8  9\n1  2  3\n")
    with refused("ragged_row", "line 3"):
        hw.read_dataset("t.dat")


def test_watch_reads_aligned_columns(cli):
    hw.export_to_file(hw.learn({"b": VALUES}, "z_score"), "m.json")
    Path("t.dat").write_text("   a     b\n 1.5    50\n 2.5   900\n")
    assert [
        json.loads(line)["value"] for line in cli("watch", "t.dat", "--model", "m.json").out.splitlines()
    ] == [900]


@pytest.mark.parametrize("first", ["2026-03-28", "2026-10-24"])
@pytest.mark.parametrize(
    ("zone", "given"), [("Europe/Madrid", False), ("Europe/Madrid", True), ("Europe/London", True)]
)
def test_hours_counted_through_a_change_of_clocks(first, zone, given):
    starts = pd.date_range(first, periods=70, freq="h", tz=zone)
    frame = pd.DataFrame({"date": starts.strftime("%Y-%m-%d"), "v": 1.0})
    frame["hour"] = frame.groupby("date").cumcount() + 1
    data = timed(hw.Dataset.from_frame(frame), None, zone if given else None, [np.arange(70)])
    ends = starts + pd.Timedelta(hours=1)
    np.testing.assert_array_equal(data.times, ends.tz_convert(None) if given else ends.tz_localize(None))


@pytest.mark.parametrize(
    "times", [HOURS, HOURS.tz_localize("Asia/Tokyo"), HOURS.to_period(), HOURS.astype(str)]
)
def test_a_level_of_an_index_holds_the_times(times):
    frame = pd.DataFrame({"host": "a", "at": times, "v": VALUES})
    plain = timed(hw.Dataset.from_frame(frame), None, None, ())
    nested = hw.Dataset.from_frame(frame.set_index(["host", "at"]))
    assert nested.ids[0] == ("a", times[0])
    assert timed(nested, None, None, ()).instants.tolist() == plain.instants.tolist()
