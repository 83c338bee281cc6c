"""`hornwatch serve` on loopback: single rows against an empty endpoint, and a load run with swaps and bad input.

python -m benchmarks.serving [rows] [load]. Linux only, since it reads the server's CPU time and memory in /proc.
"""

import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np
import orjson
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

import hornwatch as hw
from hornwatch.serving import create_app
from hornwatch.serving.listening import listen

CONNECTIONS, ROUNDS, REQUESTS_A_ROUND = 8, 15, 500
LOAD_CLIENTS, LOAD_REQUESTS, SWAP_PAUSE_SECONDS = 4, 40_000, 0.5
HOURS = np.arange("2026-01-05", "2026-03-02", dtype="datetime64[h]")
NAMES = "abcd"


async def empty(request: Request) -> JSONResponse:
    """An empty endpoint as Starlette's are usually written."""
    await request.body()
    return JSONResponse({})


class Bare:
    """The least that an endpoint can do: it takes the body, and answers {}."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await receive()
        headers = [(b"content-type", b"application/json"), (b"content-length", b"2")]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": b"{}"})


def run_server(path: str) -> None:
    app, listener = create_app(path), listen("127.0.0.1", 0)
    app.router.routes[:0] = [
        Route("/empty", empty, methods=["POST"]),
        Route("/bare", Bare(), methods=["POST"]),
    ]
    print(listener.socket.getsockname()[1], flush=True)
    listener.run(app)


@contextmanager
def server(path: Path) -> Iterator[tuple[int, int]]:
    """Its process id and port. Its kernel cache lies beside the model, and so starts empty."""
    command = [sys.executable, "-m", "benchmarks.serving", "server", path]
    environment = os.environ | {"HORNWATCH_TOKEN": "", "NUMBA_CACHE_DIR": str(path.parent)}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
    ) as process:
        try:
            yield process.pid, int(process.stdout.readline())
        finally:
            process.terminate()


def cpu_seconds(pid: int) -> float:
    return (
        sum(int(task.read_text().split()[0]) for task in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9
    )


def megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmRSS:")[1].split()[0]) / 1e3


class Client:
    """One connection. It does far less than a library's client, so that the server sets the pace."""

    def __init__(self, port: int, stack: ExitStack) -> None:
        self._socket = stack.enter_context(socket.create_connection(("127.0.0.1", port), timeout=60))
        self._file = stack.enter_context(self._socket.makefile("rb"))

    def send(self, route: bytes, body: bytes = b"") -> None:
        self._socket.sendall(
            b"%s HTTP/1.1\r\nHost: local\r\nContent-Length: %d\r\n\r\n%s" % (route, len(body), body)
        )

    def receive(self) -> tuple[int, bytes]:
        status, length = int(self._file.readline().split()[1]), 0
        while line := self._file.readline().strip():
            if line.startswith(b"content-length"):
                length = int(line[15:])
        return status, self._file.read(length)

    def ask(self, route: bytes, body: bytes = b"") -> tuple[int, Any]:
        self.send(route, body)
        status, content = self.receive()
        return status, orjson.loads(content)


def data(detector: str, seed: int) -> dict[str, Any]:
    noise = np.random.default_rng(seed).normal(size=(len(NAMES), len(HOURS)))
    if detector == "seasonal":
        return {"time": HOURS, "a": 100 + 40 * np.sin(np.arange(len(HOURS)) * np.pi / 12) + 3 * noise[0]}
    return dict(zip(NAMES, noise, strict=True))


def fresh_rows(detector: str) -> list[dict[str, Any]]:
    columns = data(detector, 99)
    if "time" in columns:
        columns["time"] = np.datetime_as_string(HOURS + len(HOURS), "s")
    return [
        dict(zip(columns, row, strict=True))
        for row in zip(*(c.tolist() for c in columns.values()), strict=True)
    ]


def one_round(pid: int, clients: list[Client], route: bytes, bodies: Iterator[bytes]) -> tuple[float, float]:
    """Seconds a request: of the server's CPU, and by the clock."""
    cpu, start = cpu_seconds(pid), time.perf_counter()
    for client in clients:
        client.send(route, next(bodies))
    for at, client in enumerate(islice(cycle(clients), REQUESTS_A_ROUND)):
        assert client.receive()[0] == 200
        if at < REQUESTS_A_ROUND - len(clients):
            client.send(route, next(bodies))
    return (cpu_seconds(pid) - cpu) / REQUESTS_A_ROUND, (time.perf_counter() - start) / REQUESTS_A_ROUND


