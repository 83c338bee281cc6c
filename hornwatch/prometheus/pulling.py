"""A query's history as a long table."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any

import polars as pl

from anomaly_protocols.data.times import read_time
from anomaly_protocols.errors import DataError, OptionError, quoted, warn
from anomaly_protocols.progress import progress
from hornwatch.durations import Duration, milliseconds
from hornwatch.prometheus.client import DEFAULT_RETRIES, DEFAULT_TIMEOUT, Client
from hornwatch.prometheus.gaps import Gaps
from hornwatch.reading.prometheus import KEY, long_frame


def pull(
    url: str,
    query: str,
    *,
    since: Duration = "14d",
    step: Duration = "1m",
    until: Any = None,
    timeout: Duration = DEFAULT_TIMEOUT,
    retries: int = DEFAULT_RETRIES,
    headers: Mapping[str, str] | None = None,
) -> pl.DataFrame:
    """Fetch the history of a query from Prometheus. Needs the `serve` extra.

    Args:
        url: The server's address, such as "http://localhost:9090".
        query: A PromQL expression.
        since: How far back from `until` to go, such as "14d".
        step: The time between values. They lie at its multiples.
        until: When the history ends; by default, now. A time with no zone is in UTC.
        timeout: How long to wait for each request.
        retries: How many more times to try a request whose failure may pass.
        headers: Further headers for each request, such as {"X-Scope-OrgID": "shop"} to name a tenant.

    Returns:
        A polars frame with the columns time, series and value, in time order. Prometheus's NaN is missing.

    >>> import hornwatch as hw
    >>> hw.pull(url, "up", since="1h").columns  # url is your server's
    ['time', 'series', 'value']
    """
    return pl.concat(pulled_frames(url, query, since, step, until, timeout, retries, headers))


def pulled_frames(
    url: str,
    query: str,
    since: Duration,
    step: Duration,
    until: Any,
    timeout: Duration,
    retries: int,
    headers: Mapping[str, str] | None,
) -> Iterator[pl.DataFrame]:
    """`pull` in pieces, so that the whole need not fit in memory."""
    times, rows, infinite = _times(since, step, until), 0, 0
    gaps, done = Gaps(times[-1], times[0], times[len(times) // 2]), 0
    with (
        closing(Client(url, timeout, retries, headers)) as client,
        progress("pulling", len(times)) as advance,
    ):
        for window in client.windows(query, times, gaps):
            if window.series:
                frame = long_frame(window.series, client.address).sort("time", KEY)
                rows, infinite = rows + len(frame), infinite + int(frame["value"].is_infinite().sum())
                yield frame
            before, done = done, times.index(window.times[-1]) + 1
            advance(done - before)
    gaps.tell()
    if not rows:
        raise DataError(
            "non_empty_dataset", f"{client.address} has no sample for {quoted(query, 200)} in that time"
        )
    if infinite:
        warn(
            f"{infinite:,} values are infinite, which no baseline may be; to drop them, query (...) < Inf > -Inf"
        )


def _times(since: Duration, step: Duration, until: Any) -> range:
    span, gap = milliseconds(since, "since"), milliseconds(step, "step")
    if span < gap:
        raise OptionError("invalid_option", "since must be at least one step")
    try:
        end = time.time_ns() // 10**6 if until is None else read_time(until, "UTC")[0] // 1000
    except DataError as error:
        raise error.at("until") from None
    return range(((end - span) // gap + 1) * gap, end + 1, gap)
