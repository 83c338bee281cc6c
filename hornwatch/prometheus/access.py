"""Where a Prometheus is, and the credentials for it, which no message may show."""

import base64
import ipaddress
import os
import re
from urllib.parse import parse_qsl, unquote, urlsplit

from anomaly_protocols.errors import OptionError

TOKEN_VARIABLE = "HORNWATCH_PROMETHEUS_TOKEN"
USER_VARIABLE = "HORNWATCH_PROMETHEUS_USER"
PASSWORD_VARIABLE = "HORNWATCH_PROMETHEUS_PASSWORD"


class Access:
    """`address` is the URL without its user, password and parameters, and so is safe to show."""

    def __init__(self, url: str) -> None:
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
                "the URL must be like https://host:9090, with any / ? # or @ in a password percent-encoded",
            )
        path = re.sub(r"(/api/v1(/query(_range)?)?)?/*$", "", parts.path, count=1)
        self.address = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{path}"
        self.parameters = tuple(parse_qsl(parts.query))
        self.is_local = _is_loopback(parts.hostname or "")
        user = unquote(parts.username or "") or os.environ.get(USER_VARIABLE, "")
        password = unquote(parts.password or "") or os.environ.get(PASSWORD_VARIABLE, "")
        token = os.environ.get(TOKEN_VARIABLE, "").strip()
        if not re.fullmatch("[!-~]*", token):
            raise OptionError("invalid_option", f"{TOKEN_VARIABLE} must be printable ASCII with no spaces")
        if token and (user or password):
            raise OptionError("invalid_option", f"give {TOKEN_VARIABLE} or a user and password, not both")
        basic = base64.b64encode(os.fsencode(f"{user}:{password}")).decode() if user or password else ""
        authorization = f"Bearer {token}" if token else basic and f"Basic {basic}"
        self.headers = {"Authorization": authorization} if authorization else {}
        secrets = {token, basic, password or user, *(value for _, value in self.parameters)} - {""}
        self._secrets = sorted(secrets, key=len, reverse=True)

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
