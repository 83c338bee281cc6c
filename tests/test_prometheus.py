"""`pull` and `monitor`, against a mock for failures and against the example's real Prometheus."""

import base64
import math
import time
from pathlib import Path

import polars as pl
import pytest

import hornwatch as hw
from hornwatch.prometheus import access, client
from tests.prometheus_mock import answer, failure, mock_prometheus

NOW = 1_780_000_200


@pytest.fixture
def mock(monkeypatch):
    monkeypatch.setattr(client, "FIRST_PAUSE", 0.01)
    for name in (access.TOKEN_VARIABLE, access.USER_VARIABLE, access.PASSWORD_VARIABLE):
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
        (answer(401, b""), 1, "access_denied", access.TOKEN_VARIABLE),
        (answer(200, b"<html>"), 1, "failed_query", "check the URL"),
        (answer(200, {"status": "success", "data": 1}), 1, "failed_query", "check the URL"),
        (answer(302, b"", {"location": "/login"}), 1, "failed_query", "redirect"),
        (lambda _: time.sleep(3), 2, "unreachable_server", "within 0.5 s"),
        (trickle, 2, "unreachable_server", "within 0.5 s"),
    ],
)
def test_a_failed_pull_leaves_the_old_file(mock, cli, fault, requests, kind, words):
    first = {"resultType": "matrix", "result": [{"metric": {}, "values": [[NOW, "1"]]}]}
    mock.faults = [answer(200, {"status": "success", "data": first}), fault, fault]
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
        monkeypatch.setenv(access.USER_VARIABLE, "ann")
        monkeypatch.setenv(access.PASSWORD_VARIABLE, "s3/cret")
    else:
        monkeypatch.setenv(access.TOKEN_VARIABLE, "s3/cret\n")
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
