"""`--trace` from the devices' side."""

import logging
from collections.abc import Iterable

from gateway.bus.link import trace, trace_frame
from gateway.modbus.errors import ExceptionReply
from gateway.modbus.framing import Frame, wrap
from gateway.modbus.server import parse_query
from gateway.plant import Bus
from gateway.simulator.device import SimulatedDevice
from gateway.simulator.wire import Burst, Wire

_REMEMBERED = 10_000  # a simulation may run for days


class TracedWire(Wire):
    """A wire that runs at its bus's baud rate and logs each frame. As in the gateway's trace, `>`
    marks a request."""

    def __init__(self, bus: Bus, devices: Iterable[SimulatedDevice]) -> None:
        super().__init__(
            bus.framing, devices, character_time=bus.character_time, remembers=_REMEMBERED
        )
        self._bus = bus

    def answer(self, request: Frame) -> list[Burst]:
        bursts = super().answer(request)
        if trace.isEnabledFor(logging.DEBUG):
            frame = wrap(self.framing, request.unit, request.pdu, request.transaction)
            trace_frame(self._bus, ">", frame, f"unit {request.unit}: {_meaning(request.pdu)}")
            for delay, data, _ in bursts:
                sent = "hangs up" if data is None else "sent"
                trace_frame(
                    self._bus, "<", data or b"", f"{sent} after {delay:g}s" if delay else sent
                )
            if not bursts:
                trace_frame(self._bus, "<", b"", "no reply")
        return bursts


def _meaning(pdu: bytes) -> str:
    try:
        query = parse_query(pdu)
    except ExceptionReply:
        return f"function {pdu[0]}, which is unknown or malformed"
    words = query.function.name.lower().replace("_", " ")
    last = f"-{query.address + query.count - 1}" if query.count > 1 else ""
    return f"{words} {query.address}{last}" if query.count else words
