"""Every event arrives, in order, whatever the receiver or the watcher goes through."""

import json
import random
import subprocess
import sys
import threading
import time
import tracemalloc
import warnings
from itertools import islice
from pathlib import Path

import pytest

import hornwatch as hw
from anomaly_protocols import limits
from examples.prometheus import demo
from hornwatch.paging import outbox, pager, receivers
from tests.hornwatch.paging.receiver import receiving, until
from tests.support import refused

FLEET = hw.learn({"host": list("aabb"), "v": [9, 11] * 2}, "z_score", by="host")
PLAIN = hw.learn({"v": [9, 11]}, "z_score")
AT_ONCE = {"alarm_after": 1, "clear_after": 1}
WATCH = "watch", "in", "--model", "m.json", "--alarm-after", "1", "--clear-after", "1"
ODD = 'C:\\new "é" {{ .Status }} <b>\n\u202e'


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(outbox, "FIRST_PAUSE", 0.001)
    monkeypatch.setattr(pager, "PATIENCE", 1.0)


@pytest.fixture
def files(cli):
    hw.export_to_file(PLAIN, "m.json")
    Path("in").write_text("v\n30\n10\n30\n")


def test_what_a_receiver_missed_waits_in_the_checkpoint(cli, files):
    with receiving(lambda _: 500) as receiver:
        flags = (
            *WATCH,
            "--webhook",
            receiver.url,
            "--checkpoint",
            "s.json",
            "--skip-seen",
            "--alert-label",
            "team=a=b",
        )
        first = cli(*flags)
        assert (first.status, first.err.count("takes no events: status 500")) == (2, 1)
        assert "they are in the checkpoint, and go out with the next run [undelivered_events]" in first.err
        receiver.mood = lambda _: 200
        assert [(each.status, each.out) for each in (cli(*flags), cli(*flags))] == [(0, "")] * 2
    assert receiver.taken == [
        json.loads(line) | {"labels": {"team": "a=b"}} for line in first.out.splitlines()
    ]


@pytest.mark.parametrize("kind", ["webhook", "alertmanager"])
def test_an_event_that_is_refused_for_good_costs_no_other(kind):
    with (
        receiving(lambda body: 400 if "v is 40" in str(body) else 200) as receiver,
        refused("undelivered_events", "2 events were lost"),
        pytest.warns(hw.HornwatchWarning, match="400"),
    ):
        list(hw.watch([30, 10, 40, 10, 50], PLAIN, **AT_ONCE, **{kind: receiver.url}))
    assert ["v is 30" in str(each) for each in receiver.taken[:3]] == [True, True, False]


@pytest.mark.parametrize("status", [401, 500])
@pytest.mark.parametrize("kind", ["webhook", "alertmanager"])
def test_credentials_are_sent_and_never_shown(cli, files, monkeypatch, kind, status):
    monkeypatch.setattr(pager, "PATIENCE", 0.3)
    monkeypatch.setenv(f"HORNWATCH_{kind.upper()}_TOKEN", "s3cret")
    path = "/hooks/s3cret-path" if kind == "webhook" else "/api/v2/alerts"
    with receiving(lambda _: status) as receiver:
        monkeypatch.setenv("THE_URL", f"{receiver.url}{path}?key=s3cret%2Fkey&s3cret-alone")
        outcome = cli(*WATCH, f"--{kind}", "env:THE_URL", "--checkpoint", "s.json")
    assert receiver.requests[0] == (f"{path}?key=s3cret%2Fkey&s3cret-alone", "Bearer s3cret")
    assert f"status {status}" in outcome.err
    assert "%2Fkey" not in outcome.err
    assert "s3cret" not in outcome.err + outcome.out + Path("s.json").read_text()


def test_each_outage_of_a_receiver_is_told_under_the_default_filter():
    statuses = iter([500, 500, 200, 500])
    with (
        receiving(lambda _: next(statuses, 200)) as receiver,
        warnings.catch_warnings(record=True, action="default", category=hw.HornwatchWarning) as told,
    ):

        def rows():
            yield from (30, 10)
            until(lambda: len(receiver.taken) == 2)
            yield 10

        list(hw.watch(rows(), PLAIN, **AT_ONCE, webhook=receiver.url))
    assert ["takes no events" in str(each.message) for each in told] == [True, True]


@pytest.mark.parametrize("url", ["ann:s3cret@127.0.0.1", "env:NO_SUCH_VARIABLE"])
def test_a_bad_url_is_refused_before_any_row(cli, files, url):
    outcome = cli(*WATCH, "--webhook", url)
    assert outcome.refused("invalid_option", "webhook URL")
    assert "s3cret" not in outcome.err


def test_a_receiver_that_hangs_neither_stalls_the_judging_nor_fills_the_memory(monkeypatch):
    monkeypatch.setattr(limits, "UNDELIVERED_EVENTS", 300)
    woken = threading.Event()
    with receiving(lambda _: woken.wait() and 200) as receiver:
        rows = ({"v": value} for _ in range(900) for value in (30, 10))
        events = hw.watch(rows, PLAIN, **AT_ONCE, webhook=receiver.url)
        tracemalloc.start()
        with pytest.warns(hw.HornwatchWarning, match="more than 300 were waiting"):
            lasts, held = zip(
                *[(list(islice(events, 600))[-1], tracemalloc.get_traced_memory()[0]) for _ in range(3)],
                strict=True,
            )
        tracemalloc.stop()
        woken.set()
        with refused("undelivered_events", "1,500 events were lost"):
            next(events)
    # Kept, 600 more events would take some 400 kB.
    assert held[2] - held[1] < 100_000
    assert (len(receiver.taken), receiver.taken[-1]["id"]) == (301, lasts[-1].id)


