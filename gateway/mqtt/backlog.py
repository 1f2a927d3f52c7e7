"""Where each undelivered message is. It does no I/O: the outbox tells it what the spool has done.

The messages form one queue, oldest first, in three parts:

    head                      middle                 tail
    in memory, being sent     only in the spool      only in memory

With a healthy broker the middle is empty, and nothing is written to disk. These always hold:

1. Each message is in exactly one part, until it is delivered or counted as dropped.
2. A message enters the head only from the front of what lies behind it, so the order is kept.
3. A message stays in the head until it is delivered, so a new connection reads nothing again.
4. Each row in the spool is in the middle, belongs to a message of the head, or is to be deleted.

The middle is only a count. A row's number says nothing but its order, so rows that somebody else
wrote are simply more of the middle.
"""

import enum
import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

from gateway.mqtt.losses import Losses

MAX_MEMORY = 8 * 2**20
_OVERHEAD = 200  # bytes of memory for each message beside its payload


class Row(NamedTuple):
    number: int
    #: None for a row that is damaged.
    topic: str | None
    payload: bytes = b""


class Part(enum.Enum):
    HEAD = enum.auto()
    TAIL = enum.auto()
    #: It has been delivered or dropped, or only its row is left.
    NONE = enum.auto()


@dataclass(slots=True, eq=False)
class Message:
    topic: str
    payload: bytes
    #: When it was put; minus infinity for one that was read from the spool.
    created: float = -math.inf
    #: Not kept in the spool.
    correlation: bytes | None = None
    part: Part = Part.TAIL
    #: Its row in the spool, if it has one.
    row: int | None = None
    #: The bytes of memory that it takes, once it has been put.
    weight: int = 0


