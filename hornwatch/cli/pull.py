"""`hornwatch pull`."""

from typing import Annotated

import typer

from hornwatch.access import headers_in
from hornwatch.cli import common
from hornwatch.prometheus.client import DEFAULT_RETRIES, DEFAULT_TIMEOUT
from hornwatch.reading.source import STANDARD_STREAM


def pull(
    url: Annotated[str, typer.Argument(help="Where Prometheus is, such as https://host:9090.")],
    query: Annotated[str, typer.Argument(help="A PromQL expression.")],
    since: Annotated[str, typer.Option(metavar="DURATION", help="How far to go back.")] = "14d",
    step: Annotated[str, typer.Option(metavar="DURATION", help="The time between samples.")] = "1m",
    until: Annotated[str | None, typer.Option(metavar="TIME", help="The end. [default: now]")] = None,
    timeout: Annotated[str, typer.Option(metavar="DURATION", help="For each request.")] = DEFAULT_TIMEOUT,
    retries: Annotated[int, typer.Option(help="How often to repeat a failed request.")] = DEFAULT_RETRIES,
    headers: Annotated[
        list[str] | None,
        typer.Option(
            "--header", metavar="'NAME: VALUE'", help="Such as a tenant's X-Scope-OrgID; repeatable."
        ),
    ] = None,
    output: common.Output = STANDARD_STREAM,
) -> None:
    """Write a Prometheus query's history as the columns time, series and value.

    Credentials come from HORNWATCH_PROMETHEUS_TOKEN, or HORNWATCH_PROMETHEUS_USER and HORNWATCH_PROMETHEUS_PASSWORD.
    Headers that are secret go in HORNWATCH_PROMETHEUS_HEADERS, one a line.
    """
    from hornwatch.prometheus.pulling import pulled_frames
    from hornwatch.writing.frames import write_frames

    further = headers_in(headers or (), "--header")
    write_frames(pulled_frames(url, query, since, step, until, timeout, retries, further), output)
