"""A client's requests. Each one knows what its reply must look like."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from gateway.modbus.errors import BadReply, ExceptionReply

MAX_PDU = 253  # section 4.1
MAX_READ_BITS = 2000  # sections 6.1 and 6.2
MAX_READ_REGISTERS = 125  # sections 6.3 and 6.4
MAX_WRITE_BITS = 1968  # section 6.11
MAX_WRITE_REGISTERS = 123  # section 6.12
MAX_READ_WRITE_REGISTERS = 121  # section 6.17, the writing half
ADDRESSES = 0x10000
EXCEPTION_FLAG = 0x80
COIL_ON = 0xFF00  # section 6.5


class Function(IntEnum):
    READ_COILS = 1
    READ_DISCRETE_INPUTS = 2
    READ_HOLDING_REGISTERS = 3
    READ_INPUT_REGISTERS = 4
    WRITE_COIL = 5
    WRITE_REGISTER = 6
    DIAGNOSTICS = 8
    WRITE_COILS = 15
    WRITE_REGISTERS = 16
    REPORT_SERVER_ID = 17
    READ_WRITE_REGISTERS = 23


_WRITES = frozenset({5, 6, 15, 16, 23})


class Shape(NamedTuple):
    """An acceptable reply: these leading bytes, then `size` bytes of data.

    With a `size` of None, a byte count follows the leading bytes and gives the size.
    """

    head: bytes
    size: int | None = 0

    def length(self, pdu: bytes | bytearray) -> int | None:
        """The whole length of a reply that starts as `pdu` does; None if it has another shape."""
        if not self.head.startswith(pdu[: len(self.head)]):
            return None
        if self.size is not None:
            return len(self.head) + self.size
        count = pdu[len(self.head) : len(self.head) + 1]
        return len(self.head) + 1 + (count[0] if count else 0)


@dataclass(frozen=True, slots=True)
class Request:
    pdu: bytes
    shapes: tuple[Shape, ...]
    meaning: str

    @property
    def writes(self) -> bool:
        return self.pdu[0] in _WRITES

    @property
    def mirrored(self) -> bool:
        """Whether the right reply is the request itself, and so looks like an adapter's echo."""
        return self.shapes[0].head == self.pdu

    @property
    def reply_length(self) -> int:
        """The length of a standard reply's PDU, or the longest possible where it is open."""
        head, size = self.shapes[0]
        return MAX_PDU if size is None else len(head) + size

    def data_of(self, reply: bytes) -> bytes:
        """Check a reply's function, length and echoed fields, and return its data."""
        for head, size in self.shapes:
            if reply.startswith(head):
                data = reply[len(head) :]
                if len(data) == size:
                    return data
                if size is None and data and data[0] == len(data) - 1:
                    return data[1:]
        raise ExceptionReply(reply[1]) if self._is_refusal(reply) else self.misfit(reply)

    def fits(self, reply: bytes) -> bool:
        """Whether this could be its reply, with data or with an exception."""
        size = len(reply)
        return any(it.length(reply) == size for it in self.shapes) or self._is_refusal(reply)

    def misfit(self, reply: bytes) -> BadReply:
        return BadReply(f"the reply does not fit the request: {reply[:12].hex(' ').upper()}")

    def _is_refusal(self, reply: bytes) -> bool:
        return len(reply) == 2 and reply[0] == self.pdu[0] | EXCEPTION_FLAG


