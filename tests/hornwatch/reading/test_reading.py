"""A file in any ordinary form gives the clean file's result, or a message with the cause."""

import csv
import gzip
import io
import json
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

import hornwatch as hw
from hornwatch.reading import cells, numerals, source
from hornwatch.reading.form import Form
from hornwatch.reading.formats import read_sheet
from tests.support import refused

FRAME = pd.DataFrame(
    {
        "time": pd.date_range("2026-01-11 22:30", periods=30, freq="5h"),
        "température": np.r_[1234.5, np.nan, np.arange(28) * 61.25 - 20],
        "site": ["north", "south, far"] * 15,
        "load": np.arange(30) % 7 * 1000,
    }
)
CLEAN = FRAME.to_csv(index=False)
EPOCH = FRAME["time"].astype("datetime64[ms]").astype(int)


def as_csv(frame=FRAME, **options):
    return frame.to_csv(**{"index": False} | options)


def grouped(mark, grouper):
    spell = str.maketrans({".": mark, ",": grouper})
    numbers = {name: FRAME[name].map(lambda x: f"{x:,}".translate(spell)) for name in ("température", "load")}
    return as_csv(FRAME.assign(**numbers), sep=";")


def workbook(*sheets, frame=FRAME, row=0, column=0):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"default_date_format": "dd/mm/yy hh:mm"}) as book:
        for sheet in map(book.add_worksheet, sheets):
            sheet.write(0, 0, "Plant report")
            for at, values in enumerate(
                [frame.columns, *frame.astype(object).where(frame.notna(), None).values]
            ):
                sheet.write_row(row + at, column, values)
    return content.getvalue()


