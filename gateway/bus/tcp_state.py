"""Modbus TCP, where a transaction id ties each reply to its request."""

import logging
import math
from collections import deque
from typing import NamedTuple, Self

from gateway.bus.state import REPLIES, Transaction, WireState, outcome_of
from gateway.modbus.errors import BadReply, NoReply, OutOfStep
from gateway.modbus.framing import Frame, FramingError, frame_length, wrap
from gateway.modbus.replies import take_from_stream
from gateway.modbus.requests import EXCEPTION_FLAG, Request
from gateway.plant import Bus, Station

log = logging.getLogger(__name__)

_REMEMBERED = 16
_MBAP = frame_length("tcp", 0)  # bytes before the PDU
_HEADER = _MBAP + 1  # with the function code


class _Overdue(NamedTuple):
    """A request that was given up, and whose reply may still come."""

    id: int
    transaction: Transaction
    until: float


class TcpState(WireState):
    def __init__(self, bus: Bus) -> None:
        super().__init__(bus)
        self._id = 0
        self._stream = bytearray()
        self._overdue: list[_Overdue] = []
        self._given_up: deque[int] = deque(maxlen=_REMEMBERED)  # ids, however long ago
        self._blocked_until: dict[int, float] = {}  # by unit, only where ids are not checked
        self._heard_stray_id = False
        self._ids_reported = False

    @property
    def in_step_at(self) -> float:
        return max(self._blocked_until.values(), default=-math.inf)

    def ready_at(self, station: Station) -> float:
        return self._blocked_until.get(station.unit_id, -math.inf)

    def could_misread(self) -> bool:
        return not self.bus.check_transaction_id

    def free_at(self, station: Station) -> float:
        return super().free_at(station) if station.request_delay else self._settled_at

    def take_over(self, before: Self) -> None:
        self._id, self._blocked_until = before._id, before._blocked_until

    def closed(self, cause: str, now: float) -> None:
        super().closed(cause, now)
        self._stream.clear()
        self._overdue.clear()

    def receive(self, data: bytes, now: float) -> None:
        super().receive(data, now)
        if (answer := self._perfect_answer(data)) is not None:
            self._end(answer, now)
            return
        self._stream += data
        try:
            while self._stream and (frame := take_from_stream(self._stream)):
                self._match(frame, now)
        except FramingError as error:
            if self._open and not self._open.station.broadcast:
                self._end(BadReply(str(error)), now)
            self.must_close |= bool(self._overdue)
            self._stream.clear()

    def tick(self, now: float) -> None:
        assert self._open
        if self._open.station.broadcast:
            self._end(b"", now)
        elif self._stream:
            self._end(BadReply("a frame shorter than it says"), now)
        else:
            self._report_stray_ids()
            self._end(NoReply("no reply"), now)

    def _prepare(self, station: Station, request: Request, now: float) -> bytes:
        # Only here does a reply stop being expected. Later, the time of reading it would count,
        # which after a pause is not the time of its arrival.
        if self._overdue:
            self._overdue = [it for it in self._overdue[-_REMEMBERED:] if now < it.until]
        if not self._overdue:
            self._stream.clear()  # padding, since it cannot be the first part of a late reply
        self._heard_stray_id = False
        self._id = self._id % 0xFFFF + 1
        return wrap("tcp", station.unit_id, request.pdu, self._id)

    def _perfect_answer(self, data: bytes) -> bytes | None:
        """The reply's data, if `data` is byte for byte the awaited frame and nothing else is due.

        Nearly every reply is. `_match` would come to the same at twice the cost.
        """
        transaction = self._open
        if transaction is None or transaction.station.broadcast or self._stream or self._overdue:
            return None
        head, size = transaction.request.shapes[0]
        answer = data[_MBAP + len(head) :]
        frame = wrap("tcp", transaction.station.unit_id, head + answer, self._id)
        return answer if len(answer) == size and data == frame else None

    def _match(self, frame: Frame, now: float) -> None:
        transaction, checked = self._open, self.bus.check_transaction_id
        if transaction is None:
            self.must_close |= not checked  # a reply too many, and nothing to tell them apart
        elif transaction.station.broadcast:
            pass
        elif checked and frame.transaction != self._id:
            self._heard_stray_id |= frame.transaction not in self._given_up
        elif frame.unit != transaction.station.unit_id:
            self._end(BadReply(f"the reply is from unit {frame.unit}"), now)
        elif self._overdue and self._ends_in_a_late_reply(frame):
            self._end(OutOfStep("a frame shorter than it says, with a late reply behind it"), now)
        else:
            self._end(outcome_of(transaction.request, frame.pdu), now)

    def _ends_in_a_late_reply(self, frame: Frame) -> bool:
        """There is no checksum to show that a frame was cut short and another has filled it up.

        Data may look like a header, so it takes the whole of a reply that is still expected, and
        that reply must reach the frame's end.
        """
        received = frame.pdu + self._stream
        for late in self._overdue:
            unit, request = late.transaction.station.unit_id, late.transaction.request
            refusal = bytes([request.pdu[0] | EXCEPTION_FLAG, 0])
            for pdu in (request.pdu[:1].ljust(request.reply_length), refusal):
                whole = wrap("tcp", unit, pdu, late.id)
                earliest = max(0, len(frame.pdu) - len(whole))
                start = received.find(whole[:_HEADER], earliest)
                if 0 <= start < len(frame.pdu) and start + len(whole) <= len(received):
                    return True
        return False

    def _ended_without_reply(self, transaction: Transaction) -> None:
        super()._ended_without_reply(transaction)
        outcome = transaction.outcome
        if isinstance(outcome, BadReply):
            self.must_close = True  # the stream may have lost its place
        elif isinstance(outcome, NoReply) or transaction.station.broadcast:
            self._given_up.append(self._id)
            self._overdue.append(_Overdue(self._id, transaction, self._late_until(transaction)))
        if self.could_misread() and not isinstance(outcome, REPLIES):
            # A new connection is not enough: a converter gives a late reply to whoever is there.
            self.must_close = True
            self._blocked_until[transaction.station.unit_id] = self._late_until(transaction)

    def _report_stray_ids(self) -> None:
        if self._heard_stray_id and not self._ids_reported:
            self._ids_reported = True
            log.warning(
                "bus %s: replies do not carry their request's transaction id; "
                "if the device cannot echo it, set `check_transaction_id: false`",
                self.bus.name,
            )
