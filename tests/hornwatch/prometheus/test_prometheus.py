"""`pull` and `monitor`, against a mock for failures and against the example's real Prometheus."""

import base64
import json
import math
import random
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from prometheus_client.parser import text_string_to_metric_families

import hornwatch as hw
from examples.prometheus import demo
from hornwatch.prometheus import client, tracking
from tests.hornwatch.prometheus.prometheus_mock import answer, failure, mock_prometheus
from tests.support import ROOT, refused, run_example, traffic

NOW, HOUR = 1_780_000_200, 3600
TOKEN, USER, PASSWORD = (f"HORNWATCH_PROMETHEUS_{part}" for part in ("TOKEN", "USER", "PASSWORD"))
EXAMPLE = ROOT / "examples/prometheus"


@pytest.fixture
def mock(monkeypatch):
    monkeypatch.setattr(client, "FIRST_PAUSE", 0.01)
    for name in (TOKEN, USER, PASSWORD):
        monkeypatch.delenv(name, raising=False)
    with mock_prometheus([({"__name__": "clock", "host": "a"}, float)]) as server:
        yield server


@pytest.mark.parametrize("most_points", [11_000, 700])
def test_pull_has_each_step_once(mock, most_points):
    mock.most_points = most_points
    frame = hw.pull(mock.url + "/api/v1/", "clock", since="8d", until=NOW + 7)
    seconds = list(range(NOW - 8 * 86_400 + 60, NOW + 1, 60))
    assert frame["time"].dt.epoch("s").to_list() == frame["value"].to_list() == seconds
    assert {request["path"] for request in mock.requests} == {"/api/v1/query_range"}


def test_pull_keeps_gaps_and_infinities_and_tells_a_warning_once(mock, cli):
    mock.series = [({}, lambda t: ["NaN", "+Inf", "-Inf", None, 1.5][int(t - NOW - 1) % 5])]
    mock.warnings = ["a store is away"]
    done = cli("pull", mock.url, "x", "--since", "100s", "--step", "1", "--until", NOW)
    assert pl.read_csv(done.out.encode())["value"].to_list() == [None, math.inf, -math.inf, 1.5] * 20
    assert (len(mock.requests), done.err.count("a store is away")) == (2, 1)
    assert "40 values are infinite" in done.err


def test_pull_retries_what_may_pass(mock):
    cut_short = answer(200, b"{", {"content-length": 99})
    mock.faults = [
        answer(502, b"<html>"),
        cut_short,
        lambda _: None,
        failure(429, "wait", {"retry-after": 1}),
    ]
    started = time.monotonic()
    assert len(hw.pull(mock.url, "clock", since="10m")) == 10
    assert time.monotonic() - started >= 1
    assert len(mock.requests) == 5


def trickle(handler):
    answer(200, b" ", {"content-length": 999})(handler)
    for _ in range(100):
        time.sleep(0.03)
        handler.wfile.write(b" ")


@pytest.mark.parametrize(
    ("fault", "requests", "kind", "words"),
    [
        (failure(400, "parse error"), 1, "failed_query", "parse error"),
        (failure(503, "not ready"), 2, "unreachable_server", "(not ready), after 2 attempts"),
        (answer(401, b""), 1, "access_denied", TOKEN),
        (answer(200, b"<html>"), 1, "failed_query", "check the URL"),
        (answer(200, {"status": "success", "data": 1}), 1, "failed_query", "check the URL"),
        (answer(302, b"", {"location": "/login"}), 1, "failed_query", "redirect"),
        (lambda _: time.sleep(3), 3, "unreachable_server", "within 0.5 s"),
        (trickle, 3, "unreachable_server", "within 0.5 s"),
    ],
)
def test_a_failed_pull_leaves_the_old_file(mock, cli, fault, requests, kind, words):
    first = {"resultType": "matrix", "result": [{"metric": {}, "values": [[NOW, "1"]]}]}
    mock.faults = [answer(200, {"status": "success", "data": first}), fault, fault, fault]
    Path("out.csv").write_text("old")
    assert cli("pull", mock.url, "x", "--retries", 1, "--timeout", "500ms", "-o", "out.csv").refused(
        kind, words
    )
    assert (Path("out.csv").read_text(), len(mock.requests)) == ("old", 1 + requests)


def test_an_empty_result_is_an_error(mock, cli):
    mock.series = []
    assert cli("pull", mock.url, "nothing").refused("non_empty_dataset", "'nothing'")


