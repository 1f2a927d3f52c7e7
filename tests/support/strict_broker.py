"""A small MQTT broker that misbehaves on demand, for the faults that Mosquitto cannot produce.

It follows chapters 2 and 3 of the MQTT 5 specification, and takes 3.1.1 as well. It passes no
message on: a test reads `taken`, and sends commands with `deliver`.
"""

import asyncio
import contextlib
import json
import struct
import time
from typing import NamedTuple

CONNECT, PUBLISH, PUBACK, SUBSCRIBE, UNSUBSCRIBE, PINGREQ, DISCONNECT = 1, 3, 4, 8, 10, 12, 14
#: In place of a reason code: the message is taken and gets no answer, or it is ignored as well.
WITHHOLD, IGNORE = "withhold", "ignore"
#: Or the connection ends, on MQTT 5 with "message rate too high".
HANG_UP = "hang up"


class Published(NamedTuple):
    time: float
    client: str
    topic: str
    payload: bytes
    qos: int
    retain: bool


class Client:
    def __init__(self, writer, body):
        self.writer = writer
        self.version_5 = body[6] == 5
        flags, rest = body[7], self.skip_properties(body[10:])
        name, rest = _string(rest)
        self.name, self.will, self.filters = name.decode(), None, []
        if flags & 4:
            _, rest = _string(self.skip_properties(rest))
            self.will = _string(rest)[0]

    def skip_properties(self, data):
        assert not self.version_5 or data[0] < 128
        return data[1 + data[0] :] if self.version_5 else data

    def send(self, first_byte, body):
        length, size = b"", len(body)
        while size > 127:
            length, size = length + bytes([size & 127 | 128]), size >> 7
        self.writer.write(bytes([first_byte]) + length + bytes([size]) + body)


class StrictBroker:
    def __init__(self):
        #: Gives each message's reason code, `WITHHOLD`, `IGNORE` or `HANG_UP`.
        self.judge = lambda message: 0
        self.hangs_up_on_subscribe = False
        self.connack_properties = b""
        self.clients, self.offered, self.taken = [], [], []
        self.pings = 0
        self.connected_at = []
        self.port = 0
        self._tasks = set()

    @property
    def url(self):
        return f"mqtt://127.0.0.1:{self.port}"

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()
        await asyncio.gather(*self._tasks)

    def cut(self):
        for client in self.clients:
            client.writer.transport.abort()

    def on(self, suffix):
        return [it for it in self.taken if it.topic.endswith(suffix)]

    def seqs(self, device="d"):
        return [json.loads(it.payload)["seq"] for it in self.on(f"/{device}/data")]

    def deliver(self, topic, payload, packet_id, *, again=False):
        """To the latest client, at QoS 1."""
        client = self.clients[-1]
        head = struct.pack(">H", len(topic)) + topic.encode() + packet_id.to_bytes(2)
        client.send(PUBLISH << 4 | again << 3 | 2, head + b"\0" * client.version_5 + payload)

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.IncompleteReadError):
            _, body = await _packet(reader)
            self.clients.append(client := Client(writer, body))
            self.connected_at.append(time.monotonic())
            properties = bytes([len(self.connack_properties)]) + self.connack_properties
            client.send(0x20, b"\0\0" + properties * client.version_5)
            while self._handle(client, *await _packet(reader)):
                pass

    def _handle(self, client, first_byte, body):
        kind = first_byte >> 4
        if kind == PUBLISH:
            return self._publish(client, first_byte, body)
        if kind == SUBSCRIBE and not self.hangs_up_on_subscribe:
            rest, codes = client.skip_properties(body[2:]), b""
            while rest:
                topic_filter, rest = _string(rest)
                client.filters.append(topic_filter.decode())
                rest, codes = rest[1:], codes + b"\1"
            client.send(0x90, body[:2] + b"\0" * client.version_5 + codes)
        elif kind == UNSUBSCRIBE:
            client.send(0xB0, body[:2] + b"\0\x11" * client.version_5)
        elif kind == PINGREQ:
            self.pings += 1
            client.send(0xD0, b"")
        else:
            return kind == PUBACK
        return True

    def _publish(self, client, first_byte, body):
        qos, (topic, rest) = first_byte >> 1 & 3, _string(body)
        packet_id, payload = rest[: 2 * qos], client.skip_properties(rest[2 * qos :])
        retain = bool(first_byte & 1)
        message = Published(time.monotonic(), client.name, topic.decode(), payload, qos, retain)
        self.offered.append(message)
        verdict = self.judge(message)
        if verdict in (0, WITHHOLD):
            self.taken.append(message)
        if qos and isinstance(verdict, int):
            client.send(PUBACK << 4, packet_id + (bytes([verdict]) if verdict else b""))
        if verdict == HANG_UP and client.version_5:
            client.send(DISCONNECT << 4, b"\x96\0")
        return verdict != HANG_UP


def quota(rate):
    """A judge that takes so many messages a second, and answers the rest with "quota exceeded"."""
    tokens, last = rate, time.monotonic()

    def judge(message):
        nonlocal tokens, last
        tokens, last = min(rate, tokens + rate * (message.time - last)), message.time
        if tokens < 1:
            return 0x97
        tokens -= 1
        return 0

    return judge


def _string(data):
    end = 2 + int.from_bytes(data[:2])
    return data[2:end], data[end:]


async def _packet(reader):
    [first_byte], size, shift = await reader.readexactly(1), 0, 0
    while True:
        [byte] = await reader.readexactly(1)
        size, shift = size | (byte & 127) << shift, shift + 7
        if byte < 128:
            return first_byte, await reader.readexactly(size)
