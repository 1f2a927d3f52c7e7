"""RTU, ASCII and TCP frames: wrapping a PDU, and the checks that both directions share."""

import binascii
import struct
from dataclasses import dataclass
from typing import Literal

from gateway.modbus.requests import MAX_PDU

Framing = Literal["rtu", "ascii", "tcp"]

RTU_OVERHEAD = 3  # the unit id and the CRC
MAX_ASCII_FRAME = 513  # serial line guide, 2.5.2.1
_MBAP = struct.Struct(">HHHB")


@dataclass(slots=True)
class Frame:
    unit: int
    pdu: bytes
    transaction: int = 0


class FramingError(ValueError):
    """Bytes that are no frame."""


def _crc_of_byte(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ 0xA001 if value & 1 else value >> 1
    return value


_CRC_TABLE = tuple(map(_crc_of_byte, range(256)))


def crc16(data: bytes | bytearray) -> int:
    """Serial line guide, 6.2.2. Over a whole frame, checksum included, it is 0."""
    crc = 0xFFFF
    for byte in data:
        crc = crc >> 8 ^ _CRC_TABLE[(crc ^ byte) & 0xFF]
    return crc


def lrc(data: bytes) -> int:
    """Serial line guide, 6.2.1. Over a whole frame, checksum included, it is 0."""
    return -sum(data) & 0xFF


def wrap(framing: Framing, unit: int, pdu: bytes, transaction: int = 0) -> bytes:
    if framing == "tcp":
        return _MBAP.pack(transaction, 0, len(pdu) + 1, unit) + pdu
    body = bytes([unit]) + pdu
    if framing == "rtu":
        return body + crc16(body).to_bytes(2, "little")
    return b":" + binascii.hexlify(body + bytes([lrc(body)])).upper() + b"\r\n"


def frame_length(framing: Framing, pdu_length: int) -> int:
    if framing == "tcp":
        return _MBAP.size + pdu_length
    return pdu_length + RTU_OVERHEAD if framing == "rtu" else 2 * pdu_length + 7


def take_rtu(buffer: bytearray, pdu_lengths: list[int], *, final: bool) -> Frame | None:
    """Remove a frame from the front of `buffer`, trying the given lengths in turn.

    USB adapters and converters hide the gaps between frames and add gaps of their own, so a
    frame ends where its length and checksum say. None means that more bytes are needed, unless
    none will come (`final`). An error has removed one byte, since a frame may start at the next.
    """
    for length in pdu_lengths:
        end = length + RTU_OVERHEAD
        if end > len(buffer):
            if not final and length <= MAX_PDU:
                return None
        elif crc16(buffer[:end]) == 0:
            frame = Frame(buffer[0], bytes(buffer[1 : end - 2]))
            del buffer[:end]
            return frame
    del buffer[0]
    raise FramingError("bytes that make no frame with a right checksum")


def take_ascii(buffer: bytearray, *, final: bool) -> Frame | None:
    """Like `take_rtu`. A colon always starts a new frame (serial line guide, 2.5.2.1)."""
    restart = buffer.find(b":", 1)
    stop = len(buffer) if restart < 0 else restart
    end = buffer.find(b"\r\n", 0, stop)
    started = buffer.startswith(b":")
    if not started or end < 0:
        if started and restart < 0 and stop < MAX_ASCII_FRAME and not final:
            return None
        del buffer[:stop]
        raise FramingError("characters that make no whole frame")
    digits = buffer[1:end]
    del buffer[: end + 2]
    try:
        body = binascii.unhexlify(digits)
    except binascii.Error:
        raise FramingError("a frame that is not hexadecimal") from None
    if len(body) < 3 or lrc(body):
        raise FramingError("a frame with a wrong checksum")
    return Frame(body[0], body[1:-1])


def take_tcp(buffer: bytearray) -> Frame | None:
    """Remove a frame from the front of `buffer`. After an error the stream is beyond repair."""
    if len(buffer) < _MBAP.size:
        return None
    transaction, protocol, length, unit = _MBAP.unpack_from(buffer)
    if protocol != 0 or not 2 <= length <= MAX_PDU + 1:
        raise FramingError(f"a header with protocol {protocol} and length {length}")
    end = _MBAP.size - 1 + length
    if len(buffer) < end:
        return None
    frame = Frame(unit, bytes(buffer[_MBAP.size : end]), transaction)
    del buffer[:end]
    return frame
