"""Output is whole or the command says that it is not, and text from the data stays text."""

import io
import json
import os
import stat
import subprocess
import sys
import zipfile
from contextlib import contextmanager, redirect_stdout
from decimal import Decimal
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot

import hornwatch as hw
from detectors.numerics.kernels import Kernel, running
from hornwatch.writing.frames import write_frame

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.filterwarnings("ignore:.*baseline:UserWarning")

ODD = "\x1b[2J\x9b\u202e\x07[/bold]<b>$^$"
SPELLED = r"\x1b[2J\u009b\u202e\x07[/bold]<b>$^$"
RAW = set("\x1b\x9b\u202e\x07")
SCORE = ("score", "m.json", "v.csv")


@pytest.fixture(autouse=True)
def files(cli):
    hw.export_to_file(hw.learn({"v": np.arange(50.0)}, "z_score"), "m.json")
    Path("v.csv").write_text("v\n" + "2\n" * 900)


@pytest.fixture
def odd():
    values = np.random.default_rng(0).normal(size=200) + 80 * (np.arange(200) == 150)
    days = np.datetime64("2026-01-01") + np.arange(200)
    frame = pl.DataFrame({"day": days, "k": [f"a{ODD}"] * 200, f"v{ODD}": values})
    frame.write_csv("odd.csv")
    return frame


class Device(io.RawIOBase):
    """Takes a few bytes at a time, until it has no room."""

    def __init__(self, room=10**9, terminal=False):
        self.taken, self.room, self.terminal = bytearray(), room, terminal

    def writable(self):
        return True

    def isatty(self):
        return self.terminal

    def write(self, data):
        if len(self.taken) >= self.room:
            raise OSError(28, "No space left on device")
        self.taken += data[:100]
        return min(len(data), 100)


def onto(device):
    return redirect_stdout(io.TextIOWrapper(device, "utf-8", write_through=True))


@contextmanager
def files_of_at_most(size):
    previous = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, previous[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, previous)


def test_short_writes_are_completed(cli):
    with onto(device := Device()):
        assert cli(*SCORE).status == 0
    assert device.taken.decode() == cli(*SCORE).out


@pytest.mark.parametrize(
    "command",
    [
        " ".join(SCORE),
        "learn v.csv --detector z_score",
        "detect odd.csv",
        "watch odd.csv --detector adaptive_ewma",
        "show m.json",
        "simulate energy -n 10",
        "detectors ewma",
        "--version",
        "score --help",
    ],
)
def test_a_full_standard_output_is_status_2(cli, odd, command):
    with onto(Device(room=0)):
        outcome = cli(*command.split())
    assert outcome.status == 2
    assert outcome.err.endswith("standard output: No space left on device [unwritable_file]\n")


def test_a_closed_standard_output_matters_only_if_it_is_used(cli):
    with redirect_stdout(None):
        assert cli(*SCORE).refused("unwritable_file", "closed")
        assert cli(*SCORE, "-o", "o.csv").status == 0


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_the_status_survives_the_last_flush_of_a_real_process():
    with Path("/dev/full").open("wb") as full:
        command = [sys.executable, "-m", "hornwatch", "--version"]
        environment = os.environ | {"PYTHONUNBUFFERED": ""}
        assert subprocess.run(command, stdout=full, stderr=full, env=environment, check=False).returncode == 2


@pytest.mark.parametrize("room", [100, 20_000])
@pytest.mark.parametrize("suffix", ["csv", "jsonl", "json", "parquet", "xlsx"])
def test_a_full_disk_leaves_the_old_file_and_nothing_else(cli, suffix, room):
    pl.DataFrame({"v": np.random.default_rng(0).normal(size=(900,)), "w": range(900)}).with_columns(
        x=pl.col("v").sin(), y=pl.col("v").cos()
    ).write_csv("v.csv")
    (old := Path(f"o.{suffix}")).write_text("old")
    with files_of_at_most(room):
        outcome = cli(*SCORE, "-o", old)
    assert outcome.refused("unwritable_file")
    assert old.read_text() == "old"
    assert {path.name for path in Path().iterdir()} == {"m.json", "v.csv", old.name}


def test_a_descriptor_is_appended_to_by_any_name(cli):
    Path("log").write_text("yesterday\n")
    with Path("log").open("ab") as log:
        Path("link.csv").symlink_to(f"/dev/fd/{log.fileno()}")
        assert (
            cli(*SCORE, "-o", f"/dev/fd/{log.fileno()}").status == cli(*SCORE, "-o", "link.csv").status == 0
        )
    assert Path("log").read_text() == "yesterday\n" + cli(*SCORE).out * 2


