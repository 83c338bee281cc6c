"""Events against a slow and obvious twin, and what each ending means."""

import json
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hornwatch as hw
from hornwatch.reading import source
from tests.support import DETECTORS, ROOT, daily_wave, gaussian, hours, metric, refused, traffic

START = datetime(2026, 3, 1)
FLEET = hw.learn({"host": list("aabbcc"), "v": [9, 11] * 3}, "z_score", by="host")
PLAIN = hw.learn({"v": [9, 11]}, "z_score")
ROWS = st.lists(
    st.tuples(
        st.sampled_from("abc"), st.sampled_from([10, 10, 30, 40, None]), st.sampled_from([0, 1, 1, 2, 9])
    ),
    min_size=1,
    max_size=60,
)
LENGTHS = st.integers(1, 4).flatmap(lambda count: st.sampled_from([count, timedelta(minutes=count)]))


def twin(rows, alarm_after, clear_after, silent_after):
    """(status, is a silence, key, start, end, ending), by looking back over all rows each time."""
    events, opened, silent = [], {}, {}
    rounds, in_round = [0], set()
    for row in rows:
        if row["host"] in in_round:
            rounds.append(rounds[-1] + 1)
            in_round.clear()
        else:
            rounds.append(rounds[-1])
        in_round.add(row["host"])
    since = dict.fromkeys("abc", 0)
    for at, row in enumerate(rows):
        for key in "abc" if silent_after else ():
            last = max((i for i in range(at) if rows[i]["host"] == key and rows[i]["v"]), default=0)
            gap = (
                rounds[at + 1] - rounds[last + 1]
                if type(silent_after) is int
                else row["time"] - rows[last]["time"]
            )
            if gap > silent_after and key not in silent:
                if key in opened:
                    events.append(("closed", False, key, *opened.pop(key), "no_data"))
                silent[key], since[key] = rows[last]["time"], at
                events.append(("open", True, key, silent[key], None, None))
        if row["v"] is None:
            continue
        key, time = row["host"], row["time"]
        if key in silent:
            events.append(("closed", True, key, silent.pop(key), time, "recovered"))
        own = [each for each in rows[since[key] : at + 1] if each["host"] == key and each["v"]]
        run = []
        while own and (own[-1]["v"] > 10) == (row["v"] > 10):
            run.insert(0, own.pop())
        if row["v"] > 10 and key in opened:
            opened[key] = opened[key][0], time
        elif (
            row["v"] > 10 and (len(run) if type(alarm_after) is int else time - run[0]["time"]) >= alarm_after
        ):
            opened[key] = run[0]["time"], time
            events.append(("open", False, key, run[0]["time"], None, None))
        elif (
            key in opened and (len(run) if type(clear_after) is int else time - opened[key][1]) >= clear_after
        ):
            events.append(("closed", False, key, *opened.pop(key), "recovered"))
    return events


def timed(drawn):
    minutes = np.cumsum([step for _, _, step in drawn]).tolist()
    return [
        {"time": START + timedelta(minutes=minute), "host": key, "v": value}
        for (key, value, _), minute in zip(drawn, minutes, strict=True)
    ]


@settings(max_examples=200)
@given(ROWS, LENGTHS, LENGTHS, st.none() | LENGTHS, st.integers(1, 9))
def test_events_are_those_of_the_twin_however_the_rows_are_cut(
    drawn, alarm_after, clear_after, silent_after, size
):
    rows, rules = (
        timed(drawn),
        {"alarm_after": alarm_after, "clear_after": clear_after, "silent_after": silent_after},
    )
    frame = pd.DataFrame(rows).astype({"v": float})
    whole = list(hw.watch(frame, FLEET, incidents=True, **rules))
    assert [(e.status, e.kind == "silence", e.key, e.start, e.end, e.ending) for e in whole] == twin(
        rows, **rules
    )
    pieces = (frame[at : at + size] for at in range(0, len(frame), size))
    assert list(hw.watch(pieces, FLEET, incidents=True, **rules)) == whole
    opened = [event.id for event in whole if event.status == "open"]
    assert len(set(opened)) == len(opened)
    assert {event.id for event in whole} == set(opened)


def events_of(outcome):
    assert outcome.status == 0, outcome.err
    return list(map(json.loads, outcome.out.splitlines()))


