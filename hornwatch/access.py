"""Where another program is, and the credentials for it, which no message may show."""

import base64
import ipaddress
import os
import re
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qsl, unquote, urlsplit

from anomaly_protocols.errors import OptionError
from anomaly_protocols.extras import require_extra

if TYPE_CHECKING:
    import httpx

_FROM_ENVIRONMENT = "env:"


class Access:
    """`origin` is safe to show. The user and the password are not part of `path`, but it may be a secret itself.

    The credentials of the `program` "webhook" are in HORNWATCH_WEBHOOK_TOKEN, _USER and _PASSWORD.
    """

    def __init__(self, url: str, program: str, *, has_secret_path: bool = False) -> None:
        token_variable, user_variable, password_variable = (
            f"HORNWATCH_{program.upper()}_{part}" for part in ("TOKEN", "USER", "PASSWORD")
        )
        self.remedy = f"check {token_variable}, or {user_variable} and {password_variable}"
        if not isinstance(url, str):
            raise OptionError("invalid_option", f"the {program} URL must be text")
        if url.startswith(_FROM_ENVIRONMENT) and not (
            url := os.environ.get(url[len(_FROM_ENVIRONMENT) :], "")
        ):
            raise OptionError("invalid_option", f"the variable that should hold the {program} URL is not set")
        try:
            parts = urlsplit(url)
            # An unescaped / ? or # in a password would pass the rest of it off as the path.
            is_whole = "@" not in parts.path + parts.query and not parts.fragment
            is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and is_whole
        except ValueError:
            is_valid = False
        if not is_valid:
            raise OptionError(
                "invalid_option",
                f"the {program} URL must be like https://host:9090, "
                "with any / ? # or @ in a password percent-encoded",
            )
        self.origin, self.path = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}", parts.path
        self.query, self.parameters = parts.query, tuple(parse_qsl(parts.query))
        self._is_local = _is_loopback(parts.hostname or "")
        user = unquote(parts.username or "") or os.environ.get(user_variable, "")
        password = unquote(parts.password or "") or os.environ.get(password_variable, "")
        token = os.environ.get(token_variable, "").strip()
        if not re.fullmatch("[!-~]*", token):
            raise OptionError("invalid_option", f"{token_variable} must be printable ASCII with no spaces")
        if token and (user or password):
            raise OptionError("invalid_option", f"give {token_variable} or a user and password, not both")
        basic = base64.b64encode(os.fsencode(f"{user}:{password}")).decode() if user or password else ""
        authorization = f"Bearer {token}" if token else basic and f"Basic {basic}"
        self._headers = {"Authorization": authorization} if authorization else {}
        secrets = {token, basic, password or user, *(value for _, value in self.parameters)} - {""}
        secrets |= {part for part in parts.path.split("/") if part and has_secret_path}
        # Another program may repeat a parameter as it was written, and one may have no name.
        secrets |= {each.split("=", 1)[-1] for each in parts.query.split("&")} - {""}
        secrets |= set(map(unquote, secrets))
        self._secrets = sorted(secrets, key=len, reverse=True)

    def client(self, timeout: float) -> "httpx.Client":
        """It follows no redirect, which could hand the credentials to another host."""
        require_extra("serve", "httpx")
        import httpx

        # A proxy that the environment names could not reach this machine's loopback.
        direct = {"transport": httpx.HTTPTransport()} if self._is_local else dict[str, Any]()
        return httpx.Client(headers=self._headers, timeout=timeout, **direct)

    def hidden(self, text: object) -> str:
        """Another program's words, on one line, without any credentials that they repeat."""
        words = str(text)
        for secret in self._secrets:
            words = words.replace(secret, "***")
        return " ".join(words.split())[:300]


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
