"""Everything that is published on one connection goes through its one sender.

Each source of messages has a `Stream`, and the streams take turns. The sender keeps the window of
unanswered messages, the pace, and a deadline for the oldest. When the broker refuses a message for
a temporary reason, its topic waits and is tried again, while the other topics go on.

A refused message may be overtaken by the next one that is already on its way. That one is then sent
again behind it. So that this stays rare, a broker that has lately refused gets only one message of
each topic at a time.
"""

import asyncio
import heapq
import itertools
import logging
import math
from operator import attrgetter

from gateway.mqtt.connection import Connection, ConnectionLost, Refusal, TooFast
from gateway.mqtt.pace import Pace
from gateway.mqtt.refusals import Refusals
from gateway.mqtt.stream import Entry, Gate, Outgoing, Stream

log = logging.getLogger(__name__)

_QUOTA_EXCEEDED = 0x97
# The temporary refusals (MQTT 5, 3.4.2.1), each with the seconds for which it is retried in
# any case. After that, messages are dropped if they hold up others that the broker takes.
_TEMPORARY = {0x80: 10.0, 0x83: 10.0, _QUOTA_EXCEEDED: 60.0}
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
_OVERTAKEN_TIMEOUT = 10.0
_AT_ONCE = 1.0
_PAUSE_BEFORE_A_SUSPECT = 1.5
_LEAVE_AFTER = 15.0  # of nothing but refusals, if there is another broker
_TRIALS = 2
_FLOWING_TOPICS = 64
_TURN = attrgetter("turn", "step")  # at a tie, the stream with the most weight goes first


