"""The LINAX DR3000's limit and batch ports.

A port is a block of registers that takes commands. The master writes a function, a number and a
text to it, and then reads the command's status from it.
"""

import re
import struct
from collections import deque
from dataclasses import dataclass, field, replace
from enum import IntEnum

UPPER, LOWER, GRADIENT, INBAND, OUTBAND = 1, 2, 7, 16, 17

_NUMBER = r"[0-9]+(?:\.[0-9]+)?"
_CHANGE = re.compile(rf"(-?{_NUMBER})?(?:;([0-9]+)?(?:;([0-9]+)?(?:;(-?{_NUMBER})?)?)?)?")
_PRESET = re.compile(rf"{_NUMBER}(?:E[+-]?[0-9]+)?")
_BATCH_TEXTS = {3: "designation", 4: "name", 5: "number", 6: "preset"}


class _LimitStatus(IntEnum):
    OK = 0
    WRONG_NUMBER = 1
    DATA_MISSING = 2
    NOT_ACTIVE = 3
    OUT_OF_RANGE = 4
    NOT_NOW = 5
    ERROR = 9


class _BatchStatus(IntEnum):
    OK = 0
    ENTRIES_MISSING = 1
    NO_USER = 2
    RUNNING = 3
    NOT_CONFIGURED = 4
    CONTROLLED_BY_INPUT = 5
    AUTOMATIC_NUMBER = 7
    ERROR = 9


@dataclass(frozen=True, slots=True)
class Limit:
    #: The universal input that it watches.
    channel: int
    type: int
    value: float
    span: int = 0
    delay: int = 0
    value2: float = 0.0

    def violation(self, value: float) -> int:
        """The two low bits of a status byte. Delays and gradients are not simulated."""
        inside = self.value <= value <= self.value2
        return {
            LOWER: 1 * (value < self.value),
            UPPER: 2 * (value > self.value),
            INBAND: 3 * inside,
            OUTBAND: 3 * (not inside),
        }.get(self.type, 0)


class LimitPort:
    def __init__(self, events: deque[str]) -> None:
        #: The limits that the setup has switched on, by number.
        self.active = {
            1: Limit(1, UPPER, 120.0),
            2: Limit(1, LOWER, 5.0, delay=10),
            3: Limit(2, GRADIENT, 8.0, span=30),
            4: Limit(3, OUTBAND, 10.0, value2=110.0),
        }
        #: The changes that wait to be accepted; None until a change is initialised.
        self.pending: dict[int, Limit] | None = None
        #: The next read gives the first limit from this number on. If None, it gives the status.
        self.cursor: int | None = None
        self._reason = ""
        self._status = _LimitStatus.OK
        self._events = events

    def violations(self, channel: int, value: float) -> int:
        """The bits that a channel's limits set in its status register."""
        assigned = [it for _, it in sorted(self.active.items()) if it.channel == channel]
        bits = 0
        for place, limit in enumerate(assigned[:8]):
            if limit_bits := limit.violation(value):
                bits |= 0x100 << place | limit_bits
        return bits

    def read(self) -> bytes:
        if self.cursor is None or not self.active:
            return self._status.to_bytes(2)
        number = min((n for n in self.active if n >= self.cursor), default=min(self.active))
        self.cursor = number + 1
        it = self.active[number]
        return struct.pack(">BBfHIf", number, it.type, it.value, it.span, it.delay, it.value2)

    def command(self, function: int, number: int, text: str) -> None:
        self.cursor = None
        self._status = self._run(function, number, text)

    def _run(self, function: int, number: int, text: str) -> _LimitStatus:
        match function:
            case 1:
                self.pending, self._reason = {}, ""
            case 2 | 3 | 5 if self.pending is None:
                return _LimitStatus.NOT_NOW
            case 2:
                self.active |= self.pending or {}
                self.pending = None
                self._events.append(self._reason or "Limits changed")
            case 3 if self.pending is not None and 1 <= number <= 60:
                return self._change(self.pending, number, text)
            case 4 if 1 <= number <= 60 or number == 255:
                self.cursor = None if number == 255 else number
            case 5:
                if not _is_printable(text, 30):
                    return _LimitStatus.ERROR
                self._reason = text
            case _:
                return _LimitStatus.WRONG_NUMBER
        return _LimitStatus.OK

    def _change(self, pending: dict[int, Limit], number: int, text: str) -> _LimitStatus:
        if number not in self.active:
            return _LimitStatus.NOT_ACTIVE
        if not (match := _CHANGE.fullmatch(text)):
            return _LimitStatus.ERROR
        if not any(match.groups()):
            return _LimitStatus.DATA_MISSING
        old = pending.get(number, self.active[number])
        new = replace(
            old,
            value=float(match[1] or old.value),
            span=int(match[2] or old.span),
            delay=int(match[3] or old.delay),
            value2=float(match[4] or old.value2),
        )
        if new.span > 60 or new.delay > 99999:
            return _LimitStatus.OUT_OF_RANGE
        pending[number] = new
        return _LimitStatus.OK


@dataclass(slots=True)
class Batch:
    running: bool = False
    texts: dict[str, str] = field(default_factory=dict)
    # The batch's settings in the recorder's setup:
    configured: bool = True
    controlled_by_input: bool = False
    automatic_number: bool = False
    mandatory: frozenset[str] = frozenset()


class BatchPort:
    def __init__(self, events: deque[str]) -> None:
        self.batch = {n: Batch() for n in range(1, 5)}
        #: User names by ID. User administration is on unless this is empty.
        self.users: dict[str, str] = {}
        self._status = _BatchStatus.OK
        self._events = events

    def read(self) -> bytes:
        return bytes([0, self._status, *(it.running for it in self.batch.values())])

    def command(self, function: int, number: int, text: str) -> None:
        batch = self.batch.get(number)
        if batch is None or not 1 <= function <= 6 or not _is_printable(text, 30):
            self._status = _BatchStatus.ERROR
        elif not batch.configured:
            self._status = _BatchStatus.NOT_CONFIGURED
        elif batch.running and function != 2:
            self._status = _BatchStatus.RUNNING
        elif function in _BATCH_TEXTS:
            self._status = _configure(batch, _BATCH_TEXTS[function], text)
        else:
            self._status = self._switch(number, text, start=function == 1)

    def _switch(self, number: int, user: str, *, start: bool) -> _BatchStatus:
        batch = self.batch[number]
        user_id, _, name = user.partition(";")
        if len(user_id) > 8 or len(name) > 20:
            return _BatchStatus.ERROR
        if batch.controlled_by_input:
            return _BatchStatus.CONTROLLED_BY_INPUT
        if self.users and self.users.get(user_id) != name:
            return _BatchStatus.NO_USER
        if start and not batch.mandatory <= batch.texts.keys():
            return _BatchStatus.ENTRIES_MISSING
        batch.running = start
        self._events.append(f"Batch {number} {'started' if start else 'ended'}")
        return _BatchStatus.OK


def _configure(batch: Batch, key: str, text: str) -> _BatchStatus:
    if key == "number" and batch.automatic_number:
        return _BatchStatus.AUTOMATIC_NUMBER
    if key == "preset" and not (len(text) <= 8 and _PRESET.fullmatch(text)):
        return _BatchStatus.ERROR
    batch.texts[key] = text
    return _BatchStatus.OK


def _is_printable(text: str, longest: int) -> bool:
    return len(text) <= longest and text.isascii() and text.isprintable()
