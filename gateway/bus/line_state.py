"""RTU and ASCII, on a serial line or through a transparent converter.

Nothing in such a reply says which request it answers. These rules make up for that:

1. After a request that got no valid reply, the unit is asked nothing for twice its timeout.
2. Such a request is remembered, and so is another master's. A frame that could answer one of those
   is not taken for ours: the unit gets time to finish, and is asked again.
3. Where a reply may be one too early, the wait goes on for a moment. A second reply in that time
   shows that the first was not ours.
4. A reply that nobody asked for puts the unit's latest replies in doubt.
5. Whoever had the wire before this process may have left a request on it, so the first request
   waits for one timeout.

Only the unit concerned has to wait. The others go on meanwhile.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from gateway.bus.line_reader import LineReader
from gateway.bus.state import KEPT_BYTES, LATE_REPLY, REPLIES, Transaction, WireState, outcome_of
from gateway.bus.unit_state import Unanswered, UnitState
from gateway.modbus.errors import BadReply, ModbusError, NoReply, OutOfStep
from gateway.modbus.framing import Frame, wrap
from gateway.modbus.replies import as_request
from gateway.modbus.requests import Request
from gateway.plant import Bus, SerialLine, Station

log = logging.getLogger(__name__)

# The longest pause within a frame. For RTU that is the delay of USB adapters and networks, not
# the 1.5 characters of the serial line guide; for ASCII it is the guide's second (2.5.2.1).
_PAUSES = {"rtu": 0.1, "ascii": 1.1}
LONGEST_FIRST_WAIT = 3.0
_SUSPECT_FOR = 30.0
_WARN_EVERY = 600.0
_MAYBE_EARLIER = "the reply may be to an earlier request"
_UNASKED = "a reply from unit %d that nobody here asked for"


@dataclass(slots=True)
class _Candidate:
    """A frame that fits the open request, and is its reply unless another follows."""

    pdu: bytes
    arrived: float
    #: Until when to listen for another; None for not at all.
    listen_until: float | None
    #: Whether it may well belong to an earlier request, so that a second one would be ours.
    gives_way: bool
    #: Whether it has been counted as an earlier write's reply, so that it cannot confirm this one.
    already_counted: bool = False


class LineState(WireState):
    def __init__(self, bus: Bus, ours_since: float) -> None:
        super().__init__(bus)
        self._ours_since = ours_since
        self._used = False
        self._units: defaultdict[int, UnitState] = defaultdict(UnitState)
        self._reader = LineReader(bus, self._awaited)
        self._pause = _PAUSES[bus.framing] + 2 * bus.character_time
        self._timeout_at = math.inf
        self._candidate: _Candidate | None = None
        self._candidate_after_echo = False
        self._misfit: ModbusError | None = None  # about the unit's frame that did not fit
        self._misfit_was_earlier = False  # whether that frame fits the request before
        self._warn_at = -math.inf

    @property
    def echoes(self) -> bool:
        return self._reader.echoes

    @property
    def may_echo_unnoticed(self) -> bool:
        return self._reader.may_echo_unnoticed

    @property
    def test_request(self) -> Request | None:
        return self._reader.echo_test

    @property
    def in_step_at(self) -> float:
        return max((it.blocked_until for it in self._units.values()), default=-math.inf)

    def ready_at(self, station: Station) -> float:
        first = self._ours_since + min(station.timeout, LONGEST_FIRST_WAIT)
        return max(first, self._units[station.unit_id].blocked_until)

    def take_over(self, before: Self) -> None:
        self._ours_since, self._used, self._units = before._ours_since, before._used, before._units

    def opened(self, now: float, took: float, *, after_failure: bool) -> None:
        super().opened(now, took, after_failure=after_failure)
        if after_failure and not self._used:  # another program may have closed it only now
            self._ours_since = now

    def closed(self, cause: str, now: float) -> None:
        if self._candidate:  # there is nothing more to listen for
            self._accept(self._candidate, now)
        super().closed(cause, now)
        if isinstance(self.bus.port, SerialLine):  # the next adapter may be another
            self._reader.forget_echo()

    def sent(self, now: float) -> None:
        super().sent(now)
        transaction = self._open
        assert transaction
        station, unit = transaction.station, self._units[transaction.station.unit_id]
        self._used = True
        self._timeout_at = self.deadline
        self._reader.begin(transaction)
        self._candidate_after_echo = False
        unit.asked(station.timeout, now)
        if not transaction.repeatable:
            for each in self._units.values() if station.broadcast else [unit]:
                each.outdate()

    def receive(self, data: bytes, now: float) -> None:
        super().receive(data, now)
        self._reader.feed(data)
        self._match_all(self._reader.frames(), now)
        if self._candidate and self._candidate.listen_until is None:
            self._accept(self._candidate, now)
        elif self._open:
            self._set_deadline(now)

    def tick(self, now: float) -> None:
        transaction = self._open
        assert transaction
        stalled, over = now >= self._quiet_at + self._pause, now >= self._ends_at()
        self._match_all(self._reader.frames(stalled=stalled, final=over), now)
        if self._open is None:
            return
        if self._candidate and now >= (self._candidate.listen_until or now):
            self._accept(self._candidate, now)
        elif self._candidate or now < self._ends_at():
            self._set_deadline(now)
        elif transaction.station.broadcast:
            self._end(b"", now)
        else:
            complaint = self._reader.complaint
            self._end(
                self._misfit or (BadReply(complaint) if complaint else NoReply("no reply")), now
            )

    def _prepare(self, station: Station, request: Request, now: float) -> bytes:
        return wrap(self.bus.framing, station.unit_id, request.pdu)

    def _awaited(self, unit_id: int) -> list[Request]:
        unit = self._units.get(unit_id)
        awaited = [it.request for it in unit.unanswered] if unit else []
        if self._open and self._open.station.unit_id == unit_id:
            awaited.append(self._open.request)
        return awaited

    def _ends_at(self) -> float:
        """The timeout is for the first byte: a reply that has begun may run to its end."""
        assert self._open
        end = (self._candidate and self._candidate.listen_until) or self._timeout_at
        if self._reader.reply_has_begun and len(self._open.received) < KEPT_BYTES:
            return max(end, self._quiet_at + self._pause)
        return end

    def _set_deadline(self, now: float) -> None:
        stalls_at = self._quiet_at + self._pause
        self.deadline = self._ends_at()
        if self._reader.waiting and now < stalls_at:
            self.deadline = min(self.deadline, stalls_at)

    def _match_all(self, frames: Iterable[Frame], now: float) -> None:
        for frame in frames:
            self._drop_what_came_before_the_echo()
            self._match(frame, now)
        self._drop_what_came_before_the_echo()

    def _drop_what_came_before_the_echo(self) -> None:
        """A frame ahead of the echo was on the line before our request, so it is not the reply."""
        if self._candidate and self._reader.heard_echo and not self._candidate_after_echo:
            self._candidate = None
        self._candidate_after_echo = self._reader.heard_echo

    def _match(self, frame: Frame, now: float) -> None:
        """Decide whose frame this is."""
        unit, pdu, transaction = self._units[frame.unit], frame.pdu, self._open
        if transaction and frame.unit != transaction.station.unit_id:
            transaction = None
        owing = unit.owing(pdu) if unit.unanswered else []
        if transaction and transaction.station.broadcast:
            pass  # an echo, since nothing answers a broadcast
        elif transaction and transaction.request.fits(pdu) and not (owing and self._candidate):
            self._consider(transaction, pdu, owing, now)
        elif owing:
            unit.settle(owing, now)
            if transaction and self._candidate and not any(it.foreign for it in owing):
                # The unit is still catching up, so the frame before this one was not ours either.
                self._candidate, self._timeout_at = None, now + transaction.station.timeout
                if transaction.request.fits(pdu):
                    self._hold_until_caught_up(transaction, pdu, owing, now)
        elif pdu == unit.last_reply:
            pass  # sent twice
        elif (
            transaction and transaction.request.mirrored and pdu[:3] == transaction.request.pdu[:3]
        ):
            self._misfit = transaction.request.misfit(pdu)  # it confirms another value
        elif request := as_request(pdu):
            unit.outdate()
            expires = now + LATE_REPLY * unit.timeout
            unit.unanswered.append(Unanswered(request, foreign=True, expires=expires))
            self._suspect(frame.unit, now, "a request to unit %d that is not ours")
        else:
            was_earlier = bool(unit.last_request and unit.last_request.fits(pdu))
            if transaction and not self._candidate:  # the device's own odd answer, if none follows
                self._misfit, self._misfit_was_earlier = (
                    transaction.request.misfit(pdu),
                    was_earlier,
                )
            else:
                self.doubts[frame.unit] += was_earlier
                self._suspect(frame.unit, now, _UNASKED)

    def _consider(
        self, transaction: Transaction, pdu: bytes, owing: list[Unanswered], now: float
    ) -> None:
        """A frame fits the open request. `owing` has the earlier requests that it fits as well."""
        request, unit_id = transaction.request, transaction.station.unit_id
        unit, first = self._units[unit_id], self._candidate
        if self._misfit and self._misfit_was_earlier:
            self._misfit_was_earlier = False
            self.doubts[unit_id] += 1
            self._suspect(unit_id, now, _UNASKED)
        if owing:
            unit.settle(owing, now)
            self._consider_owed(transaction, pdu, owing, now)
        elif first is None:
            early = unit.may_be_too_early(request, pdu, now - transaction.sent_at)
            listen = early or unit.is_due_for_listening(now)
            until = now + min(unit.listening_time, self._timeout_at - transaction.sent_at)
            repeat = pdu == unit.last_reply
            self._candidate = _Candidate(pdu, now, until if listen else None, gives_way=repeat)
        elif first.gives_way:
            self._candidate = _Candidate(pdu, now, first.listen_until, gives_way=pdu == first.pdu)
        elif pdu != first.pdu:
            self.doubts[unit_id] += 1
            self._suspect(unit_id, now, _UNASKED)
            self._end(OutOfStep("two different replies came"), now)

    def _consider_owed(
        self, transaction: Transaction, pdu: bytes, owing: list[Unanswered], now: float
    ) -> None:
        request, unit = transaction.request, self._units[transaction.station.unit_id]
        if any(it.foreign for it in owing):
            self._end(OutOfStep("the reply may be to a second master's request"), now)
            unit.outdate()
            unit.unanswered[-1].expires = unit.blocked_until
        elif not transaction.repeatable:
            self._hold_until_caught_up(transaction, pdu, owing, now)
        elif all(it.request == request and now < it.fresh_until for it in owing):
            # A retry: either reply will do, and the other one may still come.
            unit.answered(request, pdu, now - transaction.sent_at, now)
            unit.unanswered.append(Unanswered(request))
            self._end(outcome_of(request, pdu), now)
            unit.wait_for_the_rest(now)
        else:
            self._end(OutOfStep(_MAYBE_EARLIER), now)
            unit.wait_for_the_rest(now)

    def _hold_until_caught_up(
        self, transaction: Transaction, pdu: bytes, owing: list[Unanswered], now: float
    ) -> None:
        """The frame may confirm an earlier write. A write cannot be repeated to find out, so wait
        for a second frame. If none comes, this one counts only if both writes were the same."""
        request, until = transaction.request, now + transaction.station.timeout
        same = all(it.request == request for it in owing)
        self._candidate = _Candidate(pdu, now, until, gives_way=True, already_counted=not same)

    def _accept(self, candidate: _Candidate, now: float) -> None:
        transaction = self._open
        assert transaction
        unit = self._units[transaction.station.unit_id]
        if candidate.already_counted:
            self._end(OutOfStep(_MAYBE_EARLIER), now)
            unit.wait_for_the_rest(now)
            return
        took = min(candidate.arrived, self._timeout_at) - transaction.sent_at
        unit.answered(transaction.request, candidate.pdu, took, candidate.arrived)
        if candidate.listen_until is not None:
            unit.listened(now)
        if unit.unanswered:  # a device answers in order, so our earlier requests were lost
            for it in [it for it in unit.unanswered if not it.foreign]:
                unit.unanswered.remove(it)
        self._end(outcome_of(transaction.request, candidate.pdu), now)

    def _end(self, outcome: bytes | ModbusError, now: float) -> None:
        transaction = self._open
        assert transaction
        replied = isinstance(outcome, REPLIES) and not transaction.station.broadcast
        if not (replied or transaction.station.broadcast):
            unit = self._units[transaction.station.unit_id]
            unit.blocked_until = late_until = self._late_until(transaction)
            fresh_until = 2 * late_until - transaction.sent_at
            unit.unanswered.append(Unanswered(transaction.request, fresh_until=fresh_until))
        self._reader.end(replied=replied)
        self._candidate = self._misfit = None
        super()._end(outcome, now)

    def _suspect(self, unit_id: int, now: float, what: str) -> None:
        if not self._used or now < self._settled_at:
            return  # left over from before we came
        self._units[unit_id].suspect_until = now + _SUSPECT_FOR
        if now >= self._warn_at:
            self._warn_at = now + _WARN_EVERY
            log.warning(
                "bus %s: heard %s; is there a second master?", self.bus.name, what % unit_id
            )
