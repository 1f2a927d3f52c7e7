"""A modelled broker, and the network on the way to it. It stands in for `mqtt/connection.py`."""

import asyncio
import itertools
import math
from collections import Counter, deque
from functools import partial
from typing import NamedTuple

from gateway.mqtt.connection import ConnectionLost, Incoming, Refusal

QUOTA_EXCEEDED = 0x97


class Taken(NamedTuple):
    topic: str
    payload: bytes
    retain: bool
    correlation: bytes | None = None
    #: It was sent before the gateway knew that an earlier one was refused, or on trial behind it.
    overtakes: bool = False


class Broker:
    """All of its addresses lead to the same subscribers, as in a cluster."""

    def __init__(self, world, rng, audit):
        self.world, self.rng, self.audit = world, rng, audit
        self.connections = []
        self.retained = {}
        self.faults = Counter()
        self.latency = rng.choice([0.001, 0.03, 0.3])
        self.bytes_a_second = rng.choice([1e7, 1e5, 2e4])
        self.window = rng.choice([10, 20, 64])
        self.calm()

    def calm(self):
        #: The hosts that refuse connections.
        self.away = set()
        #: Messages a second at QoS 1, and what is left of that.
        self.quota, self._tokens, self._counted_at = math.inf, 0.0, 0.0
        #: By the end of a topic, the reason code that its messages get.
        self.refusing = {}
        #: So many messages will be taken and never acknowledged.
        self.withholding = 0

    def connection(self, url, settings, client_id, will, terms):
        return Connection(self, url, settings, client_id, will, terms)

    def judge(self, topic, qos):
        """A PUBACK's reason code, or None for no PUBACK."""
        if not qos:
            return 0
        if code := next((it for end, it in self.refusing.items() if topic.endswith(end)), 0):
            self.faults["refused"] += 1
            return code
        if self.quota < math.inf:
            now = self.world.now
            self._tokens = min(self.quota, self._tokens + self.quota * (now - self._counted_at))
            self._counted_at = now
            if self._tokens < 1:
                self.faults["over the quota"] += 1
                return QUOTA_EXCEEDED
            self._tokens -= 1
        if self.withholding:
            self.withholding -= 1
            self.faults["withheld"] += 1
            return None
        return 0

    def take(self, message):
        if message.retain:
            self.retained[message.topic] = message.payload
        self.audit.taken(message)

    def command(self, topic, payload, *, retained=False, again=False):
        """Its payload is its correlation data too. Returns whether anybody was subscribed."""
        listening = [it for it in self.connections if it.takes(topic)]
        for connection in listening:
            connection.deliver(topic, payload, retained=retained, again=again)
        return bool(listening)


class _Direction:
    """One way of a TCP connection: it keeps the order, and may stall or end."""

    def __init__(self, broker):
        self._broker = broker
        self._packets = deque()
        self._free_at = 0.0
        self.stalled_until = 0.0
        self.open = True

    def send(self, size, arrive):
        """Returns when the last byte has left."""
        world = self._broker.world
        self._free_at = max(self._free_at, world.now) + size / self._broker.bytes_a_second
        self._packets.append(arrive)
        world.at(self._free_at + self._broker.latency, self._arrive)
        return self._free_at

    def _arrive(self):
        world = self._broker.world
        if self.open and world.now < self.stalled_until:
            world.at(self.stalled_until, self._arrive)
        elif self.open:
            self._packets.popleft()()


