"""A stand-in for Prometheus's range queries on loopback, for the failures that a real one seldom shows."""

import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

import orjson


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        mock = self.server
        form = dict(parse_qsl(self.rfile.read(int(self.headers["content-length"])).decode()))
        mock.requests.append({**form, "path": self.path, "authorization": self.headers["authorization"]})
        mock.headers = self.headers
        with suppress(ConnectionError):
            ((mock.faults and mock.faults.pop(0)) or self.result(form))(self)

    def result(self, form):
        start, end = (round(float(form[name]) * 1000) for name in ("start", "end"))
        times = [time / 1000 for time in range(start, end + 1, int(form["step"].removesuffix("ms")))]
        if len(times) > self.server.most_points:
            return failure(422, "query processing would load too many samples into memory in query execution")
        if fault := self.server.fault_for(form["query"], times):
            return fault
        result = []
        for labels, value_at in self.server.series_of.get(form["query"], self.server.series):
            if values := [[time, str(value)] for time in times if (value := value_at(time)) is not None]:
                result.append({"metric": labels, "values": values})
        data = {"resultType": "matrix", "result": result}
        return answer(
            200, {"status": "success", "data": data, "warnings": self.server.warnings} | self.server.extras
        )

    def log_message(self, *_):
        pass


def answer(status, body, headers=()):
    def send(handler):
        content = body if isinstance(body, bytes) else orjson.dumps(body)
        handler.send_response(status)
        for name, value in {"content-length": len(content), **dict(headers)}.items():
            handler.send_header(name, value)
        handler.end_headers()
        handler.wfile.write(content)

    return send


def failure(status, error, headers=()):
    return answer(status, {"status": "error", "errorType": "execution", "error": error}, headers)


@contextmanager
def mock_prometheus(series):
    """`series` pairs labels with a function of the time in seconds. Each of `faults` but None answers a request."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as mock:
        mock.url = f"http://127.0.0.1:{mock.server_port}"
        mock.series, mock.faults, mock.requests, mock.warnings, mock.most_points = series, [], [], [], 11_000
        # For queries that have series of their own.
        mock.series_of = {}
        mock.fault_for, mock.extras = lambda query, times: None, {}
        threading.Thread(target=mock.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield mock
        finally:
            mock.shutdown()
