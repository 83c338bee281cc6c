"""`pull` and `monitor` with servers that fail in part, are slow, or have tenants."""

import json
import time
import warnings
from pathlib import Path

import pytest

import hornwatch as hw
from hornwatch import access
from tests.hornwatch.prometheus.prometheus_mock import answer, failure, mock_prometheus
from tests.hornwatch.prometheus.test_prometheus import NOW, exposed, monitor_of
from tests.support import refused

HEADERS = "HORNWATCH_PROMETHEUS_HEADERS"
CLASH = failure(422, "many-to-many matching not allowed")
TIMED_OUT = answer(503, {"status": "error", "errorType": "timeout", "error": "query timed out"})
TOO_MANY = failure(422, "query processing would load too many samples")
HISTOGRAM = {"resultType": "matrix", "result": [{"metric": {}, "histograms": []}]}
MINUTES = {"step": "1m", "history": "3h", "delay": 0, "detector": "adaptive_ewma"}


@pytest.fixture
def mock():
    with mock_prometheus([({"host": "a"}, float)]) as server:
        yield server


def failing_at(*minutes, fault=CLASH, only=None):
    bad = {NOW + 60 * minute for minute in minutes}
    return lambda query, times: fault if only in (None, query) and bad.intersection(times) else None


def health(monitor, *names):
    return [exposed(monitor, f"monitor_{name}")[None] for name in names]


@pytest.mark.parametrize(
    ("bad", "fault"),
    [
        ([0], CLASH),
        ([-1439, *range(-700, -675), -3], CLASH),
        ([-1400], TOO_MANY),
        ([-9], answer(200, {"status": "success", "data": HISTOGRAM})),
    ],
)
def test_pull_loses_only_the_steps_that_fail(mock, bad, fault):
    mock.fault_for = failing_at(*bad, fault=fault)
    words = "the step at 2026-05-2.* was" if len(bad) == 1 else f"{len(bad)} steps from"
    with pytest.warns(hw.HornwatchWarning, match=f"{words}.* passed over"):
        frame = hw.pull(mock.url, "x", since="1d", until=NOW)
    assert frame["value"].to_list() == [NOW + 60 * at for at in range(-1439, 1) if at not in bad]
    assert len(mock.requests) < 40 + 3 * len(bad)


def test_a_query_that_fails_everywhere_is_given_up_soon(mock):
    mock.fault_for = lambda *_: CLASH
    with refused("failed_query", "many-to-many"):
        hw.pull(mock.url, "x")
    assert len(mock.requests) < 10


@pytest.mark.parametrize(
    "fault",
    [
        TIMED_OUT,
        answer(504, b"<html>"),
        lambda _: time.sleep(1),
        failure(400, "the total query time range exceeds the limit"),
    ],
)
def test_a_range_that_takes_too_long_is_cut(mock, fault):
    mock.fault_for = lambda _, times: fault if len(times) > 100 else None
    frame = hw.pull(mock.url, "x", since="4h", until=NOW, timeout="500ms", retries=0)
    assert frame["value"].to_list() == list(range(NOW - 239 * 60, NOW + 1, 60))


def test_one_timeout_does_not_keep_the_windows_short(mock):
    mock.faults = [TIMED_OUT]
    assert len(hw.pull(mock.url, "x", since="5d")) == 7200
    assert len(mock.requests) < 7200 / 25 / 2


def test_the_monitor_passes_over_a_step_once_a_later_one_works(mock, tmp_path):
    mock.fault_for = failing_at(-90, 2, 3)
    seen = []
    with (
        monitor_of(mock, tmp_path, **MINUTES) as monitor,
        warnings.catch_warnings(record=True, action="always", category=hw.HornwatchWarning) as told,
    ):
        for minute in range(6):
            monitor.poll(NOW + 60 * minute)
            seen.append(health(monitor, "up", "skipped_steps_total", "samples_total"))
    # The last 3 minutes of the history are judged.
    assert seen == [[1, 1, 4], [1, 1, 5], [0, 1, 5], [0, 1, 5], [1, 3, 6], [1, 3, 7]]
    assert ["passed over" in str(each.message) for each in told] == [True, False, True]
    assert exposed(monitor, "value") == {"a": NOW + 300}


def test_a_server_that_fails_every_step_for_a_while_costs_none(mock, tmp_path):
    with monitor_of(mock, tmp_path, **MINUTES) as monitor:
        assert monitor.poll(NOW)
        mock.fault_for = lambda *_: CLASH
        with pytest.warns(hw.HornwatchWarning, match="many-to-many"):
            assert not monitor.poll(NOW + 600)
        mock.fault_for = lambda *_: None
        assert monitor.poll(NOW + 660)
    assert health(monitor, "skipped_steps_total", "samples_total") == [0, 4 + 11]


@pytest.mark.parametrize("way", ["cpu", "memory", "twins"])
def test_a_step_that_fails_for_one_attribute_is_judged_for_none(mock, tmp_path, way):
    hw.export_to_file(hw.learn({"cpu": [9, 11], "memory": [9, 11]}, "z_score"), tmp_path / "m.json")
    mock.series, mock.fault_for = [({"__name__": "old"}, lambda _: 10)], failing_at(-1, only=way)
    if way == "twins":
        mock.series.append(({"__name__": "new"}, lambda t: 10 if t == NOW - 60 else None))
    options = {"query": {"cpu": "cpu", "memory": "memory"}, "model": str(tmp_path / "m.json")}
    with (
        monitor_of(mock, tmp_path, step="1m", history="3h", delay=0, **options) as monitor,
        pytest.warns(hw.HornwatchWarning, match="passed over"),
    ):
        assert monitor.poll(NOW)
    assert health(monitor, "skipped_steps_total", "samples_total") == [1, 3]


