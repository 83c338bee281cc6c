"""Range queries over Prometheus's HTTP API, cut into windows that it accepts."""

import random
import re
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import orjson

from anomaly_protocols import limits
from anomaly_protocols.errors import DataError, OptionError, quoted, warn
from hornwatch.access import Access
from hornwatch.durations import Duration, milliseconds
from hornwatch.prometheus.gaps import Gaps
from hornwatch.reading.prometheus import caveats_in, check_numbers, series_in

DEFAULT_TIMEOUT, DEFAULT_RETRIES = "60s", 4
# Prometheus refuses a query with more points in a series.
MOST_POINTS = 11_000
# The first window shows how many series there are. Later ones hold about so many samples, some 100 MB when parsed.
_FIRST_POINTS, _WINDOW_SAMPLES = 50, 500_000
# Seconds before a retry. They double each time.
FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0
_PASSING_STATUSES = {408, 429, 500, 502, 503, 504}
_NOT_EVALUATED, _GATEWAY_TIMEOUT = 422, 504
# How Prometheus, and Mimir or Cortex, say that they would answer for a shorter time.
_TOO_LONG = re.compile("too many samples|exceeded maximum resolution|time range exceeds the limit")
# In a run of failing steps, the query is shown to work elsewhere once in so many.
_STEPS_A_WITNESS = 20
# A length that was too much is tried again after so many windows, since the server may only have been busy.
_WINDOWS_A_TRIAL = 32

Series = dict[str, Any]
Check = Callable[[list[Series]], None] | None


class Window(NamedTuple):
    """The series at some times, which are in milliseconds since 1970."""

    times: range
    series: list[Series]


class _PassingError(Exception):
    """A failure that may be over at the next attempt."""

    def __init__(self, cause: str, retry_after: str = "", is_slow: bool = False) -> None:
        super().__init__(cause)
        self.wait, self.is_slow = float(retry_after) if retry_after.isdecimal() else 0.0, is_slow


class _RangeError(Exception):
    """A failure that a part of the range may not have."""

    def __init__(self, fault: DataError, *, is_too_long: bool = False, is_slow: bool = False) -> None:
        super().__init__(fault.message)
        self.fault, self.is_too_long, self.is_slow = fault, is_too_long, is_slow


