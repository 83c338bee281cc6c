"""`hornwatch serve`, in a process of its own on loopback, and the parts of it that need no socket."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.client import HTTPResponse
from threading import Event, Thread

import httpx
import jsonschema
import numpy as np
import pytest
import uvicorn
from prometheus_client.parser import text_string_to_metric_families

import hornwatch as hw
from detectors.numerics import kernels
from hornwatch.serving import create_app
from hornwatch.serving.answers import Answers, answers_of
from hornwatch.serving.listening import listen, required_token
from hornwatch.serving.served import ServedFile
from tests.support import ROOT, run_python

TOKEN = "open-sesame"
HOURS = np.arange("2026-01-05", "2026-02-02", dtype="datetime64[h]")
NOISE = np.random.default_rng(0).normal(size=(2, len(HOURS)))
LOAD = np.tile([20] * 8 + [100] * 10 + [20] * 6, 28) + 2 * NOISE[0]
PUMPS = {"flow": 30 + NOISE[0], "heat": 70 + NOISE[1]}
MODEL = hw.learn(PUMPS, "z_score", false_alarm_rate=0.01)
OTHER = hw.learn(PUMPS | {"flow": 3 + NOISE[0]}, "z_score")
USUAL, ODD = {"flow": 30.2, "heat": 70}, {"flow": 2, "heat": 70}
HEAD = f"POST /score HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\r\n".encode()


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def kind_of(response):
    return response.status_code, response.json()["error"]["kind"]


def answer_on(connection):
    with HTTPResponse(connection) as response:
        response.begin()
        return response.status, json.loads(response.read())


class Server:
    def __init__(self, process, path, log):
        self.process, self.path, self.log = process, path, log
        until(lambda: "\n" in log.read_text())
        self.url = log.read_text().split()[-1]
        assert self.url.startswith("http://127.0.0.1:"), log.read_text()
        headers = {"authorization": f"Bearer {TOKEN}"}
        self.client = httpx.Client(base_url=self.url, headers=headers, trust_env=False, timeout=60)

    def score(self, rows):
        return self.client.post("/score", json=rows)

    def metrics(self):
        families = text_string_to_metric_families(self.client.get("/metrics").text)
        return {" ".join([s.name, *s.labels.values()]): s.value for f in families for s in f.samples}

    def swap(self, model):
        before = self.metrics()["hornwatch_model_reloads_total"]
        hw.export_to_file(model, self.path)
        until(lambda: self.metrics()["hornwatch_model_reloads_total"] > before)

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.client.base_url.port), timeout=60)

    def follows_its_description(self, rows):
        description = self.client.get("/openapi.json").json()
        operation = description["paths"]["/score"]["post"]
        for part, value in (
            (operation["requestBody"], rows),
            (operation["responses"]["200"], self.score(rows).json()),
        ):
            schema = part["content"]["application/json"]["schema"]
            jsonschema.validate(value, schema | {"components": description["components"]})
        return description["components"]["schemas"]["Row"]["required"]


@contextmanager
def started(folder, *flags, token="", model=MODEL):
    path, log = folder / "model.json", folder / "log"
    hw.export_to_file(model, path)
    command = [sys.executable, "-m", "hornwatch", "serve", path, "--port", "0", *flags]
    environment = os.environ | {"HORNWATCH_TOKEN": token, "HORNWATCH_KERNELS": "uncompiled"}
    with (
        log.open("w") as errors,
        subprocess.Popen(command, stderr=errors, env=environment, cwd=ROOT) as process,
    ):
        try:
            server = Server(process, path, log)
            with server.client:
                yield server
        finally:
            process.kill()
    assert "Traceback" not in log.read_text()


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    flags = ["--max-rows", "100", "--max-body-bytes", "50000", "--timeout", "1"]
    with started(tmp_path_factory.mktemp("serve"), *flags, token=TOKEN) as server:
        yield server


@pytest.fixture
def server(shared):
    written = shared.path.stat().st_ctime_ns
    yield shared
    if not shared.path.exists() or shared.path.stat().st_ctime_ns != written:
        shared.swap(MODEL)


@pytest.fixture
def serving(tmp_path):
    """Starts a server of the test's own, for a model with other columns."""
    with ExitStack() as stack:
        yield lambda model: stack.enter_context(started(tmp_path, model=model))


