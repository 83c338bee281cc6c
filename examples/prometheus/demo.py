"""A shop, Prometheus, `hornwatch monitor` and Alertmanager on this machine: python examples/prometheus/demo.py.

The shop has two weeks of history, and its orders in the south collapsed ten minutes ago. It prints the
notification that arrives for that, and runs until Ctrl-C.
It needs the extra `serve`, and `prometheus`, `promtool` and Alertmanager on the PATH.
"""

import json
import math
import random
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
from prometheus_client import Gauge, start_http_server

METRIC, REGIONS, DAY = "shop_orders_per_minute", {"north": 400, "south": 250}, 86_400
# Debian's name for it, and its makers'.
ALERTMANAGER = shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")
HTTP = httpx.Client(trust_env=False, headers={"connection": "close"})


def orders(region, second, outage):
    usual = REGIONS[region] * (1 + 0.6 * math.sin(2 * math.pi * second / DAY))
    share = 0.05 if region == "south" and second >= outage else 1
    return round(share * usual * random.Random(f"{region} {second // 60:.0f}").gauss(1, 0.03), 2)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def wait_for(condition, *processes):
    while not (found := condition()):
        if ended := [process.args for process in processes if process.poll() is not None]:
            sys.exit(f"{ended[0]} has ended")
        time.sleep(0.2)
    return found


def get(url):
    with suppress(httpx.TransportError):
        response = HTTP.get(url)
        return response.is_success and response


@contextmanager
def prometheus(folder, samples):
    """One that is set up by the folder's prometheus.yml and holds these OpenMetrics lines. Gives its URL."""
    (folder / "history.txt").write_text("".join(samples) + "# EOF\n")
    fill = "promtool tsdb create-blocks-from openmetrics --max-block-duration=500h history.txt data"
    subprocess.run(fill.split(), cwd=folder, check=True, stdout=subprocess.DEVNULL)
    address = free_address()
    flags = "--config.file=prometheus.yml --storage.tsdb.path=data --storage.tsdb.retention.time=60d --log.level=error"
    with running("prometheus", f"--web.listen-address={address}", *flags.split(), cwd=folder) as process:
        wait_for(lambda: get(f"http://{address}/-/ready"), process)
        yield f"http://{address}", process


def copy(name, folder, changes):
    text = Path(__file__).with_name(name).read_text()
    for old, new in changes.items():
        text = text.replace(old, new)
    (folder / name).write_text(text)


class OnCall(BaseHTTPRequestHandler):
    """Stands for a chat or a pager."""

    def do_POST(self):
        self.server.alerts += json.loads(self.rfile.read(int(self.headers["content-length"])))["alerts"]
        self.send_response(204)
        self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def alertmanager(folder):
    """Gives its URL, and the list to which each alert that it notifies of is added."""
    with ThreadingHTTPServer(("127.0.0.1", 0), OnCall) as on_call, ExitStack() as stack:
        on_call.alerts, address = [], free_address()
        threading.Thread(target=on_call.serve_forever, daemon=True).start()
        stack.callback(on_call.shutdown)
        copy("alertmanager.yml", folder, {"30s": "1s", "5m": "1s", ":5001": f":{on_call.server_port}"})
        # With no cluster address, it opens no other port.
        flags = (
            "--config.file=alertmanager.yml --storage.path=alerts --cluster.listen-address= --log.level=error"
        )
        command = ALERTMANAGER, f"--web.listen-address={address}", *flags.split()
        process = stack.enter_context(running(*command, cwd=folder))
        wait_for(lambda: get(f"http://{address}/-/ready"), process)
        yield f"http://{address}", on_call.alerts


def main(stack):
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    now = int(time.time()) // 60 * 60
    outage, gauge = now - 600, Gauge(METRIC, "Orders.", ["job", "instance", "region"])
    for region in REGIONS:
        gauge.labels("shop", "web", region).set_function(lambda own=region: orders(own, time.time(), outage))
    shop, _ = start_http_server(0, "127.0.0.1")
    history = (
        f'{METRIC}{{job="shop",instance="web",region="{region}"}} {orders(region, second, outage)} {second}\n'
        for region in REGIONS
        for second in range(now - 15 * DAY, now, 60)
    )
    alerts, notified = stack.enter_context(alertmanager(folder))
    # The example's files, with free ports and with seconds in place of minutes.
    scores = free_address()
    targets = {"127.0.0.1:9464": scores, "127.0.0.1:8000": f"127.0.0.1:{shop.server_port}"}
    copy(
        "prometheus.yml",
        folder,
        {": 15s": ": 1s", "127.0.0.1:9093": alerts.removeprefix("http://"), **targets},
    )
    copy("rules.yml", folder, {})
    url, server = stack.enter_context(prometheus(folder, history))
    print(f"Prometheus: {url}\nThe outage began at {outage} (Unix time). Learning...", flush=True)
    copy("monitor.toml", folder, {"http://127.0.0.1:9090": url, "http://127.0.0.1:9093": alerts})
    command = [sys.executable, "-m", "hornwatch", "monitor", folder / "monitor.toml"]
    monitor = stack.enter_context(running(*command, "--port", scores.partition(":")[2]))
    alert = wait_for(lambda: notified, server, monitor)[0]
    print(f"Notified: {alert['annotations']['summary']} {json.dumps(alert['labels'])}")
    print(f"See {alerts}/api/v2/alerts and http://{scores}/metrics. Ctrl-C ends it.", flush=True)
    wait_for(lambda: False, server, monitor)


if __name__ == "__main__":
    if not (shutil.which("prometheus") and shutil.which("promtool") and ALERTMANAGER):
        sys.exit("install both first, as with: apt-get install prometheus prometheus-alertmanager")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as opened:
        main(opened)
