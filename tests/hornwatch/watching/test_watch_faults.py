"""Whatever stops a run, and whatever the input holds, `watch` loses no alarm, row or key in silence."""

import errno
import json
import os
import random
import subprocess
import sys
import warnings
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hornwatch as hw
from anomaly_protocols import limits
from anomaly_protocols.fleets import room
from hornwatch.reading import source
from hornwatch.reading.dialect import Dialect
from hornwatch.reading.formats import read_sheet
from hornwatch.reading.json_text import flatten
from hornwatch.watching import rows
from hornwatch.watching.outlet import Outlet
from tests.hornwatch.watching.test_watch import WATCH, alarms
from tests.support import refused

RESUME = ("--checkpoint", "state.json", "--checkpoint-interval", "0", "--skip-seen")
CALM = [at % 2 for at in range(60)]


def keyed(count, keys="abc"):
    """Noise with spikes, gaps and malformed lines."""
    draw = random.Random(0)
    cells = (draw.choices([draw.gauss(), 50 + at, "", "oops"], [92, 4, 3, 1])[0] for at in range(count))
    return "host,value\n" + "".join(f"{draw.choice(keys)},{cell}\n" for cell in cells)


@pytest.mark.parametrize(
    "flags", [("--column", "value"), ("--by", "host"), ("--by", "host", "--max-keys", 2)]
)
@pytest.mark.parametrize("seed", range(2))
def test_failing_writes_lose_no_alarm(cli, monkeypatch, seed, flags):
    monkeypatch.setattr(source, "_LIVE_BYTES", 500)
    Path("in").write_text(keyed(600))
    due, draw, failures = (
        alarms(cli(*WATCH, "in", *flags, "--checkpoint", "whole.json")),
        random.Random(seed),
        [],
    )

    def unreliable(call):
        def attempt(*arguments):
            if draw.random() < 0.1:
                failures.append(call)
                raise OSError(errno.ENOSPC, "No space left on device")
            return call(*arguments)

        return attempt

    for owner, name in [(Outlet, "write"), (Outlet, "sync"), (os, "fsync")]:
        monkeypatch.setattr(owner, name, unreliable(getattr(owner, name)))
    found = {}
    for _ in range(200):
        outcome = cli(*WATCH, "in", *flags, *RESUME)
        for alarm in alarms(outcome):
            assert found.setdefault(alarm["line"], alarm) == alarm
        if outcome.status == 0:
            break
    assert len(due) > 3 < len(failures)
    assert list(found.values()) == due
    assert hw.load("state.json") == hw.load("whole.json")