def test_an_object_gives_an_object_and_an_alarm_its_reason(server):
    assert server.score(USUAL | {"tags": {"a": [1]}}).json() == {
        "anomaly_score": MODEL.score(USUAL),
        "prediction": "normal",
    }
    alarm = server.score(ODD).json()
    assert server.client.post("/score", content=json.dumps(ODD).encode("utf-8-sig")).json() == alarm
    assert (alarm["anomaly_score"], alarm["prediction"]) == (MODEL.score(ODD), "anomaly")
    assert alarm["reason"].startswith("flow is 2, expected 30")


def test_a_list_gives_a_list_in_order(server):
    rows = [ODD, {"flow": None, "heat": None}, USUAL, {"flow": None, "heat": 71}]
    answers = server.score(rows).json()
    assert answers.pop(1) == {"anomaly_score": None, "prediction": "unknown"}
    assert answers == [server.score(rows[at]).json() for at in (0, 2, 3)]
    assert server.score([]).json() == []
    assert server.follows_its_description(rows) == ["flow", "heat"]


BAD_BODIES = [
    ("", 400, "invalid_json"),
    ('{"flow": NaN, "heat": 1}', 400, "invalid_json"),
    (b'{"flow": "\xff"}', 400, "invalid_json"),
    ("[" * 20_000 + "]" * 20_000, 400, "invalid_json"),
    ('{"flow": 1, "heat": 1, "x": ' + "[" * 50 + "]" * 50 + "}", 422, "too_deep"),
    ("7", 422, "invalid_dataset"),
    ("[[30, 70]]", 422, "invalid_dataset"),
    ('{"flow": [1], "heat": 1}', 422, "invalid_dataset"),
    ('{"flow": 1}', 422, "missing_attribute"),
    ('{"flow": "high", "heat": 1}', 422, "type_number"),
    ('{"flow": null, "heat": null}', 422, "non_empty_known_values"),
    (json.dumps([USUAL] * 101), 413, "too_many_rows"),
    (" " * 500_000, 413, "body_too_large"),
]


@pytest.mark.parametrize(("body", "status", "kind"), BAD_BODIES, ids=[case[2] for case in BAD_BODIES])
def test_bad_input_is_refused_with_its_kind_and_counted(server, body, status, kind):
    name = f"hornwatch_errors_total {kind}"
    before = server.metrics().get(name, 0)
    assert kind_of(server.client.post("/score", content=body)) == (status, kind)
    assert server.metrics()[name] == before + 1


def test_other_refusals(server):
    assert server.score([USUAL, {"flow": 1}]).json()["error"]["message"].startswith("row 2: attribute 'heat'")
    assert kind_of(server.client.get("/score")) == (405, "method_not_allowed")
    assert kind_of(server.client.get("/nowhere")) == (404, "not_found")
    assert kind_of(server.client.post("/score", content=iter([b" " * 30_000] * 2))) == (413, "body_too_large")
    with server.connect() as connection:
        connection.sendall((HEAD + b"X: ").ljust(65_537, b"x"))
        assert answer_on(connection)[0] == 431


@pytest.mark.parametrize("is_chunked", [False, True])
@pytest.mark.parametrize("pause", [0, 0.05])
def test_an_offer_to_upgrade_is_ignored(server, is_chunked, pause):
    offer, body = HEAD + b"Connection: Upgrade\r\nUpgrade: h2c\r\n", json.dumps(ODD).encode()
    framing = b"Transfer-Encoding: chunked" if is_chunked else b"Content-Length: %d" % len(body)
    body = b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body) if is_chunked else body
    head = offer + framing + b"\r\n\r\n"
    with server.connect() as connection:
        for _ in range(2):
            for piece in (head[:30], head[30:] + body[:5], body[5:]) if pause else [head + body]:
                connection.sendall(piece)
                time.sleep(pause)
            assert answer_on(connection) == (200, server.score(ODD).json())


