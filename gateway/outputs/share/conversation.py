"""One client's connection. Its requests go to the bus one at a time, so clients take turns."""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import cast

from gateway.commands.shared import Client
from gateway.modbus.errors import DEVICE_BUSY
from gateway.modbus.framing import Frame, FramingError, wrap
from gateway.modbus.server import RequestReader, exception_pdu
from gateway.plant import TcpAddress

log = logging.getLogger(__name__)

MAX_CLIENTS = 16
MAX_WAITING = 32  # requests of one client
IDLE_TIME = 300.0
HALF_CLOSE_WITHIN = 0.1
_LOG_EVERY = 600.0
_MAX_UNREAD = 65_536  # bytes of replies

#: Takes a request and when it arrived, and gives the reply's PDU, if there is to be one.
Relay = Callable[[Client, Frame, float], asyncio.Future[bytes | None]]


class Clients:
    """The clients of one shared bus."""

    def __init__(self, bus: str, relay: Relay) -> None:
        self.relay = relay
        self.connected: set[Conversation] = set()
        self.counts = {"requests": 0, "closed": 0}
        self.closed = False
        self._bus = bus
        self._quiet_until: dict[str, float] = {}

    def close(self) -> None:
        self.closed = True
        for conversation in list(self.connected):
            conversation.close()

    def note_closing(self, client: Client, why: str, now: float) -> None:
        self.counts["closed"] += 1
        if now >= self._quiet_until.get(why, -math.inf):
            self._quiet_until[why] = now + _LOG_EVERY
            log.warning("bus %s: closing the client %s, since %s", self._bus, client.address, why)


class Conversation(asyncio.Protocol):
    def __init__(self, clients: Clients) -> None:
        self._clients = clients
        self._loop = asyncio.get_running_loop()
        self._reader = RequestReader("tcp")
        self._waiting: deque[tuple[Frame, float]] = deque()  # the bus has the first
        self._has_finished = False
        self._idle: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(_MAX_UNREAD)
        host, port, *_ = transport.get_extra_info("peername") or ("unknown", 0)
        self._client = Client(str(TcpAddress(host, port)))
        if self._clients.closed:
            self.close()
        elif len(self._clients.connected) >= MAX_CLIENTS:
            self.close(f"{MAX_CLIENTS} are the limit")
        else:
            self._clients.connected.add(self)
            self._watch_idle_time()

    def data_received(self, data: bytes) -> None:
        try:
            frames = self._reader.feed(data)
        except FramingError:
            self.close("it does not speak Modbus TCP")
            return
        for frame in frames:
            self._clients.counts["requests"] += 1
            if len(self._waiting) >= MAX_WAITING:
                self._send(frame, exception_pdu(frame.pdu[0], DEVICE_BUSY))
                continue
            self._waiting.append((frame, self._loop.time()))
            if len(self._waiting) == 1:
                self._relay()

    def eof_received(self) -> bool:
        """Returns whether to keep the connection open for the replies.

        A client that closes its sending side right after a request still wants the reply. One that
        closes it later has given up waiting.
        """
        self._has_finished = bool(self._waiting) and (
            self._loop.time() - self._waiting[-1][1] < HALF_CLOSE_WITHIN
        )
        return self._has_finished

    def pause_writing(self) -> None:
        self.close("it does not read its replies")

    def connection_lost(self, exc: Exception | None) -> None:
        self.close()

    def close(self, why: str | None = None) -> None:
        if why:
            self._clients.note_closing(self._client, why, self._loop.time())
        self._client.gone = True
        self._clients.connected.discard(self)
        if self._idle:
            self._idle.cancel()
        if self._transport.get_write_buffer_size():
            self._transport.abort()
        self._transport.close()

    def _relay(self) -> None:
        frame, arrived = self._waiting[0]
        answer = self._clients.relay(self._client, frame, arrived)
        answer.add_done_callback(partial(self._answered, frame))

    def _answered(self, frame: Frame, answer: asyncio.Future[bytes | None]) -> None:
        if pdu := answer.result():
            self._send(frame, pdu)
        self._waiting.popleft()
        if self._has_finished and not self._waiting:
            self.close()
        elif not self._client.gone:
            self._watch_idle_time()
            if self._waiting:
                self._relay()

    def _send(self, request: Frame, pdu: bytes) -> None:
        if not self._client.gone:
            self._transport.write(wrap("tcp", request.unit, pdu, request.transaction))

    def _watch_idle_time(self) -> None:
        if self._idle:
            self._idle.cancel()
        self._idle = self._loop.call_later(IDLE_TIME, self.close)
