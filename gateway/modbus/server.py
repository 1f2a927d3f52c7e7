"""The device's side: finding requests in a stream, reading them, and building replies."""

import struct
from dataclasses import dataclass

from gateway.modbus import requests
from gateway.modbus.errors import ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ILLEGAL_VALUE, ExceptionReply
from gateway.modbus.framing import (
    RTU_OVERHEAD,
    Frame,
    Framing,
    FramingError,
    crc16,
    take_ascii,
    take_rtu,
    take_tcp,
)
from gateway.modbus.requests import Function

# A request's length without its data; where it has data, the last of these bytes counts them.
_HEAD_LENGTHS = {1: 5, 2: 5, 3: 5, 4: 5, 5: 5, 6: 5, 8: 5, 15: 6, 16: 6, 17: 1, 23: 10}
_WITH_DATA = frozenset({15, 16, 23})
_MAX_COUNTS = {
    1: requests.MAX_READ_BITS,
    2: requests.MAX_READ_BITS,
    3: requests.MAX_READ_REGISTERS,
    4: requests.MAX_READ_REGISTERS,
    15: requests.MAX_WRITE_BITS,
    16: requests.MAX_WRITE_REGISTERS,
    23: requests.MAX_READ_REGISTERS,
}


@dataclass(frozen=True, slots=True)
class Query:
    """A request as a device sees it.

    `data` is what is written: registers, or packed bits (for function 5 too). Function 8 has its
    subfunction in `address`. Function 23 reads `address` and `count`, and writes `write_address`.
    """

    function: Function
    address: int = 0
    count: int = 0
    data: bytes = b""
    write_address: int = 0

    def reply(self, data: bytes = b"") -> bytes:
        """The standard reply, with `data` if it has any."""
        head = struct.pack(">BH", self.function, self.address)
        match self.function:
            case Function.WRITE_COIL:
                return head + (requests.COIL_ON * self.data[0]).to_bytes(2)
            case Function.WRITE_REGISTER | Function.DIAGNOSTICS:
                return head + (data or self.data)
            case Function.WRITE_COILS | Function.WRITE_REGISTERS:
                return head + self.count.to_bytes(2)
        return head[:1] + requests.counted(data)


def parse_query(pdu: bytes) -> Query:
    """Raises the `ExceptionReply` with which the specification refuses a malformed request."""
    if pdu[0] not in _HEAD_LENGTHS:
        raise ExceptionReply(ILLEGAL_FUNCTION)
    function = Function(pdu[0])
    if function is Function.DIAGNOSTICS and len(pdu) >= 3:
        return Query(function, int.from_bytes(pdu[1:3]), data=pdu[3:])
    _require(len(pdu) == request_length(pdu))
    if function is Function.REPORT_SERVER_ID:
        return Query(function)
    address, count = struct.unpack_from(">HH", pdu, 1)
    if function is Function.WRITE_COIL:
        _require(count in (0, requests.COIL_ON))
        return Query(function, address, 1, bytes([bool(count)]))
    if function is Function.WRITE_REGISTER:
        return Query(function, address, 1, pdu[3:])

    data, write_address = pdu[_HEAD_LENGTHS[function] :], 0
    _require(1 <= count <= _MAX_COUNTS[function])
    if function is Function.WRITE_COILS:
        _require(len(data) == (count + 7) // 8)
    elif function is Function.WRITE_REGISTERS:
        _require(len(data) == 2 * count)
    elif function is Function.READ_WRITE_REGISTERS:
        write_address, written = struct.unpack_from(">HH", pdu, 5)
        _require(written > 0 and len(data) == 2 * written)
    if address + count > requests.ADDRESSES:
        raise ExceptionReply(ILLEGAL_ADDRESS)
    return Query(function, address, count, data, write_address)


def exception_pdu(function: int, code: int) -> bytes:
    return bytes([function | requests.EXCEPTION_FLAG, code])


class RequestReader:
    """Splits a stream into requests. On a serial line it passes over what is no frame."""

    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        self._buffer = bytearray()

    def feed(self, data: bytes) -> list[Frame]:
        """Raises `FramingError` on Modbus TCP, which cannot find its place again."""
        self._buffer += data
        frames = []
        while self._buffer:
            try:
                frame = self._take()
            except FramingError:
                if self._framing == "tcp":
                    raise
                continue
            if frame is None:
                break
            frames.append(frame)
        return frames

    def silence(self) -> list[Frame]:
        """The line has gone quiet, which ends an RTU frame whose length nothing else gives."""
        if self._framing != "rtu":
            return []
        rest, self._buffer = bytes(self._buffer), bytearray()
        starts = range(len(rest) - RTU_OVERHEAD)
        return [Frame(rest[at], rest[at + 1 : -2]) for at in starts if crc16(rest[at:]) == 0][:1]

    def _take(self) -> Frame | None:
        if self._framing == "tcp":
            return take_tcp(self._buffer)
        if self._framing == "ascii":
            return take_ascii(self._buffer, final=False)
        pdu = bytes(self._buffer[1:11])
        if not pdu or pdu[0] not in _HEAD_LENGTHS:
            return None
        end = request_length(pdu) + RTU_OVERHEAD
        if pdu[0] == Function.DIAGNOSTICS and crc16(self._buffer[:end]):
            return None  # a loopback may carry any amount of data
        return take_rtu(self._buffer, [end - RTU_OVERHEAD], final=False)


def request_length(pdu: bytes) -> int:
    """Of a request with a known function that starts so. It grows once the byte count is there."""
    head = _HEAD_LENGTHS[pdu[0]]
    return head + pdu[head - 1] if pdu[0] in _WITH_DATA and len(pdu) >= head else head


def _require(condition: bool) -> None:
    if not condition:
        raise ExceptionReply(ILLEGAL_VALUE)