@pytest.mark.parametrize(
    ("head", "status"),
    [
        (HEAD, 413),
        (HEAD.replace(b"/score", b"/nowhere"), 404),
        (HEAD + b"X: " + b"x" * 600_000 + b"\r\n", 431),
    ],
    ids=["body", "route", "headers"],
)
def test_a_client_that_sends_all_before_it_reads_gets_an_early_refusal(server, head, status):
    with server.connect() as connection:
        connection.sendall(head + b"Connection: close\r\nContent-Length: 8000000\r\n\r\n" + bytes(8_000_000))
        assert (answer_on(connection)[0], connection.recv(1)) == (status, b"")


def test_a_refused_client_cannot_go_on_sending_for_ever(server):
    with server.connect() as connection:
        connection.sendall(HEAD + b"Connection: close\r\nContent-Length: 8000000\r\n\r\n")
        assert answer_on(connection)[0] == 413
        with pytest.raises(ConnectionError):
            until(lambda: connection.sendall(b" "))


def test_slow_clients_are_timed_out(server):
    with server.connect() as silent, server.connect() as in_headers, server.connect() as in_body:
        in_headers.sendall(HEAD)
        in_body.sendall(HEAD + b"Content-Length: 100\r\n\r\n{")
        for connection in silent, in_headers, in_body:
            status, body = answer_on(connection)
            assert (status, body["error"]["kind"], connection.recv(1)) == (408, "request_timeout", b"")
    assert server.metrics()["hornwatch_errors_total request_timeout"] == 3


def test_the_token_guards_all_but_health(server):
    for given in "", "Bearer", "Bearer wrong", f"Basic {TOKEN}", f"Bearer {TOKEN}x":
        for path in "/score", "/model", "/metrics", "/openapi.json":
            assert kind_of(server.client.get(path, headers={"authorization": given})) == (401, "unauthorized")
    assert server.client.get("/health", headers={"authorization": ""}).json()["status"] == "ok"
    assert server.metrics()["hornwatch_errors_total unauthorized"] == 20
    assert TOKEN not in server.log.read_text()


@pytest.mark.parametrize("address", ["0.0.0.0", "::", "192.0.2.1"])
def test_the_rule_for_other_addresses(address, monkeypatch):
    """Only the rule is asked, so nothing is bound."""
    monkeypatch.setenv("HORNWATCH_TOKEN", " ")
    with pytest.raises(hw.OptionError, match=r"HORNWATCH_TOKEN.*--no-auth"):
        required_token(address)
    assert (
        required_token(address, no_auth=True) is required_token("127.0.0.1") is required_token("::1") is None
    )
    monkeypatch.setenv("HORNWATCH_TOKEN", TOKEN)
    assert required_token(address) == TOKEN


def test_what_stops_it_from_starting(cli, monkeypatch):
    monkeypatch.delenv("HORNWATCH_TOKEN", raising=False)
    hw.export_to_file(hw.learn(LOAD, "xtreme"), "stream.json")
    assert cli("serve", "stream.json", "--port", 0).refused("needs_stream", "hornwatch watch")
    assert cli("serve", "absent.json", "--port", 0).refused("unreadable_file")
    assert cli("serve", "absent.json", "--port", 0, "--timeout", 0).refused("invalid_option")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert cli("serve", "absent.json", "--port", taken.getsockname()[1]).refused("cannot_listen")
    # Loopback stands in for another address.
    monkeypatch.setattr("ipaddress.IPv4Address.is_loopback", False)
    assert cli("serve", "absent.json", "--port", 0).refused("token_required")
    assert cli("serve", "absent.json", "--port", 0, "--no-auth").refused("unreadable_file")
    monkeypatch.setenv("HORNWATCH_TOKEN", TOKEN)
    assert cli("serve", "absent.json", "--port", 0, "--no-auth").refused("invalid_option")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: hw.learn({"time": HOURS, "n": LOAD.cumsum()}, "seasonal", counter=True), "counter"),
        (lambda: hw.learn(LOAD, "seasonal"), "counts rows"),
        (lambda: hw.stream("seasonal").snapshot(), "too little history"),
        (lambda: hw.learn(LOAD[:100], "trend"), "hornwatch score"),
    ],
)
def test_a_model_that_needs_other_rows_is_refused(make, words):
    with pytest.raises(hw.OptionError, match=words):
        answers_of(make())


