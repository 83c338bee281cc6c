"""`hornwatch score` in chunks, and what it writes."""

import gzip
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import hornwatch as hw
from hornwatch.reading import source
from hornwatch.reading.formats import read_sheet
from tests.support import gaussian

VALUES = np.round(gaussian(1000, 1)[:, 0], 4) + 9 * (np.arange(1000) % 250 == 249)


@pytest.fixture
def small_blocks(cli, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 1000)
    Path("in.csv").write_text(
        "code,value\n" + "".join(f"{n:0{1 + n // 990 * 4}},{x}\n" for n, x in enumerate(VALUES))
    )


@pytest.mark.parametrize("detector", ["z_score", "adaptive_ewma", "subsequence"])
@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "parquet", "jsonl", "json", "xlsx"])
def test_chunks_change_nothing(cli, small_blocks, detector, suffix):
    model = hw.learn(VALUES[:200], detector)
    hw.export_to_file(model, "m.json")
    assert cli("score", "m.json", "in.csv", "--explain", "-o", f"out.{suffix}").status == 0
    out = read_sheet(f"out.{suffix}").frame
    assert out["anomaly_score"].cast(float).to_numpy() == pytest.approx(model.score_many(VALUES), abs=1e-14)
    assert (out["code"][5], out["code"][-1]) == ("5", "00999")
    assert out["reason"][-1].startswith(f"value is {VALUES[-1]:.6g}")
    assert sorted(path.name for path in Path().iterdir()) == ["in.csv", "m.json", f"out.{suffix}"]


def test_the_input_stays_as_written(cli):
    hw.export_to_file(hw.learn({"x": [1, 3]}, "z_score"), "m.json")
    Path("in.csv").write_text(";zip;X;note\n0;007;2,00; =A1\n1;010;N/A;\n")
    assert cli("score", "m.json", "in.csv").out.splitlines() == [
        ",zip,X,note,anomaly_score,prediction",
        '0,007,"2,00", =A1,0.0,normal',
        "1,010,N/A,,,unknown",
    ]


def test_a_file_without_a_header_is_matched_by_position(cli):
    hw.export_to_file(hw.learn({"a": [1, 3], "b": [10, 30]}, "z_score"), "m.json")
    Path("in.csv").write_text("2.0,20\n2.0,900\n")
    assert pl.read_csv(cli("score", "m.json", "in.csv").out.encode())["prediction"].to_list() == [
        "normal",
        "anomaly",
    ]


@pytest.mark.parametrize("name", ["=1+1", "+x", "-x", "@x", "{=1}"])
def test_added_text_is_never_a_formula(cli, name):
    hw.export_to_file(hw.learn({name: [1, 3]}, "z_score"), "m.json")
    Path("in.csv").write_text(f"{name}\n99\n")
    assert cli("score", "m.json", "in.csv", "--explain").out.splitlines()[1].split('"')[1][0] in "'{"
    cli("score", "m.json", "in.csv", "--explain", "-o", "out.xlsx")
    assert b"<f" not in zipfile.ZipFile("out.xlsx").read("xl/worksheets/sheet1.xml")
    assert read_sheet("out.xlsx").frame["reason"][0].startswith(name)


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_late_fault_leaves_the_old_output(cli, small_blocks, name):
    hw.export_to_file(hw.learn(VALUES, "z_score"), "m.json")
    Path("in.csv").write_text(Path("in.csv").read_text() + "1,oops\n")
    Path(name).write_text("old")
    cli("score", "m.json", "in.csv", "-o", name).refused("type_number", "line 1002")
    assert (Path(name).read_text(), len(list(Path().iterdir()))) == ("old", 3)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_nothing(tmp_path, stop):
    hw.export_to_file(hw.learn([1, 3], "z_score"), tmp_path / "m.json")
    command = [sys.executable, "-m", "hornwatch", "score", "m.json", "-", "-o", "out.csv"]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(stop, signal.SIG_DFL),
    ) as process:
        while len(list(tmp_path.iterdir())) < 2 and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(stop)
        assert b"Traceback" not in process.communicate(timeout=60)[1]
    assert (process.returncode, [path.name for path in tmp_path.iterdir()]) == (128 + stop, ["m.json"])


def test_gzip_output_is_gzip(cli):
    cli("simulate", "-n", 3, "-o", "out.csv.gz")
    assert gzip.decompress(Path("out.csv.gz").read_bytes()).decode() == cli("simulate", "-n", 3).out


@pytest.mark.parametrize("name", ["*", "^a$"])
@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_a_name_that_looks_like_a_pattern_is_a_name(cli, name, suffix):
    frame = pl.DataFrame({name: [1, 2, 4, None], "^.*$": ["a", "b", "a", "b"], "y": [3.5, 1.5, 2.5, 2.0]})
    getattr(frame, f"write_{suffix.replace('jsonl', 'ndjson')}")(f"in.{suffix}")
    assert cli("learn", f"in.{suffix}", "-o", "model.json").status == 0
    header, *rows = cli("score", "model.json", f"in.{suffix}").out.splitlines()
    assert header == f"{name},^.*$,y,anomaly_score,prediction"
    scores = hw.learn(frame).score_many(frame).tolist()
    assert (
        [float(row.split(",")[3]) for row in rows]
        == scores
        == hw.load("model.json").score_many(frame).tolist()
    )
    assert cli("score", "model.json", f"in.{suffix}", "-o", "out.parquet").status == 0
