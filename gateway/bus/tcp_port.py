"""A TCP connection, or a UDP socket, to a device or a converter."""

import asyncio
import contextlib
import os
import socket
import struct
from collections.abc import Callable
from typing import Any

from gateway.bus.port import Port, StreamPort
from gateway.plant import TcpAddress, UdpAddress

_MIN_PATIENCE = 3.0  # time for a lost segment to be sent again
_MAX_PATIENCE = 3600.0
_LONGEST_DATAGRAM = 4096

_Addresses = list[Any]  # as from getaddrinfo


class TcpOpener:
    def __init__(self, address: TcpAddress, *, has_ids: bool = True) -> None:
        """`has_ids` is whether the frames carry transaction ids."""
        self._has_ids = has_ids
        self._address = address
        self._kind = socket.SOCK_DGRAM if isinstance(address, UdpAddress) else socket.SOCK_STREAM
        self._opened = 0
        self._look_up: asyncio.Future[_Addresses | OSError] | None = None

    async def open(self, timeout: float) -> Port:
        patience = max(timeout, _MIN_PATIENCE)
        try:
            addresses = await self._addresses(patience)
            if self._kind == socket.SOCK_DGRAM:  # only silence shows a wrong one, so take turns
                first, self._opened = self._opened % len(addresses), self._opened + 1
                addresses = addresses[first:] + addresses[:first]
            *others, last = addresses
            for address in others:
                with contextlib.suppress(OSError):
                    return await self._connect(address, patience, timeout)
            return await self._connect(last, patience, timeout)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
            raise OSError(f"cannot connect to {self._address}: {cause or 'no answer'}") from None

    async def _connect(self, address: Any, patience: float, timeout: float) -> Port:
        if self._kind == socket.SOCK_DGRAM:
            return _DatagramPort(address, keeps_socket=self._has_ids)
        return await _connect(address, patience, timeout)

    async def _addresses(self, patience: float) -> _Addresses:
        """A slow look-up goes on between attempts, and serves the one that sees it end."""
        host, port = self._address.host, self._address.port
        for family in (socket.AF_INET, socket.AF_INET6):
            with contextlib.suppress(OSError):
                socket.inet_pton(family, host)
                return [(family, self._kind, 0, "", (host, port))]
        if self._look_up is None:
            self._look_up = asyncio.get_running_loop().run_in_executor(None, self._resolve)
        await asyncio.wait([self._look_up], timeout=patience)
        if not self._look_up.done():
            raise OSError("its name is still being looked up")
        found, self._look_up = self._look_up.result(), None
        if isinstance(found, OSError):
            raise found
        return found

    def _resolve(self) -> _Addresses | OSError:
        try:
            return socket.getaddrinfo(self._address.host, self._address.port, type=self._kind)
        except OSError as error:
            return error
        except UnicodeError:
            return OSError("that is no host name")


class _DatagramPort:
    """Each read gives one datagram.

    Without transaction ids, each request gets a socket of its own. A reply that the network repeats
    or delays then finds its port closed, and cannot pass for a later request's.
    """

    def __init__(self, address: Any, *, keeps_socket: bool) -> None:
        self._address = address
        self._keeps_socket = keeps_socket
        self._loop = asyncio.get_running_loop()
        self._socket = self._new_socket()

    def watch(self, on_readable: Callable[[], None]) -> None:
        self._on_readable = on_readable
        self._loop.add_reader(self._socket, on_readable)

    def read(self) -> bytes:
        try:
            return self._socket.recv(_LONGEST_DATAGRAM)
        except BlockingIOError:
            return b""

    def write(self, frame: bytes) -> None:
        if not self._keeps_socket:
            fresh = self._new_socket()  # first, so that it has another port
            self.close()
            self._socket = fresh
            self.watch(self._on_readable)
        self._socket.send(frame)

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._socket.close()

    def _new_socket(self) -> socket.socket:
        family, kind, protocol, _, where = self._address
        sock = socket.socket(family, kind | socket.SOCK_NONBLOCK, protocol)
        try:
            sock.connect(where)  # so that nobody else's datagrams come in
        except OSError:
            sock.close()
            raise
        return sock


async def _connect(address: Any, patience: float, timeout: float) -> Port:
    family, kind, protocol, _, where = address
    sock = socket.socket(family, kind, protocol)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        async with asyncio.timeout(patience):
            await asyncio.get_running_loop().sock_connect(sock, where)
        _forbid_late_delivery(sock, timeout)
    except BaseException:
        sock.close()
        raise
    return StreamPort(sock)


def _forbid_late_delivery(sock: socket.socket, timeout: float) -> None:
    """Left alone, the kernel goes on sending for minutes, even after a close. A write that had been
    given up could then land on top of a newer one."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    if hasattr(socket, "TCP_USER_TIMEOUT"):  # for a broadcast, which has no timeout of ours
        milliseconds = 1000 * min(max(2 * timeout, _MIN_PATIENCE), _MAX_PATIENCE)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(milliseconds))
