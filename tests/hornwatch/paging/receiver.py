"""A receiver on loopback that can be slow, hang up, or answer with an error."""

import json
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        with suppress(ConnectionError, ValueError):
            body = json.loads(self.rfile.read(int(self.headers["content-length"])))
            server.requests.append((self.path, self.headers["authorization"]))
            if (status := server.mood(body)) is not None:
                if status == 200:
                    server.taken += body if isinstance(body, list) else [body]
                words = f"{self.path} {self.headers['authorization']}".encode()
                self.send_response(status)
                self.send_header("content-length", len(words))
                self.end_headers()
                self.wfile.write(words)

    def log_message(self, *_):
        pass


@contextmanager
def receiving(mood=lambda _: 200):
    """`mood` gives the status for a body, or None to hang up. Every answer repeats the path and the credentials."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.url, server.mood, server.taken, server.requests = (
            f"http://127.0.0.1:{server.server_port}",
            mood,
            [],
            [],
        )
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found
