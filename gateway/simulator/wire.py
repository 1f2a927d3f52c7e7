"""The simulated side of a bus: it passes each request to its device, and sends the reply."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from gateway.modbus.framing import Frame, Framing, FramingError, frame_length, wrap
from gateway.modbus.server import RequestReader
from gateway.simulator.device import SimulatedDevice

_END_OF_FRAME = 0.05


class Burst(NamedTuple):
    """Bytes to send, `delay` seconds after the burst before. None closes the connection."""

    delay: float
    data: bytes | None
    #: If the simulator is so late that this loop time has passed, it drops the bytes.
    deadline: float = math.inf


@dataclass(frozen=True, slots=True)
class Turn:
    """A request and its correct reply. A `Fault` turns this into the bytes that are sent."""

    framing: Framing
    request: Frame
    #: The reply's PDU; None where no device answers.
    pdu: bytes | None

    @property
    def request_frame(self) -> bytes:
        return self.frame(self.request.pdu)

    @property
    def reply_frame(self) -> bytes:
        return self.frame(self.pdu) if self.pdu else b""

    def frame(self, pdu: bytes) -> bytes:
        return wrap(self.framing, self.request.unit, pdu, self.request.transaction)


Fault = Callable[[Turn], list[Burst]]


def faultless(turn: Turn) -> list[Burst]:
    return [Burst(0, turn.reply_frame)] if turn.pdu else []


class Heard(NamedTuple):
    time: float
    #: For how long the line had been quiet before this request.
    silence: float
    request: Frame


class Wire:
    """The devices of one bus, and the faults that spoil their replies.

    With a `character_time`, replies take as long as they would on a real line. With `queues`, a
    request that comes early waits until the one before has been answered. `heard` keeps every
    request, or only the latest ones if `remembers` gives their number.
    """

    def __init__(
        self,
        framing: Framing,
        devices: Iterable[SimulatedDevice],
        *,
        character_time: float = 0.0,
        turnaround: float = 0.0,
        queues: bool = False,
        remembers: int | None = None,
    ) -> None:
        self.framing = framing
        self.devices = list(devices)
        self.character_time = character_time
        self.turnaround = turnaround
        self.queues = queues
        self.busy_until = 0.0
        #: What happens to each reply, once `next_faults` is used up.
        self.fault: Fault = faultless
        self.next_faults: deque[Fault] = deque()
        self.heard: deque[Heard] = deque(maxlen=remembers)

    def answer(self, request: Frame) -> list[Burst]:
        device = next((it for it in self.devices if it.unit_id == request.unit), None)
        if device is None and request.unit == 0:
            for each in self.devices:
                if each.takes_broadcasts:
                    each.respond(request.pdu)
        turn = Turn(self.framing, request, device.respond(request.pdu) if device else None)
        return (self.next_faults.popleft() if self.next_faults else self.fault)(turn)


class Responder:
    """Reads the requests from one pty or connection, and sends each reply when it is due."""

    def __init__(
        self, wire: Wire, send: Callable[[bytes], object], close: Callable[[], None]
    ) -> None:
        self._wire = wire
        self._send = send
        self._close = close
        self._loop = asyncio.get_running_loop()
        self._reader = RequestReader(wire.framing)
        self._quiet_at = 0.0
        self._silence: asyncio.TimerHandle | None = None
        self._ended = False

    def receive(self, data: bytes) -> None:
        if self._silence:
            self._silence.cancel()
        try:
            requests = self._reader.feed(data)
        except FramingError:
            self._close()
            return
        self._answer(requests)
        if self._wire.framing == "rtu":
            self._silence = self._loop.call_later(
                _END_OF_FRAME, lambda: self._answer(self._reader.silence())
            )

    def end(self) -> None:
        """Whatever is still to be sent is dropped."""
        self._ended = True

    def _answer(self, requests: list[Frame]) -> None:
        wire = self._wire
        for request in requests:
            at = self._loop.time()
            wire.heard.append(Heard(at, at - self._quiet_at, request))
            at = (max(at, wire.busy_until) if wire.queues else at) + wire.turnaround
            if wire.character_time:
                # The request's own time on the wire, and the silence that marks its end.
                at += frame_length(wire.framing, len(request.pdu)) * wire.character_time
                at += max(3.5 * wire.character_time, 0.00175)
            bursts = deque(wire.answer(request))
            wire.busy_until = at + sum(it.delay for it in bursts)
            self._play(bursts, at)

    def _play(self, bursts: deque[Burst], at: float) -> None:
        while bursts:
            burst = bursts.popleft()
            at += burst.delay + len(burst.data or b"") * self._wire.character_time
            if at > self._loop.time():
                self._loop.call_at(at, self._resume, burst, bursts, at)
                return
            self._emit(burst)

    def _resume(self, burst: Burst, bursts: deque[Burst], at: float) -> None:
        self._emit(burst)
        self._play(bursts, at)

    def _emit(self, burst: Burst) -> None:
        now = self._loop.time()
        if self._ended or now > burst.deadline:
            return
        if burst.data is None:
            self._close()
        elif burst.data:
            self._quiet_at = now
            self._send(burst.data)
