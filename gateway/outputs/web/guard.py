"""The check of each request's Host header, and the security headers of each response."""

import ipaddress
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_FOREIGN_HOST = "tagbridge listens on loopback, so it answers only as localhost or 127.0.0.1\n"


class Guard:
    """With a `loopback_name`, only requests for that name or for loopback itself get through.

    Otherwise any web site could read the plant through a browser on this machine, by pointing
    a name of its own at 127.0.0.1.
    """

    def __init__(self, app: ASGIApp, loopback_name: str | None) -> None:
        self._app = app
        self._loopback_name = loopback_name

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        allowed = self._allows(Headers(scope=scope).get("host"))
        app = self._app if allowed else PlainTextResponse(_FOREIGN_HOST, 403)
        await app(scope, receive, send_with_headers)

    def _allows(self, host: str | None) -> bool:
        if self._loopback_name is None or host is None:  # a browser always names the host
            return True
        try:
            # Any port will do, since an SSH tunnel has one of its own.
            name = urlsplit(f"//{host}").hostname or ""
            return name in ("localhost", self._loopback_name) or is_loopback(name)
        except ValueError:
            return False


def is_loopback(address: str) -> bool:
    """Raises ValueError for anything but an IP address."""
    return ipaddress.ip_address(address).is_loopback