@pytest.mark.parametrize(
    "flags", ["--step 0", "--since 2weeks", "--since 1s", "--retries -1", "--timeout nan"]
)
def test_bad_flags_ask_nothing(mock, cli, flags):
    assert cli("pull", mock.url, "x", *flags.split()).refused("invalid_option", flags.split()[0][2:])
    assert not mock.requests


@pytest.mark.parametrize("way", ["url", "variables", "token"])
def test_credentials_are_sent_and_never_shown(mock, cli, monkeypatch, caplog, way):
    url, sent = mock.url, "Basic " + base64.b64encode(b"ann:s3/cret").decode()
    if way == "url":
        url = url.replace("//", "//ann:s3%2Fcret@")
    elif way == "variables":
        monkeypatch.setenv(USER, "ann")
        monkeypatch.setenv(PASSWORD, "s3/cret")
    else:
        monkeypatch.setenv(TOKEN, "s3/cret\n")
        sent = "Bearer s3/cret"
    mock.faults = [failure(400, f"{sent} and s3/cret are wrong")]
    with caplog.at_level("INFO"):
        done = cli("pull", url, "x")
    assert done.refused("failed_query", "*** and *** are wrong")
    assert mock.requests[0]["authorization"] == sent
    assert "cret" not in done.err + caplog.text


@pytest.mark.parametrize("url", ["ann:s3cret@{}", "http://ann:x/s3cret@{}", "ftp://ann:s3cret@{}"])
def test_a_bad_url_is_not_repeated(mock, cli, url):
    done = cli("pull", url.format(mock.url.removeprefix("http://")), "x")
    assert done.refused("invalid_option", "URL")
    assert "s3cret" not in done.err


def rhythm(seed, start=0, end=math.inf, outage=math.inf):
    def value_at(second):
        usual = 100 + 50 * math.sin(second / 86_400 * math.tau) + random.Random(second + seed).gauss(0, 2)
        return (usual if second < outage else 1) if start <= second < end else None

    return value_at


def monitor_of(mock, folder, **options):
    query = {"query": "load", "step": "1h", "history": "22d"} | options
    return hw.Monitor({"url": mock.url, "retries": 0, "checkpoints": str(folder), "queries": {"load": query}})


def samples(monitor, name):
    families = text_string_to_metric_families(monitor.metrics(utf8_names=True).decode())
    return [sample for family in families for sample in family.samples if sample.name == f"hornwatch_{name}"]


def exposed(monitor, name):
    return {sample.labels.get("host"): sample.value for sample in samples(monitor, name)}


