"""The monitor: it polls Prometheus's queries, and serves their scores and bands for it to scrape."""

import threading
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

from anomaly_protocols.errors import HornwatchError, gathered_warnings, quoted, warn, warn_anew
from hornwatch.paging.events import Event
from hornwatch.prometheus.client import Client
from hornwatch.prometheus.gaps import Gaps
from hornwatch.prometheus.settings import settings_of
from hornwatch.serving import require_server
from serialization.files import FilePath

if TYPE_CHECKING:
    from starlette.applications import Starlette

    from hornwatch.prometheus.tracking import Tracker

# Seconds: the longest wait after a failed poll, and for a request that is under way at the end.
_RETRY_AFTER, _PATIENCE = 30.0, 2.0


class Monitor:
    """Follow Prometheus queries, and publish each series' score and band as metrics. Needs the `serve` extra.

    Call `serve`, or else `poll` and `metrics` from a loop of your own. Checkpoints are opened at once.

    Args:
        settings: A TOML or JSON file, or the same as a mapping. It has the server's `url`, and `queries` by name.
        alertmanager: The URL of an Alertmanager to deliver incidents to, in place of that in the settings.
        webhook: A URL to POST each event to, likewise.

    >>> import tempfile
    >>> import hornwatch as hw
    >>> queries = {"health": {"query": "up", "detector": "adaptive_ewma", "history": "1h"}}
    >>> with tempfile.TemporaryDirectory() as folder:  # url is your server's
    ...     with hw.Monitor({"url": url, "queries": queries, "checkpoints": folder}) as monitor:
    ...         monitor.poll()
    True
    """

    def __init__(
        self,
        settings: FilePath | Mapping[str, Any],
        *,
        alertmanager: str | None = None,
        webhook: str | None = None,
    ) -> None:
        require_server()
        from hornwatch.prometheus.tracking import Tracker

        server, queries = settings_of(settings, alertmanager=alertmanager, webhook=webhook)
        self._client = Client(server.url, server.timeout, server.retries, server.headers)
        self._trackers = [Tracker(query, self._client) for query in queries]
        self._told = {query.name: set[str]() for query in queries}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Events that no receiver takes within two seconds are kept for the next start."""
        for tracker in self._trackers:
            tracker.close()
        self._client.close()

    def incidents(self) -> dict[str, list[Event]]:
        """The incidents that are open, by query."""
        return {tracker.query.name: list(tracker.ledger.open_events) for tracker in self._trackers}

    def poll(self, now: float | None = None) -> bool:
        """Judge all that is due by `now`, in seconds since 1970; the first call learns. False if a query failed.

        A failure is a warning, which is not repeated while it lasts. The next call catches up.
        """
        outcomes = [self._poll(tracker, time.time() if now is None else now) for tracker in self._trackers]
        return all(outcomes)

    def metrics(self, *, utf8_names: bool = False) -> bytes:
        """Each series' latest score and band, and the monitor's own health, in Prometheus's text format.

        A label such as service.name becomes service_name. With `utf8_names` it is quoted, which needs Prometheus 3.
        """
        from hornwatch.prometheus.exposition import metrics_text

        health = {each.query.name: each.health() for each in self._trackers}
        latest = [lines for each in self._trackers for lines in (each.lines, each.ledger.lines)]
        return metrics_text(health, latest, utf8_names=utf8_names)

    def serve(
        self,
        host: str = "127.0.0.1",
        port: int = 9464,
        *,
        no_auth: bool = False,
        announce: Callable[[str], object] | None = None,
    ) -> None:
        """Poll and serve until SIGTERM or Ctrl-C, and then close. `announce` is given the URL."""
        from hornwatch.serving.listening import listen

        listener = listen(host, port, no_auth=no_auth)
        # A thread each, so that one query's learning does not hold up another's polls.
        threads = [threading.Thread(target=self._follow, args=[each], daemon=True) for each in self._trackers]
        with self, listener.socket:
            self._try_new_queries()
            if announce is not None:
                announce(listener.url)
            for thread in threads:
                thread.start()
            try:
                listener.run(self._app(threads))
            finally:
                self._stop(threads)

    def _try_new_queries(self) -> None:
        """A wrong query or password stops the start. A Prometheus that is away does not, nor one bad step."""
        for query in (tracker.query for tracker in self._trackers if not tracker.has_learned):
            latest = query.latest_step(time.time())
            step, gaps = range(latest, latest + 1, query.step), Gaps(latest - query.history)
            try:
                with gathered_warnings():
                    for expression in query.expressions.values():
                        list(self._client.windows(expression, step, gaps))
            except HornwatchError as error:
                if error.kind == "unreachable_server":
                    return
                raise error.at(f"query {quoted(query.name)}") from None

    def _poll(self, tracker: "Tracker", now: float) -> bool:
        started, is_up, judged_until = time.monotonic(), False, tracker.gauges.get("judged_until")
        with gathered_warnings() as messages:
            try:
                tracker.poll(now)
                is_up = True
            except HornwatchError as error:
                if not self._client.stopping.is_set():
                    tracker.counts["errors"] += 1
                    warn(f"{error} [{error.kind}]")
            finally:
                tracker.gauges.update(up=is_up, poll_duration=time.monotonic() - started)
        name = tracker.query.name
        news = [message for message in dict.fromkeys(messages) if message not in self._told[name]]
        # A poll with nothing due shows no fault to be over.
        if messages or tracker.gauges.get("judged_until") != judged_until:
            self._told[name] = set(messages)
        for message in news:
            warn_anew(f"query {quoted(name)}: {message}")
        return is_up

    def _follow(self, tracker: "Tracker") -> None:
        query, pause = tracker.query, 0.0
        while not self._client.stopping.wait(pause):
            is_up = self._poll(tracker, now := time.time())
            due = (query.latest_step(now) + query.step + query.delay) / 1000
            pause = max(0.0, due - time.time()) if is_up else min(query.step / 1000, _RETRY_AFTER)

    def _stop(self, threads: list[threading.Thread]) -> None:
        self._client.stopping.set()
        deadline = time.monotonic() + _PATIENCE
        for thread in threads:
            thread.join(max(0.0, deadline - time.monotonic()))

    def _app(self, threads: list[threading.Thread]) -> "Starlette":
        from starlette.applications import Starlette
        from starlette.requests import Request
        from starlette.responses import JSONResponse, Response
        from starlette.routing import Route

        from hornwatch.prometheus.exposition import CONTENT_TYPES, takes_utf8_names

        def metrics(request: Request) -> Response:
            is_utf8 = takes_utf8_names(",".join(request.headers.getlist("accept")))
            return Response(self.metrics(utf8_names=is_utf8), media_type=CONTENT_TYPES[is_utf8])

        def health(_: object) -> Response:
            """Whether a restart would help, which it does not while Prometheus is away."""
            is_alive = all(thread.is_alive() for thread in threads)
            files = {each.query.name: each.file.status for each in self._trackers if each.file is not None}
            content = {"status": "ok" if is_alive else "failed"} | ({"model_files": files} if files else {})
            return JSONResponse(content, 200 if is_alive else 503)

        def incidents(_: object) -> Response:
            return JSONResponse([message for each in self._trackers for message in each.ledger.open_messages])

        return Starlette(
            routes=[Route("/metrics", metrics), Route("/health", health), Route("/incidents", incidents)]
        )
