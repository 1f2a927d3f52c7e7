"""Modbus TCP's frames in datagrams, which may be lost, repeated or late.

The transaction id sorts those out. Each datagram is a whole frame or nothing, so a damaged one
spoils no other, and the wait for the right one goes on.
"""

import contextlib

from gateway.bus.state import WireState
from gateway.bus.tcp_state import TcpState
from gateway.modbus.errors import BadReply
from gateway.modbus.framing import Frame, FramingError
from gateway.modbus.replies import take_from_stream


class UdpState(TcpState):
    _damaged = False

    def sent(self, now: float) -> None:
        super().sent(now)
        self._damaged = False

    def receive(self, data: bytes, now: float) -> None:
        WireState.receive(self, data, now)
        with contextlib.suppress(FramingError):
            if frame := take_from_stream(bytearray(data)):
                self._match(frame, now)
                return
        self._damaged = True

    def tick(self, now: float) -> None:
        if self._damaged and self._open and not self._open.station.broadcast:
            self._end(BadReply("a datagram that is no whole frame"), now)
        else:
            super().tick(now)

    def _ends_in_a_late_reply(self, frame: Frame) -> bool:
        return False