def test_an_outage_that_is_under_way_alarms_under_its_own_labels(mock, tmp_path):
    labels = {"host": "b", "path": 'C:\\n "é"\n', "a.b": "c"}
    own = labels | {"__name__": "load", "hornwatch_query": "theirs"}
    mock.series = [({"host": "a"}, rhythm(1)), (own, rhythm(2, outage=NOW - 2 * HOUR))]
    with monitor_of(mock, tmp_path) as monitor:
        assert monitor.poll(NOW)
    score, value = exposed(monitor, "anomaly_score"), exposed(monitor, "value")
    assert score["a"] < 0.5 < score["b"]
    assert value == {"a": rhythm(1)(NOW // HOUR * HOUR * 1.0), "b": 1}
    assert exposed(monitor, "lower")["a"] < value["a"] < exposed(monitor, "upper")["a"]
    added = {"hornwatch_query": "load", "hornwatch_metric": "load", "exported_hornwatch_query": "theirs"}
    assert samples(monitor, "expected")[1].labels == labels | added


@pytest.mark.parametrize("detector", ["seasonal", {"detector": "adaptive_ewma"}])
def test_a_restart_and_an_outage_of_prometheus_change_no_score(mock, tmp_path, detector):
    mock.series = [({"host": "a"}, rhythm(1)), ({"host": "late"}, rhythm(2, start=NOW + HOUR))]
    options, end = {"detector": detector, "checkpoint_every": "4h"}, NOW + 60 * HOUR
    with monitor_of(mock, tmp_path / "steady", **options) as steady:
        assert all(steady.poll(now) for now in range(NOW, end + 1, HOUR))
    with monitor_of(mock, tmp_path, **options) as first:
        assert all(first.poll(now) for now in range(NOW, NOW + 6 * HOUR, HOUR))
    with monitor_of(mock, tmp_path, **options) as second:
        mock.requests.clear()
        assert second.poll(NOW + 5 * HOUR)
        assert exposed(second, "anomaly_score") == exposed(first, "anomaly_score")
        assert [float(request["start"]) > NOW for request in mock.requests] == [True]
        mock.faults = [None, failure(503, "away")]
        with pytest.warns(hw.HornwatchWarning, match="query 'load'.*away"):
            assert not second.poll(end)
        assert (exposed(second, "monitor_up"), exposed(second, "monitor_errors_total")) == (
            {None: 0},
            {None: 1},
        )
        assert second.poll(end)
    for name in ("anomaly_score", "expected", "upper", "monitor_up"):
        assert exposed(second, name) == exposed(steady, name)
    assert exposed(second, "anomaly_score")["late"] > 0


def test_a_checkpoint_is_drafted_after_a_poll_and_takes_effect_at_the_next(mock, tmp_path):
    mock.series, path = [({"host": f"h{at}"}, rhythm(at)) for at in range(8)], tmp_path / "load.json"

    def rows_learned():
        return {model.values_seen for model in hw.load(path).values()}

    with monitor_of(mock, tmp_path, checkpoint_every="1h") as monitor:
        assert monitor.poll(NOW)
        assert monitor.poll(NOW + HOUR)
        (seen,) = rows_learned()
        assert monitor.poll(NOW + HOUR + 1)
        assert rows_learned() == {seen}
        assert monitor.poll(NOW + 2 * HOUR)
        assert rows_learned() == {seen + 1}
    assert rows_learned() == {seen + 1}
    assert not list(tmp_path.glob(".*"))
    assert path.read_bytes().count(b"\n") == 8 + 4
    mock.series.append(({"host": "new"}, rhythm(9)))
    with monitor_of(mock, tmp_path, checkpoint_every="1h") as restarted:
        assert restarted.poll(NOW + 2 * HOUR)
    assert exposed(restarted, "anomaly_score") == exposed(monitor, "anomaly_score") | {"new": 0}


def test_catching_up_in_pieces_changes_no_score(mock, tmp_path, monkeypatch):
    mock.series, scores = [({"host": "a"}, rhythm(1)), ({"host": "b"}, rhythm(2))], []
    for samples_at_once, requests in [(1000, 1), (6, 4)]:
        monkeypatch.setattr(tracking, "_SAMPLES_AT_ONCE", samples_at_once)
        with monitor_of(mock, tmp_path / str(requests)) as monitor:
            assert monitor.poll(NOW)
            mock.requests.clear()
            assert monitor.poll(NOW + 10 * HOUR)
        assert len(mock.requests) == requests
        scores.append(exposed(monitor, "anomaly_score"))
    assert scores[0] == scores[1]


def test_series_come_and_go_within_the_bound(mock, tmp_path):
    lives = {"dead": {"end": NOW - 99 * HOUR}, "a": {}, "b": {"end": NOW}, "c": {"start": NOW}}
    mock.series = [({"host": host}, rhythm(1, **life)) for host, life in lives.items()]
    with monitor_of(mock, tmp_path, max_series=2, expire_after="2s") as monitor:
        assert monitor.poll(NOW)
        assert exposed(monitor, "value").keys() == {"a", "b"}
        with pytest.warns(hw.HornwatchWarning, match="limit of 2 keys"):
            monitor.poll(NOW + HOUR)
        assert exposed(monitor, "value").keys() == {"a"}
        time.sleep(2)
        with pytest.warns(hw.HornwatchWarning, match='expired.*host="b"'):
            monitor.poll(NOW + 2 * HOUR)
    assert exposed(monitor, "value").keys() == {"a", "c"}
    for name, count in {"series": 2, "refused_samples_total": 1, "expired_series_total": 1}.items():
        assert exposed(monitor, f"monitor_{name}") == {None: count}


def test_odd_histories_cost_no_series(mock, tmp_path):
    odd = {
        "nan": lambda _: "NaN",
        "inf": lambda t: "+Inf" if t % 7200 else t % 7,
        "young": rhythm(1, NOW - 14 * HOUR),
    }
    mock.series = [({"host": host}, value_at) for host, value_at in odd.items()]
    with monitor_of(mock, tmp_path) as monitor:
        assert monitor.poll(NOW + HOUR)
        score = exposed(monitor, "anomaly_score")
        assert (math.isnan(score["nan"]), score["inf"] > 0.99, score["young"]) == (True, True, 0)
        mock.series = []
        assert monitor.poll(NOW + 2 * HOUR)
        assert not exposed(monitor, "anomaly_score")


def test_checkpoints_that_do_not_fit(mock, tmp_path):
    mock.series, path = [], tmp_path / "load.json"
    with monitor_of(mock, tmp_path) as monitor:
        assert monitor.poll(NOW)
    monitor_of(mock, tmp_path).close()
    for change in ({"query": "other"}, {"step": "2h"}, {"detector": {"side": "lower"}}):
        with pytest.warns(hw.HornwatchWarning, match="other settings"):
            monitor_of(mock, tmp_path, **change).close()
    path.write_text("{")
    with refused("anomaly_detector", "load.json", "remove it"):
        monitor_of(mock, tmp_path)
    path.unlink()
    with monitor_of(mock, tmp_path) as monitor:
        path.mkdir()
        with pytest.warns(hw.HornwatchWarning, match="no checkpoint was written"):
            assert monitor.poll(NOW)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("stepp = 1", "did you mean 'step'"),
        ("history = 'long'", "query 'a': history"),
        ("detector = 'z_score'", "table detector"),
        ("detector = {sid = 'lower'}", "did you mean 'side'"),
        ("[queries.'../b']\nquery = 'x'", "names a file"),
    ],
)
def test_bad_settings(mock, cli, line, words):
    Path("monitor.toml").write_text(f"url = '{mock.url}'\n[queries.a]\nquery = 'x'\n{line}")
    assert cli("monitor", "monitor.toml", "--port", 0).refused("invalid_option", "monitor.toml", words)


