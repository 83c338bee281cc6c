"""`monitor` with a model file, and its incidents."""

import math
import subprocess
import sys

import pytest

import hornwatch as hw
from examples.prometheus import demo
from hornwatch.reading.prometheus import labels_in, series_name
from tests.hornwatch.paging.receiver import receiving, until
from tests.hornwatch.prometheus.prometheus_mock import failure, mock_prometheus
from tests.hornwatch.prometheus.test_prometheus import HOUR, NOW, exposed, rhythm, samples
from tests.support import refused

# A whole hour, and a time by which it is due.
TOP = NOW // HOUR * HOUR
PAIR = {"cpu": [9, 11], "memory": [49, 51]}


@pytest.fixture
def mock():
    with mock_prometheus([]) as server:
        yield server


@pytest.fixture
def receiver():
    with receiving() as server:
        yield server


@pytest.fixture
def start(mock, receiver, tmp_path):
    def monitor(model=None, **options):
        if model is not None:
            hw.export_to_file(model, tmp_path / "m.json")
            options["model"] = str(tmp_path / "m.json")
        query = {
            "query": "load",
            "step": "1h",
            "history": "22d",
            "alarm_after": 2,
            "clear_after": 2,
        } | options
        top = {"url": mock.url, "retries": 0, "checkpoints": str(tmp_path), "webhook": receiver.url}
        return hw.Monitor(top | {"queries": {"load": query}})

    return monitor


def faulty(*spans, usual=None):
    usual = usual or rhythm(1)
    return lambda t: 1 if any(first <= (t - TOP) / HOUR < stop for first, stop in spans) else usual(t)


def told(receiver, count):
    until(lambda: len(receiver.taken) >= count)
    return [(event["labels"].get("host"), event["kind"], event["ending"]) for event in receiver.taken]


@pytest.mark.parametrize("way", ["learned", "frozen", "stream", "table"])
def test_restarts_neither_repeat_nor_forget_an_incident_and_the_past_wakes_nobody(mock, receiver, start, way):
    mock.series = [({"__name__": "load", "host": "a"}, faulty((-9, -6), (-2, 3), (8, 11)))]
    past = hw.pull(mock.url, "load", since="22d", step="1h", until=TOP - 12 * HOUR)
    model = None if way == "learned" else hw.learn(past, "seasonal", by="series")
    model = hw.learn({"value": [70, 130]}, "z_score") if way == "table" else model
    counts = []
    for hour in range(14):
        with start(model, frozen=way == "frozen", checkpoint_every="6h") as monitor:
            assert monitor.poll(NOW + hour * HOUR)
            assert list(exposed(monitor, "anomaly_score")) == ["a"]
            assert len(monitor.incidents()["load"]) == len(samples(monitor, "open_incident"))
            counts.append(exposed(monitor, "monitor_open_incidents")[None])
    assert counts == [1] * 4 + [0] * 5 + [1] * 3 + [0] * 2
    assert [ending for _, _, ending in told(receiver, 4)] == [None, "recovered"] * 2
    assert receiver.taken[0]["labels"] == {"host": "a", "hornwatch_metric": "load", "hornwatch_query": "load"}


def test_a_frozen_model_does_not_take_an_outage_for_normal(mock, receiver, start):
    mock.series = [({"host": "a"}, rhythm(1, outage=TOP))]
    model = hw.learn(
        hw.pull(mock.url, "load", since="22d", step="1h", until=TOP - HOUR).drop("series"), "seasonal"
    )
    with start(model, frozen=True, threshold=0.6) as monitor:
        assert all(monitor.poll(NOW + hour * HOUR) for hour in (0, 99))
        assert exposed(monitor, "anomaly_score") == {"a": model.score(1, time=TOP + 99 * HOUR)}
    assert told(receiver, 1) == [("a", "dip", None)]


