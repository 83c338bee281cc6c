"""Where another program is, and the credentials for it, which no message may show."""

import base64
import ipaddress
import os
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qsl, unquote, urlsplit

from anomaly_protocols.errors import OptionError
from anomaly_protocols.extras import require_extra

if TYPE_CHECKING:
    import ssl

    import httpx

_FROM_ENVIRONMENT = "env:"
# These describe the body, which is ours to write.
_OWN_HEADERS = ("content-length", "content-type", "transfer-encoding")
# A shorter secret is hidden only as a whole word, or a tenant "a" would blot out a whole message.
_TELLING_LENGTH = 4


class Access:
    """`origin` is safe to show. The user and the password are not part of `path`, but it may be a secret itself.

    The credentials of the `program` "webhook" are in HORNWATCH_WEBHOOK_TOKEN, _USER and _PASSWORD, and further
    headers in _HEADERS, one a line. The given `headers` outrank those.
    """

    def __init__(
        self,
        url: str,
        program: str,
        *,
        has_secret_path: bool = False,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        token_variable, user_variable, password_variable, self._headers_variable = (
            f"HORNWATCH_{program.upper()}_{part}" for part in ("TOKEN", "USER", "PASSWORD", "HEADERS")
        )
        self._remedy = f"check {token_variable}, or {user_variable} and {password_variable}"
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
        lines = os.environ.get(self._headers_variable, "").splitlines()
        further = headers_in(filter(str.strip, lines), self._headers_variable)
        further |= checked_headers({} if headers is None else headers, "headers")
        if authorization and "authorization" in further:
            raise OptionError("invalid_option", "give an Authorization header or credentials, not both")
        self._headers = further | ({"authorization": authorization} if authorization else {})
        secrets = {token, basic, password or user, *(value for _, value in self.parameters)} - {""}
        secrets |= {part for part in parts.path.split("/") if part and has_secret_path}
        # Another program may repeat a parameter as it was written, and one may have no name.
        secrets |= {each.split("=", 1)[-1] for each in parts.query.split("&")} - {""}
        # It may also repeat a part of a header: the key after a scheme, or one of several tenants.
        secrets |= {part for value in further.values() for part in (value, *re.split("[ |;,=]", value))} - {
            ""
        }
        secrets |= set(map(unquote, secrets))
        self._secrets = [
            re.escape(each) if len(each) >= _TELLING_LENGTH else rf"(?<![^\W_]){re.escape(each)}(?![^\W_])"
            for each in sorted(secrets, key=len, reverse=True)
        ]

    def client(self, timeout: float) -> "httpx.Client":
        """It follows no redirect, which could hand the credentials to another host."""
        require_extra("serve", "httpx")
        import httpx

        trust = self._authorities()
        # A proxy that the environment names could not reach this machine's loopback.
        direct = {"transport": httpx.HTTPTransport(verify=trust)} if self._is_local else dict[str, Any]()
        try:
            return httpx.Client(headers=self._headers, timeout=timeout, verify=trust, **direct)
        except (ValueError, ImportError, httpx.InvalidURL):
            # Its own words would show the proxy's URL.
            raise OptionError(
                "invalid_option",
                "HTTP_PROXY, HTTPS_PROXY, ALL_PROXY or NO_PROXY cannot be used; "
                "a proxy is like http://host:3128, and one for SOCKS needs the package socksio",
            ) from None

    def _authorities(self) -> "ssl.SSLContext":
        import ssl

        import httpx

        if self.origin.startswith("http:"):
            # It trusts nobody, and is never asked.
            return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            return httpx.create_ssl_context()
        except OSError as error:
            if not (path := os.environ.get("SSL_CERT_FILE")):
                raise
            fault = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
            raise OptionError(
                "invalid_option", f"SSL_CERT_FILE names {path}, which cannot be used: {fault}"
            ) from None

    def remedy(self, answer: bytes | bytearray) -> str:
        """For an answer that denies access. The words are those of Mimir and Cortex."""
        if b"no org id" in answer:
            return f"it needs a tenant, so set {self._headers_variable} to 'X-Scope-OrgID: TENANT'"
        return self._remedy

    def cause(self, error: Exception) -> str:
        """Why a request got no answer."""
        words = self.hidden(error) or "the connection was lost"
        if "CERTIFICATE_VERIFY_FAILED" in words:
            return f"{words}; the trusted authorities come from SSL_CERT_FILE or SSL_CERT_DIR, if one is set"
        return words

    def hidden(self, text: object) -> str:
        """Another program's words, on one line, without any credentials that they repeat."""
        words = str(text)
        for secret in self._secrets:
            words = re.sub(secret, "***", words)
        return " ".join(words.split())[:300]


def headers_in(lines: Iterable[str], source: str) -> dict[str, str]:
    """
    >>> headers_in(["X-Scope-OrgID: shop"], "a flag")
    {'x-scope-orgid': 'shop'}
    """
    parts = [line.partition(":") for line in lines]
    if not all(colon for _, colon, _ in parts):
        raise OptionError("invalid_option", f"{source}: write each header as 'Name: value'")
    return checked_headers({name.strip(): value for name, _, value in parts}, source)


def checked_headers(headers: object, source: str) -> dict[str, str]:
    """With names in lower case. Not even a name is quoted, since a mistyped one may hold the value."""
    if not isinstance(headers, Mapping) or not all(isinstance(x, str) for x in (*headers, *headers.values())):
        raise OptionError("invalid_option", f"{source} must map each header's name to text")
    checked = {name.lower(): value.strip() for name, value in headers.items()}
    for name, value in checked.items():
        if not (re.fullmatch(r"[a-z0-9!#$%&'*+.^_`|~-]+", name) and re.fullmatch("[ -~]+", value)):
            raise OptionError(
                "invalid_option",
                f"{source}: a header needs a name of one word, and a value of printable ASCII",
            )
        if name in _OWN_HEADERS:
            raise OptionError("invalid_option", f"{source}: {name} follows from the request; drop it")
    return checked


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
