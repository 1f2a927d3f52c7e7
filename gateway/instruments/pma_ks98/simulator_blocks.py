"""The function blocks behind a simulated KS 98-1's text messages (its manual's chapter 5).

The manual lists no block's data, so every block here has the same made-up layout. The exception
codes are made up too: 2 for a block or group that does not exist, and 3 for any other refusal.
"""

import re
from collections.abc import Iterable

from gateway.modbus.errors import ILLEGAL_ADDRESS, ILLEGAL_VALUE, ExceptionReply

_MESSAGE = re.compile(rb"(B[123]),([0-9]+),([0-9]+)(?:=([ -~\x80-\xff]*))?\x00?")
_TYPE = "90"
_TEXT_FUNCTION = 80
_REAL, _INTEGER, _TEXT = r"-?[0-9]+(\.[0-9]+)?", r"-?[0-9]+", r"[^,]{16}"

#: Code, block and function.
_Key = tuple[str, int, int]
#: The reals, and the integers or texts, as they are written in a message.
_Group = tuple[list[str], list[str]]


class FunctionBlocks:
    def __init__(self, numbers: Iterable[int]) -> None:
        self.groups: dict[_Key, _Group] = {("B2", 0, 0): ([], ["0"]), ("B3", 0, 0): ([], ["0"])}
        for block in numbers:
            self.groups |= {
                ("B1", block, 0): (["21.5", "0"], ["0", "1"]),
                ("B1", block, 1): (["42.5"], ["1"]),
                ("B2", block, 0): (["100", "10", "2.5"], ["1"]),
                ("B2", block, _TEXT_FUNCTION): ([], [f"Block {block}".ljust(16), "°C".ljust(16)]),
                ("B3", block, 0): (["0", "400"], ["9", "0"]),
            }
        #: Groups written in configuration mode. They take effect when the unit goes back online.
        self.pending: dict[_Key, _Group] = {}

    def leave_configuration(self, *, keep: bool) -> None:
        if keep:
            self.groups |= self.pending
        self.pending.clear()

    def erase(self) -> None:
        self.groups = {key: group for key, group in self.groups.items() if key[1] == 0}
        self.pending.clear()

    def answer(self, message: bytes, *, configuring: bool, read_only: bool) -> bytes:
        if not (match := _MESSAGE.fullmatch(message)):
            raise ExceptionReply(ILLEGAL_VALUE)
        code, block, function = key = match[1].decode(), int(match[2]), int(match[3])
        if key not in self.groups:
            raise ExceptionReply(ILLEGAL_ADDRESS)
        first, second = self.pending.get(key, self.groups[key])
        if match[4] is None:
            fields = [_TYPE, str(len(first)), *first, str(len(second)), *second]
            reply = f"{code},{block},{function}={','.join(fields)}".encode("latin-1")
            return reply + b"\0" * (len(reply) % 2)

        patterns = [_TYPE, str(len(first)), *[_REAL] * len(first), str(len(second))]
        patterns += [_TEXT if function == _TEXT_FUNCTION else _INTEGER] * len(second)
        data = match[4].decode("latin-1")
        writable = code == "B2" or (code == "B3" and configuring)
        if read_only or not writable or not re.fullmatch(",".join(patterns), data):
            raise ExceptionReply(ILLEGAL_VALUE)
        fields = data.split(",")
        group = fields[2 : 2 + len(first)], fields[3 + len(first) :]
        (self.pending if configuring else self.groups)[key] = group
        return bytes(2)