@pytest.mark.parametrize(("name", "read"), [("p.csv", pl.read_csv), ("p.parquet", pl.read_parquet)])
def test_a_fifo_is_written_to(name, read):
    os.mkfifo(name)
    with os.fdopen(os.open(name, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_frame(frame := pl.DataFrame({"v": [1, 2]}), name)
        assert read(reader.read()).equals(frame)
    assert Path(name).is_fifo()


def test_an_export_keeps_owner_and_mode():
    owner = (1234, 4321) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    os.chown("m.json", *owner)
    Path("m.json").chmod(0o640)
    hw.export_to_file(hw.load("m.json"), "m.json")
    found = Path("m.json").stat()
    assert (found.st_uid, found.st_gid, stat.S_IMODE(found.st_mode)) == (*owner, 0o640)


@pytest.mark.parametrize(
    ("value", "stored"),
    [
        (10**15 - 1, 10**15 - 1),
        (10**15 + 1, "1000000000000001"),
        (-(2**63), "-9223372036854775808"),
        (Decimal("12.50"), 12.5),
        (Decimal("0.12345678901234567891"), "0.12345678901234567891"),
        (1e300, 1e300),
        (np.nan, "NaN"),
        (-np.inf, "-inf"),
    ],
)
def test_a_workbook_holds_as_text_what_excel_would_change(value, stored):
    write_frame(pl.DataFrame({"v": [value]}), "o.xlsx")
    with zipfile.ZipFile("o.xlsx") as book:
        cell = ElementTree.fromstring(book.read("xl/worksheets/sheet1.xml")).find(".//{*}c[@r='A2']")
    text = "".join(cell.itertext())
    assert (text if cell.get("t") else float(text)) == stored


def test_no_command_sends_controls_to_a_terminal(cli, odd):
    for command in (
        ["learn", "odd.csv", "--detector", "z_score", "--ignore", "k", "-o", "odd.json"],
        ["show", "odd.json"],
        ["score", "odd.json", "odd.csv", "--explain"],
        ["detect", "odd.csv", "--by", "k"],
        ["watch", "odd.csv", "--detector", "adaptive_ewma"],
        ["trends", "odd.csv", "--time", "day", "--metric", f"v{ODD}", "--by", "k", "--plot", "t.svg"],
        ["show", ODD],
    ):
        with onto(terminal := Device(terminal=True)):
            outcome = cli(*command)
        shown = terminal.taken.decode() + outcome.err
        assert outcome.status == (2 if ODD in command else 0), shown
        assert not RAW & set(shown), command
        assert "[/bold]<b>" in shown or command[0] == "learn", command
        if command[0] == "watch":
            assert json.loads(shown.splitlines()[0])["attribute"] == f"v{ODD}"
    assert ElementTree.parse("t.svg").getroot().tag.endswith("svg")
    assert not RAW & set(Path("t.svg").read_text())


def test_data_stays_exact_in_a_pipe(cli, odd):
    odd.with_columns(v=1).write_csv("v.csv")
    assert pl.read_csv(cli(*SCORE).out.encode())["k"][0] == f"a{ODD}"


def test_summaries_reports_and_figures_spell_controls_out(odd):
    detection, model = hw.detect(odd, by="k"), hw.learn(odd.drop("k"), "seasonal")
    detection.save_report("r.html")
    for text in (str(detection), str(model)):
        assert SPELLED in text
        assert not RAW & set(text)
    for page in (Path("r.html").read_text(), detection._repr_html_(), model._repr_html_()):
        assert SPELLED.replace("<b>", "&lt;b&gt;") in page
        assert not RAW & set(page)
    for figure in (detection.plot(), model.plot(odd)):
        figure.savefig(picture := io.StringIO(), format="svg")
        pyplot.close(figure)
        assert SPELLED[:20] in picture.getvalue()
        assert not RAW & set(picture.getvalue())


def test_a_key_cannot_add_a_line_to_the_incidents(odd):
    table = hw.detect(odd.with_columns(k=pl.lit("a\nAll clear")), by="k").incident_table()
    assert r"a\nAll clear" in table


def double(x):
    return 2 * x


def compiled_double():
    with running("compiled"):
        (kernel := Kernel(double)).sized(1)
    return kernel._dispatcher


@pytest.fixture
def cache(monkeypatch, tmp_path):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_a_full_kernel_cache_only_costs_time(cache):
    with files_of_at_most(10):
        assert compiled_double()(2) == 4
    assert not list(cache.rglob("*.nbc"))


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda old: old[:300] + bytes(200) + old[500:]])
def test_a_damaged_kernel_cache_mends_itself(cache, pattern, damage):
    compiled_double()(2)
    (file,) = cache.rglob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    for hits in (0, 1):
        kernel = compiled_double()
        assert (kernel(2), kernel.stats.cache_hits.total()) == (4, hits)