def test_metrics_and_summary(server):
    before = server.metrics()
    server.score([USUAL, ODD, ODD, dict.fromkeys(USUAL)])
    server.score(ODD)
    after = server.metrics()
    counted = "rows_total", "alarms_total", "unknown_rows_total", "request_duration_seconds_count"
    assert [after[f"hornwatch_{name}"] - before[f"hornwatch_{name}"] for name in counted] == [5, 3, 1, 2]
    blamed = [f"hornwatch_attribute_alarms_total {name}" for name in PUMPS]
    assert [after[name] - before[name] for name in blamed] == [3, 0]
    assert all(name.startswith("hornwatch_") for name in after)
    summary = server.client.get("/model").json()
    assert after["hornwatch_model_false_alarm_rate"] == summary["false_alarm_rate"] == 0.01
    assert (summary["detector"], summary["example_count"]) == ("z_score", len(HOURS))
    os.utime(server.path, (time.time() - 86_400,) * 2)
    until(lambda: 86_400 <= server.metrics()["hornwatch_model_age_seconds"] < 87_000)


def test_seasonal_adds_its_band_and_tells_when_it_is_old(serving):
    model = hw.learn({"at": HOURS, "load": LOAD}, "seasonal", side="upper", time_zone="Europe/Berlin")
    server = serving(model)
    rows = [{"at": f"2026-02-03T{hour}:00+01:00", "load": 100} for hour in ("03", "12")]
    night, noon = answers = server.score(rows).json()
    assert [answer["anomaly_score"] for answer in answers] == pytest.approx(model.score_many(rows), abs=1e-12)
    assert (night["expected"], noon["expected"]) == pytest.approx((20, 100), abs=3)
    assert (night["lower"], night["upper"]) == (None, pytest.approx(model.explain(rows[0])[0].upper))
    assert night["reason"].startswith("load is 100 on ")
    assert server.score(rows[1]).json() == noon
    assert server.follows_its_description(rows) == ["at", "load"]
    for time_given in {}, {"at": None}:
        assert kind_of(server.score({"load": 1} | time_given)) == (422, "missing_time")
    for fault in {"at": None}, {"at": ""}, {"at": "soon"}, {"load": "high"}:
        message = server.score([*rows, rows[0] | fault]).json()["error"]["message"]
        assert re.findall(r"row \d+", message) == ["row 3"]
    for unreadable in "soon", True, 1e300:
        assert kind_of(server.score({"load": 1, "at": unreadable})) == (422, "unparsable_time")
    assert server.metrics()["hornwatch_model_false_alarm_rate"] == 1e-4
    assert server.metrics()["hornwatch_model_outdated"] == 0
    server.score({"time": "2028-01-01", "load": 20})
    assert server.metrics()["hornwatch_model_outdated"] == 1
    until(lambda: "the model is old" in server.log.read_text())


def test_regression_adds_the_band_of_its_target(serving):
    model = hw.learn(PUMPS | {"heat": 2 * PUMPS["flow"] + 0.1 * NOISE[1]}, "regression", target="heat")
    server = serving(model)
    rows = [{"flow": 29, "heat": 62}, {"flow": 31, "heat": 62}]
    wrong, right = answers = server.score(rows).json()
    assert [answer["anomaly_score"] for answer in answers] == pytest.approx(model.score_many(rows), abs=1e-12)
    assert (wrong["prediction"], right["prediction"]) == ("anomaly", "normal")
    assert (wrong["expected"], right["expected"]) == pytest.approx((58, 62), abs=0.2)
    assert wrong["reason"].startswith("heat is 62 with flow at 29, expected 5")
    assert server.score(rows[0]).json() == wrong
    assert server.follows_its_description(rows) == ["flow", "heat"]


