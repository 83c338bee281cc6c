"""Limits that uvicorn leaves to a proxy: on a client's time, and on the size of its headers."""

import math
from collections.abc import Callable
from typing import Any

from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from anomaly_protocols.errors import HornwatchError
from hornwatch.serving.refusals import refusal

MOST_HEADER_BYTES = 65_536
_CHECKS_PER_TIMEOUT = 4


class LimitedConnection(HttpToolsProtocol):
    """A client has `timeout` seconds to send a whole request, and as long to take the answer."""

    def __init__(
        self, *arguments: Any, timeout: float, on_refusal: Callable[[str], None], **options: Any
    ) -> None:
        super().__init__(*arguments, **options)
        self._timeout, self._on_refusal = timeout, on_refusal
        self._request_due = self.loop.time() + timeout
        self._answer_due = math.inf
        self._header_bytes: int | None = 0  # None while a body arrives
        self._timer = self.loop.call_later(timeout, self._check)

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._request_due == math.inf:
            self._request_due = self.loop.time() + self._timeout
        if self._header_bytes is not None:
            self._header_bytes += len(data)
        super().data_received(data)
        if (self._header_bytes or 0) > MOST_HEADER_BYTES:
            self._refuse("headers_too_large", f"the headers are over {MOST_HEADER_BYTES:,} bytes")

    def on_headers_complete(self) -> None:
        self._header_bytes = None
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._request_due, self._header_bytes = math.inf, 0
        super().on_message_complete()
        if self.cycle.response_complete:
            # The answer came early, and the rest of the body has cancelled uvicorn's timer for idle clients.
            self.timeout_keep_alive_task = self.loop.call_later(
                self.timeout_keep_alive, self.timeout_keep_alive_handler
            )

    def _check(self) -> None:
        """One timer for the connection costs less than one for each request."""
        self._timer = self.loop.call_later(self._timeout / _CHECKS_PER_TIMEOUT, self._check)
        now = self.loop.time()
        is_unread = self.transport.get_write_buffer_size() > 0
        self._answer_due = min(self._answer_due, now + self._timeout) if is_unread else math.inf
        if now >= self._answer_due:
            self.transport.abort()
        elif now >= self._request_due:
            self._refuse("request_timeout", f"the request did not arrive whole within {self._timeout:g} s")

    def _refuse(self, kind: str, message: str) -> None:
        is_answered = self._header_bytes is None and self.cycle.response_started
        if not (is_answered or self.transport.is_closing()):
            self._on_refusal(kind)
            response = refusal(HornwatchError(kind, message), {"connection": "close"})
            headers = b"".join(b"%s: %s\r\n" % header for header in response.raw_headers)
            self.transport.write(STATUS_LINE[response.status_code] + headers + b"\r\n" + response.body)
        self.transport.close()
