"""Serial lines and network links: one transaction at a time, with its timing and its recovery.

`state` and its kinds decide everything, and do no I/O. The ports only move bytes. `link` joins
the two to the event loop.
"""

import time

from gateway.bus.line_state import LineState
from gateway.bus.link import Exchange, Link
from gateway.bus.network_opener import NetworkOpener
from gateway.bus.port import Opener
from gateway.bus.serial_port import SerialOpener
from gateway.bus.state import WireState
from gateway.bus.tcp_state import TcpState
from gateway.bus.udp_state import UdpState
from gateway.plant import Bus, SerialLine, UdpAddress

__all__ = ["STARTED", "Exchange", "Link", "Opener", "link_for", "opener_for", "state_for"]

#: When this process began, near enough. Until then, another may have been using its buses.
STARTED = time.monotonic()


def link_for(bus: Bus) -> Link:
    return Link(state_for(bus, STARTED), opener_for(bus))


def state_for(bus: Bus, ours_since: float) -> WireState:
    if bus.framing != "tcp":
        return LineState(bus, ours_since)
    return UdpState(bus) if isinstance(bus.port, UdpAddress) else TcpState(bus)


def opener_for(bus: Bus) -> Opener:
    if isinstance(bus.port, SerialLine):
        return SerialOpener(bus.port)
    return NetworkOpener(bus.port, has_ids=bus.framing == "tcp")