@pytest.mark.parametrize("detector", ["z_score", "seasonal"])
def test_a_fleet_judges_each_row_by_its_key(serving, detector):
    data = {"host": np.repeat(["a", "b"], len(HOURS)), "x": np.r_[LOAD, LOAD + 900], "y": NOISE.ravel()}
    fleet = hw.learn(
        data | ({"time": np.tile(HOURS, 2)} if detector == "seasonal" else {}), detector, by="host"
    )
    server = serving(fleet)
    rows = [{"host": host, "time": "2026-02-03 12:00", "x": 1000, "y": 0} for host in "bacb"]
    answers = server.score(rows).json()
    assert [answer["prediction"] for answer in answers] == ["normal", "anomaly", "unknown", "normal"]
    assert answers[1] == server.score(rows[1]).json()
    assert answers[1]["anomaly_score"] == fleet.score(rows[1])
    assert ("y_upper" in answers[0]) == (detector == "seasonal")
    assert kind_of(server.score(rows[2])) == (422, "unknown_key")
    assert server.follows_its_description(rows)[0] == "host"
    assert server.client.get("/model").json()["key_count"] == 2


def test_a_swap_drops_no_request(server):
    def keep_asking():
        scores = []
        while OTHER.score(USUAL) not in scores[-1:]:
            scores.append(server.score(USUAL).json()["anomaly_score"])
            asking.set()
        return set(scores)

    asking = Event()
    with ThreadPoolExecutor(1) as pool:
        seen = pool.submit(keep_asking)
        assert asking.wait(60)
        server.swap(OTHER)
        assert seen.result() == {MODEL.score(USUAL), OTHER.score(USUAL)}


def test_a_broken_file_is_reported_and_the_old_model_stays(server):
    def fault():
        return (server.client.get("/model").json()["reload_error"] or {}).get("kind")

    for kind, spoil in {
        "anomaly_detector": lambda: server.path.write_text('{"format": "hornw'),
        "needs_stream": lambda: hw.export_to_file(hw.learn({"flow": LOAD}, "xtreme"), server.path),
        "unreadable_file": server.path.unlink,
    }.items():
        spoil()
        until(lambda kind=kind: f"the old model stays [{kind}]" in server.log.read_text())
        assert (fault(), server.score(ODD).json()["anomaly_score"]) == (kind, MODEL.score(ODD))
    assert server.client.get("/health").json() == {"status": "ok", "model_file": "broken"}
    server.swap(OTHER)
    assert (fault(), server.metrics()["hornwatch_model_file_broken"]) == (None, 0)


@pytest.mark.parametrize(
    ("history", "options", "name"),
    [
        ({"load": LOAD}, {}, "load"),
        ({"host": ["a"] * len(LOAD)}, {"by": "host"}, "host"),
        ({"time": HOURS}, {"detector": "seasonal"}, "time"),
    ],
)
def test_a_model_that_needs_new_columns_is_refused(server, history, options, name):
    before = server.metrics()["hornwatch_model_reload_failures_total"]
    hw.export_to_file(hw.learn(PUMPS | history, **{"detector": "z_score"} | options), server.path)
    until(lambda: server.metrics()["hornwatch_model_reload_failures_total"] > before)
    assert server.client.get("/health").json() == {"status": "ok", "model_file": "needs_new_columns"}
    assert f"needs {name!r}, which" in server.client.get("/model").json()["reload_error"]["message"]
    assert server.metrics()["hornwatch_model_file_needs_new_columns"] == 1
    assert server.score(ODD).json()["anomaly_score"] == MODEL.score(ODD)


def test_alarms_are_counted_for_a_bounded_number_of_attributes(serving):
    names = [f"x{at}" for at in range(130)]
    server = serving(hw.learn(dict.fromkeys(names, NOISE[0]), "z_score"))
    server.score([dict.fromkeys(names, 0) | {name: 900} for name in names])
    counts = {name: count for name, count in server.metrics().items() if "attribute_alarms" in name}
    assert (len(counts), counts["hornwatch_attribute_alarms_total (others)"], sum(counts.values())) == (
        101,
        30,
        130,
    )


def test_sigterm_finishes_what_is_under_way(tmp_path):
    body = json.dumps([USUAL] * 5_000).encode()
    with started(tmp_path, "--threshold", "0") as server, server.connect() as connection:
        connection.sendall(
            b"POST /score HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n" % len(body)
        )
        assert connection.recv(100).startswith(b"HTTP/1.1 100")
        with server.connect() as idle:
            server.client.get("/health")
            server.process.terminate()
            assert idle.recv(1) == b""
        connection.sendall(body)
        status, answers = answer_on(connection)
        assert (status, len(answers), answers[-1]["prediction"]) == (200, 5_000, "anomaly")
        assert server.process.wait(60) == 0


