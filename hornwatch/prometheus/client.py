"""Range queries over Prometheus's HTTP API, cut into windows that it accepts."""

import random
import re
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import orjson

from anomaly_protocols import limits
from anomaly_protocols.errors import DataError, OptionError, quoted, warn
from hornwatch.access import Access
from hornwatch.durations import Duration, milliseconds
from hornwatch.reading.prometheus import series_in

DEFAULT_TIMEOUT, DEFAULT_RETRIES = "60s", 4
# Prometheus refuses a query with more points in a series.
MOST_POINTS = 11_000
# The first window shows how many series there are. Later ones hold about so many samples, some 100 MB when parsed.
_FIRST_POINTS, _WINDOW_SAMPLES = 50, 500_000
# Seconds before a retry. They double each time.
FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0
_PASSING_STATUSES = {408, 429, 500, 502, 503, 504}

Series = dict[str, Any]


class Window(NamedTuple):
    """The series at some times, which are in milliseconds since 1970."""

    times: range
    series: list[Series]


class _PassingError(Exception):
    """A failure that may be over at the next attempt."""

    def __init__(self, cause: str, retry_after: str = "") -> None:
        super().__init__(cause)
        self.wait = float(retry_after) if retry_after.isdecimal() else 0.0


class _TooManySamplesError(DataError):
    """The server would answer for a shorter time."""


class Client:
    """Setting `stopping`, from any thread, ends its work before the next request."""

    def __init__(self, url: str, timeout: Duration = DEFAULT_TIMEOUT, retries: int = DEFAULT_RETRIES) -> None:
        if type(retries) is not int or not 0 <= retries <= 100:
            raise OptionError("invalid_option", f"retries must be from 0 to 100, not {quoted(retries)}")
        self._access, self._retries = Access(url, "prometheus"), retries
        self._seconds = milliseconds(timeout, "timeout") / 1000
        path = re.sub(r"(/api/v1(/query(_range)?)?)?/*$", "", self._access.path, count=1)
        self.address, self.stopping = self._access.origin + path, threading.Event()
        self._http = self._access.client(self._seconds)

    def close(self) -> None:
        self._http.close()

    def check_running(self, after: float = 0.0) -> None:
        """Wait for so many seconds, and raise as soon as it is stopping."""
        if self.stopping.wait(after):
            raise DataError("interrupted", "the work was stopped")

    def windows(self, query: str, times: range) -> Iterator[Window]:
        """The query at each of the times once, in order."""
        points, most, told = _FIRST_POINTS, MOST_POINTS, set[str]()
        while part := times[:points]:
            try:
                series, warnings = self._retried(query, part)
            except _TooManySamplesError:
                if len(part) == 1:
                    raise
                points = most = len(part) // 2
                continue
            for warning in sorted(warnings - told):
                warn(f"{self.address} warns: {warning}")
            told |= warnings
            yield Window(part, series)
            times = times[len(part) :]
            # An empty window says nothing of how many series the next one holds.
            points = max(1, min(most, _WINDOW_SAMPLES // len(series) if series else 2 * points))

    def _retried(self, query: str, times: range) -> tuple[list[Series], set[str]]:
        attempts, pause = 0, 0.0
        while True:
            self.check_running(after=pause)
            try:
                return self._read(*self._ask(query, times))
            except _PassingError as error:
                if (attempts := attempts + 1) > self._retries:
                    tried = f", after {attempts} attempts" * (attempts > 1)
                    raise DataError("unreachable_server", f"{self.address}: {error}{tried}") from None
                # Clients that failed together should not return together.
                backoff = FIRST_PAUSE * 2 ** (attempts - 1) * random.uniform(1, 1.25)
                pause = min(max(backoff, error.wait), _LONGEST_PAUSE)

    def _ask(self, query: str, times: range) -> tuple[int, str, bytearray]:
        """The status, the header Retry-After, and the body."""
        import httpx

        form = {
            "query": query,
            "start": f"{times[0] / 1000:.3f}",
            "end": f"{times[-1] / 1000:.3f}",
            "step": f"{times.step}ms",
            "timeout": f"{self._seconds:.3f}",
        }
        url, body = f"{self.address}/api/v1/query_range", bytearray()
        deadline = time.monotonic() + self._seconds
        try:
            with self._http.stream("POST", url, params=self._access.parameters, data=form) as response:
                for block in response.iter_bytes():
                    body += block
                    limits.check_size(len(body), limits.WHOLE_FILE_BYTES, "the answer", "bytes")
                    if time.monotonic() > deadline:
                        raise httpx.ReadTimeout("the answer trickles")
                return response.status_code, response.headers.get("retry-after", ""), body
        except httpx.TimeoutException:
            raise _PassingError(f"no whole answer within {self._seconds:g} s") from None
        except httpx.RequestError as error:
            raise _PassingError(self._access.hidden(error) or "the connection was lost") from None
        except (httpx.InvalidURL, UnicodeError):
            raise OptionError(
                "invalid_option", "the URL or the query has a character that is not valid"
            ) from None

    def _read(self, status: int, retry_after: str, body: bytearray) -> tuple[list[Series], set[str]]:
        try:
            document = orjson.loads(body)
        except ValueError:
            document = None
        match document:
            case {"status": "success", "data": {"resultType": "matrix", "result": None | list() as result}}:
                if (series := series_in(result, self.address) if result else []) is not None:
                    told = document.get("warnings")
                    return series, set(map(self._access.hidden, told if isinstance(told, list) else ()))
            case {"status": "error", "error": error}:
                raise self._failure(status, retry_after, self._access.hidden(error))
        raise self._failure(status, retry_after, None)

    def _failure(self, status: int, retry_after: str, cause: str | None) -> Exception:
        if status in _PASSING_STATUSES:
            return _PassingError(f"status {status}" + (f" ({cause})" if cause else ""), retry_after)
        if status in (401, 403):
            remedy = self._access.remedy
            return DataError("access_denied", f"{self.address} denies access (status {status}); {remedy}")
        if cause is None:
            what = (
                "a redirect, which is not followed" if 300 <= status < 400 else "no result of a range query"
            )
            return DataError(
                "failed_query", f"{self.address} answered status {status} with {what}; check the URL"
            )
        kind = _TooManySamplesError if "too many samples" in cause else DataError
        return kind("failed_query", f"{self.address} refused the query: {cause}")