# Dies without any tidying, at a seeded moment: half-way through its alarms, or around a checkpoint's renaming.
KILLED = """
import os, random, sys
import hornwatch
hornwatch.stream("adaptive_ewma", by="k").update_many({"k": [1], "value": [1.0]})
from hornwatch.cli import main
from hornwatch.reading import source
from hornwatch.watching.outlet import Outlet
source._LIVE_BYTES, write, replace = 500, Outlet.write, os.replace
def maybe_die():
    if random.random() < 0.08:
        os.kill(os.getpid(), 9)
def torn(self, lines):
    write(self, lines[: len(lines) // 2]), maybe_die(), write(self, lines[len(lines) // 2 :]), maybe_die()
Outlet.write, os.replace = torn, lambda *paths: (maybe_die(), replace(*paths), maybe_die())
for seed in range(100):
    if (child := os.fork()) == 0:
        random.seed(seed)
        os._exit(main(sys.argv[1:]))
    if os.waitpid(child, 0)[1] == 0:
        sys.exit(seed)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork, and /dev/fd that reopens")
def test_killing_loses_no_alarm(cli):
    Path("in").write_text(keyed(800))
    due = cli(*WATCH, "in", "--by", "host", "--checkpoint", "whole.json").out.splitlines()
    with Path("log").open("ab") as log:
        command = [sys.executable, "-c", KILLED, *WATCH, "in", "--by", "host", *RESUME]
        kills = subprocess.run(command, stdout=log, stderr=subprocess.DEVNULL, check=False).returncode
    written = Path("log").read_text().splitlines()
    assert 3 < kills < len(due) < len(written)
    assert list(dict.fromkeys(line for line in written if line.endswith("}"))) == due
    assert hw.load("state.json") == hw.load("whole.json")


def test_skip_seen_counts_input_and_not_history(cli):
    (warm := hw.stream("adaptive_ewma")).update_many(CALM)
    gaps = hw.learn({"value": [None, 1.0, 2.0] * 50}, "adaptive_ewma")
    Path("in").write_text("value\n" + "1\n2\nNA\ninf\n" * 5)
    for model in (warm.snapshot(), gaps):
        hw.export_to_file(model, "m.json")
        Path("state.json").unlink(missing_ok=True)
        assert "watched 20 " in cli("watch", "in", "--model", "m.json", *RESUME).err
        assert "watched 0 values: 0 anomalous, 20 rows seen" in cli("watch", "in", *RESUME).err
    jsonschema.validate(json.loads(Path("state.json").read_text()), hw.json_schema())
    Path("in").write_text("1\n")
    assert "19 of the checkpoint's rows not repeated" in cli("watch", "in", *RESUME).err


def test_a_checkpoint_with_no_count_still_resumes(cli):
    (stream := hw.stream("adaptive_ewma")).update_many([1, None, 2])
    hw.export_to_file(stream.snapshot(), "state.json")
    Path("in").write_text("value\n1\nNA\n2\n3\n")
    assert "watched 1 " in cli("watch", "in", "--model", "state.json", "--skip-seen").err
    assert "watched 1 " in cli("watch", "in", *RESUME).err
    assert "watched 0 " in cli("watch", "in", *RESUME).err


def test_skip_seen_goes_by_key_until_there_are_too_many(cli, monkeypatch):
    monkeypatch.setattr(limits, "KEYS", 3)
    flags = (*WATCH, "in", "--by", "k", "--when-full", "evict", *RESUME)
    for keys, watched in [("ab", 2), ("aabb", 2), ("aabbc", 1), ("aabbcd", 1), ("aabbcd", 0), ("aabbcda", 1)]:
        monkeypatch.setattr(source, "_LIVE_BYTES", 8)
        Path("in").write_text("k,value\n" + "".join(f"{key},1\n" for key in keys))
        assert f"watched {watched} " in cli(*flags).err


@pytest.mark.parametrize("read_bytes", [5, 1 << 16])
def test_text_in_a_note_is_no_value(cli, monkeypatch, read_bytes):
    monkeypatch.setattr(source, "_LIVE_BYTES", read_bytes)
    calm = "".join(f"{x},ok\n" for x in CALM)
    Path("in").write_text(
        f'value,"a\nnote"\n1,"x\n7,y"\n{calm}99,"a\nb"\n1,"a\n\n500,""b\nc"\n1,"open\n900,ok\n'
    )
    outcome = cli(*WATCH, "in")
    assert [(alarm["line"], alarm["value"]) for alarm in alarms(outcome)] == [(65, 99), (72, 900)]
    assert outcome.err.startswith("line 71 skipped")


@given(st.lists(st.lists(st.text('a,"\n ', max_size=5), min_size=2, max_size=3)), st.integers(1, 4))
def test_rows_are_those_of_the_file_reader(table, size):
    text = "".join(",".join('"' + cell.replace('"', '""') + '"' for cell in row) + "\n" for row in table)
    lines, cutter = text.split("\n")[:-1], rows.RowCutter(Dialect(","))
    cut = [row for at in range(0, len(lines), size) for row in cutter.cut(lines[at : at + size], at + 1)]
    assert cut == list(Dialect(",").rows(text))


def test_an_open_quote_outlasts_a_pause_but_does_not_silence_a_feed(monkeypatch):
    cutter = rows.RowCutter(Dialect(","))
    monkeypatch.setattr(rows, "monotonic", iter(range(0, 10_000, 10)).__next__)
    arrivals = [['1,"a'], [], [], [], [], ['b"'], ['2,"a'], ["3,b"], ["4,c"], ["5,d"]]
    cut = [cells for lines in arrivals for _, cells in cutter.cut(lines, 1)]
    assert [isinstance(cells, ValueError) or cells[0] for cells in cut] == ["1", True, "3", "4", "5"]


@pytest.mark.parametrize("field", ["time", "host", "label"])
@pytest.mark.parametrize("depth", [300, 1010, 5000, 0])
def test_no_json_cell_ends_the_run(cli, field, depth):
    odd = "[" * depth + "]" * depth or '"\\ud800"'
    line = '{{"time":1,"host":"a","label":0,"value":{}}}\n'.format
    bad = line(99).replace("}", f',"{field}":{odd}}}')
    Path("in").write_text("".join(map(line, CALM)) + bad + line(9999))
    outcome = cli(*WATCH, "in", "--by", "host", "--label", "label", "--checkpoint", "state.json")
    assert (outcome.status, alarms(outcome)[-1]["value"]) == (0, 9999)
    assert "watched 62 " in outcome.err or "line 61 skipped" in outcome.err


def test_nested_objects_have_dotted_names(cli):
    records = [{"tags": {"host": "a"}, "cpu": {"load": x}} for x in [*CALM, 99]]
    Path("in").write_text("\n".join(map(json.dumps, records)))
    (alarm,) = alarms(cli(*WATCH, "in", "--by", "tags.host"))
    assert (alarm["key"], alarm["attribute"], alarm["value"]) == ("a", "cpu.load", 99)
    Path("in").write_text("\n".join(json.dumps(record | {"outer": 1}) for record in records))
    assert "watched 61 values: 0 anomalous" in cli(*WATCH, "in").err


def test_a_record_is_flattened_as_in_a_file(tmp_path):
    deep = json.loads('{"d":' * 10 + "1" + "}" * 10)
    record = {"a": {"b": 1, "c": [1, {"é": 2}], "none": {}}, "x": {"y": 1}, "x.y": 2, "deep": deep}
    (tmp_path / "in").write_text(f"{json.dumps(record)}\n" * 2)
    flatten(record, flat := {})
    assert flat == read_sheet(tmp_path / "in").frame.row(0, named=True)


def test_a_line_is_measured_in_bytes(cli):
    fits = "1," + "é" * (limits.LINE_BYTES // 2 - 1)
    Path("in").write_text(f"value,note\n1,a\n{fits}\n{fits}a\n")
    assert cli(*WATCH, "in").err.startswith("line 4 skipped: it is longer than 1,000,000 bytes")
    with refused("too_large", "line 4"):
        hw.read_dataset("in")


def fed(stream, keys, *, singly):
    records = [{"k": key, "value": 1.0} for key in keys]
    with warnings.catch_warnings(record=True, action="always") as told:
        scores = (
            [stream.update(row).score for row in records] if singly else stream.update_many(records).score
        )
    return np.isnan(scores).nonzero()[0].tolist(), " ".join(str(warning.message) for warning in told)


@pytest.mark.parametrize("singly", [True, False])
@pytest.mark.parametrize("name", ["adaptive_ewma", "seasonal"])
def test_keys_are_refused_evicted_and_expired_aloud(name, singly, monkeypatch):
    monkeypatch.setattr(room, "monotonic", lambda: now)
    now = 0
    full = hw.stream(name, by="k", max_keys=2, expire_after=10)
    unknown, told = fed(full, "zyaza", singly=singly)
    assert (unknown, "limit of 2 keys" in told, "'a'" in told) == ([2, 4], True, True)
    now = 6
    assert fed(full, "z", singly=singly) == ([], "")
    now = 12
    unknown, told = fed(full, "a", singly=singly)
    assert (unknown, "expired" in told, "'y'" in told) == ([], True, True)
    assert {key: model.values_seen for key, model in full.snapshot().items()} == {"a": 1, "z": 3}
    assert full.losses == {"refused": 2, "expired": 1}

    evicting = full.snapshot().stream(max_keys=2, when_full="evict")
    assert "'z'" in fed(evicting, "zab", singly=singly)[1]
    fed(evicting, "z", singly=singly)
    assert {key: model.values_seen for key, model in evicting.snapshot().items()} == {"b": 1, "z": 1}


def test_idle_time_adds_up_over_runs(cli, monkeypatch):
    flags = (*WATCH, "in", "--by", "k", "--expire-after", 60, "--checkpoint", "state.json")
    Path("in").write_text("k,value\na,1\nb,1\n")
    cli(*flags)
    saved = json.loads(Path("state.json").read_text())
    saved["progress"]["idle"][0]["seconds"] = 61.0
    Path("state.json").write_text(json.dumps(saved))
    Path("in").write_text("k,value\nc,1\n")
    assert "1 keys expired" in cli(*flags).err
    assert list(hw.load("state.json")) == ["b", "c"]


def test_senseless_bounds_are_refused(cli):
    for bounds in [{"max_keys": 0}, {"max_keys": 100_001}, {"when_full": "x"}, {"expire_after": np.nan}]:
        with refused("invalid_option", *bounds):
            hw.stream(by="k", **bounds)
    with refused("invalid_option", "never return"):
        hw.learn({"k": ["a"] * 60, "x": CALM}, "adaptive_ewma", by="k", unseen_keys="error").stream(
            expire_after=1
        )
    assert cli(*WATCH, "in", "--max-keys", 5).refused("invalid_option", "--by")


def test_a_checkpoint_may_outgrow_the_limit_of_one_model(cli, monkeypatch):
    Path("in").write_text(keyed(600, range(100)))
    cli(*WATCH, "in", "--by", "host", "--checkpoint", "whole.json")
    whole = hw.load("whole.json")
    monkeypatch.setattr(limits, "MODEL_FILE_BYTES", 40_000)
    assert cli(*WATCH, "in", "--by", "host", *RESUME).status == 0
    content = Path("state.json").read_bytes()
    assert len(content) > limits.MODEL_FILE_BYTES
    assert hw.load("state.json") == whole == hw.load_clauses(json.loads(content)["clauses"])
    assert "watched 0 " in cli("watch", "in", *RESUME).err
    for damaged in (content[:50_000], content[: content.rindex(b"\n]") + 1], content + b"x"):
        Path("state.json").write_bytes(damaged)
        with refused("anomaly_detector", "not valid JSON"):
            hw.load("state.json")