def test_a_wrong_query_stops_the_start(mock, cli):
    Path("monitor.toml").write_text(f"url = '{mock.url}'\n[queries.a]\nquery = 'x{{'")
    mock.faults = [failure(400, "parse error")]
    assert cli("monitor", "monitor.toml", "--port", 0).refused("failed_query", "query 'a'", "parse error")


def test_the_command_outlasts_an_absent_prometheus_and_ends_on_sigterm(mock, tmp_path, monkeypatch):
    settings = tmp_path / "monitor.toml"
    settings.write_text(f"url = '{mock.url}'\nretries = 0\n[queries.a]\nquery = 'x'\nstep = 1\nhistory = 5")
    mock.faults = [failure(503, "away")] * 2
    monkeypatch.setenv("HORNWATCH_TOKEN", "key")
    command = sys.executable, "-m", "hornwatch", "monitor", settings, "--port", "0"
    with demo.running(*command, stderr=subprocess.PIPE, text=True) as process:
        url = process.stderr.readline().split()[-1]
        assert "away" in process.stderr.readline()
        assert demo.HTTP.get(url).status_code == 401
        key = {"authorization": "Bearer key"}
        demo.wait_for(lambda: "hornwatch_value{" in demo.HTTP.get(url, headers=key).text, process)
        for accept, version in {
            "*/*": "0.0.4",
            "text/plain;version=1.0.0;escaping=allow-utf-8": "1.0.0",
        }.items():
            assert version in demo.HTTP.get(url, headers=key | {"accept": accept}).headers["content-type"]
        assert demo.get(url.replace("metrics", "health"))
        process.terminate()
        assert process.wait() == 0
    assert list(hw.load(tmp_path / "checkpoints/a.json")) == ['clock{host="a"}']


@pytest.mark.parametrize("options", [{}, {"counter": ["b"], "holidays": ["2026-01-20"]}])
def test_keys_that_are_judged_together_score_as_each_alone(options):
    hours = np.arange("2026-01-05", "2026-01-25", dtype="datetime64[h]").astype("datetime64[us]")
    noise = np.random.default_rng(0).normal(50, 2, (2, 3 * len(hours)))
    noise[0, -99::7], noise[0, -40] = np.nan, 500
    keys = ["x", "y", "z"] * len(hours)
    frame = pl.DataFrame({"time": hours.repeat(3), "key": keys, "a": noise[0], "b": noise[1].cumsum()})
    fleet, rest = hw.learn(frame[:1000], "seasonal", by="key", **options), frame[1000:]
    together = fleet.stream()
    readings = pl.concat(together.update_many(part).to_frame() for part in rest.iter_slices(50))
    for key, model in fleet.items():
        alone, own = model.stream(), rest["key"] == key
        assert alone.update_many(rest.filter(own)).to_frame().equals(readings.filter(own))
        assert alone.snapshot() == together.snapshot()[key]


@pytest.fixture(scope="module")
def real_prometheus():
    """The example at work: its Prometheus's URL, when the outage began, and its process."""
    if not (shutil.which("prometheus") and shutil.which("promtool") and demo.ALERTMANAGER):
        pytest.skip("install Prometheus, with promtool, and Alertmanager")
    with demo.running(sys.executable, EXAMPLE / "demo.py", stdout=subprocess.PIPE, text=True) as process:
        url = process.stdout.readline().split()[1]
        yield url, int(re.search(r"\d+", process.stdout.readline())[0]), process


