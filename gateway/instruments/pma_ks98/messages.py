"""The ASCII messages that the KS 98-1 carries in function 23 (its manual's chapter 5). No I/O.

A query is a head, `B2,101,0`: code, block and function. Its reply, and a write, add the data:
`=<type>,<count>,<reals...>,<count>,<integers...>`. Display texts stand in the integers' place.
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
#: The manual names no character set for display texts. This one gives every byte a character.
ENCODING = "latin-1"

_ACKNOWLEDGEMENTS = (Shape(b"\x17\x02\x00\x00"), Shape(b"\x17\x00"))
_REPLY = re.compile(rb"(B[0-9]),([0-9]+),([0-9]+)=([0-9]+),(.*)", re.DOTALL)
_TEXTS = re.compile(r"0,([0-9]+)(,.*|[ \0]?)", re.DOTALL)
_FILLERS = " \0"
_REAL = re.compile(r" *[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)? *")
_INTEGER = re.compile(r" *[+-]?[0-9]+ *")


@dataclass(frozen=True, slots=True)
class Head:
    code: Code
    block: int
    function: int

    def __str__(self) -> str:
        return f"{self.code},{self.block},{self.function}"


def query(head: Head) -> Request:
    return _carry(str(head))


def order(message: str) -> Request:
    """A write. Any reply but an acknowledgement leaves it in doubt."""
    return replace(_carry(message), shapes=_ACKNOWLEDGEMENTS)


def registers(message: str) -> int:
    """How many it takes to carry the message, which cannot be split."""
    return (len(message) + 1) // 2


def numbers_message(head: Head, kind: int, reals: Sequence[float], integers: Sequence[int]) -> str:
    # The manual shows no exponents, so none is sent.
    decimals = [f"{Decimal(repr(real)).normalize():f}" for real in reals]
    return _message(head, kind, decimals, [*map(str, integers)])


def texts_message(head: Head, kind: int, texts: Sequence[str]) -> str:
    return _message(head, kind, [], [text.ljust(TEXT_LENGTH) for text in texts])


def parse_numbers(head: Head, reply: bytes) -> tuple[int, list[float], list[int]]:
    """The block's type, its reals and its integers."""
    kind, data = _open(head, reply)
    reals, rest = _take_counted(data.removesuffix("\0").split(","), _REAL, reply)
    integers, rest = _take_counted(rest, _INTEGER, reply)
    if rest or not all(math.isfinite(float(real)) for real in reals):
        raise _malformed(reply)
    return kind, [*map(float, reals)], [*map(int, integers)]


def parse_texts(head: Head, reply: bytes) -> tuple[int, list[str]]:
    """The block's type and its texts, without the spaces that fill them up."""
    kind, data = _open(head, reply)
    if not (match := _TEXTS.fullmatch(data)):
        raise _malformed(reply)
    count, fields = int(match[1]), match[2]
    # Cutting by width lets a text hold a comma; the commas serve where texts are not filled up.
    if re.fullmatch(f"(,.{{{TEXT_LENGTH}}})*[{_FILLERS}]?", fields, re.DOTALL):
        starts = range(1, len(fields), 1 + TEXT_LENGTH)
        texts = [fields[at : at + TEXT_LENGTH].rstrip(_FILLERS) for at in starts]
    else:
        texts = [text.rstrip(_FILLERS) for text in fields.split(",")[1:]]
    if len(texts) != count or any(len(text) > TEXT_LENGTH for text in texts):
        raise _malformed(reply)
    return kind, texts


def _carry(message: str) -> Request:
    """The instrument ignores both addresses and the read count."""
    data = message.encode(ENCODING) + b"\0" * (len(message) % 2)
    return replace(read_write_registers(0, 1, 0, data, any_length=True), meaning=message)


def _message(head: Head, kind: int, first: list[str], second: list[str]) -> str:
    return ",".join([f"{head}={kind}", str(len(first)), *first, str(len(second)), *second])


def _open(head: Head, reply: bytes) -> tuple[int, str]:
    if not (match := _REPLY.fullmatch(reply)):
        raise _malformed(reply)
    answered = f"{match[1].decode()},{int(match[2])},{int(match[3])}"
    if answered != str(head):
        raise BadReply(f"asked for {head}, but the reply is about {answered}")
    return int(match[4]), match[5].decode(ENCODING)


def _take_counted(
    fields: list[str], form: re.Pattern[str], reply: bytes
) -> tuple[list[str], list[str]]:
    """The fields that the first one counts, and those behind them."""
    if not fields or not fields[0].strip(" ").isdecimal():
        raise _malformed(reply)
    end = 1 + int(fields[0])
    if len(fields) < end or not all(map(form.fullmatch, fields[1:end])):
        raise _malformed(reply)
    return fields[1:end], fields[end:]


def _malformed(reply: bytes) -> BadReply:
    return BadReply(f"the reply is no function block message: {reprlib.repr(reply)}")
