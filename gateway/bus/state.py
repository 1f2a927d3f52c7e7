"""The one owner of a wire: when a request may go, and which bytes are its reply.

It is a state machine that is handed bytes and the time. The process may be paused at any point, so
its caller keeps three rules:

1. Before it sends, and before it calls `tick`, it reads the clock and then empties the port. So
   whatever had arrived by that time has been seen.
2. It calls `sent` with a time read after the write. So no wait is counted from too early.
3. It hands over every byte, in order, whether or not a reply is awaited.

This module has what all framings share. `line_state` and `tcp_state` have the rest.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass
from typing import Self

from gateway.modbus.errors import Disconnected, ExceptionReply, ModbusError, NoReply
from gateway.modbus.requests import Request
from gateway.plant import Bus, Station, TcpAddress

BROADCAST_TURNAROUND = 0.15  # serial line guide, 2.4.1
KEPT_BYTES = 2048  # several times the longest frame with its echo
_SETTLING_TIME = 0.1
LATE_REPLY = 2.1  # timeouts: twice, and a margin for the delivery of one that is just that late
_DELIVERY = 0.02
#: The outcomes that are a valid reply to their request.
REPLIES = (bytes, ExceptionReply)


@dataclass(slots=True)
class Transaction:
    """One request, from its sending to its outcome."""

    station: Station
    request: Request
    #: Whether it may be sent twice, which is so only if it changes nothing.
    repeatable: bool
    frame: bytes
    sent_at: float = math.inf
    received: bytes = b""
    #: The reply's data or the failure; None while it is open.
    outcome: bytes | ModbusError | None = None


class WireState(ABC):
    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        #: When `tick` is next due.
        self.deadline = math.inf
        #: The connection cannot be trusted, and the caller must close it.
        self.must_close = False
        #: By unit, how often a reply that was accepted has since come into doubt.
        self.doubts: defaultdict[int, int] = defaultdict(int)
        #: The units that did not answer their latest request.
        self.silent: set[int] = set()
        self._character_time = bus.character_time
        self._open: Transaction | None = None
        self._settled_at = -math.inf
        self._quiet_at = -math.inf  # when the last frame, either way, ended
        self._heard: set[int] = set()  # the units that have answered on this connection
        self._timeouts = 0  # in a row

    @property
    def in_use(self) -> bool:
        """Whether this connection has carried a reply."""
        return bool(self._heard)

    @property
    def echoes(self) -> bool:
        """Whether the adapter is taken to hear itself."""
        return False

    @property
    def may_echo_unnoticed(self) -> bool:
        """Whether no request has yet shown if it does."""
        return False

    @property
    def test_request(self) -> Request | None:
        """A read that must go next to make sense of the last request, which is then sent again."""
        return None

    @property
    def in_step_at(self) -> float:
        """When no reply is left that the wire's next user might take for its own."""
        return -math.inf

    @property
    def idle_at(self) -> float:
        """When the connection is to be given up, if nothing is sent until then."""
        idle = self.bus.close_when_idle
        return math.inf if idle is None else max(self._quiet_at + idle, self.in_step_at)

    def ready_at(self, station: Station) -> float:
        """When this unit may be asked again. Others may be asked meanwhile."""
        return -math.inf

    def free_at(self, station: Station) -> float:
        """When the wire has been quiet for long enough to carry a request to this unit."""
        return max(self._settled_at, self._quiet_at + self.bus.silence + station.request_delay)

    def could_misread(self) -> bool:
        """Whether bytes that lie unread in the port could pass for the next request's reply."""
        return True

    @abstractmethod
    def take_over(self, before: Self) -> None:
        """Go on where the wire's state under an earlier configuration left off."""

    def opened(self, now: float, took: float, *, after_failure: bool) -> None:
        """A converter may hand over what it kept while nobody was connected. That comes about one
        round trip after connecting, which is what connecting `took`."""
        settling = _SETTLING_TIME + 2 * min(took, 1.0) if self.could_misread() else 0.0
        self._settled_at = now + max(self.bus.connect_delay, settling)
        self._quiet_at = now

    def closed(self, cause: str, now: float) -> None:
        if self._open:
            self._end(Disconnected(cause), now)
        self.must_close = False
        self._heard.clear()
        self._timeouts = 0

    def begin(
        self, station: Station, request: Request, now: float, *, repeatable: bool
    ) -> Transaction:
        """The caller is about to write the transaction's frame."""
        assert self._open is None, "one request at a time"
        assert not self.must_close
        self._open = Transaction(station, request, repeatable, self._prepare(station, request, now))
        return self._open

    def sent(self, now: float) -> None:
        assert self._open
        station = self._open.station
        self._open.sent_at = now
        self._quiet_at = now + len(self._open.frame) * self._character_time
        wait = BROADCAST_TURNAROUND if station.broadcast else station.timeout
        self.deadline = self._quiet_at + wait

    def receive(self, data: bytes, now: float) -> None:
        self._quiet_at = now
        if self._open and len(self._open.received) < KEPT_BYTES:
            self._open.received += data

    @abstractmethod
    def tick(self, now: float) -> None:
        """The deadline has passed. Ends the open transaction, or sets a later deadline."""

    @abstractmethod
    def _prepare(self, station: Station, request: Request, now: float) -> bytes:
        """Get ready for this request's reply, and return its frame."""

    def _late_until(self, transaction: Transaction) -> float:
        """Until when a reply that has missed its timeout must be reckoned with."""
        request, bus = transaction.request, self.bus
        on_the_wire = bus.wire_time(len(request.pdu)) + bus.wire_time(request.reply_length)
        late = LATE_REPLY * transaction.station.timeout
        return transaction.sent_at + late + on_the_wire + _DELIVERY

    def _end(self, outcome: bytes | ModbusError, now: float) -> None:
        transaction, self._open = self._open, None
        assert transaction
        transaction.outcome = outcome
        self.deadline = math.inf
        if transaction.station.broadcast or not isinstance(outcome, REPLIES):
            self._ended_without_reply(transaction)
            return
        unit = transaction.station.unit_id
        self._heard.add(unit)
        self._timeouts = 0
        if isinstance(outcome, bytes) or outcome.answered:
            self.silent.discard(unit)
        else:
            self.silent.add(unit)

    def _ended_without_reply(self, transaction: Transaction) -> None:
        if transaction.station.broadcast:
            return
        self.silent.add(transaction.station.unit_id)
        if isinstance(self.bus.port, TcpAddress):
            # A half-open socket is nothing but silence. Behind a converter that serves other
            # units well, one dead unit's try and retry are no reason to reconnect.
            self._timeouts += isinstance(transaction.outcome, NoReply)
            half_open = self._timeouts >= (2 if len(self._heard) <= 1 else 3)
            # Closing keeps the kernel from delivering a write after it has been given up.
            self.must_close |= half_open or transaction.request.writes


def outcome_of(request: Request, pdu: bytes) -> bytes | ModbusError:
    try:
        return request.data_of(pdu)
    except ModbusError as error:
        return error.with_traceback(None)
