"""`hornwatch monitor`."""

from typing import Annotated

import typer

from hornwatch.cli import common


def monitor(
    settings: Annotated[str, typer.Argument(help="A TOML file with Prometheus's url and the queries.")],
    host: Annotated[str, typer.Option(help="Beyond loopback, set HORNWATCH_TOKEN.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65_535, help="0 takes any free port.")] = 9464,
    no_auth: Annotated[bool, typer.Option("--no-auth", help="Let anyone in, with no token.")] = False,
    alertmanager: common.Alertmanager = None,
    webhook: common.Webhook = None,
) -> None:
    """Poll Prometheus, serve each series' score and band for it to scrape, and deliver incidents."""
    from hornwatch.prometheus.monitoring import Monitor

    with Monitor(settings, alertmanager=alertmanager, webhook=webhook) as running:
        running.serve(
            host, port, no_auth=no_auth, announce=lambda url: common.say(f"scores at {url}/metrics")
        )