class Sender:
    def __init__(
        self,
        connection: Connection,
        pace: Pace,
        refusals: Refusals,
        keepalive: float,
        *,
        may_leave: bool,
    ) -> None:
        """It `may_leave` a broker that takes nothing, if there is another to try."""
        self._may_leave = may_leave
        self.connection = connection
        self._pace = pace
        self._refusals = refusals
        self._keepalive = keepalive
        self._loop = asyncio.get_running_loop()
        self._numbers = itertools.count()
        self._waiting: list[Stream] = []  # those that have messages ready
        self._turn = 0.0
        self._in_flight: dict[int, Entry] = {}  # by packet id, oldest first
        self._oldest_since = 0.0
        self._overtaken = False  # a later message than the oldest has been acknowledged
        self._gates: dict[str, Gate] = {}
        self._refusing_since = math.inf  # with nothing accepted since
        self._over_quota: str | None = None  # the latest topic that was
        self._sent_at = -math.inf
        self._timer: asyncio.TimerHandle | None = None
        #: Whether the broker is known to be taking messages.
        self.has_delivered = False
        connection.on_answer = self._answered

    @property
    def demand(self) -> int:
        """How many messages a stream should have ready: at most a quarter of a second's worth."""
        return math.ceil(min(self.connection.window, self._pace.rate(self._loop.time()) / 4))

    def stream(self, weight: int = 1, qos: int = 1) -> Stream:
        """While several have messages waiting, each gets turns in proportion to its `weight`."""
        return Stream(self, weight, qos)

    def add(self, message: Outgoing) -> None:
        self._make_ready((next(self._numbers), message))
        self._pump()

    async def watch(self) -> None:
        """Raises `ConnectionLost` when the connection ends, or a message is left unanswered."""
        connection = self.connection
        try:
            while not connection.ended.done():
                await asyncio.wait([connection.ended], timeout=min(self._keepalive / 4, 4))
                if connection.ended.done():
                    self._learn_from_the_end()
                elif fault := self._fault():
                    connection.end(ConnectionLost(fault))
                else:
                    self._refusals.steady()
                    self._pump()
            raise connection.ended.result()
        finally:
            for timer in (self._timer, *(it.timer for it in self._gates.values())):
                if timer:
                    timer.cancel()

    def _oldest(self) -> Outgoing | None:
        return next(iter(self._in_flight.values()))[1] if self._in_flight else None

    def _fault(self) -> str | None:
        """Why the connection must be given up, if it must."""
        now, oldest, time_limit = self._loop.time(), self._oldest(), 1.5 * self._keepalive
        waited = now - self._oldest_since
        if oldest and self._overtaken and waited > min(time_limit, _OVERTAKEN_TIMEOUT):
            # MQTT 5 forbids sending it again on the same connection (4.4).
            self._refusals.ignored(oldest.topic, oldest.size)
            return "it has left a message unanswered"
        if oldest and waited > time_limit:
            return "the broker has stopped answering"
        if self._may_leave and now - self._refusing_since > _LEAVE_AFTER:
            return "it refuses every message"
        return None

    def _learn_from_the_end(self) -> None:
        now, oldest = self._loop.time(), self._oldest()
        too_fast = isinstance(self.connection.ended.result(), TooFast)
        at_once = self.has_delivered and now - self._oldest_since < _AT_ONCE
        if oldest and oldest.qos and at_once and not too_fast:
            alone = len(self._in_flight) == 1
            too_fast = self._refusals.hung_up(oldest.topic, oldest.size, alone=alone)
        if too_fast:
            self._pace.push_back(now, hung_up=True)
            log.warning(
                "the broker hangs up when messages come too fast; slowing down to %.1f a second. "
                "Set `max_rate` below its limit",
                self._pace.rate(now),
            )

    def _make_ready(self, entry: Entry) -> None:
        stream = entry[1].stream
        if not stream.ready:  # an idle stream does not save up turns
            stream.turn = max(stream.turn, self._turn)
            self._waiting.append(stream)
        heapq.heappush(stream.ready, entry)

    def _pump(self) -> None:
        one_at_a_time = self._refusals.one_at_a_time
        window = 1 if one_at_a_time else self.connection.window
        while (waiting := self._waiting) and len(self._in_flight) < window:
            if self._timer or self.connection.ended.done():
                return
            stream = waiting[0] if len(waiting) == 1 else min(waiting, key=_TURN)
            free_at = self._pace.free_at
            if one_at_a_time and stream.ready[0][1].topic == self._refusals.suspect:
                free_at = max(free_at, self._sent_at + _PAUSE_BEFORE_A_SUSPECT)
            if (now := self._loop.time()) < free_at:
                self._timer = self._loop.call_at(free_at, self._on_timer)
                return
            stream.moved.set()
            if len(stream.ready) == 1:
                waiting.remove(stream)
            self._dispatch(heapq.heappop(stream.ready), now)

    def _on_timer(self) -> None:
        self._timer = None
        self._pump()

    def _dispatch(self, entry: Entry, now: float) -> None:
        (number, message), connection = entry, self.connection
        topic, size = message.topic, message.size
        if (gate := self._gates.get(topic)) and gate.passed != number:
            gate.hold(entry)
        elif size > connection.max_packet:
            self._drop(entry, f"{size} bytes are more than it takes")
        elif self._refusals.blocks(topic, size):
            self._drop(entry, f"{size} bytes on this topic make it hang up or stop answering")
        else:
            if message.qos and not gate and now < self._refusals.expected_until:
                self._gates[topic] = Gate(passed=number)
            if not self._in_flight:
                self._oldest_since, self._overtaken = now, False
            packet_id = connection.publish(
                topic, message.payload, message.qos, message.retain, message.correlation
            )
            self._in_flight[packet_id] = entry
            self._pace.sent(now)
            self._sent_at = now
            self._turn = message.stream.turn = message.stream.turn + message.stream.step

    def _answered(self, packet_id: int, refusal: Refusal | None) -> None:
        if packet_id not in self._in_flight:
            return
        now, oldest = self._loop.time(), self._oldest()
        _, message = entry = self._in_flight.pop(packet_id)
        topic, flowing = message.topic, message.stream.flowing
        assert oldest
        if message is oldest:
            self._oldest_since, self._overtaken = now, False
        elif message.qos:
            self._overtaken = True
        if refusal:
            self._refusing_since = min(self._refusing_since, now)
            flowing.discard(topic)
        else:
            self.has_delivered, self._refusing_since = True, math.inf
            self._pace.accepted(now)
            if message is oldest or topic != oldest.topic:
                self._refusals.accepted(topic, message.size)
            if len(flowing) < _FLOWING_TOPICS:
                flowing.add(topic)
        overtook, message.out_of_order = message.out_of_order, False
        gate = self._gates.get(topic)
        if gate and overtook:
            gate.hold(entry)
            if gate.on_trial and gate.passed == entry[0]:
                self._end_trial(gate, now, taken=not refusal)
        elif refusal:
            self._handle_refusal(entry, refusal, now)
        else:
            self._finish(entry, now)
        self._pump()

    def _handle_refusal(self, entry: Entry, refusal: Refusal, now: float) -> None:
        number, message = entry
        topic, time_limit = message.topic, _TEMPORARY.get(refusal.code)
        if self._may_leave and not self.has_delivered:
            time_limit = math.inf  # the next broker may take it
        gate = self._gates.get(topic) or Gate()
        if time_limit is None or gate.trials_passed >= _TRIALS:
            self._drop(entry, refusal.words)
            return
        if not gate.pause:
            gate.since = gate.trial_at = now
            self._refusals.deferred(topic, refusal.words)
            if refusal.code == _QUOTA_EXCEEDED:
                self._slow_down(message, now)
        for later, it in self._in_flight.values():
            it.out_of_order |= it.topic == topic and later > number
        self._gates[topic] = gate
        gate.passed = None
        gate.pause = min(max(2 * gate.pause, _FIRST_PAUSE), _LONGEST_PAUSE)
        if gate.timer:
            gate.timer.cancel()
        if overdue := now - gate.since > time_limit and bool(gate.held):
            self._make_room(gate, message.stream, refusal)
        if overdue and now >= gate.trial_at:
            # A trial: if the broker takes the topic's next message, only this one is at fault.
            # The next one is sent again afterwards, to keep the order.
            gate.on_trial = gate.held[0][1].out_of_order = True
            self._let_one_pass(gate)
        else:
            gate.timer = self._loop.call_later(gate.pause, self._try_again, gate)
        gate.hold(entry)

    def _end_trial(self, gate: Gate, now: float, *, taken: bool) -> None:
        """Trials get ever rarer. If the refusals end during one, a message arrives too early."""
        gate.trial_at = now if taken else 2 * now - gate.since
        gate.on_trial, gate.passed = False, None
        gate.trials_passed += taken
        gate.timer = self._loop.call_later(gate.pause, self._try_again, gate)

    def _slow_down(self, message: Outgoing, now: float) -> None:
        """A quota on one topic alone is left to that topic's gate."""
        if message.topic != self._over_quota or not message.stream.flowing:
            self._pace.push_back(now)
        self._over_quota = message.topic

    def _make_room(self, gate: Gate, stream: Stream, refusal: Refusal) -> None:
        """Drop a refused topic's oldest messages, if they keep out a topic that is taken."""
        gates = map(self._gates.get, stream.flowing)
        if all(it and it.held for it in gates):
            return
        while stream.is_crowded and len(gate.held) > 1:
            self._drop(gate.take_first(), refusal.words)

    def _let_one_pass(self, gate: Gate) -> None:
        gate.passed, _ = entry = gate.take_first()
        self._make_ready(entry)

    def _try_again(self, gate: Gate) -> None:
        self._let_one_pass(gate)
        self._pump()

    def _drop(self, entry: Entry, why: str) -> None:
        self._refusals.refused(entry[1].topic, why)
        self._finish(entry, self._loop.time())

    def _finish(self, entry: Entry, now: float) -> None:
        number, message = entry
        message.on_done()
        gate = self._gates.get(message.topic)
        if gate is None or gate.passed != number:
            return
        gate.on_trial = False
        if gate.held and now < self._refusals.expected_until:
            gate.since, gate.pause, gate.trials_passed = math.inf, 0.0, 0
            self._let_one_pass(gate)
        else:
            del self._gates[message.topic]
            while gate.held:
                self._make_ready(gate.take_first())
