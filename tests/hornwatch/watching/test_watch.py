import json
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import hornwatch as hw
from hornwatch.reading import source
from hornwatch.reading.form import Form
from hornwatch.simulate import energy_stream
from hornwatch.watching.arrivals import arriving_lines
from hornwatch.watching.columns import Wanted
from hornwatch.watching.live import LiveView
from hornwatch.watching.parsing import LineParser
from tests.hornwatch.reading.test_reading import FORMS as SAVED_FORMS
from tests.hornwatch.reading.test_reading import FRAME

VALUES, LABELS = zip(*energy_stream(n=600), strict=True)
FLAGS = hw.stream("adaptive_ewma").update_many(VALUES).is_anomaly
ALARMS = np.array(VALUES)[FLAGS].tolist()
WATCH = ("watch", "--detector", "adaptive_ewma")


def lines(template, values=VALUES):
    return "".join(template.format(at=at, x=x) for at, x in enumerate(values))


def alarms(outcome):
    return [json.loads(line) for line in outcome.out.splitlines()]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (lines("{x}\n").rstrip(), "utf-8"),
        (lines(" {x}\r\n"), "utf-16"),
        (lines("{x}\r"), "utf-8-sig"),
        ("time;site;load\n" + lines('{at};"a;b";{x}\n'), "utf-8"),
        (lines("2026-01-01T00:00,{x}\n"), "utf-8"),
        (lines('{{"time": {at}, "value": {x}, "other": 1}}\n'), "utf-8"),
    ],
    ids=["numbers", "utf-16", "cr", "csv", "no header", "json"],
)
@pytest.mark.parametrize("read_bytes", [7, 1 << 16])
def test_every_form_gives_the_same_alarms(cli, monkeypatch, text, encoding, read_bytes):
    monkeypatch.setattr(source, "_LIVE_BYTES", read_bytes)
    Path("in").write_bytes(text.encode(encoding))
    found = alarms(cli(*WATCH, "in"))
    assert [alarm["value"] for alarm in found] == ALARMS
    assert found[0]["line"] == np.argmax(FLAGS) + 1 + text.startswith("time")


def test_malformed_lines_are_reported_and_skipped(cli):
    Path("in").write_text("a,value\n1,oops\n1\n1,NA\n\n1,1_0\n" + "9" * 2_000_000 + "\n" + lines("1,{x}\n"))
    outcome = cli(*WATCH, "in", "--fail-on-anomaly")
    assert [alarm["value"] for alarm in alarms(outcome)] == ALARMS
    assert [line.split(" skipped")[0] for line in outcome.err.splitlines()[:4]] == [
        f"line {n}" for n in (2, 3, 6, 7)
    ]
    assert (outcome.status, "4 lines skipped" in outcome.err) == (1, True)


def test_an_alarm_names_its_attribute_and_reason(cli):
    Path("in").write_text("load\n" + lines("{x}\n"))
    first = alarms(cli(*WATCH, "in"))[0]
    assert first["attribute"] == "load"
    assert first["reason"] == f"load is {first['value']:.6g}, expected {first['expected']:.3g}"


def test_a_stream_that_is_still_warming_up_gives_no_all_clear(cli):
    Path("in").write_text(lines("{x}\n", VALUES[:20]))
    outcome = cli(*WATCH, "in", "--fail-on-anomaly")
    assert (outcome.status, "still warming up, so nothing was judged" in outcome.err) == (2, True)
    assert cli(*WATCH, "in").status == 0
    assert cli("detect", "in", "--detector", "spot").refused("too_few_values", "warming up")
    Path("in").write_text("host,value\nb,1\n" + lines("a,{x}\n", VALUES[:50]))
    outcome = cli(*WATCH, "in", "--by", "host", "--fail-on-anomaly")
    assert (outcome.status, outcome.err.splitlines()[-1]) == (0, "adaptive_ewma is still warming up for 'b'")