FORMS = {
    **{
        name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    **{f"separator {mark!r}": as_csv(sep=mark) for mark in ";\t|"},
    **{
        f"line end {end!r}": as_csv(lineterminator=end)
        for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", ",,\r\n")
    },
    **{f"missing {word}": as_csv(na_rep=word) for word in ("NA", "N/A", "null", "#N/A", "-", " ")},
    **{f"grouped {marks}": grouped(*marks) for marks in (",.", ".,", ", ", ",\u202f", ".'")},
    **{
        f"dates {form}": as_csv(date_format=form)
        for form in (
            "%d/%m/%Y %H:%M",
            "%m/%d/%y %I:%M %p",
            "%d.%m.%Y %H:%M:%S",
            "%Y-%m-%dT%H:%M:%SZ",
            "%d %b %Y %H:%M",
        )
    },
    "zone": as_csv(FRAME.assign(time=FRAME["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata"))),
    "epoch seconds": as_csv(FRAME.assign(time=EPOCH // 1000)),
    "epoch milliseconds": as_csv(FRAME.assign(time=EPOCH)),
    "excel days": as_csv(FRAME.assign(time=EPOCH / 864e5 + 25569).rename(columns={"time": "date"})),
    "date and clock": as_csv(FRAME.assign(time=FRAME["time"].dt.time, day=FRAME["time"].dt.date)),
    "sep line": "sep=;\n" + as_csv(sep=";"),
    "decimal comma": as_csv(sep=";", decimal=","),
    "quoted decimal comma": as_csv(decimal=","),
    "all quoted": as_csv(quoting=csv.QUOTE_ALL),
    "currency": as_csv(FRAME.assign(load=FRAME["load"].map("${:,.2f}".format))),
    "title": "Plant report\nMade on 2026-02-01\n\n" + CLEAN,
    "padded title": "Plant report,,,\n,,,\n" + CLEAN,
    "logger preamble": "Device,A7\nRate,100\n\n" + CLEAN,
    "units": CLEAN.replace("\n", "\nUTC,°C,,kW\n", 1),
    "dashes for units": CLEAN.replace("\n", "\n,-,-,-\n", 1),
    "empty rows": CLEAN.replace("00\n", "00\n,,,\n  \n", 3) + ",,,\n",
    "trailing separator in rows only": CLEAN.replace("0\n", "0,\n"),
    "total": CLEAN + "Total,23000,,85000\n",
    "no last line end": CLEAN.rstrip(),
    "index": as_csv(index=True),
    "spaces": CLEAN.replace(", far", "_").replace(",", " , ").replace("_", ", far"),
    "category in another case": CLEAN.replace("north", "NORTH", 1),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in two parts": gzip.compress(CLEAN[:99].encode()) + gzip.compress(CLEAN[99:].encode()),
    "parquet": FRAME.to_parquet(),
    "xlsx": workbook("data"),
    "xlsx with a title": workbook("data", row=2, column=1),
    **{
        f"json {orient}": FRAME.to_json(orient=orient, date_format="iso")
        for orient in ("records", "columns", "split", "index")
    },
    "json wrapped": json.dumps({"rows": FRAME.astype({"time": str}).to_dict("records")}, indent=2),
    "json lines": FRAME.to_json(orient="records", lines=True, date_format="iso"),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "data"

    return save


@pytest.fixture
def quietly():
    with warnings.catch_warnings(action="ignore", category=hw.HornwatchWarning):
        yield


def column(path, name, **form):
    return [example.values[name] for example in hw.read_dataset(path, **form).examples()]


@pytest.mark.parametrize("block_bytes", [source.BLOCK_BYTES, 301])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(saved, quietly, monkeypatch, form, block_bytes):
    monkeypatch.setattr(source, "BLOCK_BYTES", block_bytes)
    data, clean = hw.read_dataset(saved(FORMS[form])), hw.Dataset.from_frame(FRAME)
    assert data.attributes == clean.attributes
    np.testing.assert_array_equal(data.table.encode(clean.schema), clean.table.encode(clean.schema))
    np.testing.assert_array_equal(data.times, clean.times)


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ("cp1252", "cp1252.*--encoding"),
        ("units", "line 2 is skipped"),
        ("logger preamble", "line 4, not 1"),
        ("total", "line 32 is left out"),
        ("index", "identifier: 'index'"),
        ("category in another case", "'NORTH' and 'north'"),
    ],
)
def test_a_guess_is_told(saved, form, words):
    with pytest.warns(hw.HornwatchWarning, match=words):
        hw.read_dataset(saved(FORMS[form]))


@pytest.mark.parametrize(
    ("content", "flag", "form", "expected"),
    [
        ("a;b\n1.234;1\n2.500;2\n", "--decimal", {"decimal": ","}, [1234, 2500]),
        ('a,b\n"1,234",1\n"2,500",2\n', "--decimal", {"decimal": "."}, [1234, 2500]),
        (
            "a,b\nШишки,1\nЖил,2\n".encode("cp1251"),
            "--encoding",
            {"encoding": "cp1251"},
            ["Шишки", "Жил"],
        ),
        ("t,a\n01/02/2026,1\n03/04/2026,2\n", "--date-order", {"date_order": "mdy"}, [1, 2]),
        (workbook("x", "y", frame=pd.DataFrame({"a": [1, 2]})), "--sheet", {"sheet": "y"}, [1, 2]),
    ],
    ids=["points", "commas", "code page", "dates", "sheets"],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(saved, cli, content, flag, form, expected):
    with refused("ambiguous_format"):
        hw.read_dataset(saved(content))
    assert cli("learn", saved(content), "--detector", "seasonal").refused("ambiguous_format", flag)
    assert column(saved(content), "a", **form) == expected
    assert cli("learn", saved(content), flag, *form.values()).status == 0


@pytest.mark.parametrize(
    ("flags", "last", "first_day", "is_guess"),
    [
        ([], "03/04", "2026-02-03", True),
        (["--date-order", "mdy"], "03/04", "2026-03-02", False),
        ([], "03/14", "2026-03-02", False),
    ],
)
def test_a_table_detector_tells_when_it_guesses_the_order_of_dates(
    saved, cli, flags, last, first_day, is_guess
):
    path = saved(f"t,a\n03/02/2026,1\n03/03/2026,3\n{last}/2026,2\n")
    learned = cli("learn", path, "--detector", "z_score", "-o", "m.json", *flags)
    assert (
        "is read with the day first; set date_order to dmy or mdy (--date-order)" in learned.err
    ) == is_guess
    assert f"{first_day} 00:00:00 to" in cli("show", "m.json").out


@pytest.mark.parametrize(
    ("content", "name", "expected"),
    [
        ("a;b\n1.234;0,5\n2.500;2\n", "a", [1234, 2500]),
        ("a\n1,5\n2\n-3,25\n", "a", [1.5, 2, -3.25]),
        ("1.5\n2\n3\n", "value", [1.5, 2, 3]),
        ("1,2.5\n3,4\n5,6\n", "x1", [2.5, 4, 6]),
        ("0,1\n7,2.5\n3,4\n", "1", [2.5, 4]),
        ("a,b\n12%,1\n\u22125%,2\n", "a", [0.12, -0.05]),
        ("a,b\nNA,1\nEU,2\n-,3\n", "a", ["NA", "EU", None]),
        ("a,b\nNA,1\nlow,2\nNone,3\n", "a", [None, "low", "None"]),
        ('a,b\n5" disk,1\n"x\ny",2\n', "a", ['5" disk', "x\ny"]),
        ("a,b\nx;y,1\nz;w,2\n", "a", ["x;y", "z;w"]),
        ("[s],[V]\n1,2\n3,4\n", "[V]", [2, 4]),
        ('{"m": {"cpu": 1}}\n{"m": {"cpu": "2.5"}}\n', "m.cpu", [1, 2.5]),
    ],
)
def test_near_misses_are_read_as_meant(saved, quietly, content, name, expected):
    assert column(saved(content), name) == expected


@pytest.mark.parametrize(
    ("content", "kind", "words"),
    [
        ("a,b\n1,2\n\n3,oops\n5,6\n", "type_number", ["line 4", "'b'", "'oops'"]),
        ("a,b\n1,oops\n3,4\n5,6\n", "type_number", ["line 2", "'oops'"]),
        ("a\noops\n3\n5\n", "type_number", ["line 2", "'oops'"]),
        ("a;b\n1,5;1\n2,5;1\n3.5;1\n", "type_number", ["line 4", "'3.5'"]),
        ('{"a": 1}\n{"a": true}\n{"a": 2}\n', "type_number", ["line 2", "'true'"]),
        ("t,a\n2026-01-01,1\n2026-02-30,2\n2026-03-01,3\n", "unparsable_time", ["line 3", "2026-02-30"]),
        ("a,b,a\n1,2,3\n", "duplicate_attribute", ["line 1", "'a'"]),
        ("a,b\n1,2\n3\n4,5\n", "ragged_row", ["line 3"]),
        ("a,b\n1,2\n3,4,5\n6\n7,8\n", "ragged_row", ["line 3"]),
        ("a,b\n1,2,3\n4,5,6\n", "ragged_row", ["line 2"]),
        ('a,b\n1,2\n3,"4\n5,6\n', "unreadable_file", ["line 3", "quotes"]),
        ("a,b\né,1\n".encode() + b"\xe9,2\n", "unreadable_file", ["line 3", "--encoding"]),
        (b"a,b\n\xe9,2\n" + "éé,1\n".encode() * 3, "unreadable_file", ["line 2", "--encoding"]),
        (gzip.compress(CLEAN.encode())[:-20], "unreadable_file", ["cut short"]),
        (FRAME.to_parquet()[:-20], "unreadable_file", ["data"]),
        (workbook("a")[:-200], "unreadable_file", ["workbook"]),
        ('{"a": 1}\n{"a": \n', "unreadable_file", ["line 2"]),
        ('// exported today\n{"a": 1}\n{"a": 2}\n', "unreadable_file", ["JSON", "a comment"]),
        ('```json\n[\n  {"a": 1, "b": 2}\n]\n```\n', "unreadable_file", ["JSON", "fence"]),
        ("\n \n", "non_empty_dataset", ["empty"]),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_fault_is_named(saved, quietly, content, kind, words):
    with refused(kind, *words):
        hw.read_dataset(saved(content))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_line_numbers_hold_across_blocks(saved, monkeypatch, end):
    monkeypatch.setattr(source, "BLOCK_BYTES", 64)
    with refused("type_number", "line 302"):
        hw.read_dataset(saved(("a,b\n" + '1,x\n2,"y\nz"\n' * 100 + "oops,x\n").replace("\n", end)))


def test_identifiers_are_not_learned_in_silence(saved):
    frame = pd.DataFrame(
        {"orderId": np.arange(30) * 7, "ref": [f"r{n}" for n in range(30)], "n": range(30), "x": 1.5}
    )
    with pytest.warns(hw.HornwatchWarning, match="identifier: 'orderId', 'ref'"):
        dataset = hw.read_dataset(saved(as_csv(frame)))
    assert list(dataset.attributes) == ["n", "x"]
    with pytest.warns(
        hw.HornwatchWarning, match="^'n' was learned as a measurement, but looks like an identifier"
    ):
        hw.learn(dataset, "z_score")
    kept = hw.read_dataset(saved(as_csv(frame)), ignore=["n", "ref"], categorical=["orderid"])
    assert "7" in kept.attributes["orderId"]


def test_names_and_labels_match_in_any_case(saved):
    data = hw.read_dataset(
        saved("Flow,STATE\n1,Normal\n3,NORMAL\n90,Anomaly\n"), class_attribute="state", categorical=["state"]
    )
    model = hw.learn(data, "z_score", baseline_selection_policy="filter")
    assert model.score_many(hw.read_dataset(saved(" FLOW \n2\n"))).tolist() == [0]


@given(
    st.lists(st.text("0123456789.,-+ e'%$\u2212\uff11", min_size=1, max_size=9).map(str.strip), max_size=40),
    st.sampled_from(".,"),
)
def test_columns_and_single_cells_read_alike(texts, mark):
    conventions = cells.Conventions(Form(decimal=mark))
    read = cells.numbers(pl.Series("a", texts, dtype=pl.String), conventions, pl.DataFrame())
    values = read.spread(read.levels, None, object) if hasattr(read, "levels") else read
    found = [value if isinstance(value, float) and value == value else None for value in values]
    assert found == pytest.approx([numerals.read_number(text, mark) for text in texts])


@given(
    st.lists(st.tuples(*[st.text('ab ,"\n;', min_size=1).filter(str.strip)] * 2), min_size=1),
    st.sampled_from([16, 10**6]),
)
def test_cells_come_back_as_the_csv_module_wrote_them(tmp_path_factory, rows, block_bytes):
    path = tmp_path_factory.getbasetemp() / "cells.csv"
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([("first", "second"), *rows])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(source, "BLOCK_BYTES", block_bytes)
        assert read_sheet(path, Form(separator=",", header_line=1)).frame.rows() == rows


def test_a_spec_as_an_editor_saves_it(saved, quietly):
    text = '# réglage\nDetector = "IQR"\nfence_multiplier = 3\n'
    for encoding, end in (("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("cp1252", "\r")):
        assert hw.read_spec(saved(text.replace("\n", end).encode(encoding))) == hw.declare(
            "iqr", fence_multiplier=3
        )


def test_every_public_file_loads(public_data, quietly):
    paths = [
        path for folder in ("nab", "skab", "tsb-ad-u") for path in (public_data / folder).rglob("*.csv*")
    ]
    assert len(paths) > 80
    for path in paths:
        data, peer = hw.read_dataset(path), pd.read_csv(path, sep=";" if "skab" in path.parts else ",")
        numbers = peer.select_dtypes("number")
        np.testing.assert_allclose(
            data.table.encode([a for a in data.schema if a.is_continuous]), numbers, rtol=1e-12
        )
    stocks = hw.read_dataset(public_data / "spot/edf_stocks.csv")
    assert (list(stocks.attributes)[:2], stocks.times[1]) == (
        ["CLOSE", "HIGH"],
        np.datetime64("2017-01-23T09:04"),
    )