def read_bits(function: int, address: int, count: int, *, padded_reply: bool = False) -> Request:
    """Function 1 or 2. `padded_reply` also accepts count // 8 + 1 bytes of data."""
    pdu = _range(function, address, count, MAX_READ_BITS)
    sizes = dict.fromkeys([(count + 7) // 8, *([count // 8 + 1] if padded_reply else [])])
    shapes = tuple(Shape(bytes([function, size]), size) for size in sizes)
    return Request(pdu, shapes, _meaning(function, address, count))


def read_registers(function: int, address: int, count: int) -> Request:
    """Function 3 or 4."""
    pdu = _range(function, address, count, MAX_READ_REGISTERS)
    shape = Shape(bytes([function, 2 * count]), 2 * count)
    return Request(pdu, (shape,), _meaning(function, address, count))


def write_coil(address: int, on: bool) -> Request:
    pdu = _range(Function.WRITE_COIL, address, 1, 1)[:3] + (COIL_ON if on else 0).to_bytes(2)
    return Request(pdu, (Shape(pdu),), f"write coil {address} = {int(on)}")


def write_register(address: int, data: bytes) -> Request:
    if len(data) != 2:
        raise ValueError("function 6 writes exactly one register")
    pdu = _range(Function.WRITE_REGISTER, address, 1, 1)[:3] + data
    return Request(pdu, (Shape(pdu),), f"write register {address} = 0x{data.hex().upper()}")


def write_coils(address: int, bits: Sequence[bool]) -> Request:
    head = _range(Function.WRITE_COILS, address, len(bits), MAX_WRITE_BITS)
    meaning = _meaning(Function.WRITE_COILS, address, len(bits))
    return Request(head + counted(pack_bits(bits)), (Shape(head),), meaning)


def write_registers(address: int, data: bytes, *, long_reply: bool = False) -> Request:
    """Function 16. `long_reply` also accepts a reply that echoes the byte count."""
    count = _register_count(data)
    head = _range(Function.WRITE_REGISTERS, address, count, MAX_WRITE_REGISTERS)
    pdu = head + counted(data)
    shapes = (Shape(head), Shape(pdu[:6])) if long_reply else (Shape(head),)
    return Request(pdu, shapes, _meaning(Function.WRITE_REGISTERS, address, count))


def diagnostics(subfunction: int, data: bytes) -> Request:
    """Function 8. Subfunction 0 must return `data`; the others return as many bytes."""
    head = struct.pack(">BH", Function.DIAGNOSTICS, subfunction)
    shape = Shape(head + data) if subfunction == 0 else Shape(head, len(data))
    return Request(head + data, (shape,), f"diagnostics {subfunction}")


def report_server_id() -> Request:
    pdu = bytes([Function.REPORT_SERVER_ID])
    return Request(pdu, (Shape(pdu, None),), "report server id")


def read_write_registers(
    read_address: int, count: int, write_address: int, data: bytes, *, any_length: bool = False
) -> Request:
    """Function 23. `any_length` lets the reply's byte count differ from `count`."""
    function = Function.READ_WRITE_REGISTERS
    read = _range(function, read_address, count, MAX_READ_REGISTERS)
    write = _range(function, write_address, _register_count(data), MAX_READ_WRITE_REGISTERS)
    shape = Shape(read[:1], None) if any_length else Shape(bytes([function, 2 * count]), 2 * count)
    meaning = f"{_meaning(function, read_address, count)}, {len(data) // 2} to {write_address}"
    return Request(read + write[1:] + counted(data), (shape,), meaning)


def counted(data: bytes) -> bytes:
    """`data` behind its byte count."""
    return bytes([len(data)]) + data


def pack_bits(bits: Sequence[bool]) -> bytes:
    """The first bit is the lowest of the first byte (section 6.1)."""
    number = sum(1 << place for place, bit in enumerate(bits) if bit)
    return number.to_bytes((len(bits) + 7) // 8, "little")


def unpack_bits(data: bytes, count: int) -> list[bool]:
    return [bool(data[place // 8] >> place % 8 & 1) for place in range(count)]


def _range(function: int, address: int, count: int, limit: int) -> bytes:
    if not 1 <= count <= limit:
        raise ValueError(f"function {int(function)} takes a count of 1 to {limit}, not {count}")
    if not 0 <= address <= ADDRESSES - count:
        raise ValueError(f"{count} from address {address} on lie outside 0 to {ADDRESSES - 1}")
    return struct.pack(">BHH", function, address, count)


def _register_count(data: bytes) -> int:
    if len(data) % 2:
        raise ValueError("registers hold an even number of bytes")
    return len(data) // 2


def _meaning(function: int, address: int, count: int) -> str:
    words = Function(function).name.lower().replace("_", " ")
    return f"{words} {address}" + (f"-{address + count - 1}" if count > 1 else "")