def test_a_firing_alert_is_sent_again_until_it_closes_and_after_a_restart(cli, files, monkeypatch):
    monkeypatch.setattr(receivers.Alertmanager, "repeats_after", 0.01)
    with receiving() as receiver:

        def rows():
            yield 30
            until(lambda: len(receiver.taken) >= 2)
            yield 10
            time.sleep(1.2)

        list(hw.watch(rows(), PLAIN, **AT_ONCE, alertmanager=receiver.url))
        assert ["endsAt" in alert for alert in receiver.taken[::-1]][:3] == [True, False, False]
        flags = *WATCH, "--alertmanager", receiver.url, "--checkpoint", "s.json", "--skip-seen"
        still_open = json.loads(cli(*flags).out.splitlines()[-1])["id"]
        receiver.taken.clear()
        cli(*flags)
        assert until(lambda: receiver.taken)[0]["labels"]["hornwatch_incident"] == still_open


@pytest.mark.parametrize("seed", range(2))
def test_kill_9_and_a_moody_receiver_lose_no_event(tmp_path, seed):
    draw, moods = random.Random(seed), random.Random(seed)
    rows = [{"host": draw.choice("ab"), "v": draw.choice([10, 10, 30])} for _ in range(300)]
    lines = ["host,v\n", *(f"{row['host']},{row['v']}\n" for row in rows)]
    due = [(event.id, event.status) for event in hw.watch(rows, FLEET, incidents=True, **AT_ONCE)]
    hw.export_to_file(FLEET, tmp_path / "m.json")

    def mood(_):
        time.sleep(moods.choice([0, 0, 0.03]))
        return moods.choices([200, 500, None], [18, 1, 1])[0]

    with receiving(mood) as receiver:
        command = [
            sys.executable,
            "-m",
            "hornwatch",
            "watch",
            *WATCH[2:],
            "--checkpoint",
            "s.json",
            "--skip-seen",
        ]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        for count in [*sorted(draw.sample(range(20, 300), 5)), None]:
            with subprocess.Popen(
                [*command, "--webhook", receiver.url], cwd=tmp_path, text=True, bufsize=1, **pipes
            ) as process:
                before = len(receiver.taken)
                process.stdin.write("".join(lines[: count and count - 10]))
                if count is not None:
                    deadline = time.monotonic() + 5
                    until(lambda: len(receiver.taken) > before or time.monotonic() > deadline)  # noqa: B023
                    for line in lines[count - 10 : count]:
                        process.stdin.write(line)
                        time.sleep(draw.random() / 50)
                    process.kill()
                    # Whatever has paged is known to the checkpoint, so that a restart can close it.
                    seen = sum(
                        each["rows"]
                        for each in json.loads((tmp_path / "s.json").read_text())["progress"]["consumed"]
                    )
                    known = {event.id for event in hw.watch(rows[:seen], FLEET, incidents=True, **AT_ONCE)}
                    assert {event["id"] for event in receiver.taken} <= known
    arrived = [(event["id"], event["status"]) for event in receiver.taken]
    assert (process.returncode, list(dict.fromkeys(arrived))) == (0, due)
    assert dict(arrived) == dict(due)


@pytest.fixture
def real_alertmanager(tmp_path):
    if demo.ALERTMANAGER is None:
        pytest.skip("install Alertmanager, as with: apt-get install prometheus-alertmanager")
    with demo.alertmanager(tmp_path) as running:
        yield running


@pytest.mark.parametrize(
    "time_form", ["2026-03-01 00:0{}+02:00", "2026-03-01 00:0{}", "2199-03-01 00:0{}Z", None]
)
def test_an_outage_fires_one_alert_and_its_recovery_resolves_it(real_alertmanager, time_form):
    url, notified = real_alertmanager
    model = hw.learn({"k8s.pod": [ODD] * 2, ODD: [9, 11]}, "z_score", by="k8s.pod")

    def rows():
        for minute, value in enumerate([10, 0, 0, 10, 0, 0, 10, 10]):
            yield {"k8s.pod": ODD, ODD: value} | ({"time": time_form.format(minute)} if time_form else {})
            if minute == 5:
                until(lambda: notified)
                assert len(demo.get(f"{url}/api/v2/alerts").json()) == 1

    labels = {"severity": "page", "hornwatch_kind": "mine"}
    opened, closed = hw.watch(
        rows(), model, alarm_after=2, clear_after=2, alertmanager=url, alert_labels=labels
    )
    until(lambda: len(notified) == 2)
    assert [alert["status"] for alert in notified] == ["firing", "resolved"]
    ours = {"alertname": "HornwatchIncident", "hornwatch_incident": opened.id, "hornwatch_kind": "row"}
    assert notified[0]["labels"] == ours | {
        "k8s_pod": ODD,
        "severity": "page",
        "exported_hornwatch_kind": "mine",
    }
    assert notified[1]["annotations"].items() >= {"summary": closed.reason, "ending": "recovered"}.items()
    assert demo.get(f"{url}/api/v2/alerts").json() == []


def test_an_incident_keeps_its_labels_over_a_restart(cli, files):
    with receiving() as receiver:
        for team in "ab":
            cli(*WATCH, "--webhook", receiver.url, "--checkpoint", "s.json", "--alert-label", f"team={team}")
    assert "".join(event["labels"]["team"] for event in receiver.taken) == "aaaab"
