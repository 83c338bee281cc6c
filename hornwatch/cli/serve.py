"""`hornwatch serve`."""

import gc
from typing import Annotated

import typer

from hornwatch import serving
from hornwatch.cli import common

# Python's own setting. That of short commands would let the garbage of large requests pile up.
_COLLECTION_THRESHOLD = 700


def serve(
    model_file: common.ModelFile,
    host: Annotated[str, typer.Option(help="Beyond loopback, set HORNWATCH_TOKEN.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65_535, help="0 takes any free port.")] = 8000,
    no_auth: Annotated[bool, typer.Option("--no-auth", help="Let anyone in, with no token.")] = False,
    threshold: common.Threshold = None,
    functor: common.Functor = None,
    max_rows: Annotated[int, typer.Option(min=1, help="The longest list.")] = serving.MOST_ROWS,
    max_body_bytes: Annotated[int, typer.Option(min=1, help="The largest body.")] = serving.MOST_BODY_BYTES,
    timeout: Annotated[
        float, typer.Option(help="Seconds for a client to send a request, or to take its answer.")
    ] = serving.TIMEOUT_SECONDS,
) -> None:
    """Score rows over HTTP, and take up the model file whenever it is replaced."""
    serving.require_server()
    from hornwatch.serving.listening import listen

    listener = listen(host, port, no_auth=no_auth, timeout=timeout)
    with listener.socket:
        app = serving.create_app(
            model_file, functor=functor, threshold=threshold, max_rows=max_rows, max_body_bytes=max_body_bytes
        )
        gc.set_threshold(_COLLECTION_THRESHOLD)
        common.say(f"serving {model_file} at {listener.url}")
        listener.run(app, on_refusal=app.state.count_refusal)
