"""Where we reach beneath paho's public interface. A test names each private part that is used.

paho reads a packet with three system calls and writes one with another, and keeps its own record
of every message at QoS 1. At 500 messages a second, that would be a third of the gateway's CPU.
"""

import ssl
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import paho.mqtt.client as paho

_READ_SIZE = 2048  # small, so that a flood of commands leaves turns to the buses
_PUBACK = 0x40
_PLAIN_PUBACK = bytes([_PUBACK, 2])  # followed by only the packet id, which means success


class Input:
    """Reads the socket for paho. It takes the PUBACKs out, and passes the other packets on."""

    def __init__(self, client: paho.Client, on_puback: Callable[[int, int], None]) -> None:
        """`on_puback` gets the packet id and the reason code (MQTT 5, 3.4)."""
        self._client = client
        self._on_puback = on_puback
        self._received = bytearray()
        self._for_paho = bytearray()  # the rest of the packet that it is reading
        self._receive = client._sock_recv
        client._sock_recv = self._give  # type: ignore[method-assign]

    @property
    def has_packet(self) -> bool:
        """Whether a whole packet waits here, which the socket no longer shows."""
        return _first_packet(self._received) is not None

    def _give(self, bufsize: int) -> bytes:
        """As a socket would: b"" at the end of the stream, and BlockingIOError if nothing waits."""
        received = self._received
        while not self._for_paho:
            if received.startswith(_PLAIN_PUBACK) and len(received) >= 4:  # nearly every packet
                packet_id = received[2] << 8 | received[3]
                del received[:4]
                self._on_puback(packet_id, 0)
            elif bounds := _first_packet(received):
                start, end = bounds
                packet = received[:end]
                del received[:end]
                if packet[0] == _PUBACK and end >= start + 2:
                    code = packet[start + 2] if end > start + 2 else 0
                    self._on_puback(packet[start] << 8 | packet[start + 1], code)
                else:
                    self._for_paho = packet
            elif data := self._receive(_READ_SIZE):
                received += data
                # Or paho would take a broker that only acknowledges for a silent one.
                self._client._last_bytes_received = time.monotonic()
            else:
                return b""
        part = bytes(self._for_paho[:bufsize])
        del self._for_paho[:bufsize]
        return part


class Output:
    """Takes what paho would write to the socket, and writes it in batches.

    This also avoids a fault of paho's. Its websocket says that it has sent 0 bytes while part of a
    frame is left, and paho then throws the packet away.
    """

    def __init__(self, client: paho.Client, batch: int, on_output: Callable[[], None]) -> None:
        """`on_output` asks for a `flush`, soon."""
        self._client = client
        self._batch = batch
        self._on_output = on_output
        self._has_properties = client.protocol == paho.MQTTv5
        self._collected = bytearray()
        self._sending = b""  # TLS and the websocket must be offered the same bytes again
        client._sock_send = self._collect  # type: ignore[method-assign]

    def publish(self, topic: str, payload: bytes, retain: bool, correlation: bytes | None) -> int:
        """Queue a PUBLISH at QoS 1 (MQTT 5, 3.3), and return its packet id.

        paho keeps no record of it. The sender does, until `Input` reports the PUBACK.
        """
        name, packet_id = topic.encode(), self._client._mid_generate()
        head = len(name).to_bytes(2) + name + packet_id.to_bytes(2)
        if self._has_properties:
            head += b"\0" if correlation is None else _correlation_property(correlation)
        start = (b"\x33" if retain else b"\x32") + _variable_integer(len(head) + len(payload))
        packet = start + head + payload
        if len(self._collected) >= self._batch or self._client.want_write():
            self._client._packet_queue(paho.PUBLISH, packet, packet_id, 1)  # to keep the order
        else:
            if not self._collected:
                self._on_output()
            self._collected += packet
        return packet_id

    def flush(self, sock: Any) -> bool:
        """Returns whether the socket has taken all. Raises OSError."""
        while self._sending or self._collected:
            if not self._sending:
                self._sending = bytes(self._collected)
                self._collected.clear()
            try:
                sent = sock.send(self._sending)
            except (BlockingIOError, ssl.SSLWantWriteError, ssl.SSLWantReadError):
                return False
            if not sent:
                return False
            self._sending = self._sending[sent:]
        return True

    def _collect(self, buf: bytes | bytearray) -> int:
        if len(self._collected) >= self._batch:
            raise BlockingIOError
        self._collected += buf
        return len(buf)


def _first_packet(data: bytearray) -> tuple[int, int] | None:
    """Where its fixed header ends, and where the packet does (MQTT 5, 2.1). None until it is whole.

    Raises ValueError if it cannot be a packet.
    """
    length = 0
    for index, byte in enumerate(data[1:5]):
        length |= (byte & 127) << 7 * index
        if byte < 128:
            start = index + 2
            return (start, start + length) if len(data) >= start + length else None
    if len(data) >= 5:
        raise ValueError("a length of more than four bytes")
    return None


def _correlation_property(correlation: bytes) -> bytes:
    """With the length that goes before a packet's properties (MQTT 5, 3.3.2.3)."""
    properties = b"\x09" + len(correlation).to_bytes(2) + correlation
    return _variable_integer(len(properties)) + properties


@lru_cache(maxsize=256)
def _variable_integer(number: int) -> bytes:
    """MQTT 5, 1.5.5."""
    encoded = bytearray()
    while number > 127:
        encoded.append(number & 127 | 128)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)
