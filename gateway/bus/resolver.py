"""From a host's name to its addresses, without holding up the event loop."""

import asyncio
import contextlib
import socket
from typing import Any

from gateway.plant import TcpAddress

#: The least time for a look-up or a connect: enough for a lost packet to be sent again.
MIN_TIMEOUT = 3.0

#: One entry of what `getaddrinfo` returns.
Address = tuple[Any, ...]


class Resolver:
    def __init__(self, address: TcpAddress, kind: socket.SocketKind) -> None:
        self._address = address
        self._kind = kind
        self._look_up: asyncio.Future[list[Address] | OSError] | None = None

    async def addresses(self, timeout: float) -> list[Address]:
        """Raises OSError. A slow look-up goes on after the timeout, and serves a later call."""
        host, port = self._address.host, self._address.port
        for family in (socket.AF_INET, socket.AF_INET6):
            with contextlib.suppress(OSError):
                socket.inet_pton(family, host)
                return [(family, self._kind, 0, "", (host, port))]
        if self._look_up is None:
            self._look_up = asyncio.get_running_loop().run_in_executor(None, self._resolve)
        await asyncio.wait([self._look_up], timeout=max(timeout, MIN_TIMEOUT))
        if not self._look_up.done():
            raise OSError("its name is still being looked up")
        found, self._look_up = self._look_up.result(), None
        if isinstance(found, OSError):
            raise found
        return found

    def _resolve(self) -> list[Address] | OSError:
        try:
            return [*socket.getaddrinfo(self._address.host, self._address.port, type=self._kind)]
        except OSError as error:
            return error
        except UnicodeError:
            return OSError("that is no host name")
