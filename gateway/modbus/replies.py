"""Cutting what a master hears into frames. Whose frame each one is, `gateway.bus` decides.

A line carries more than the awaited reply: noise, echoes, late replies, and perhaps another
master's requests. Each function has three outcomes: a frame, None while more bytes are needed, or
a `FramingError`.
"""

from collections.abc import Iterable

from gateway.modbus import requests
from gateway.modbus.errors import ExceptionReply
from gateway.modbus.framing import RTU_OVERHEAD, Frame, take_rtu, take_tcp
from gateway.modbus.requests import EXCEPTION_FLAG, Function, Request, Shape
from gateway.modbus.server import parse_query, request_length

_COUNTED_REPLIES = frozenset({1, 2, 3, 4, 17, 23})
_FIXED_REPLIES = frozenset({5, 6, 8, 15, 16})
_LONGEST_HEAD = 10  # of function 23's request, up to its byte count
_EXCEPTION_LENGTH = 2
_TCP_EXCEPTION_LENGTH = 9


def take_from_line(buffer: bytearray, awaited: Iterable[Request], *, final: bool) -> Frame | None:
    """Remove any RTU frame from the front. The unit there may be answering one of `awaited`.

    A frame followed by a zero byte has a right checksum too, so two lengths can both fit. The
    awaited ones are therefore tried first.
    """
    start = bytes(buffer[1 : 1 + _LONGEST_HEAD])
    return take_rtu(buffer, _awaited_lengths(start, awaited) + _other_lengths(start), final=final)


def has_begun(buffer: bytearray, request: Request) -> bool:
    """Whether `buffer` is the first part of an RTU reply to `request`, and lacks the rest."""
    start = bytes(buffer[1 : 1 + _LONGEST_HEAD])
    lengths = _awaited_lengths(start, [request])
    if start[:1] == bytes([request.pdu[0] | EXCEPTION_FLAG]):
        lengths = [_EXCEPTION_LENGTH]
    return bool(lengths) and len(buffer) < lengths[-1] + RTU_OVERHEAD


def take_from_stream(stream: bytearray) -> Frame | None:
    """Remove a Modbus TCP reply from the front.

    Some devices give an exception the length 4 instead of 3. Its function code says enough.
    """
    if stream[2:6] == b"\0\0\0\4" and len(stream) >= _TCP_EXCEPTION_LENGTH:
        stream[5] -= bool(stream[7] & EXCEPTION_FLAG)
    return take_tcp(stream)


def as_request(pdu: bytes) -> Request | None:
    """Somebody else's request, with the reply that it calls for. None if `pdu` is no request."""
    try:
        query = parse_query(pdu)
    except ExceptionReply:
        return None
    match query.function:
        case Function.READ_COILS | Function.READ_DISCRETE_INPUTS:
            return requests.read_bits(query.function, query.address, query.count, padded_reply=True)
        case Function.READ_HOLDING_REGISTERS | Function.READ_INPUT_REGISTERS:
            return requests.read_registers(query.function, query.address, query.count)
        case Function.DIAGNOSTICS:
            shape = Shape(pdu[:3], len(query.data))
        case Function.REPORT_SERVER_ID | Function.READ_WRITE_REGISTERS:
            shape = Shape(pdu[:1], None)
        case _:
            shape = Shape(pdu[:5])
    return Request(pdu, (shape,), f"function {pdu[0]}")


def shortest_read(request: Request) -> Request | None:
    """A read of only the first address. None if `request` is no read."""
    plain = request.pdu[0] <= Function.READ_INPUT_REGISTERS
    return as_request(request.pdu[:3] + b"\0\1") if plain else None


def _awaited_lengths(start: bytes, awaited: Iterable[Request]) -> list[int]:
    return sorted(n for it in awaited for shape in it.shapes if (n := shape.length(start)))


def _other_lengths(start: bytes) -> list[int]:
    """How long any standard reply or request would be, so that it can be taken as a whole."""
    if len(start) < 2 or start[0] & EXCEPTION_FLAG:
        return [_EXCEPTION_LENGTH]
    if start[0] in _COUNTED_REPLIES:
        return sorted([2 + start[1], request_length(start)])
    return [5, request_length(start)] if start[0] in _FIXED_REPLIES else []
