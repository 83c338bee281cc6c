"""`hornwatch pull`."""

from typing import Annotated

import typer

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
    output: common.Output = STANDARD_STREAM,
) -> None:
    """Write a Prometheus query's history as the columns time, series and value.

    Credentials come from HORNWATCH_PROMETHEUS_TOKEN, or HORNWATCH_PROMETHEUS_USER and HORNWATCH_PROMETHEUS_PASSWORD.
    """
    from hornwatch.prometheus.pulling import pulled_frames
    from hornwatch.writing.frames import write_frames

    write_frames(pulled_frames(url, query, since, step, until, timeout, retries), output)
