"""Joins a `WireState` to a port and the clock. It connects on demand; the state decides."""

import asyncio
import logging
import math
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from gateway.bus.port import Opener, Port
from gateway.bus.state import Transaction, WireState
from gateway.bus.wake_up import WakeUp
from gateway.modbus.errors import BadReply, Disconnected, ModbusError
from gateway.modbus.requests import MAX_PDU, Request
from gateway.plant import Bus, Station, TcpAddress
from gateway.text import printable

log = logging.getLogger(__name__)
#: At DEBUG, every frame in hex with its meaning.
trace = logging.getLogger("gateway.trace")

_REOPEN_PAUSE = 0.5  # a failure to connect stands this long, so the devices do not each try
_CLOSED_AT_ONCE = "the connection was closed at once"
_TIMER_STEP = 0.001
_MOST_READS = 64  # in emptying a port, which a flood could keep from ever being empty
_RECENT = 50


class Exchange(NamedTuple):
    """A request and everything that came back."""

    time: float
    unit_id: int
    request: Request
    sent: bytes
    received: bytes
    error: str | None


class Link:
    """Has one user at a time, which awaits each call."""

    def __init__(self, state: WireState, opener: Opener) -> None:
        self.state = state
        self.bus = state.bus
        self.requests = 0
        self.errors: Counter[str] = Counter()
        #: Why the port cannot be opened, while that is so.
        self.fault: str | None = None
        self._opener = opener
        self._recent: deque[tuple[float, Transaction]] = deque(maxlen=_RECENT)
        self._port: Port | None = None
        self._loop = asyncio.get_running_loop()
        self._reopen_at = -math.inf
        self._closed_as_idle = False
        self._change: WakeUp | None = None  # what a transaction is waiting on
        self._timer: asyncio.TimerHandle | None = None

    @property
    def connected(self) -> bool:
        """A port that was closed only for being idle counts as connected."""
        return self._port is not None or self._closed_as_idle

    @property
    def recent(self) -> list[Exchange]:
        """The latest requests, oldest first."""
        return [
            Exchange(when, it.station.unit_id, it.request, it.frame, it.received, _problem(it))
            for when, it in self._recent
        ]

    async def transact(
        self,
        station: Station,
        request: Request,
        *,
        repeatable: bool = False,
        last_check: Callable[[], None] | None = None,
    ) -> bytes:
        """Send a request and return its reply's data, or raise `ModbusError`.

        `last_check` runs once nothing is left to wait for, and may raise to keep the request
        from being sent. A broadcast returns no data. A `repeatable` request is sent again if
        it met the device closing an idle connection.
        """
        await self._wait_for_turn(station, repeatable=repeatable)
        if last_check:
            last_check()
        may_cross_a_close = repeatable and self.state.in_use
        outcome = await self._exchange(station, request, repeatable=repeatable)
        if isinstance(outcome, bytes):
            return outcome
        again = []
        if repeatable and (test := self.state.test_request):
            again = [test, request]
        elif may_cross_a_close and isinstance(outcome, Disconnected):
            again = [request] if isinstance(self.bus.port, TcpAddress) else []
        for each in again:
            await self._wait_for_turn(station, repeatable=True)
            outcome = await self._exchange(station, each, repeatable=True)
        if isinstance(outcome, ModbusError):
            raise outcome
        return outcome

    async def settle(self, at_most: float = math.inf) -> None:
        """Wait out any late reply, which the port's next user might take for its own."""
        await asyncio.sleep(max(0, min(self.state.in_step_at - self._loop.time(), at_most)))

    def close_if_idle(self, now: float) -> float:
        """Called when there is nothing to send. Returns when to call it again."""
        if self._port is None:
            return math.inf
        if now < self.state.idle_at:
            return self.state.idle_at
        self.close()
        self._closed_as_idle = True
        return math.inf

    def close(self, cause: str = "the port was closed") -> None:
        if port := self._port:
            self._port = None
            port.close()
            if self._timer:
                self._timer.cancel()
                self._timer = None
            self.state.closed(cause, self._loop.time())

    async def _wait_for_turn(self, station: Station, *, repeatable: bool) -> None:
        state, connected_now = self.state, False
        time_left = None
        while True:
            now = self._loop.time()
            # Before a write, this also finds a connection that the device has closed.
            if state.could_misread() or not repeatable:
                self._empty_port()
            if (wait := state.ready_at(station) - now) > 0:
                await asyncio.sleep(wait)
            elif self._port is None:
                if connected_now:
                    self._reopen_at = now + _REOPEN_PAUSE
                    raise Disconnected(_CLOSED_AT_ONCE, in_doubt=False)
                await self._connect(station)
                connected_now, time_left = True, None
            elif (wait := state.free_at(station) - now) > 0:
                # Add up the waits: by the clock, a pause of this process would count too.
                if time_left is None:
                    time_left = wait + station.timeout + self.bus.wire_time(MAX_PDU)
                elif time_left < 0:
                    self.errors[BadReply.reason] += 1
                    raise BadReply(
                        "the line is never silent; is there another master?", in_doubt=False
                    )
                time_left -= max(wait, _TIMER_STEP)
                await asyncio.sleep(wait)
            else:
                return

    async def _connect(self, station: Station) -> None:
        began, self._closed_as_idle = self._loop.time(), False
        if began < self._reopen_at:
            raise Disconnected(self.fault or _CLOSED_AT_ONCE, in_doubt=False)
        try:
            self._port = await self._opener.open(station.timeout)
        except OSError as error:
            fault = str(error)
            if fault != self.fault:
                log.error("bus %s: %s", self.bus.name, fault)
            self.fault = fault
            self.errors[Disconnected.reason] += 1
            self._reopen_at = self._loop.time() + _REOPEN_PAUSE
            raise Disconnected(fault, in_doubt=False) from None
        now = self._loop.time()
        self.state.opened(now, now - began, after_failure=self._reopen_at > -math.inf)
        self._port.watch(self._on_readable)
        if self.fault:
            log.info("bus %s: %s is back", self.bus.name, self.bus.port)
        self.fault = None

    async def _exchange(
        self, station: Station, request: Request, *, repeatable: bool
    ) -> bytes | ModbusError:
        assert self._port
        tracing = trace.isEnabledFor(logging.DEBUG)
        transaction = self.state.begin(station, request, self._loop.time(), repeatable=repeatable)
        try:
            try:
                self._port.write(transaction.frame)
            finally:
                self.state.sent(self._loop.time())
                self.requests += 1
            if tracing:
                trace_frame(
                    self.bus, ">", transaction.frame, f"unit {station.unit_id}: {request.meaning}"
                )
            while transaction.outcome is None:
                await self._next_change()
        except OSError as error:
            self.close(error.strerror or str(error))
        finally:
            if transaction.outcome is None:  # cancelled
                self.close()
        assert transaction.outcome is not None
        self._recent.append((time.time(), transaction))
        if isinstance(transaction.outcome, ModbusError):
            self.errors[transaction.outcome.reason] += 1
        if tracing and not station.broadcast:
            trace_frame(self.bus, "<", transaction.received, _problem(transaction) or "ok")
        return transaction.outcome

    def _next_change(self) -> WakeUp:
        """A timer that is early does no harm, so one serves all the requests until it fires."""
        if self._timer is None or self.state.deadline < self._timer.when():
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(self.state.deadline, self._on_deadline)
        self._change = WakeUp(loop=self._loop)
        return self._change

    def _on_readable(self) -> None:
        deadline = self.state.deadline
        self._read()
        if self._change and self.state.deadline != deadline:
            self._change.fire()

    def _on_deadline(self) -> None:
        self._timer = None
        now = self._loop.time()
        self._empty_port()
        if now >= self.state.deadline:
            self.state.tick(now)
            self._close_if_required()
        if self._change:
            self._change.fire()

    def _empty_port(self) -> None:
        for _ in range(_MOST_READS):
            if not self._read():
                return

    def _read(self) -> bool:
        try:
            data = self._port.read() if self._port else b""
        except OSError as error:
            self.close(error.strerror or str(error))
            return False
        if data:
            self.state.receive(data, self._loop.time())
            self._close_if_required()
        return bool(data)

    def _close_if_required(self) -> None:
        if self.state.must_close:
            self.close()


def _problem(transaction: Transaction) -> str | None:
    return str(transaction.outcome) if isinstance(transaction.outcome, ModbusError) else None


def trace_frame(bus: Bus, arrow: str, frame: bytes, meaning: str) -> None:
    shown = frame.hex(" ").upper() or "-"
    if bus.framing == "ascii" and frame:
        shown += f"  {printable(frame.decode('latin-1').strip())}"
    trace.debug("%s %s %s  (%s)", bus.name, arrow, shown, meaning)
