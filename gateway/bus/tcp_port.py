"""A TCP connection to a device or a converter."""

import asyncio
import socket
import struct

from gateway.bus.port import Port, StreamPort
from gateway.bus.resolver import MIN_TIMEOUT, Address

_MAX_USER_TIMEOUT = 3600.0


async def connect(address: Address, timeout: float) -> Port:
    """Raises OSError. `timeout` is the device's, for a reply."""
    family, kind, protocol, _, where = address
    sock = socket.socket(family, kind, protocol)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        async with asyncio.timeout(max(timeout, MIN_TIMEOUT)):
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
        milliseconds = 1000 * min(max(2 * timeout, MIN_TIMEOUT), _MAX_USER_TIMEOUT)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(milliseconds))
