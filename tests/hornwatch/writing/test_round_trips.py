"""`hornwatch score` gives back the columns that it was given, with their types where the format has types."""

import csv
import datetime as dt
import json
import math
import uuid
from decimal import Decimal
from itertools import chain
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st
from python_calamine import CalamineWorkbook

import hornwatch as hw
from hornwatch.reading import source

TEXT = st.sampled_from(["1.10", "007", "10115", "NA", "=A1", "true", "2026-01-01"]) | st.text(
    'aé1 ,;"\n', min_size=1, max_size=5
).filter(str.strip)
SECONDS = st.integers(-(10**7), 10**7).map(lambda count: dt.timedelta(seconds=count))
MOMENTS = st.datetimes(dt.datetime(1970, 1, 1), dt.datetime(2100, 1, 1))
WHOLE_MOMENTS = MOMENTS.map(lambda moment: moment.replace(microsecond=0))
CELLS = {
    pa.bool_(): st.booleans(),
    pa.int8(): st.integers(-128, 127),
    pa.int64(): st.integers(-(2**63) + 1, 2**63 - 1),
    pa.uint64(): st.integers(0, 2**64 - 1),
    pa.float32(): st.floats(width=32, allow_nan=False),
    pa.float64(): st.floats(allow_nan=False),
    pa.decimal128(30, 2): st.decimals(-(10**20), 10**20, places=2),
    pa.string(): TEXT,
    pa.dictionary(pa.int32(), pa.string()): TEXT,
    pa.binary(): st.binary(max_size=16),
    pa.date32(): st.dates(),
    pa.time64("us"): st.times(),
    pa.timestamp("us"): st.datetimes(),
    **{pa.timestamp("ns", zone): MOMENTS for zone in ("UTC", "Europe/Berlin", "+05:30")},
    pa.duration("ms"): SECONDS,
    pa.list_(pa.int64()): st.lists(st.integers(0, 9), max_size=2),
    pa.list_(pa.binary()): st.lists(st.binary(max_size=2), max_size=2),
    pa.struct({"a": pa.string(), "b": pa.date32()}): st.fixed_dictionaries({"a": TEXT, "b": st.dates()}),
    pa.null(): st.none(),
}
JSON_CELLS = [
    st.booleans(),
    st.integers(-(2**63) + 1, 2**63 - 1),
    st.floats(allow_nan=False, allow_infinity=False),
    TEXT,
    st.sampled_from(["1.10", "1.1", "7"]),
    st.none(),
]
EXCEL_CELLS = {
    "General": st.booleans(),
    "0": st.integers(-(10**14), 10**14),
    "0.00": st.integers(-(10**6), 10**6).map(lambda count: count / 8),
    "@": TEXT,
    "@@": st.sampled_from(["1.10", "1.1", "7"]),
    "yyyy-mm-dd": st.dates(dt.date(1905, 1, 1)),
    "yyyy-mm-dd hh:mm:ss": WHOLE_MOMENTS,
    "hh:mm:ss": WHOLE_MOMENTS.map(dt.datetime.time),
    "[h]:mm:ss": SECONDS,
}
ROWS = 3
VALUES = [1.0, 2.0, 9.5]
few = settings(max_examples=max(1, settings.default.max_examples // 5))


def columns_of(kinds):
    """A column of every kind, with gaps."""
    return st.tuples(*(st.lists(cells | st.none(), min_size=ROWS, max_size=ROWS) for cells in kinds))


@pytest.fixture
def score(cli):
    hw.export_to_file(hw.learn({"v": [1.0, 2, 3, 2]}, "z_score"), "m.json")

    def run(given, wanted, *flags):
        outcome = cli("score", "m.json", given, "-o", wanted, *flags)
        assert outcome.status == 0, outcome.err
        return READERS[Path(wanted).suffix](wanted)

    return run


def read_csv(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def read_xlsx(path):
    names, *rows = CalamineWorkbook.from_path(path).get_sheet_by_index(0).to_python()
    return [dict(zip(names, row, strict=True)) for row in rows]


READERS = {
    ".csv": read_csv,
    ".xlsx": read_xlsx,
    ".parquet": lambda path: pq.read_table(path).to_pylist(),
    ".jsonl": lambda path: list(map(json.loads, Path(path).read_bytes().splitlines())),
    ".json": lambda path: json.loads(Path(path).read_bytes()),
}


def own(rows):
    """With their types, since True equals 1."""
    return [
        [
            (name, type(cell), cell)
            for name, cell in row.items()
            if name not in ("anomaly_score", "prediction")
        ]
        for row in rows
    ]


def means(cell, value):
    """Whether a cell of a format with fewer types stands for the value."""
    match value:
        case None:
            return cell in (None, "")
        case bool():
            return cell is value or cell == str(value).lower()
        case int() | Decimal():
            return Decimal(str(cell)) == value
        case float():
            return math.isclose(float(cell), value, rel_tol=1e-6, abs_tol=1e-44)
        case dt.timedelta():
            return (
                pd.Timedelta(cell) == value
                if "P" in str(cell)
                else cell in (value, str(value.total_seconds()))
            )
        case dt.date() | dt.time():
            return is_same_time(cell, value)
        case bytes():
            as_uuid = [str(uuid.UUID(bytes=value))] if len(value) == 16 else []
            return cell in (value.decode(errors="replace"), f"0x{value.hex()}", *as_uuid)
        case list() | dict():
            parts = json.loads(cell) if isinstance(cell, str) else cell
            places = value if isinstance(value, dict) else range(len(value))
            return len(parts) == len(value) and all(means(parts[at], value[at]) for at in places)
    return cell == value


def is_same_time(cell, value):
    """To the millisecond, which is all that Excel holds. It has no zones either, and shows the wall clock."""
    day = "2000-01-01 " * isinstance(value, dt.time)
    found, due = (dt.datetime.fromisoformat(f"{day}{each}") for each in (cell, value))
    gap = found - (due if found.tzinfo else due.replace(tzinfo=None))
    return abs(gap) <= dt.timedelta(milliseconds=0 if isinstance(cell, str) else 1)


@few
@given(columns_of(CELLS.values()))
def test_parquet_comes_back_in_every_format(score, columns):
    arrays = {
        f"c{at}": pa.array(cells, kind) for at, (kind, cells) in enumerate(zip(CELLS, columns, strict=True))
    }
    pq.write_table(table := pa.table({"v": VALUES, **arrays}), "in.parquet")
    assert own(score("in.parquet", "out.parquet")) == own(table.to_pylist())
    for suffix in ("csv", "jsonl", "json", "xlsx"):
        for found, due in zip(score("in.parquet", f"out.{suffix}"), table.to_pylist(), strict=True):
            assert not {name: (found[name], due[name]) for name in due if not means(found[name], due[name])}


@few
@given(columns_of(JSON_CELLS), st.sampled_from([1, 10**6]))
def test_json_lines_come_back(score, columns, block_bytes):
    rows = [
        {f"c{at}": cell for at, cell in enumerate(row)} | {"v": 1.5} for row in zip(*columns, strict=True)
    ]
    Path("in.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    with pytest.MonkeyPatch.context() as patch:
        # With a block for each line, a column may have no value in some.
        patch.setattr(source, "BLOCK_BYTES", max(block_bytes, 150))
        assert own(score("in.jsonl", "out.jsonl")) == own(score("in.jsonl", "out.parquet")) == own(rows)


@few
@given(columns_of(EXCEL_CELLS.values()))
def test_a_workbook_comes_back(score, columns):
    with xlsxwriter.Workbook("in.xlsx", {"strings_to_formulas": False}) as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["v", *VALUES])
        for at, (code, cells) in enumerate(zip(EXCEL_CELLS, columns, strict=True), start=1):
            sheet.write(0, at, f"c{at}")
            sheet.write_column(1, at, cells, book.add_format({"num_format": code}))
    assert own(score("in.xlsx", "out.xlsx")) == own(read_xlsx("in.xlsx"))
    found = [list(row.values())[1:-2] for row in score("in.xlsx", "out.parquet")]
    for cell, value in zip(chain(*found), chain(*zip(*columns, strict=True)), strict=True):
        assert isinstance(cell, str) == isinstance(value, str)
        assert means(cell, value)


@few
@given(columns_of([cells.map(str) for cells in CELLS.values()]))
def test_csv_comes_back(score, columns):
    with Path("in.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            [["v", *(f"c{at}" for at in range(len(columns)))], *zip(VALUES, *columns, strict=True)]
        )
    assert own(score("in.csv", "out.csv")) == own(read_csv("in.csv"))


def test_only_delimited_text_gets_types_from_its_cells(score):
    Path("in.csv").write_text("v,count,release\n1.5,3,1.10\n2.5,4,1.1\n")
    first = score("in.csv", "out.parquet", "--categorical", "Release")[0]
    assert own([first]) == own([{"v": 1.5, "count": 3, "release": "1.10"}])


def test_periods_and_enums_stay_so_in_parquet(score):
    months = pd.period_range("2026-01", periods=3, freq="M")
    pd.DataFrame({"v": VALUES, "month": months}).to_parquet("in.parquet")
    assert score("in.parquet", "out.csv")[1]["month"].startswith("2026-02-01")
    score("in.parquet", "out.parquet")
    assert pd.read_parquet("out.parquet")["month"].tolist() == months.tolist()
    pl.DataFrame({"v": 1.0, "size": pl.Series(["s"], dtype=(sizes := pl.Enum(["s", "l"])))}).write_parquet(
        "in.parquet"
    )
    score("in.parquet", "out.parquet")
    assert pl.read_parquet_schema("out.parquet")["size"] == sizes


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "xlsx"])
def test_written_durations_score_as_before(cli, suffix):
    frame = pl.DataFrame({"took": [dt.timedelta(seconds=count) for count in (0, 90.5, -3, 10**6)]})
    hw.export_to_file(model := hw.learn(frame, "z_score"), "took.json")
    frame.write_parquet("in.parquet")
    assert cli("score", "took.json", "in.parquet", "-o", f"out.{suffix}").status == 0
    again = hw.read_dataset(f"out.{suffix}", ignore=["anomaly_score", "prediction"])
    assert model.score_many(again) == pytest.approx(model.score_many(frame))