class _Length:
    """How many points to ask for next."""

    def __init__(self) -> None:
        self.points, self._most, self._was_cut, self._successes = _FIRST_POINTS, MOST_POINTS, False, 0

    def cut(self, failed: int, error: _RangeError) -> None:
        # Each timeout is dear, so the length that works is approached from below.
        self.points = 1 if error.is_slow else failed // 2
        self._most = failed // 2 if error.is_too_long else self._most
        self._was_cut, self._successes = True, 0

    def restart(self) -> None:
        """One step was at fault, and not the length."""
        self.points, self._most, self._was_cut = 1, MOST_POINTS, True

    def grow(self, series: int) -> None:
        self._successes += 1
        if self._successes % _WINDOWS_A_TRIAL == 0:
            self._most = min(2 * self._most, MOST_POINTS)
        # An empty window says nothing of how many series the next one holds.
        longest = min(self._most, 2 * self.points) if self._was_cut or not series else self._most
        self.points = max(1, min(longest, _WINDOW_SAMPLES // max(1, series)))


class Client:
    """Setting `stopping`, from any thread, ends its work before the next request."""

    def __init__(
        self,
        url: str,
        timeout: Duration = DEFAULT_TIMEOUT,
        retries: int = DEFAULT_RETRIES,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        if type(retries) is not int or not 0 <= retries <= 100:
            raise OptionError("invalid_option", f"retries must be from 0 to 100, not {quoted(retries)}")
        self._access, self._retries = Access(url, "prometheus", headers=headers), retries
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

    def windows(self, query: str, times: range, gaps: Gaps, check: Check = None) -> Iterator[Window]:
        """The query at each of the times once, in order, but for the steps that are added to `gaps`.

        Those are the steps that the server refuses, or whose series `check` does.
        """
        ask = partial(self._retried, query, check)
        length, told, failed_in_a_row = _Length(), set[str](), 0
        while part := times[: length.points]:
            try:
                series, warnings = ask(part)
            except _RangeError as error:
                if len(part) > 1:
                    length.cut(len(part), error)
                    continue
                if failed_in_a_row % _STEPS_A_WITNESS == 0 and not _is_witnessed(ask, part, gaps):
                    raise error.fault from None
                gaps.add(part[0], error.fault.message)
                length.restart()
                times, failed_in_a_row = times[1:], failed_in_a_row + 1
                continue
            for warning in sorted(warnings - told):
                warn(f"{self.address} warns: {warning}")
            told |= warnings
            yield Window(part, series)
            times, failed_in_a_row = times[len(part) :], 0
            length.grow(len(series))

    def _retried(self, query: str, check: Check, times: range) -> tuple[list[Series], set[str]]:
        attempts, pause = 0, 0.0
        while True:
            self.check_running(after=pause)
            try:
                return self._read(*self._ask(query, times), check)
            except _PassingError as error:
                attempts += 1
                tried = f", after {attempts} attempts" * (attempts > 1)
                fault = DataError("unreachable_server", f"{self.address}: {error}{tried}")
                if error.is_slow and len(times) > 1:
                    raise _RangeError(fault, is_too_long=True, is_slow=True) from None
                if attempts > self._retries:
                    raise fault from None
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
        except httpx.TimeoutException as error:
            is_slow = isinstance(error, httpx.ReadTimeout)
            raise _PassingError(f"no whole answer within {self._seconds:g} s", is_slow=is_slow) from None
        except httpx.RequestError as error:
            raise _PassingError(self._access.cause(error)) from None
        except (httpx.InvalidURL, UnicodeError):
            raise OptionError(
                "invalid_option", "the URL or the query has a character that is not valid"
            ) from None

    def _read(
        self, status: int, retry_after: str, body: bytearray, check: Check
    ) -> tuple[list[Series], set[str]]:
        if status in (401, 403):
            remedy = self._access.remedy(body)
            raise DataError("access_denied", f"{self.address} denies access (status {status}); {remedy}")
        try:
            document = orjson.loads(body)
        except ValueError:
            document = None
        match document:
            case {"status": "success", "data": {"resultType": "matrix", "result": None | list() as result}}:
                if (series := series_in(result, self.address) if result else []) is not None:
                    try:
                        for one in series:
                            check_numbers(one, self.address)
                        if check is not None:
                            check(series)
                    except DataError as error:
                        raise _RangeError(error) from None
                    return series, set(map(self._access.hidden, caveats_in(document)))
            case {"status": "error", "error": error}:
                raise self._failure(status, retry_after, str(error), document.get("errorType"))
        raise self._failure(status, retry_after, None, None)

    def _failure(self, status: int, retry_after: str, words: str | None, error_type: object) -> Exception:
        cause = words and self._access.hidden(words)
        if status in _PASSING_STATUSES:
            is_slow = status == _GATEWAY_TIMEOUT or error_type == "timeout"
            return _PassingError(f"status {status}" + (f" ({cause})" if cause else ""), retry_after, is_slow)
        if words is None:
            what = (
                "a redirect, which is not followed" if 300 <= status < 400 else "no result of a range query"
            )
            return DataError(
                "failed_query", f"{self.address} answered status {status} with {what}; check the URL"
            )
        fault = DataError("failed_query", f"{self.address} refused the query: {cause}")
        is_too_long = _TOO_LONG.search(words) is not None
        return (
            _RangeError(fault, is_too_long=is_too_long) if is_too_long or status == _NOT_EVALUATED else fault
        )


def _is_witnessed(ask: Callable[[range], object], failed: range, gaps: Gaps) -> bool:
    for witness in gaps.witnesses:
        if witness not in failed and witness not in gaps.steps:
            with suppress(_RangeError):
                ask(range(witness, witness + 1, failed.step))
                return True
    return False
