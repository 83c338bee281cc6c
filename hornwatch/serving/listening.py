"""Where a server may listen, and the running of an ASGI app there."""

import hmac
import math
import os
import socket
from collections.abc import Callable
from functools import partial
from ipaddress import ip_address
from types import FrameType
from typing import Any, NamedTuple

import uvicorn
from starlette.types import ASGIApp, Receive, Scope, Send

from anomaly_protocols.errors import HornwatchError, OptionError, quoted
from hornwatch.serving import TIMEOUT_SECONDS
from hornwatch.serving.connections import LimitedConnection
from hornwatch.serving.refusals import refusal

TOKEN_VARIABLE = "HORNWATCH_TOKEN"
# A load balancer's probe carries no credentials.
OPEN_PATH = "/health"


def required_token(address: str, *, no_auth: bool = False) -> str | None:
    """The token that requests to this IP address must carry. Only loopback goes without one unasked."""
    token = os.environ.get(TOKEN_VARIABLE, "").strip() or None
    if token and no_auth:
        raise OptionError("invalid_option", f"{TOKEN_VARIABLE} is set, but --no-auth is given; drop one")
    if not (token or no_auth or ip_address(address).is_loopback):
        raise OptionError(
            "token_required",
            f"other machines can reach {address}; set {TOKEN_VARIABLE} to a bearer token, "
            "or pass --no-auth to let anyone in",
        )
    return token


def with_token(app: ASGIApp, token: str, on_refusal: Callable[[str], None]) -> ASGIApp:
    """The app, for requests that carry the token."""
    expected = os.fsencode(token)
    error = HornwatchError("unauthorized", "send the server's token as 'Authorization: Bearer TOKEN'")

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "lifespan" and scope["path"] != OPEN_PATH:
            scheme, _, given = dict(scope["headers"]).get(b"authorization", b"").partition(b" ")
            if scheme.lower() != b"bearer" or not hmac.compare_digest(given.strip(), expected):
                on_refusal(error.kind)
                return await refusal(error, {"www-authenticate": "Bearer"})(scope, receive, send)
        return await app(scope, receive, send)

    return guarded


class _Server(uvicorn.Server):
    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Unlike uvicorn's, it does not raise the signal again, so the caller goes on."""
        self.force_exit, self.should_exit = self.should_exit, True


class Listener(NamedTuple):
    """A listening socket, and the token that guards it. Connections wait until it runs an app."""

    socket: socket.socket
    token: str | None
    timeout: float

    @property
    def url(self) -> str:
        address, port = self.socket.getsockname()[:2]
        return f"http://[{address}]:{port}" if ":" in address else f"http://{address}:{port}"

    def run(self, app: ASGIApp, *, on_refusal: Callable[[str], None] = lambda kind: None) -> None:
        """Serve until SIGTERM or Ctrl-C, finish the requests under way, and return. A second signal hurries.

        `on_refusal` is told the kind of each refusal that is made before the app's turn.
        """
        connection: Any = partial(LimitedConnection, timeout=self.timeout, on_refusal=on_refusal)
        config = uvicorn.Config(
            app if self.token is None else with_token(app, self.token, on_refusal),
            http=connection,
            ws="none",
            log_config=None,
            log_level="error",
            access_log=False,
            proxy_headers=False,
            server_header=False,
        )
        with self.socket:
            _Server(config).run([self.socket])


def listen(host: str, port: int, *, no_auth: bool = False, timeout: float = TIMEOUT_SECONDS) -> Listener:
    """Bind an address, if the rule of `required_token` allows it. Port 0 is any free one.

    A client has `timeout` seconds to send a request, and as long to take the answer.
    """
    if not 0 < timeout < math.inf:
        raise OptionError("invalid_option", f"the timeout is a positive number of seconds, not {timeout}")
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, proto=socket.IPPROTO_TCP)
        family, kind, protocol, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        token = required_token(str(address[0]), no_auth=no_auth)
        # asyncio turns off Nagle's delay only where the protocol is named, which `create_server` omits.
        bound = socket.socket(family, kind, protocol, socket.create_server(address, family=family).detach())
    except (OSError, UnicodeError) as error:
        raise OptionError("cannot_listen", f"cannot listen on {quoted(host)}, port {port}: {error}") from None
    return Listener(bound, token, timeout)
