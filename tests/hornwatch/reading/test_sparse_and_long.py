"""Formats that leave empty cells out are read in bounded memory, and JSON keeps its long integers."""

import io
import json
import math
import re
import zipfile

import numpy as np
import pytest
import xlsxwriter

import hornwatch as hw
from anomaly_protocols import limits
from hornwatch.reading import source
from hornwatch.reading.formats import read_sheet
from tests.contracts.test_limits import refused_cheaply
from tests.support import refused

LAST_ROW, LAST_COLUMN = 1_048_575, 16_383
either_layout = pytest.mark.parametrize("layout", [json.dumps, lambda rows: "\n".join(map(json.dumps, rows))])


@either_layout
@pytest.mark.parametrize("first", [2**53 + 1, 2**62 + 1, -(2**63) - 9, 2**64 - 1, 2**127 + 1])
@pytest.mark.parametrize("other", [{"v": 1}, {"v": math.nan}, {"id": None}, {"id": math.nan}, {"id": 0.5}])
def test_long_ids_keep_their_digits(tmp_path, layout, first, other):
    rows = [{"id": first, "v": 1}, {"id": first + 1, "v": 2}, {"id": first + 2, "v": 3} | other]
    (tmp_path / "a").write_text(layout(rows))
    ids = read_sheet(tmp_path / "a").frame["id"].to_list()
    assert list(map(str, ids[:2])) == [str(first), str(first + 1)]
    assert "id" in other or str(ids[2]) == str(first + 2)


def test_a_float_in_a_later_block_rounds_no_id(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 64)
    (tmp_path / "a").write_text(f'{{"id":{2**62 + 1}}}\n' * 5 + '{"id":0.5}\n' * 30)
    assert str(read_sheet(tmp_path / "a").frame["id"][0]) == str(2**62 + 1)


@either_layout
def test_long_integers_among_floats_are_still_measurements(tmp_path, layout):
    values = [2**60 + 1, 1.234, 5.678]
    (tmp_path / "a").write_text(layout([{"v": value} for value in values]))
    assert hw.read_dataset(tmp_path / "a").table.column("v").tolist() == list(map(float, values))


@either_layout
@pytest.mark.parametrize("nest", [lambda tag: tag, lambda tag: {"tags": tag}])
def test_json_with_a_new_key_in_each_record_is_refused(tmp_path, layout, nest):
    (tmp_path / "a").write_text(layout([{"v": 1} | nest({f"t{at}": 1}) for at in range(8000)]))
    with refused_cheaply("too_large", "nearly all empty", "same keys"):
        hw.read_dataset(tmp_path / "a")


def test_the_limit_spares_full_tables_and_spans_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SPARSE_CELLS", 1000)
    monkeypatch.setattr(source, "BLOCK_BYTES", 64)
    (tmp_path / "full").write_text('{"a":1,"b":null}\n' * 600)
    assert read_sheet(tmp_path / "full").frame.shape == (600, 2)
    (tmp_path / "sparse").write_text('{"a":1}\n' * 600 + json.dumps({f"k{at}": 1 for at in range(99)}))
    with refused("too_large"):
        read_sheet(tmp_path / "sparse")


def workbook(path, row, column, value="x"):
    with xlsxwriter.Workbook(path) as book:
        near, far = book.add_worksheet("near"), book.add_worksheet("far")
        for sheet in (near, far):
            sheet.write_column(0, 0, ["v", 1, 2, 3])
        far.write(row, column, value, book.add_format({"bold": True}))
    return path


def rewrite(path, change):
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        for part in old.namelist():
            new.writestr(part, change(old.read(part)) if "worksheets" in part else old.read(part))


@pytest.mark.parametrize("column", [50, LAST_COLUMN])
def test_a_far_cell_is_refused_whatever_the_declared_size(tmp_path, column):
    path = workbook(tmp_path / "a.xlsx", LAST_ROW, column)
    rewrite(path, lambda xml: re.sub(rb'dimension ref="[^"]*"', b'dimension ref="A1"', xml))
    with refused_cheaply("too_large", "sheet 'far'", "1,048,576 rows", f"{column + 1:,} columns"):
        hw.read_dataset(path, sheet="far")
    assert len(hw.read_dataset(path, sheet="near")) == 3


def test_a_far_cell_that_is_only_styled_is_ignored(tmp_path):
    path = workbook(tmp_path / "a.xlsx", LAST_ROW, LAST_COLUMN, value=None)
    np.testing.assert_array_equal(hw.read_dataset(path, sheet="far").table.column("v"), [1, 2, 3])


def test_a_sheet_that_is_cut_short_is_refused(tmp_path):
    rewrite(path := workbook(tmp_path / "a.xlsx", 4, 0), lambda xml: xml[:-200])
    with refused("unreadable_file", "damaged"):
        hw.read_dataset(path, sheet="far")


@pytest.mark.parametrize(("first", "kind"), [(7, float), (2**53, str), (2**127, str)])
def test_an_id_column_of_text_is_not_rounded(tmp_path, first, kind):
    (tmp_path / "a.csv").write_text(f"ID,v\n{first},1\n{first + 1},2\n")
    ids = hw.read_dataset(tmp_path / "a.csv", id_attribute="id").ids
    assert ids.tolist() == [kind(first), kind(first + 1)]
