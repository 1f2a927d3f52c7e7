"""The ASCII messages that the KS 98-1 carries in function 23 (its manual's chapter 5). No I/O.

A read sends only a header, such as `B2,101,0`: the code, the block and the function. Its reply, and
a write, have data after the header: `=<type>,<count>,<reals...>,<count>,<integers...>`. A message
with display texts has them in place of the integers.
"""

import math
import re
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Literal

from gateway.modbus.errors import BadReply
from gateway.modbus.requests import (
    MAX_READ_WRITE_REGISTERS,
    Request,
    Shape,
    read_write_registers,
)

Code = Literal["B1", "B2", "B3"]

MAX_LENGTH = 2 * MAX_READ_WRITE_REGISTERS
TEXT_FUNCTION = 80
TEXT_LENGTH = 16
#: The manual names no character set for display texts. Latin-1 can decode any byte.
ENCODING = "latin-1"

_ACKNOWLEDGEMENTS = (Shape(b"\x17\x02\x00\x00"), Shape(b"\x17\x00"))
_REPLY = re.compile(rb"(B[0-9]),([0-9]+),([0-9]+)=([0-9]+),(.*)", re.DOTALL)
_TEXTS = re.compile(r"0,([0-9]+)(,.*|[ \0]?)", re.DOTALL)
_PADDING = " \0"
_REAL = re.compile(r" *[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)? *")
_INTEGER = re.compile(r" *[+-]?[0-9]+ *")


@dataclass(frozen=True, slots=True)
class Header:
    code: Code
    block: int
    function: int

    def __str__(self) -> str:
        return f"{self.code},{self.block},{self.function}"


def read_request(header: Header) -> Request:
    return _request(str(header))


def write_request(message: str) -> Request:
    """The reply must be an acknowledgement. Any other data makes the result `unknown`."""
    return replace(_request(message), shapes=_ACKNOWLEDGEMENTS)


def register_count(message: str) -> int:
    """How many registers the message takes, at two characters each."""
    return (len(message) + 1) // 2


def numbers_message(
    header: Header, block_type: int, reals: Sequence[float], integers: Sequence[int]
) -> str:
    # The manual shows no exponents, so none is sent.
    decimals = [f"{Decimal(repr(real)).normalize():f}" for real in reals]
    return _message(header, block_type, decimals, [*map(str, integers)])


def texts_message(header: Header, block_type: int, texts: Sequence[str]) -> str:
    return _message(header, block_type, [], [text.ljust(TEXT_LENGTH) for text in texts])


def parse_numbers(header: Header, reply: bytes) -> tuple[int, list[float], list[int]]:
    """The block's type, its reals and its integers."""
    block_type, data = _split_reply(header, reply)
    reals, rest = _take_counted(data.removesuffix("\0").split(","), _REAL, reply)
    integers, rest = _take_counted(rest, _INTEGER, reply)
    if rest or not all(math.isfinite(float(real)) for real in reals):
        raise _malformed(reply)
    return block_type, [*map(float, reals)], [*map(int, integers)]


def parse_texts(header: Header, reply: bytes) -> tuple[int, list[str]]:
    """The block's type and its texts, without their padding."""
    block_type, data = _split_reply(header, reply)
    if not (match := _TEXTS.fullmatch(data)):
        raise _malformed(reply)
    count, fields = int(match[1]), match[2]
    # Padded texts are split by width, so they may hold commas. Unpadded ones are split at commas.
    if re.fullmatch(f"(,.{{{TEXT_LENGTH}}})*[{_PADDING}]?", fields, re.DOTALL):
        starts = range(1, len(fields), 1 + TEXT_LENGTH)
        texts = [fields[at : at + TEXT_LENGTH].rstrip(_PADDING) for at in starts]
    else:
        texts = [text.rstrip(_PADDING) for text in fields.split(",")[1:]]
    if len(texts) != count or any(len(text) > TEXT_LENGTH for text in texts):
        raise _malformed(reply)
    return block_type, texts


def _request(message: str) -> Request:
    """Wrap the message in function 23. The instrument ignores the addresses and the read count."""
    data = message.encode(ENCODING) + b"\0" * (len(message) % 2)
    return replace(read_write_registers(0, 1, 0, data, any_length=True), meaning=message)


def _message(header: Header, block_type: int, first: list[str], second: list[str]) -> str:
    return ",".join([f"{header}={block_type}", str(len(first)), *first, str(len(second)), *second])


def _split_reply(header: Header, reply: bytes) -> tuple[int, str]:
    """Check that the reply has the request's header. Returns the block's type and the data."""
    if not (match := _REPLY.fullmatch(reply)):
        raise _malformed(reply)
    answered = f"{match[1].decode()},{int(match[2])},{int(match[3])}"
    if answered != str(header):
        raise BadReply(f"asked for {header}, but the reply is about {answered}")
    return int(match[4]), match[5].decode(ENCODING)


def _take_counted(
    fields: list[str], pattern: re.Pattern[str], reply: bytes
) -> tuple[list[str], list[str]]:
    """Take a count and that many fields from the front. Returns those fields and the rest."""
    if not fields or not fields[0].strip(" ").isdecimal():
        raise _malformed(reply)
    end = 1 + int(fields[0])
    if len(fields) < end or not all(map(pattern.fullmatch, fields[1:end])):
        raise _malformed(reply)
    return fields[1:end], fields[end:]


def _malformed(reply: bytes) -> BadReply:
    return BadReply(f"the reply is no function block message: {reprlib.repr(reply)}")