def test_batches_block_neither_health_nor_rows_and_their_queue_is_bounded(tmp_path, monkeypatch):
    entered, released, many = Event(), Event(), Answers.many

    def held(self, rows):
        entered.set()
        released.wait(60)
        return many(self, rows)

    monkeypatch.setattr(Answers, "many", held)
    monkeypatch.setattr("hornwatch.serving.app._BODIES_HELD", 1)
    monkeypatch.setenv("HORNWATCH_KERNELS", "uncompiled")
    hw.export_to_file(MODEL, tmp_path / "model.json")
    app, listener = create_app(tmp_path / "model.json", max_body_bytes=40_000), listen("127.0.0.1", 0)
    own = uvicorn.Server(uvicorn.Config(app, ws="none", log_config=None))
    with (
        httpx.Client(base_url=listener.url, trust_env=False, timeout=30) as client,
        ThreadPoolExecutor() as pool,
    ):
        (thread := Thread(target=own.run, args=([listener.socket],))).start()
        try:
            batch = pool.submit(client.post, "/score", json=[USUAL] * 1_000)
            assert entered.wait(60)
            assert client.get("/health").status_code == client.post("/score", json=USUAL).status_code == 200
            assert kind_of(client.post("/score", json=[USUAL] * 1_000)) == (503, "server_busy")
            released.set()
            assert len(batch.result().json()) == 1_000
            assert client.post("/score", json=[USUAL] * 1_000).status_code == 200
        finally:
            released.set()
            own.should_exit = True
            thread.join()


NOTHING_LEFT_TO_COMPILE = """
import gc, sys
from detectors.numerics.kernels import Kernel
from hornwatch.serving.served import ServedFile
from pathlib import Path

kernels = lambda: [each for each in gc.get_objects() if isinstance(each, Kernel)]
compiled = lambda: sum(len(each._compiled.signatures) for each in kernels() if each._compiled)
answers = ServedFile(Path(sys.argv[1]), None, None).loaded.ready
warm = compiled()
answers.many([{"flow": 30, "heat": 70}] * 2000 + [{"flow": None, "heat": 9}])
answers.one({"flow": 2, "heat": 70})
assert compiled() == warm > 0
"""


def test_warming_leaves_nothing_to_compile(tmp_path):
    hw.export_to_file(MODEL, tmp_path / "model.json")
    run_python(
        "-c", NOTHING_LEFT_TO_COMPILE, tmp_path / "model.json", env={"HORNWATCH_KERNELS": "auto"}, cwd=ROOT
    )


def test_a_swap_waits_for_no_compilation(tmp_path, monkeypatch):
    released, warmed = Event(), []
    hw.export_to_file(MODEL, path := tmp_path / "model.json")
    monkeypatch.setattr(Answers, "warm", lambda self: None)
    file = ServedFile(path, None, None)
    monkeypatch.setattr(Answers, "warm", lambda self: warmed.append(released.wait(20)))
    for model in OTHER, MODEL:
        hw.export_to_file(model, path)
        file.refresh()
        assert (file.loaded.ready.model, warmed) == (model, [])
    released.set()
    file._warmer.shutdown()
    assert warmed == [True, True]


def test_other_threads_do_not_wait_for_a_compilation(monkeypatch):
    def compiled():
        """As with numba, the first call is the one that compiles."""
        meanwhile.append(other.submit(kernel.sized, 10**6).result())
        return "compiled"

    meanwhile = []
    monkeypatch.delenv("HORNWATCH_KERNELS", raising=False)
    monkeypatch.setattr(kernels, "_compile", lambda function: compiled)
    kernel = kernels.Kernel(lambda: "plain")
    with ThreadPoolExecutor(1) as other, kernels.compiling_ahead():
        assert kernel.sized(1)() == "compiled"
        assert meanwhile[0]() == "plain"
        assert other.submit(kernel.sized, 1).result() is compiled