def test_queries_are_joined_on_their_labels(mock, receiver, start):
    fleet = hw.learn(
        {"host": list("aabb")} | {name: own * 2 for name, own in PAIR.items()}, "z_score", by="host"
    )
    mock.series_of = {
        "c": [({"__name__": "c", "host": host, "job": "x"}, lambda _: 10) for host in "abz"],
        "m": [({"__name__": "m", "job": "x", "host": "b"}, lambda t: 90 if t >= TOP - HOUR else 50)],
    }
    with start(fleet, query={"cpu": "c", "memory": "m"}) as monitor:
        with pytest.warns(hw.HornwatchWarning, match='no key for .*host="z"'):
            assert monitor.poll(NOW)
        assert exposed(monitor, "anomaly_score") == {
            "a": 0,
            "b": fleet.score({"host": "b", "cpu": 10, "memory": 90}),
        }
        values = {
            (each.labels["host"], each.labels["hornwatch_attribute"]): each.value
            for each in samples(monitor, "value")
        }
        assert math.isnan(values.pop(("a", "memory")))
        assert values == {("a", "cpu"): 10, ("b", "cpu"): 10, ("b", "memory"): 90}
        assert exposed(monitor, "monitor_unknown_samples_total") == {None: 11}
        assert monitor.incidents()["load"][0].attributes == ("memory",)
    assert told(receiver, 1) == [("b", "row", None)]


def test_queries_that_share_no_labels_are_told_of(mock, start):
    mock.series_of = {
        "c": [({"host": "a", "mode": "user"}, lambda _: 10)],
        "m": [({"host": "a"}, lambda _: 50)],
    }
    with (
        start(hw.learn(PAIR, "z_score"), query={"cpu": "c", "memory": "m"}) as monitor,
        pytest.warns(hw.HornwatchWarning, match="no series has all of 'cpu', 'memory'"),
    ):
        assert monitor.poll(NOW)


def test_a_replaced_file_is_taken_up_unless_it_needs_new_columns(mock, receiver, start, tmp_path, capsys):
    mock.series = [({"host": "a"}, lambda _: 30)]
    with start(hw.learn({"cpu": [9, 11]}, "z_score")) as monitor:
        assert monitor.poll(NOW)
        for hour, history, flag in ((1, PAIR, 1), (3, {"cpu": [29, 31]}, 0)):
            hw.export_to_file(hw.learn(history, "z_score"), tmp_path / "m.json")
            assert monitor.poll(NOW + hour * HOUR)
            assert exposed(monitor, "monitor_model_file_needs_new_columns") == {None: flag}
            assert (exposed(monitor, "anomaly_score")["a"] > 0.5) == flag
        assert exposed(monitor, "monitor_model_reload_failures_total") == {None: 1}
    assert "needs 'memory'" in capsys.readouterr().err
    assert told(receiver, 2) == [("a", "row", None), ("a", "row", "absorbed")]


def test_a_series_that_vanishes_and_a_prometheus_that_is_away_are_silences(mock, receiver, start):
    mock.series = [({"host": "a"}, rhythm(1)), ({"host": "b"}, rhythm(2, end=NOW))]
    with start(silent_after=2) as monitor:
        assert all(monitor.poll(NOW + hour * HOUR) for hour in range(4))
        assert told(receiver, 1) == [("b", "silence", None)]
        mock.faults = [failure(503, "away")]
        with pytest.warns(hw.HornwatchWarning, match="away"):
            assert not monitor.poll(NOW + 6 * HOUR)
        assert told(receiver, 2)[1:] == [("a", "silence", None)]
        assert monitor.poll(NOW + 7 * HOUR)
    assert told(receiver, 3)[2:] == [("a", "silence", "recovered")]


def test_events_outlast_a_restart_while_the_receiver_is_away(mock, receiver, start, tmp_path):
    mock.series, receiver.mood = [({"host": "a"}, lambda _: 30)], lambda _: None
    with start(model := hw.learn({"cpu": [9, 11]}, "z_score")) as monitor:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("hornwatch.paging.pager.warn_anew", lambda _: None)
            assert monitor.poll(NOW)
        assert exposed(monitor, "monitor_undelivered_events") == {None: 1}
    receiver.mood = lambda _: 200
    with start(model) as monitor:
        assert monitor.poll(NOW)
    assert told(receiver, 1) == [("a", "row", None)]
    (tmp_path / "load.incidents.json").write_text('{"version": 1}')
    with refused("anomaly_detector", "load.incidents.json is damaged"):
        start(model)


