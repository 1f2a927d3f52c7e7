"""The output that serves the status page. It runs uvicorn in the gateway's own event loop."""

import asyncio
import contextlib
import logging
import os
import socket
import time
from collections.abc import Iterator, Mapping
from typing import Any

import uvicorn

from gateway.config import Config
from gateway.outputs.interface import Gateway
from gateway.outputs.web.guard import Guard, is_loopback
from gateway.outputs.web.history import History
from gateway.outputs.web.recent_warnings import RecentWarnings
from gateway.outputs.web.routes import Site
from gateway.plant import Device, TcpAddress
from gateway.polling.report import Report

log = logging.getLogger(__name__)

_RETRY_PAUSE = 1.0
_STOP_GRACE = 1


class _Uvicorn(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The gateway handles the signals, so uvicorn must not."""
        yield


class StatusServer:
    def __init__(self, config: Config, gateway: Gateway) -> None:
        assert config.web is not None
        self._address = config.web.listen
        self._history = History()
        self._warnings = RecentWarnings()
        for problem in config.warnings:  # they were printed before there was a page
            self._warnings.add(str(problem))
        self._site = Site(config.id, gateway, self._history, self._warnings)
        self._server: _Uvicorn | None = None
        self._stopping = asyncio.Event()

    def take_over(self, predecessor: "StatusServer") -> None:
        """Keeps the warnings across a reload, but not the values."""
        self._warnings.take_over(predecessor._warnings)

    def prepare(self, devices: Mapping[str, Device]) -> None:
        pass

    def configure(self, devices: Mapping[str, Device]) -> None:
        self._history.configure(devices)

    def report(self, report: Report) -> None:
        self._history.add(report, time.monotonic())

    def stats(self) -> dict[str, Any]:
        return {}

    async def run(self) -> None:
        with self._warnings.listening():
            await self._serve()

    def stop(self) -> None:
        self._stopping.set()
        if self._server:
            self._server.should_exit = True

    async def _serve(self) -> None:
        listener = await self._listen_with_retries()
        if listener is None:
            return
        with listener:
            private = is_loopback(listener.getsockname()[0])
            settings = uvicorn.Config(
                Guard(self._site.app(), self._address.host if private else None),
                ws="none",
                lifespan="off",
                log_config=None,
                access_log=False,
                proxy_headers=False,
                server_header=False,
                timeout_graceful_shutdown=_STOP_GRACE,
            )
            # uvicorn would warn of each request that is not HTTP, such as one that uses https.
            logging.getLogger("uvicorn.error").setLevel(logging.ERROR)
            self._server = _Uvicorn(settings)
            self._server.should_exit = self._stopping.is_set()
            audience = "" if private else ", open to the network without a login"
            log.info("status page: http://%s/%s", self._address, audience)
            await self._server.serve([listener])

    async def _listen_with_retries(self) -> socket.socket | None:
        """Returns None if the output is stopped first. The port is bound here because uvicorn would
        end the process if it could not bind it."""
        reported = None
        while not self._stopping.is_set():
            try:
                return await _listen(self._address)
            except OSError as error:
                cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
            if cause != reported:
                log.error("status page: cannot listen on %s: %s; retrying", self._address, cause)
            reported = cause
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_RETRY_PAUSE):
                    await self._stopping.wait()
        return None


async def _listen(address: TcpAddress) -> socket.socket:
    loop = asyncio.get_running_loop()
    found = await loop.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    # IPv4 where a name has both, since many containers have no ::1.
    family, _, _, _, where = min(found, key=lambda it: it[0] != socket.AF_INET)
    listener = socket.create_server(where, family=family, dualstack_ipv6=where[0] == "::")
    # Connections inherit this. Without it, each body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    return listener
