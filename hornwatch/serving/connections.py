"""What uvicorn leaves to a proxy: limits on a client's time and headers, offers of an upgrade, and a gentle close."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from anomaly_protocols.errors import HornwatchError
from hornwatch.serving.refusals import refusal

MOST_HEADER_BYTES = 65_536
_CHECKS_PER_TIMEOUT = 4


class _LingeringTransport:
    """Closing with data unread resets a connection, and costs the client its answer (RFC 9112, 9.6).

    So while a request `is_arriving`, `close` ends only the sending side. The client, or a timeout, ends the other.
    """

    def __init__(self, socket: asyncio.Transport, is_arriving: Callable[[], bool]) -> None:
        self._socket, self._is_arriving, self.lingers = socket, is_arriving, False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._socket, name)

    def write(self, data: bytes) -> None:
        if not self.lingers:
            self._socket.write(data)

    def is_closing(self) -> bool:
        return self.lingers or self._socket.is_closing()

    def close(self) -> None:
        if self._socket.is_closing() or not self._is_arriving():
            self._socket.close()
        elif not self.lingers:
            self.lingers = True
            self._socket.resume_reading()
            with suppress(OSError):
                self._socket.write_eof()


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
        self._is_stopping = False
        self._plain_head = b""  # of a request that offers an upgrade, until it is parsed again

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._lingering = _LingeringTransport(transport, self._is_arriving)
        super().connection_made(cast(asyncio.Transport, self._lingering))

    def _is_arriving(self) -> bool:
        return not self._is_stopping and self.loop.time() < self._request_due < math.inf

    def shutdown(self) -> None:
        self._is_stopping = True
        if self._lingering.lingers:
            self.transport.close()
        else:
            super().shutdown()

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._lingering.lingers:
            return
        if self._request_due == math.inf:
            self._request_due = self.loop.time() + self._timeout
        if self._header_bytes is not None:
            self._header_bytes += len(data)
        self._unset_keepalive_if_required()
        while data:
            data = self._parse(data)
        if (self._header_bytes or 0) > MOST_HEADER_BYTES:
            self._refuse("headers_too_large", f"the headers are over {MOST_HEADER_BYTES:,} bytes")

    def _parse(self, data: bytes) -> bytes:
        """Returns what is left to parse.

        httptools skips the body of a request that offers an upgrade, as Java's do. A server may ignore the offer
        (RFC 9110, 7.8), so a new parser is given the request without it.
        """
        try:
            self.parser.feed_data(data)
        except HttpParserError:
            self.send_400_response("Invalid HTTP request received.")
        except HttpParserUpgrade as upgrade:
            head, self._plain_head = self._plain_head, b""
            self.parser = HttpRequestParser(self)
            self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
            return head + data[upgrade.args[0] :]
        return b""

    def on_headers_complete(self) -> None:
        parser = self.parser
        if parser.should_upgrade() and any(name == b"upgrade" for name, _ in self.headers):
            start = b"%s %s HTTP/%s" % (parser.get_method(), self.url, parser.get_http_version().encode())
            headers = (b"%s: %s" % header for header in self.headers if header[0] != b"upgrade")
            self._plain_head = b"\r\n".join([start, *headers, b"", b""])
            return
        self._header_bytes = None
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        if self._plain_head:
            return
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
