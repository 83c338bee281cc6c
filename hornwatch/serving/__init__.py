"""A frozen model as an HTTP service. It needs the extra `serve`."""

from pathlib import Path
from typing import TYPE_CHECKING

from anomaly_protocols.extras import require_extra
from serialization.files import FilePath

if TYPE_CHECKING:
    from starlette.applications import Starlette

MOST_ROWS = 10_000
MOST_BODY_BYTES = 8_000_000
TIMEOUT_SECONDS = 10.0


def require_server() -> None:
    require_extra("serve", "starlette", "uvicorn", "httptools", "prometheus_client")


def create_app(
    model_file: FilePath,
    *,
    functor: str | None = None,
    threshold: float | None = None,
    max_rows: int = MOST_ROWS,
    max_body_bytes: int = MOST_BODY_BYTES,
) -> "Starlette":
    """The ASGI app of `hornwatch serve`, with its model loaded and warm. It follows the file while it runs."""
    require_server()
    from hornwatch.serving.app import Service
    from hornwatch.serving.served import ServedFile

    return Service(ServedFile(Path(model_file), functor, threshold), max_rows, max_body_bytes).app()
