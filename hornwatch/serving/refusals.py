"""How a server says no: a status, and the error's kind and message as JSON."""

import orjson
from starlette.responses import Response

from anomaly_protocols.errors import HornwatchError

JSON = "application/json"

# Any other kind is about what the rows hold.
_STATUSES = {
    "invalid_json": 400,
    "unauthorized": 401,
    "not_found": 404,
    "method_not_allowed": 405,
    "request_timeout": 408,
    "body_too_large": 413,
    "too_many_rows": 413,
    "headers_too_large": 431,
    "internal_error": 500,
    "server_busy": 503,
}
_UNPROCESSABLE = 422


def refusal(error: HornwatchError, headers: dict[str, str] | None = None) -> Response:
    body = orjson.dumps({"error": {"kind": error.kind, "message": error.message}})
    return Response(body, _STATUSES.get(error.kind, _UNPROCESSABLE), headers, JSON)