def single_rows(path: Path) -> None:
    for detector in "z_score", "isolation_forest", "seasonal":
        hw.export_to_file(hw.learn(data(detector, 0), detector), path)
        bodies = cycle(map(orjson.dumps, fresh_rows(detector)))
        with server(path) as (pid, port), ExitStack() as stack:
            clients = [Client(port, stack) for _ in range(CONNECTIONS)]
            rounds = [
                [
                    one_round(pid, clients, route, bodies)
                    for route in (b"POST /score", b"POST /empty", b"POST /bare")
                ]
                for _ in range(ROUNDS + 1)
            ]
        scored, *others = np.median(rounds[1:], axis=0) * 1e6
        print(
            f"{detector}: {scored[0]:.0f} µs of CPU a request; by the clock {1e6 / scored[1]:,.0f} a second"
        )
        for name, other in zip(("empty", "bare"), others, strict=True):
            by_cpu, by_clock = other / scored
            print(
                f"  {name}: {other[0]:.0f} µs; {by_cpu:.0%} of its rate by CPU time, {by_clock:.0%} by the clock"
            )


def load_run(path: Path) -> None:
    models = [hw.learn(data(name, 0), name) for name in ("z_score", "isolation_forest")]
    rows = fresh_rows("z_score")[:200]
    right = [model.score_many(rows) for model in models]
    bad = [(b'{"a": ', 400), (b'{"a": 1}', 422), (b"[" * 5_000, 400), (orjson.dumps([0] * 10_001), 413)]

    def is_right(client: Client, number: int) -> bool:
        """Of 100 requests, 10 are bad and one is a list. A whole answer must come from one of the models."""
        if number % 10 == 5:
            body, status = bad[number // 10 % len(bad)]
            return client.ask(b"POST /score", body)[0] == status
        at = slice(None) if number % 100 == 0 else number % len(rows)
        status, answer = client.ask(b"POST /score", orjson.dumps(rows[at]))
        scores = [each.get("anomaly_score") for each in (answer if isinstance(answer, list) else [answer])]
        return status == 200 and any(np.abs(own[at] - np.array(scores)).max() < 1e-12 for own in right)

    def work() -> Counter[bool]:
        with ExitStack() as stack:
            client = Client(port, stack)
            return Counter(is_right(client, number) for number in range(LOAD_REQUESTS // LOAD_CLIENTS))

    hw.export_to_file(models[0], path)
    delays, memory = [], []
    with server(path) as (pid, port), ThreadPoolExecutor(LOAD_CLIENTS) as pool, ExitStack() as stack:
        workers, control = [pool.submit(work) for _ in range(LOAD_CLIENTS)], Client(port, stack)
        while not all(worker.done() for worker in workers):
            if len(delays) % 3 == 2:
                path.write_text("{")
                time.sleep(SWAP_PAUSE_SECONDS)
            hw.export_to_file(model := models[1 - len(delays) % 2], path)
            start = time.perf_counter()
            while control.ask(b"GET /model")[1]["detector"] != model.options.name:
                time.sleep(0.02)
            delays.append(time.perf_counter() - start)
            memory.append(megabytes(pid))
            time.sleep(SWAP_PAUSE_SECONDS)
        outcomes = sum((worker.result() for worker in workers), Counter())
    quarters = ", ".join(f"{part.max():.0f}" for part in np.array_split(memory, min(4, len(memory))))
    print(
        f"load: {outcomes[True]:,} of {LOAD_REQUESTS:,} answered rightly; most memory by quarter: {quarters} MB"
    )
    print(f"{len(delays)} swaps: median {statistics.median(delays):.2f} s, longest {max(delays):.2f} s")


if __name__ == "__main__":
    if sys.argv[1:2] == ["server"]:
        run_server(sys.argv[2])
    else:
        for part in sys.argv[1:] or ["rows", "load"]:
            with tempfile.TemporaryDirectory() as folder:
                {"rows": single_rows, "load": load_run}[part](Path(folder, "model.json"))