class Connection:
    def __init__(self, broker, url, settings, client_id, will, terms):
        self.terms, self.window, self.max_packet = terms, broker.window, math.inf
        self.sent_connect = False
        self.on_message = self.on_answer = lambda *_: None
        self.ended = asyncio.get_running_loop().create_future()
        self.host, self.client_id = url.address.host, client_id
        self._broker, self._world = broker, broker.world
        self._will, self._settings = will, settings
        self._up, self._down = _Direction(broker), _Direction(broker)
        self._arrived = deque()  # what the gateway has yet to read
        self._ids, self._their_ids = itertools.count(1), itertools.count(1)
        self._filters = []
        self._sent_at = deque()
        self._last_refused = {}  # by topic: a packet id, and the payload until another is taken
        self._last_answered = 0  # as far as the gateway knows
        #: The most messages that have left within a second.
        self.highest_rate = 0
        #: Since when an acknowledgement is withheld, pauses aside.
        self.withheld_at = math.inf

    # The gateway's side.

    async def open(self, tls):
        await asyncio.sleep(2 * self._broker.latency)
        if self.host in self._broker.away:
            raise ConnectionRefusedError("Connection refused")
        self.sent_connect = True
        self._world.ports.append(self)
        await self._ask(self._connected)

    async def subscribe(self, filters, commands=()):
        await self._ask(partial(self._filters.extend, [*filters, *commands]))
        return []

    async def unsubscribe(self, topic_filter):
        await self._ask(lambda: None)

    def publish(self, topic, payload, qos, retain, correlation):
        packet_id, now = next(self._ids), self._world.now
        self._sent_at.append(now)
        while self._sent_at[0] <= now - 1:
            self._sent_at.popleft()
        self.highest_rate = max(self.highest_rate, len(self._sent_at))
        message = Taken(topic, payload, retain, correlation)
        arrive = partial(self._published, packet_id, qos, message, self._last_answered)
        written = self._up.send(len(topic) + len(payload), arrive)
        if not qos:
            self._world.at(written, self._arrived.append, partial(self._answer, packet_id, 0))
        return packet_id

    async def disconnect(self, *, keep_will):
        self._up.send(2, partial(self._hang_up, will=keep_will))
        await asyncio.wait([self.ended], timeout=1)

    def end(self, cause):
        if not self.ended.done():
            self.ended.set_result(cause)

    def abort(self):
        """What is on its way may still arrive."""
        self.end(ConnectionLost("the connection was closed"))
        if self in self._world.ports:
            self._world.ports.remove(self)
            self._up.send(0, self._hang_up)

    @property
    def readable(self):
        return bool(self._arrived)

    def notify(self):
        while self._arrived and self in self._world.ports:
            self._arrived.popleft()()

    async def _ask(self, action):
        def arrive():
            action()
            self._tell(lambda: answer.done() or answer.set_result(None))

        answer = asyncio.get_running_loop().create_future()
        self._up.send(50, arrive)
        async with asyncio.timeout(2 * self._settings.keepalive):
            await asyncio.wait([answer, self.ended], return_when=asyncio.FIRST_COMPLETED)
        if not answer.done():
            raise self.ended.result()

    def _answer(self, packet_id, code):
        self._last_answered = packet_id
        self.on_answer(packet_id, Refusal(code, f"code {code:#x}") if code else None)

    # The broker's side.

    def takes(self, topic):
        levels = topic.split("/")
        return any(
            len(wanted := it.split("/")) == len(levels)
            and all(a in ("+", b) for a, b in zip(wanted, levels, strict=True))
            for it in self._filters
        )

    def deliver(self, topic, payload, *, retained, again):
        message = Incoming(topic, payload, retained, None, payload, next(self._their_ids))
        self._tell(lambda: self.on_message(message))
        if again:
            self._broker.faults["redelivery"] += 1
            later = self._world.now + self._broker.rng.uniform(0, 30)
            copy = message._replace(duplicate=True)
            self._world.at(later, self._tell, lambda: self.on_message(copy))

    def cut(self):
        """Both sides learn of it, and what is on its way is lost."""
        self._hang_up()
        self._down.open = False
        self._arrived.append(partial(self.end, ConnectionLost("the connection was closed")))

    def stall(self, seconds):
        """If it lasts, the keep-alive ends the connection."""
        for it in self._broker.rng.choice([[self._up], [self._down], [self._up, self._down]]):
            it.stalled_until = self._world.now + seconds
        if seconds > (patience := 2 * self._settings.keepalive):
            self._world.at(self._world.now + patience, self.cut)

    def _tell(self, action):
        self._down.send(4, partial(self._arrived.append, action))

    def _connected(self):
        for earlier in [it for it in self._broker.connections if it.client_id == self.client_id]:
            earlier._hang_up()
        self._broker.connections.append(self)

    def _published(self, packet_id, qos, message, known):
        code = self._broker.judge(message.topic, qos)
        if code:
            self._last_refused[message.topic] = packet_id, message.payload
        else:
            refused, payload = self._last_refused.get(message.topic, (0, None))
            self._last_refused[message.topic] = refused, None
            overtakes = refused > known or payload not in (None, message.payload)
            self._broker.take(message._replace(overtakes=overtakes))
        if code is None:
            self.withheld_at = min(self.withheld_at, self._world.now - self._world.paused)
        elif qos:
            self._tell(partial(self._answer, packet_id, code))

    def _hang_up(self, *, will=True):
        self._up.open = False
        if self in self._broker.connections:
            self._broker.connections.remove(self)
            if will:
                self._broker.take(Taken(*self._will, self.terms.retain))
        self._tell(partial(self.end, ConnectionLost("the connection was closed")))
