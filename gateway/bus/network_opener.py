"""Opening a TCP or UDP port to the first of a host's addresses that works."""

import contextlib
import os
import socket

from gateway.bus import tcp_port
from gateway.bus.port import Port
from gateway.bus.resolver import Address, Resolver
from gateway.bus.udp_port import UdpPort
from gateway.plant import TcpAddress, UdpAddress


class NetworkOpener:
    def __init__(self, address: TcpAddress, *, has_ids: bool) -> None:
        """`has_ids` is whether the frames carry transaction ids."""
        self._address = address
        self._has_ids = has_ids
        self._udp = isinstance(address, UdpAddress)
        self._resolver = Resolver(address, socket.SOCK_DGRAM if self._udp else socket.SOCK_STREAM)
        self._opened = 0

    async def open(self, timeout: float) -> Port:
        try:
            addresses = await self._resolver.addresses(timeout)
            if self._udp:  # only silence shows that an address is wrong, so they take turns
                first, self._opened = self._opened % len(addresses), self._opened + 1
                addresses = addresses[first:] + addresses[:first]
            *others, last = addresses
            for address in others:
                with contextlib.suppress(OSError):
                    return await self._open(address, timeout)
            return await self._open(last, timeout)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
            raise OSError(f"cannot connect to {self._address}: {cause or 'no answer'}") from None

    async def _open(self, address: Address, timeout: float) -> Port:
        if self._udp:
            return UdpPort(address, keeps_socket=self._has_ids)
        return await tcp_port.connect(address, timeout)
