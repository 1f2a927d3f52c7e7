"""Where a simulated wire can be reached: a pty, or a loopback socket."""

import asyncio
import contextlib
import os
import tty
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Self, cast

from gateway.simulator.wire import Responder, Wire


class _Port(ABC):
    """Open within `async with`, where it may also be stopped and started again."""

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    @abstractmethod
    async def start(self) -> None: ...

    @abstractmethod
    async def stop(self) -> None: ...


class PtyPort(_Port):
    """A pty behind a symlink at `path`. The symlink comes and goes like a USB adapter's port."""

    def __init__(self, wire: Wire, path: Path) -> None:
        self.wire = wire
        self.path = path
        self._plugged: tuple[int, int, Responder] | None = None

    async def start(self) -> None:
        """Plug the adapter in. Raises FileExistsError rather than replace anything."""
        master, slave = os.openpty()
        try:
            self.path.symlink_to(os.ttyname(slave))
        except OSError:
            os.close(master)
            os.close(slave)
            raise
        # The slave end stays open here, or the pty would hang up when the gateway closes it.
        tty.setraw(slave)
        os.set_blocking(master, False)

        def send(data: bytes) -> None:
            with contextlib.suppress(BlockingIOError):  # nobody is reading
                os.write(master, data)

        def receive() -> None:
            with contextlib.suppress(BlockingIOError):
                responder.receive(os.read(master, 4096))

        responder = Responder(self.wire, send, close=lambda: None)
        asyncio.get_running_loop().add_reader(master, receive)
        self._plugged = master, slave, responder

    async def stop(self) -> None:
        """Unplug it."""
        if self._plugged:
            master, slave, responder = self._plugged
            self._plugged = None
            responder.end()
            asyncio.get_running_loop().remove_reader(master)
            self.path.unlink(missing_ok=True)
            os.close(master)
            os.close(slave)


class TcpPort(_Port):
    """A listening socket. It keeps its port when it is stopped and started again.

    With `holds_bytes` it acts like a serial converter: bytes that arrive from the line while no
    client is connected are kept, and sent to the next client.
    """

    def __init__(
        self,
        wire: Wire,
        port: int = 0,
        *,
        host: str = "127.0.0.1",
        max_connections: int | None = None,
        idle_timeout: float | None = None,
        holds_bytes: bool = False,
    ) -> None:
        self.wire = wire
        self.host = host
        self.port = port
        self.max_connections = max_connections
        self.idle_timeout = idle_timeout
        self.holds_bytes = holds_bytes
        self._held = b""
        #: How many connections have been accepted in all.
        self.accepted = 0
        self.connections: set[_Connection] = set()
        self._server: asyncio.Server | None = None

    @property
    def address(self) -> str:
        return f"{self.host}:{self.port}"

    async def start(self) -> None:
        loop = asyncio.get_running_loop()
        self._server = await loop.create_server(lambda: _Connection(self), self.host, self.port)
        self.port = self._server.sockets[0].getsockname()[1]

    async def stop(self) -> None:
        if self._server:
            self._server.close()
            self._server = None
        for connection in list(self.connections):
            connection.close()
        await asyncio.sleep(0)

    def pass_on(self, data: bytes) -> None:
        self._held += data
        if self._held and (connection := next(iter(self.connections), None)):
            connection.transport.write(self._held)
            self._held = b""

    def go_half_open(self) -> None:
        """The open connections stop answering, without being closed. New ones work."""
        for connection in self.connections:
            connection.deaf = True


class UdpPort(_Port, asyncio.DatagramProtocol):
    """A UDP socket. Each burst of a reply is a datagram, and goes to whoever asked last."""

    def __init__(self, wire: Wire, port: int = 0, *, host: str = "127.0.0.1") -> None:
        self.wire = wire
        self.host = host
        self.port = port
        self._asker: Any = None

    async def start(self) -> None:
        self._transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: self, (self.host, self.port)
        )
        self.port = self._transport.get_extra_info("sockname")[1]
        self._begin()

    async def stop(self) -> None:
        self._responder.end()
        self._transport.close()
        await asyncio.sleep(0)

    @property
    def address(self) -> str:
        return f"{self.host}:{self.port}"

    def datagram_received(self, data: bytes, addr: Any) -> None:
        self._asker = addr
        self._responder.receive(data)

    def _begin(self) -> None:
        """Also called for a hang-up. UDP has no connection to close, so it starts afresh."""
        self._responder = Responder(self.wire, self._send, self._begin)

    def _send(self, data: bytes) -> None:
        self._transport.sendto(data, self._asker)


class _Connection(asyncio.Protocol):
    def __init__(self, port: TcpPort) -> None:
        self._port = port
        self._idle: asyncio.TimerHandle | None = None
        self.deaf = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        port = self._port
        self.transport = cast(asyncio.Transport, transport)
        send = port.pass_on if port.holds_bytes else self.transport.write
        self._responder = Responder(port.wire, send, self.close)
        port.accepted += 1
        if port.max_connections is not None and len(port.connections) >= port.max_connections:
            self.close()
            return
        port.connections.add(self)
        port.pass_on(b"")
        self._restart_idle_timer()

    def data_received(self, data: bytes) -> None:
        if not self.deaf:
            self._restart_idle_timer()
            self._responder.receive(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self.close()

    def close(self) -> None:
        if not self._port.holds_bytes:
            self._responder.end()
        self._port.connections.discard(self)
        self.transport.close()

    def _restart_idle_timer(self) -> None:
        if self._idle:
            self._idle.cancel()
        if self._port.idle_timeout:
            self._idle = asyncio.get_running_loop().call_later(self._port.idle_timeout, self.close)