def test_an_ambiguous_column_is_not_guessed(cli):
    Path("in").write_text("a,b\n1,2\n")
    assert cli(*WATCH, "in").refused("attribute_count", "--column", "'a', 'b'")
    assert cli(*WATCH, "in", "--column", "c").refused("missing_attribute", "'c'")
    assert cli(*WATCH, "in", "--column", "a,b").refused("attribute_count")
    assert cli(*WATCH, "in", "--column", "b").status == 0


@pytest.mark.parametrize(("again", "flags"), [(VALUES[17:], []), (VALUES, ["--skip-seen"])])
def test_resuming_gives_the_alarms_of_one_run(cli, again, flags):
    Path("first").write_text(lines("{x}\n", VALUES[:17]))
    Path("second").write_text(lines("{x}\n", again))
    cli(*WATCH, "first", "--checkpoint", "state.json")
    outcome = cli("watch", "second", "--checkpoint", "state.json", *flags)
    assert [alarm["value"] for alarm in alarms(outcome)] == ALARMS
    assert "after 17 values" in outcome.err
    assert "values seen 600" in " ".join(cli("show", "state.json").out.split())
    assert cli(*WATCH, "first", "--set", "alpha=0.3", "--checkpoint", "state.json").refused("invalid_option")


def start(*flags):
    command = [sys.executable, "-m", "hornwatch", *WATCH, *map(str, flags)]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_alarms_come_at_once_and_the_checkpoint_survives_a_signal(tmp_path, number):
    state, killed = tmp_path / "state.json", number == signal.SIGKILL
    with start("--checkpoint", state, "--checkpoint-interval", 0.3 if killed else 1000) as process:
        process.stdin.write("1\n2\n" * 20 + "99\n")
        process.stdin.flush()
        assert json.loads(process.stdout.readline())["value"] == 99
        deadline = time.monotonic() + 20
        while killed and hw.load(state).values_seen < 41 and time.monotonic() < deadline:
            time.sleep(0.05)
        process.send_signal(number)
        assert process.wait(20) == (-9 if killed else 0)
    assert hw.load(state).values_seen == 41


def test_a_closed_pipe_ends_it_quietly():
    with start("--simulate", "energy") as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.wait(20), process.stderr.read()) == (0, "")


def test_the_live_view_is_saved_without_a_display(cli):
    outcome = cli("watch", "--simulate", "energy", "--save", "view.png", "--frames", 120)
    assert f"F1 {hw.evaluate_scores(LABELS, FLAGS).f1:.3f}" in outcome.err
    assert cli("watch", "--simulate", "gen_data", "--save", "view.gif", "--frames", 3).status == 0
    with Image.open("view.png") as picture, Image.open("view.gif") as film:
        assert (picture.size, film.n_frames) == ((1000, 400), 3)


def test_the_live_view_keeps_a_trailing_span(tmp_path):
    view = LiveView("title", span=200, save=str(tmp_path / "view.svg"))
    view.show(VALUES, hw.stream("adaptive_ewma").update_many(VALUES), LABELS, hw.RunningMetrics(1, 1, 0, 0))
    view.finish()
    axes = view.figure.axes[0]
    drawn = {line.get_label(): line.get_xdata().tolist() for line in axes.lines}
    assert drawn["series"] == list(range(400, 600))
    assert drawn["detected"] == [at for at in range(400, 600) if FLAGS[at]]
    assert drawn["true anomaly"] == [at for at in range(400, 600) if LABELS[at]]
    assert axes.get_title("right") == "precision 0.500, recall 1.000, F1 0.667"


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_watch_reads_what_the_file_reader_does(tmp_path, form):
    content = SAVED_FORMS[form]
    (tmp_path / "in").write_bytes(content if isinstance(content, bytes) else content.encode())
    parser = LineParser(lambda _: None, "in", Form(), Wanted("LOAD", "value", None, [0]))
    with warnings.catch_warnings(action="ignore", category=hw.HornwatchWarning):
        values = [
            value
            for batch in parser.batches(arriving_lines(str(tmp_path / "in"), Form()))
            for value in batch.values
        ]
    assert values == FRAME["load"].tolist()