@pytest.mark.parametrize("rules", ["2 3 4", "1m 3m 4m"])
def test_a_restart_at_any_row_changes_no_event(cli, rules):
    random = np.random.default_rng(3)
    drawn = zip(random.choice(list("aaabc"), 70), random.choice([10, 30, None], 70), [1] * 70, strict=True)
    header, *lines = pd.DataFrame(timed(list(drawn))).to_csv(index=False).splitlines(keepends=True)
    hw.export_to_file(FLEET, "m.json")
    alarm, clear, silent = rules.split()
    flags = "--incidents", "--alarm-after", alarm, "--clear-after", clear, "--silent-after", silent
    Path("in").write_text("".join([header, *lines]))
    due, found = events_of(cli("watch", "in", "--model", "m.json", *flags)), []
    for line in lines:
        Path("in").write_text(header + line)
        found += events_of(cli("watch", "in", "--model", "m.json", "--checkpoint", "state.json", *flags))
    assert found == due
    assert {event["ending"] for event in due} == {None, "recovered", "no_data"}


def test_a_released_checkpoint_closes_its_incidents_and_delivers_the_rest(cli):
    Path("state.json").write_bytes((ROOT / "tests/golden/paging/checkpoint.json").read_bytes())
    Path("in").write_text("time,host,v\n2026-03-01 00:10,a,10\n2026-03-01 00:10,b,10\n")
    outcome = cli(
        "watch", "in", "--checkpoint", "state.json", "--incidents", "--clear-after", 1, "--silent-after", "1d"
    )
    waiting = json.loads(Path("state.json").read_text())["progress"]["paging"]["undelivered"]["webhook"]
    assert [(event["id"], event["status"]) for event in events_of(outcome)] == [
        (event["id"], "closed") for key in "ab" for event in waiting if event["key"] == key
    ]
    assert "events wait in the checkpoint for 'webhook'" in outcome.err


def shifted(size, length, step="15min", seed=0):
    times = pd.date_range("2026-01-05", periods=96 * 20, freq=step)
    values = daily_wave(times) + 20 * gaussian(len(times), 1, seed)[:, 0]
    values[1500 + 9 * seed : 1500 + 9 * seed + length] += size
    return metric(times, values)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("length", "clear_after", "ending"),
    [(10, 3, "recovered"), (999, 3, "absorbed"), (999, "12h", "absorbed"), (60, "12h", "recovered")],
)
def test_a_stream_tells_a_recovery_from_a_level_that_it_took_for_normal(seed, length, clear_after, ending):
    data = shifted(900, length, seed=seed)
    model = hw.learn(data[:1344], "seasonal")
    events = list(hw.watch(data[1344:], model, incidents=True, clear_after=clear_after))
    assert [(event.kind, event.ending) for event in events[:2]] == [("spike", None), ("spike", ending)]
    frozen = [event.ending for event in hw.watch(data[1344:], model, incidents=True, frozen=True)]
    assert frozen == ([None] if length == 999 else [None, "recovered"])


@pytest.mark.parametrize("detector", ["adaptive_ewma", "xtreme"])
@pytest.mark.parametrize(("length", "ending"), [(3, "recovered"), (300, "absorbed")])
def test_so_does_a_stream_with_no_cycles(detector, length, ending):
    values = gaussian(900, 1)[:, 0]
    values[600 : 600 + length] -= 40
    events = list(hw.watch(values[590:], hw.learn(values[:590], detector), incidents=True, alarm_after=3))
    assert [(event.start, event.kind, event.ending) for event in events] == [
        (10, "dip", None),
        (10, "dip", ending),
    ]


@pytest.mark.parametrize("name", DETECTORS)
def test_every_model_that_judges_rows_alarms_frozen_as_it_scores_them(name):
    data = traffic(60).assign(calls=lambda frame: frame.rides / 2 + gaussian(len(frame), 1, 1)[:, 0])
    detector = hw.declare(name)
    columns = ["rides"] if detector.takes_one_attribute else ["at"] * detector.has_bands + ["rides", "calls"]
    model, later = detector.learn(data[columns][:1400]), data[columns][1400:].reset_index(drop=True)
    later.loc[10:30, "rides"] = 9000
    if detector.family == "series":
        with refused("invalid_option", "whole series"):
            hw.watch(later, model, frozen=True)
        return
    scores = [model.score(row) for row in later.to_dict("records")]
    alarms = list(hw.watch(later, model, frozen=True, threshold=0.6))
    assert [alarm.row for alarm in alarms] == [row for row, score in enumerate(scores) if score >= 0.6]
    assert [alarm.score for alarm in alarms] == pytest.approx(
        [scores[alarm.row] for alarm in alarms], abs=1e-12
    )
    assert {alarm.row for alarm in alarms} >= set(range(10, 31))
    assert all(alarm.attribute in alarm.reason for alarm in alarms)


