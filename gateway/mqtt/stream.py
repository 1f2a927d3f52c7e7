"""Where messages wait for a connection's sender: in their stream, or at their topic's gate."""

import asyncio
import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from gateway.mqtt.backlog import Message

MAX_HELD = 4 * 2**20  # bytes of a stream that wait at gates
_HEADER = 16  # at most, in a PUBLISH packet beside its topic, payload and properties
_OVERHEAD = 400  # bytes of memory for each message that is held


@dataclass(slots=True, eq=False)
class Outgoing:
    stream: "Stream"
    topic: str
    payload: bytes
    qos: int
    retain: bool
    correlation: bytes | None
    #: Called once the message needs no more sending.
    on_done: Callable[[], None]
    size: int
    #: An earlier message on its topic has been refused, so it must follow that one again.
    out_of_order: bool = False


Entry = tuple[int, Outgoing]  # with the number that gives its place in the order


class _Sender(Protocol):
    @property
    def demand(self) -> int: ...

    def add(self, message: Outgoing) -> None: ...


class Stream:
    """Messages that leave in order, as far as each topic goes."""

    def __init__(self, sender: _Sender, weight: int, qos: int) -> None:
        self._sender = sender
        self._qos = qos
        self.step = 1 / weight
        self.turn = 0.0
        self.ready: list[Entry] = []
        self.held = 0  # bytes
        #: Some of its topics whose latest message was accepted.
        self.flowing: set[str] = set()
        self.moved = asyncio.Event()

    @property
    def is_crowded(self) -> bool:
        """Whether what waits at gates will soon keep other topics out."""
        return self.held > MAX_HELD / 2

    def send(
        self,
        topic: str,
        payload: bytes,
        *,
        qos: int | None = None,
        retain: bool = False,
        correlation: bytes | None = None,
    ) -> asyncio.Future[None]:
        """The future is done once the message needs no more sending: the broker has it or will
        never take it, or at QoS 0, it is written. If the connection is lost first, it never is."""
        receipt: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        def on_done() -> None:
            if not receipt.done():  # whoever awaited it may have been cancelled
                receipt.set_result(None)

        qos = self._qos if qos is None else qos
        size = _size(topic, payload, correlation)
        self._sender.add(Outgoing(self, topic, payload, qos, retain, correlation, on_done, size))
        return receipt

    def forward(self, message: Message, on_done: Callable[[], None]) -> None:
        """`send` for an outbox, which has too many messages to make a future for each."""
        topic, payload, correlation = message.topic, message.payload, message.correlation
        size = _size(topic, payload, correlation)
        self._sender.add(
            Outgoing(self, topic, payload, self._qos, False, correlation, on_done, size)
        )

    async def room(self) -> int:
        """Wait until it is worth sending more, and say how many."""
        while (room := self._sender.demand - len(self.ready)) <= 0 or self.held > MAX_HELD:
            self.moved.clear()
            await self.moved.wait()
        return room


def _size(topic: str, payload: bytes, correlation: bytes | None) -> int:
    return _HEADER + len(topic.encode()) + len(payload) + len(correlation or b"")


@dataclass(slots=True)
class Gate:
    """Lets the messages of a topic go one at a time."""

    #: The number of the message that has been let go, if one has.
    passed: int | None = None
    held: list[Entry] = field(default_factory=list)
    #: Since when the first message is refused, and how long it waits before its next try.
    since: float = math.inf
    pause: float = 0.0
    timer: asyncio.TimerHandle | None = None
    #: Whether the second message is out on trial, and how often it was taken but the first not.
    on_trial: bool = False
    trials_passed: int = 0
    trial_at: float = math.inf

    def hold(self, entry: Entry) -> None:
        heapq.heappush(self.held, entry)
        entry[1].stream.held += entry[1].size + _OVERHEAD

    def take_first(self) -> Entry:
        _, message = entry = heapq.heappop(self.held)
        message.stream.held -= message.size + _OVERHEAD
        message.stream.moved.set()
        return entry