def test_one_bad_step_does_not_stop_the_start_but_a_query_that_always_fails_does(mock, tmp_path):
    def announce(_):
        raise InterruptedError

    mock.faults = [CLASH]
    with pytest.raises(InterruptedError):
        monitor_of(mock, tmp_path).serve(port=0, announce=announce)
    mock.faults = [CLASH, CLASH]
    with refused("failed_query", "many-to-many"):
        monitor_of(mock, tmp_path).serve(port=0, announce=announce)


def test_each_outage_is_told_once_under_the_default_filter(mock, tmp_path):
    counts = []
    with (
        monitor_of(mock, tmp_path, **MINUTES) as monitor,
        warnings.catch_warnings(record=True, action="default", category=hw.HornwatchWarning) as told,
    ):
        for minute, is_away in enumerate([False, True, True, False, True]):
            mock.faults = [failure(503, "away")] * is_away
            monitor.poll(NOW + 60 * minute)
            counts.append(len(told))
    assert (counts, told[0].filename) == ([0, 1, 1, 1, 2], __file__)


def test_names_are_quoted_only_on_request_and_series_stay_distinct(mock, tmp_path):
    mock.series = [({name: "x"}, lambda _: 1) for name in ("k8s.pod", "k8s_pod")]
    with monitor_of(mock, tmp_path, **MINUTES, threshold=0, alarm_after=1) as monitor:
        assert monitor.poll(NOW)
    for utf8_names, due in {False: {"k8s_pod_", "k8s_pod"}, True: {'"k8s.pod"', "k8s_pod"}}.items():
        lines = monitor.metrics(utf8_names=utf8_names).decode().splitlines()
        for start in "hornwatch_value{", "hornwatch_open_incident{":
            assert {line[len(start) :].split("=")[0] for line in lines if line.startswith(start)} == due


def test_a_partial_answer_is_told_live_and_from_a_file(mock, cli):
    mock.extras = {"isPartial": True}
    assert cli("pull", mock.url, "x", "--since", "2h").err.count("partial") == 1
    series = {"metric": {}, "values": [[NOW + 60 * at, str(at % 3)] for at in range(20)]}
    for is_partial in True, False:
        saved = {
            "status": "success",
            "isPartial": is_partial,
            "data": {"resultType": "matrix", "result": [series]},
        }
        Path("saved.json").write_text(json.dumps(saved))
        done = cli("learn", "saved.json", "--detector", "z_score", "--by", "series", "-o", "m.json")
        assert (done.status, done.err.count("partial")) == (0, is_partial)


@pytest.mark.parametrize("way", ["flag", "variable"])
def test_headers_are_sent_and_never_shown(mock, cli, monkeypatch, way):
    lines = ["X-Scope-OrgID: s3cret-shop|a", "Authorization: ApiKey s3cret:key"]
    monkeypatch.setenv(HEADERS, "x-scope-orgid: other" if way == "flag" else "\n".join([*lines, ""]))
    mock.faults = [failure(400, "tenants s3cret-shop and a may not use s3cret:key")]
    done = cli("pull", mock.url, "x", *[f"--header={line}" for line in lines if way == "flag"])
    assert done.refused("failed_query", "tenants *** and *** may not use ***")
    assert [mock.headers.get_all(line.split(":")[0]) for line in lines] == [
        ["s3cret-shop|a"],
        ["ApiKey s3cret:key"],
    ]


def test_the_monitor_names_its_tenant_or_is_told_to(mock, tmp_path):
    mock.fault_for = lambda *_: (
        None if mock.headers["x-scope-orgid"] == "shop" else answer(401, b"no org id\n")
    )
    with refused("access_denied", HEADERS, "X-Scope-OrgID"):
        hw.pull(mock.url, "x")
    settings = {"url": mock.url, "checkpoints": str(tmp_path), "queries": {"x": {"query": "x"} | MINUTES}}
    with hw.Monitor(settings | {"headers": {"X-Scope-OrgID": "shop"}}) as monitor:
        assert monitor.poll(NOW)
    for wrong in "Key: s3cret", {"Key": ["s3cret"]}:
        with pytest.raises(hw.OptionError, match=r"^headers must map each header's name to text$"):
            hw.Monitor(settings | {"headers": wrong})


@pytest.mark.parametrize(
    "header",
    ["Key=s3cret", "Key s3cret: x", "Key: s3cret\nMore: x", "Key: s3creté", "Key:", "Content-Length: 3"],
)
def test_a_bad_header_is_not_repeated(mock, cli, header):
    done = cli("pull", mock.url, "x", "--header", header)
    assert done.refused("invalid_option", "--header")
    assert ("s3cret" in done.err, mock.requests) == (False, [])


@pytest.mark.parametrize(("name", "words"), [("absent", "No such file"), ("text", "no PEM certificate")])
def test_a_wrong_authority_is_named_only_where_it_is_needed(mock, cli, monkeypatch, name, words):
    Path("text").write_text("hello")
    monkeypatch.setenv("SSL_CERT_FILE", name)
    assert cli("pull", mock.url.replace("http", "https"), "x").refused(
        "invalid_option", "SSL_CERT_FILE", words
    )
    assert cli("pull", mock.url, "x", "--since", "1m").status == 0


def test_a_wrong_proxy_is_named_and_not_repeated(mock, cli, monkeypatch):
    # The mock stands in for a server beyond loopback.
    monkeypatch.setattr(access, "_is_loopback", lambda _: False)
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("http_proxy", mock.url.replace("http://", "gopher://s3cret@"))
    done = cli("pull", mock.url, "x")
    assert done.refused("invalid_option", "HTTP_PROXY")
    assert "s3cret" not in done.err