def test_the_command_runs_a_table_with_categories_and_names_a_new_one(cli):
    history = {"order_id": range(300), "state": ["on", "off"] * 150, "v": gaussian(300, 1)[:, 0]}
    with pytest.warns(hw.HornwatchWarning, match="order_id"):
        hw.export_to_file(model := hw.learn(history, "mahalanobis"), "m.json")
    Path("in").write_text("v,state\n0,on\n0,melting\n0,NA\n9,off\n")
    lines = events_of(cli("watch", "in", "--model", "m.json"))
    assert [(line["line"], line["attribute"], line["value"]) for line in lines] == [
        (3, "state", "melting"),
        (5, "v", 9),
    ]
    assert lines[1]["score"] == model.score({"v": 9, "state": "off"})
    assert not events_of(cli("watch", "in", "--model", "m.json", "--threshold", 1))
    assert cli("watch", "in", "--model", "m.json", "--save", "view.png").status == 0


@pytest.mark.parametrize("options", [{"periods": [24]}, {"counter": True}])
def test_a_frozen_run_keeps_its_place_over_a_restart(cli, options):
    data = traffic(20)[["at", "rides"]]
    data.loc[[420, 430], "rides"] *= 3
    data = data.assign(rides=data.rides.cumsum()) if "counter" in options else data[["rides"]]
    hw.export_to_file(model := hw.learn(data[:400], "seasonal", **options), "m.json")
    scores = []
    for part, flags in ((data[400:420], ["--frozen"]), (data[420:], [])):
        part.to_csv("in", index=False)
        scores += [
            each["score"]
            for each in events_of(cli("watch", "in", "--model", "m.json", "--checkpoint", "s.json", *flags))
        ]
    assert scores == pytest.approx(model.score_many(data[400:])[[20, 30]])
    assert hw.load("s.json") == model


def test_maintenance_is_no_silence_and_a_stray_time_stops_no_clock():
    data = metric(hours(500), 100 + gaussian(500, 1)[:, 0])
    window = [(str(data.time[420]), str(data.time[440]))]
    model = hw.learn(data[:400], "seasonal", exclude=window)
    later = data[400:].drop([*range(420, 440), *range(470, 480)]).to_dict("records")
    later[5]["time"], later[9]["time"] = datetime(2099, 1, 1), datetime(2026, 2, 1)
    with pytest.warns(hw.HornwatchWarning, match="old"):
        events = list(hw.watch(later, model, frozen=True, incidents=True, silent_after="3h"))
    assert [(event.start, event.end) for event in events] == [
        (data.time[469], None),
        (data.time[469], data.time[480]),
    ]


def test_times_come_back_in_their_zone():
    times = hours(3, zone="Asia/Tokyo")
    (event,) = hw.watch({"time": times, "v": [10, 30, 30]}, PLAIN, incidents=True, alarm_after="1h")
    assert str(event.start) == "2026-01-05 01:00:00+09:00"


def test_a_key_that_is_dropped_closes_for_lack_of_data(cli, monkeypatch):
    monkeypatch.setattr(source, "_LIVE_BYTES", 5)
    hw.export_to_file(hw.Fleet({}, "host", unseen_keys="fallback", fallback=PLAIN), "m.json")
    Path("in").write_text("host,v\na,30\nb,30\n")
    flags = "watch", "in", "--model", "m.json", "--incidents", "--alarm-after", 1, "--max-keys", 1
    evicting = events_of(cli(*flags, "--when-full", "evict"))
    assert [(event["key"], event["ending"]) for event in evicting] == [
        ("a", None),
        ("b", None),
        ("a", "no_data"),
    ]
    refusing = cli(*flags)
    assert ([event["key"] for event in events_of(refusing)], "1 rows refused" in refusing.err) == (
        ["a"],
        True,
    )