def test_two_weeks_are_pulled_whole_and_learned(real_prometheus, cli):
    url, outage, _ = real_prometheus
    assert (
        cli("pull", url, demo.METRIC, "--since", "14d", "--until", outage - 60, "-o", "past.csv").status == 0
    )
    frame, seconds = pl.read_csv("past.csv", try_parse_dates=True), range(outage - 14 * 86_400, outage, 60)
    names = {
        region: f'{demo.METRIC}{{instance="web",job="shop",region="{region}"}}' for region in demo.REGIONS
    }
    expected = [
        (at, name, demo.orders(region, at, outage)) for at in seconds for region, name in names.items()
    ]
    assert frame.with_columns(pl.col("time").dt.epoch("s")).rows() == expected
    assert cli("learn", "past.csv", "--detector", "seasonal", "--by", "series", "-o", "shop.json").status == 0
    assert list(hw.load("shop.json")) == list(names.values())


def test_what_a_real_prometheus_answers(real_prometheus):
    url = real_prometheus[0]
    assert hw.pull(url, "0/0", since="3m")["value"].to_list() == [None] * 3
    assert len(hw.pull(url, "time()", since="10s", step="250ms")["time"].unique()) == 40
    with pytest.warns(hw.HornwatchWarning, match="infinite"):
        assert hw.pull(url, "-1/0", since="1m")["value"].to_list() == [-math.inf]
    with refused("failed_query", "parse error"):
        hw.pull(url, "rate(")
    with refused("non_empty_dataset"):
        hw.pull(url, "no_such_metric")
    twin = f'label_replace(vector(time()) == {NOW - 120}, "twin", "yes", "", "")'
    with pytest.warns(hw.HornwatchWarning, match="the step at .* was passed over.*duplicate series"):
        frame = hw.pull(url, f"vector(time()) * on () (vector(1) or {twin})", since="5m", until=NOW)
    assert frame["value"].to_list() == [NOW - 240, NOW - 180, NOW - 60, NOW]


def test_promtool_accepts_the_example(real_prometheus):
    done = subprocess.run(["promtool", "check", "config", EXAMPLE / "prometheus.yml"], capture_output=True)
    assert (done.returncode, b"5 rules found" in done.stdout) == (0, True)


def test_the_staleness_alert_fires_for_a_default_seasonal_model_only_once_it_is_stale(
    real_prometheus, tmp_path
):
    promised = hw.learn(traffic(), "seasonal").promised_rate

    def case(alarms_a_minute, alerts):
        series = {"rows_total": "0+100x2000", "alarms_total": f"0+{alarms_a_minute}x2000"}
        series["model_false_alarm_rate"] = f"{promised}+0x2000"
        return {
            "input_series": [
                {"series": f"hornwatch_{name}", "values": values} for name, values in series.items()
            ],
            "alert_rule_test": [
                {"eval_time": "30h", "alertname": "HornwatchModelIsStale", "exp_alerts": alerts}
            ],
            "interval": "1m",
        }

    tests = {
        "rule_files": [str(EXAMPLE / "rules.yml")],
        "evaluation_interval": "10m",
        "tests": [case(2, []), case(20, [{}])],
    }
    (tmp_path / "tests.yml").write_text(json.dumps(tests))
    subprocess.run(["promtool", "test", "rules", tmp_path / "tests.yml"], check=True)
    assert (
        re.search(r"expr: (rate.*)", (EXAMPLE / "rules.yml").read_text())[1]
        in (ROOT / "docs/production.md").read_text()
    )


def test_a_planted_outage_ends_as_a_notification(real_prometheus):
    process = real_prometheus[2]
    words, labels = re.fullmatch(r"Notified: (.*) (\{.*)\n", process.stdout.readline()).groups()
    assert "expected" in words
    due = {
        "alertname": "HornwatchIncident",
        "job": "shop",
        "region": "south",
        "team": "shop",
        "hornwatch_kind": "dip",
    }
    assert json.loads(labels).items() >= due.items()
    scores = demo.get(re.search(r"http\S+/metrics", process.stdout.readline())[0]).content
    assert scores.count(b"\nhornwatch_open_incident{") == 1
    subprocess.run(["promtool", "check", "metrics"], input=scores, check=True)


@pytest.mark.parametrize("name", ["pull", "Monitor"])
def test_the_example_in_the_help(mock, name):
    run_example(getattr(hw, name), url=mock.url)