class Backlog:
    def __init__(self, losses: Losses) -> None:
        self._losses = losses
        self._head: dict[Message, None] = {}
        self._unsent: deque[Message] = deque()  # those of the head, on this connection
        self._rows: dict[int, Message] = {}  # those of the head that have a row
        self._middle = 0
        self._tail: deque[Message] = deque()
        self._sealed_at = math.inf
        self._sealed_rows = 0  # the last of the middle
        #: The bytes of memory that the tail takes.
        self.memory = 0
        #: The middle's rows all come after this one.
        self.read_to = 0
        #: Rows that are done with, and are to be deleted.
        self.finished_rows: set[int] = set()

    def __len__(self) -> int:
        return len(self._head) + self._middle + len(self._tail)

    @property
    def unsent(self) -> int:
        return len(self._unsent) + self._middle + len(self._tail)

    @property
    def needs_spool(self) -> bool:
        """Whether the spool holds anything that is still wanted."""
        return bool(self._middle or self._rows)

    @property
    def needs_page(self) -> bool:
        """Whether the next message has to be read from the spool."""
        return self._middle > self._sealed_rows and not self._unsent

    @property
    def flushed(self) -> bool:
        """Whether all from before the seal is delivered."""
        in_tail = self._tail and self._tail[0].created <= self._sealed_at
        return not (self._head or self._middle > self._sealed_rows or in_tail)

    def seal(self, now: float) -> None:
        """What is put from now on stays out of the head, until `unseal`."""
        self._sealed_at = min(self._sealed_at, now)

    def unseal(self) -> None:
        self._sealed_at, self._sealed_rows = math.inf, 0

    def put(self, message: Message) -> None:
        size = len(message.topic) + len(message.payload) + len(message.correlation or b"")
        message.weight = _OVERHEAD + size
        self._tail.append(message)
        self.memory += message.weight
        while self.memory > MAX_MEMORY and len(self._tail) > 1:
            self._take_from_tail(Part.NONE)
            self._losses.add(1, "there is no room in memory")

    def next(self) -> Message | None:
        """The next message to send on this connection."""
        while self._unsent:
            if (message := self._unsent.popleft()).part is Part.HEAD:
                return message
        if self._middle or not self._tail or self._tail[0].created > self._sealed_at:
            return None
        message = self._take_from_tail(Part.HEAD)
        self._head[message] = None
        return message

    def delivered(self, message: Message) -> None:
        """In any order. A receipt may come twice, from an old connection and a new one."""
        if message.part is Part.HEAD:
            message.part = Part.NONE
            del self._head[message]
            if message.row is not None:
                del self._rows[message.row]
                self.finished_rows.add(message.row)

    def rewind(self) -> None:
        """There is a new connection, so the whole head is sent again."""
        self._unsent = deque(self._head)

    def unstored(self) -> Iterable[Message]:
        """What a kill would lose, oldest first."""
        head = (it for it in self._head if it.row is None)
        return chain(head, self._tail)

    def stored(self, messages: Sequence[Message], first_row: int) -> None:
        """These were `unstored` when the writing began. Some may have moved on since."""
        assert first_row > self.read_to, "a new row comes after all that have been read"
        for row, message in enumerate(messages, first_row):
            if message.part is Part.HEAD:
                message.row, self._rows[row] = row, message
            elif message.part is Part.TAIL:
                taken = self._take_from_tail(Part.NONE)
                assert taken is message, "the spool takes the tail from its front"
                self._middle += 1
                self._sealed_rows += message.created > self._sealed_at
            else:
                self.finished_rows.add(row)

    def found(self, rows: int) -> None:
        """A spool has been opened, with rows that are not yet known here."""
        known = self.needs_spool or self.finished_rows
        assert not known, "what was known of the last file is gone"
        self._middle, self.read_to = rows, 0

    def loaded(self, page: Sequence[Row]) -> None:
        """The rows that follow `read_to`."""
        if not page:
            self._lose_middle(self._middle, "they are missing from the spool")
        for number, topic, payload in page:
            assert number > self.read_to, "rows are read in order"
            if self._sealed_rows and self._middle <= self._sealed_rows:
                return
            self.read_to = number
            if number in self._rows or number in self.finished_rows:
                continue
            if topic is None:
                self.finished_rows.add(number)
                self._lose_middle(1, "they are damaged in the spool")
                continue
            self._middle = max(0, self._middle - 1)
            message = self._rows[number] = Message(topic, payload, part=Part.HEAD, row=number)
            self._head[message] = None
            self._unsent.append(message)

    def deleted(self, rows: Iterable[int]) -> None:
        self.finished_rows.difference_update(rows)

    def trimmed(self, rows: Iterable[int]) -> None:
        """The spool has deleted its oldest rows to make room. A message that is being sent counts
        as dropped too, though it may still arrive."""
        lost = 0
        for row in rows:
            if message := self._rows.pop(row, None):
                message.row, message.part = None, Part.NONE
                del self._head[message]
            elif row in self.finished_rows:
                self.finished_rows.remove(row)
                continue
            else:
                self._middle = max(0, self._middle - 1)
            lost += 1
        self._losses.add(lost, "the spool is at its `max_size`")

    def spool_gone(self, cause: str | None) -> None:
        """The file is out of reach. Without a `cause`, what it holds stays for a later run."""
        if cause:
            self._lose_middle(self._middle, cause)
        for message in self._rows.values():
            message.row = None
        self._middle = self._sealed_rows = self.read_to = 0
        self._rows.clear()
        self.finished_rows.clear()

    def abandon(self, cause: str) -> None:
        """The process ends, and takes along what has no row."""
        self._losses.add(len(self._head) - len(self._rows) + len(self._tail), cause)

    def check(self) -> None:
        """The invariants that are too dear to assert at each step."""
        assert all(it.part is Part.HEAD for it in self._head)
        assert all(it.part is Part.TAIL and it.row is None for it in self._tail)
        assert self._rows == {it.row: it for it in self._head if it.row is not None}
        assert not self.finished_rows & self._rows.keys()
        assert self.memory == sum(it.weight for it in self._tail)
        assert self._middle >= 0

    def _take_from_tail(self, to: Part) -> Message:
        message = self._tail.popleft()
        message.part = to
        self.memory -= message.weight
        return message

    def _lose_middle(self, count: int, cause: str) -> None:
        self._middle = max(0, self._middle - count)
        self._losses.add(count, cause)