@pytest.mark.parametrize(
    ("flags", "kind", "words"),
    [
        ("--model m.json --alarm-after 3", "invalid_option", "without incidents"),
        ("--model m.json --incidents --clear-after 0", "invalid_option", "clear_after must be a count"),
        ("--model m.json --incidents --alarm-after 1.5", "invalid_option", "or a duration"),
        ("--model m.json --incidents --silent-after 1h", "missing_time", "silent_after is a duration"),
        ("--model m.json --incidents --alert-label team", "invalid_option", "team=shop"),
        ("--model m.json --threshold 2", "invalid_option", "[0, 1]"),
        ("--frozen", "invalid_option", "too little history"),
        ("--checkpoint m.json", "invalid_option", "is no checkpoint"),
        ("--frozen --checkpoint stream.json", "invalid_option", "a stream that learns"),
    ],
)
def test_bad_flags(cli, flags, kind, words):
    hw.export_to_file(PLAIN, "m.json")
    hw.export_to_file(hw.learn([9, 11] * 20, "adaptive_ewma"), "stream.json")
    Path("in").write_text("v\n10\n")
    assert cli("watch", "in", *flags.split()).refused(kind, words)


def test_damaged_incidents_are_refused_and_left_alone(cli):
    content = (ROOT / "tests/golden/paging/checkpoint.json").read_text().replace('"since"', '"sinc"')
    Path("state.json").write_text(content)
    Path("in").write_text("host,v\na,10\n")
    outcome = cli("watch", "in", "--checkpoint", "state.json", "--incidents")
    assert (outcome.status, "incidents are damaged" in outcome.err, Path("state.json").read_text()) == (
        2,
        True,
        content,
    )


def test_a_live_pipe_is_missed_by_the_wall_clock_and_takes_up_a_new_model(tmp_path):
    hw.export_to_file(PLAIN, path := tmp_path / "m.json")
    command = [
        sys.executable,
        "-m",
        "hornwatch",
        "watch",
        "--model",
        path,
        "--incidents",
        "--silent-after",
        "1s",
    ]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*command, "--alarm-after", "1"], text=True, bufsize=1, **pipes) as process:

        def told(count):
            events = [json.loads(process.stdout.readline()) for _ in range(count)]
            return [(event["kind"], event["ending"]) for event in events]

        process.stdin.write("v\n30\n")
        assert told(3) == [("row", None), ("row", "no_data"), ("silence", None)]
        hw.export_to_file(hw.learn({"v": [9, 11], "w": [1, 2]}, "z_score"), path)
        assert "needs 'w', which the running model does not" in process.stderr.readline()
        hw.export_to_file(hw.learn({"v": [29, 31]}, "z_score"), path)
        assert "reloaded" in process.stderr.readline()
        process.stdin.write("10\n")
        process.stdin.close()
        assert told(2) == [("silence", "recovered"), ("row", None)]
    assert process.returncode == 0


def test_a_restart_closes_what_it_no_longer_watches_even_with_no_row(cli):
    hw.export_to_file(FLEET, "m.json")
    hw.export_to_file(FLEET.replace(models={"b": FLEET["b"]}), "fewer.json")
    Path("in").write_text("host,v\n" + "a,30\n" * 4)
    flags = "watch", "in", "--checkpoint", "s.json", "--skip-seen", "--incidents", "--alarm-after", 1
    opened = events_of(cli(*flags, "--model", "m.json", "--silent-after", 2))
    closed = events_of(cli(*flags, "--model", "fewer.json"))
    assert sorted((event["id"], event["ending"]) for event in closed) == sorted(
        (e["id"], "no_data") for e in opened
    )
    assert len(closed) == 3


def test_a_replay_over_a_checkpoint_keeps_its_id_and_parquet_its_infinity(cli):
    hw.export_to_file(PLAIN, "m.json")
    pd.DataFrame({"time": hours(3), "v": [10, np.inf, 10]}).to_parquet("in.parquet")
    flags = (
        "--model",
        "m.json",
        "--checkpoint",
        "s.json",
        "--incidents",
        "--alarm-after",
        1,
        "--clear-after",
        1,
    )
    first, second = (events_of(cli("watch", "in.parquet", *flags)) for _ in range(2))
    assert (len(first), second) == (2, first)


def test_weekly_rows_are_no_stray_times():
    rows = [{"time": START + timedelta(weeks=week), "v": 30} for week in range(4)]
    for given_rows in (rows, iter(rows)):
        assert len(list(hw.watch(given_rows, PLAIN, incidents=True, alarm_after="3w"))) == 1
