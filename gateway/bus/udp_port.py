"""A UDP socket to a device or a converter."""

import asyncio
import socket
from collections.abc import Callable

from gateway.bus.resolver import Address

_LONGEST_DATAGRAM = 4096


class UdpPort:
    """Each read gives one datagram.

    Without transaction ids, each request gets a socket of its own. A reply that the network repeats
    or delays then finds its port closed, and cannot pass for a later request's.
    """

    def __init__(self, address: Address, *, keeps_socket: bool) -> None:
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
