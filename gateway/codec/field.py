"""A field: where a value lies in a device and how its bytes are arranged.

Bytes become a *cell* (what `struct` unpacks), and the cell becomes the *raw* value: the field's
own bits, as a number or text, before any scaling.
"""

import math
import struct
from array import array
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal

from gateway.modbus import requests

Table = Literal["holding", "input", "coil", "discrete"]
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]
DataType = Literal[
    "uint16",
    "int16",
    "uint32",
    "int32",
    "uint64",
    "int64",
    "float32",
    "float64",
    "bool",
    "string",
    "bcd16",
    "bcd32",
    "mantissa_exponent",
]
Raw = int | float | Fraction | str

READ_FUNCTIONS: dict[Table, int] = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
BIT_TABLES = frozenset({"coil", "discrete"})
INTEGER_TYPES = frozenset({"uint16", "int16", "uint32", "int32", "uint64", "int64"})
FLOAT_TYPES = frozenset({"float32", "float64"})
#: Beyond this power of ten, a register holds something other than an exponent.
MAX_EXPONENT = 38

_FORMATS: dict[DataType, tuple[str, int]] = {  # the struct code, and the number of registers
    "uint16": ("H", 1),
    "int16": ("h", 1),
    "uint32": ("I", 2),
    "int32": ("i", 2),
    "uint64": ("Q", 4),
    "int64": ("q", 4),
    "float32": ("f", 2),
    "float64": ("d", 4),
    "bool": ("H", 1),
    "bcd16": ("H", 1),
    "bcd32": ("I", 2),
    "mantissa_exponent": ("I", 2),
}
_TWO_INT16 = struct.Struct(">hh")
_MANTISSA_SCALE = 10_000


# A field is never changed. It is not frozen because there is one for each tag, and frozen
# dataclasses are slow to create.
@dataclass(slots=True, unsafe_hash=True)
class Field:
    table: Table
    address: int
    type: DataType = "uint16"
    order: Order = "ABCD"
    #: A string's length in characters.
    length: int = 0
    #: The lowest and the highest bit, where the field is only part of an integer.
    bits: tuple[int, int] | None = None
    #: Whether those bits are in two's complement.
    signed: bool = False

    def moved_to(self, address: int) -> "Field":
        return Field(
            self.table, address, self.type, self.order, self.length, self.bits, self.signed
        )

    @property
    def count(self) -> int:
        """The registers, or the one bit, that the field takes."""
        return (self.length + 1) // 2 if self.type == "string" else _FORMATS[self.type][1]

    @property
    def end(self) -> int:
        return self.address + self.count

    @property
    def struct_code(self) -> str:
        return f"{2 * self.count}s" if self.type == "string" else _FORMATS[self.type][0]

    @property
    def view(self) -> tuple[bool, str]:
        """Whether to swap the bytes of each word first, and the byte order for `struct`.

        Reversing the words is the same as swapping within them and then reversing all bytes.
        """
        return self.order in ("CDAB", "BADC"), "<" if self.order in ("CDAB", "DCBA") else ">"

    @property
    def raw_range(self) -> tuple[int, int] | None:
        """The lowest and highest raw value of a field that holds whole numbers."""
        if self.bits:
            size = 1 << self.bits[1] - self.bits[0] + 1
            return (-size // 2, size // 2 - 1) if self.signed else (0, size - 1)
        if self.type == "bool":
            return 0, 1
        if self.type.startswith("bcd"):
            return 0, 10 ** (4 * self.count) - 1
        if self.type not in INTEGER_TYPES:
            return None
        size = 1 << 16 * self.count
        return (0, size - 1) if self.type.startswith("u") else (-size // 2, size // 2 - 1)

    def unpack(self, data: bytes) -> Any:
        """The cell in the data of a reply that holds just this field."""
        if self.table in BIT_TABLES:
            return data[0] & 1
        swapped, endian = self.view
        return struct.unpack(endian + self.struct_code, swap_bytes(data) if swapped else data)[0]

    def raw(self, cell: Any) -> Raw:
        """Raises ValueError for a cell that this type cannot hold."""
        if self.bits:
            low, high = self.bits
            size = 1 << high - low + 1
            bits = int(cell >> low & size - 1)
            return bits - size if self.signed and bits >= size // 2 else bits
        match self.type:
            case "bool":
                return int(cell != 0)
            case "bcd16" | "bcd32":
                return int(f"{cell:x}")
            case "string":
                text: bytes = cell[::-1] if self.view[1] == "<" else cell
                return text[: self.length].partition(b"\0")[0].decode().rstrip(" ")
            case "mantissa_exponent":
                mantissa, exponent = _TWO_INT16.unpack(cell.to_bytes(4))
                if abs(exponent) > MAX_EXPONENT:
                    raise ValueError("not an exponent")
                return Fraction(mantissa, _MANTISSA_SCALE) * Fraction(10) ** int(exponent)
        number: int | float = cell
        return number

    def pack(self, raw: Raw, current: bytes | None = None) -> bytes:
        """The registers that hold `raw`, which must be in range; for a coil, one byte.

        A field of some bits takes the other bits from `current`.
        """
        if self.table in BIT_TABLES:
            return bytes([bool(raw)])
        swapped, endian = self.view
        code = self.struct_code
        cell: Any
        if isinstance(raw, str):
            cell = raw.encode().ljust(2 * self.count, b"\0")[:: -1 if endian == "<" else 1]
        elif self.bits:
            low, high = self.bits
            others = self.unpack(current) % (1 << 16 * self.count) if current else 0
            mask = (1 << high + 1) - (1 << low)
            cell = others & ~mask | int(raw) << low & mask
            code = code.upper()
        elif self.type == "mantissa_exponent":
            cell = int.from_bytes(_TWO_INT16.pack(*_mantissa_exponent(Fraction(raw))))
        elif self.type in FLOAT_TYPES:
            cell = float(raw)
        else:
            cell = int(str(int(raw)), 16) if self.type.startswith("bcd") else int(raw)
        data = struct.pack(endian + code, cell)
        return swap_bytes(data) if swapped else data


def read_request(
    table: Table, address: int, count: int, *, padded_bits: bool = False
) -> requests.Request:
    if table in BIT_TABLES:
        return requests.read_bits(READ_FUNCTIONS[table], address, count, padded_reply=padded_bits)
    return requests.read_registers(READ_FUNCTIONS[table], address, count)


def swap_bytes(data: bytes) -> bytes:
    words = array("H", data)
    words.byteswap()
    return words.tobytes()


def nearest(number: Fraction) -> int:
    """The nearest whole number, with halves rounded away from zero."""
    whole = math.floor(abs(number) + Fraction(1, 2))
    return whole if number >= 0 else -whole


def _mantissa_exponent(number: Fraction) -> tuple[int, int]:
    """Four digits, and the smallest exponent that is not negative."""
    for exponent in range(MAX_EXPONENT + 1):
        mantissa = nearest(number * _MANTISSA_SCALE / 10**exponent)
        if abs(mantissa) < _MANTISSA_SCALE:
            return mantissa, exponent
    raise OverflowError("too large for a mantissa and an exponent")