@pytest.mark.parametrize(
    ("history", "options", "words"),
    [
        (None, {"frozen": True}, "need a model file"),
        (None, {"query": {"cpu": "c"}}, "need a model file"),
        (None, {"incidents": False}, "without incidents"),
        (None, {"silent_after": "5m"}, "at least a step"),
        (PAIR, {}, "needs 'cpu', 'memory'"),
        (PAIR, {"query": {"cpu": "c"}}, "needs 'cpu', 'memory'"),
        (PAIR, {"detector": "spot"}, "not both"),
    ],
)
def test_bad_settings(start, history, options, words):
    with refused("invalid_option", "query 'load'", words):
        start(history and hw.learn(history, "z_score"), **options)


@pytest.mark.parametrize("labels", [{}, {"__name__": "up"}, {"a.b": 'x="1",y="\\"}\n\x01é', "c": "{"}])
def test_a_series_name_gives_its_labels_back(labels):
    assert labels_in(series_name(labels)) == labels


def test_the_command_shows_incidents_and_a_refused_file(mock, receiver, tmp_path):
    mock.series = [({"host": "a"}, lambda _: 30)]
    hw.export_to_file(hw.learn({"cpu": [9, 11]}, "z_score"), tmp_path / "m.json")
    query = "query = 'x'\nmodel = 'm.json'\nstep = 1\nhistory = 500"
    (settings := tmp_path / "monitor.toml").write_text(f"url = '{mock.url}'\n[queries.a]\n{query}")
    command = sys.executable, "-m", "hornwatch", "monitor", settings, "--port", "0", "--webhook", receiver.url
    with demo.running(*command, stderr=subprocess.PIPE, text=True) as process:
        url = process.stderr.readline().split()[-1].removesuffix("metrics")
        assert until(lambda: (page := demo.get(url + "incidents")) and page.json()) == until(
            lambda: receiver.taken
        )
        hw.export_to_file(hw.learn(PAIR, "z_score"), tmp_path / "m.json")
        until(
            lambda: (
                demo.get(url + "health").json() == {"status": "ok", "model_files": {"a": "needs_new_columns"}}
            )
        )


def test_steps_that_were_never_fetched_and_keys_of_another_model_are_no_silences(mock, receiver, start):
    mock.series = [({"host": "a"}, lambda _: 10)]
    fleet = hw.learn({"host": ["a", "a"], "cpu": [9, 11]}, "z_score", by="host")
    for model, first in ((fleet, 0), (fleet, 999), (fleet["a"], 1003)):
        with start(model, silent_after=2) as monitor:
            assert all(monitor.poll(NOW + hour * HOUR) for hour in range(first, first + 4))
    assert receiver.taken == []


def test_open_incidents_do_not_wait_for_learning(mock, start):
    mock.series = [({"host": "a"}, faulty((-2, 9)))]
    with start() as monitor:
        assert monitor.poll(NOW)
        (opened,) = monitor.incidents()["load"]
    mock.faults = [failure(503, "away")]
    with pytest.warns(hw.HornwatchWarning, match="other settings"):
        monitor = start(detector={"side": "lower"})
    with monitor, pytest.warns(hw.HornwatchWarning, match="away"):
        assert not monitor.poll(NOW + HOUR)
    assert monitor.incidents()["load"] == [opened]


def test_a_model_may_return_to_the_first_ones_columns(mock, start, tmp_path):
    with start(hw.learn(PAIR, "z_score"), query={"cpu": "c", "memory": "m"}) as monitor:
        for history in ({"cpu": [9, 11]}, PAIR):
            hw.export_to_file(hw.learn(history, "z_score"), tmp_path / "m.json")
            assert monitor.poll(NOW)
        assert exposed(monitor, "monitor_model_reloads_total") == {None: 2}
