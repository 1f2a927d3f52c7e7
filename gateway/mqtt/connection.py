"""One connection to the broker. Everything that reaches into aiomqtt or paho is here.

aiomqtt connects, subscribes and drives the socket. Publishing goes to the paho client beneath it,
because aiomqtt drops what a gateway must know (a PUBACK's reason code, the limits in the CONNACK,
a close before the CONNACK), and spends a task and five system calls on each message.
"""

import asyncio
import contextlib
import logging
import math
import socket
import ssl
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import aiomqtt
import paho.mqtt.client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from gateway.config.settings import MqttSettings
from gateway.mqtt.refusals import Refusals

log = logging.getLogger(__name__)

_DEFAULT_WINDOW, _MAX_WINDOW = 20, 64
_MAX_INCOMING = 4 * 2**20
_AT_ONCE = 1.0
_HEADER = 16  # at most, in a PUBLISH packet beside its topic, payload and properties


class Incoming(NamedTuple):
    topic: str
    payload: bytes
    #: True only for a message replayed from the broker's retained store.
    retained: bool
    response_topic: str | None = None
    correlation: bytes | None = None


class ConnectionLost(Exception):
    pass


class ClosedEarly(ConnectionLost):
    """The broker hung up without an answer to CONNECT, or does not speak this version."""


class _Sent(NamedTuple):
    receipt: asyncio.Future[None]
    topic: str
    size: int


class Connection(aiomqtt.Client):
    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        will: aiomqtt.Will,
        on_message: Callable[[Incoming], None],
        refusals: Refusals,
        tls: ssl.SSLContext | None,
        *,
        version_5: bool,
    ) -> None:
        url = settings.url
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.MaximumPacketSize = _MAX_INCOMING
        # Always a clean session: a kept one would deliver commands sent while we were away.
        super().__init__(
            url.address.host,
            url.address.port,
            username=settings.username,
            password=settings.password.get_secret_value() if settings.password else None,
            identifier=client_id,
            protocol=aiomqtt.ProtocolVersion.V5 if version_5 else aiomqtt.ProtocolVersion.V311,
            will=will,
            clean_session=None if version_5 else True,
            properties=properties if version_5 else None,
            transport="websockets" if url.websocket else "tcp",
            websocket_path=(url.path or "/mqtt") if url.websocket else None,
            tls_context=tls,
            keepalive=round(settings.keepalive),
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            timeout=math.inf,  # its own timeouts can swallow a cancellation
        )
        self._client.disable_logger()
        _shorten_pubacks(self._client)
        self.version_5 = version_5
        #: How many messages are worth having in flight.
        self.window = _DEFAULT_WINDOW
        #: On MQTT 5, have the broker publish the will after a `goodbye` too.
        self.keep_will = False
        self._patience = 2 * settings.keepalive
        self._deliver = on_message
        self._refusals = refusals
        self._max_packet = math.inf
        self._unacknowledged: dict[int, _Sent] = {}
        self._progress_at = 0.0
        self._opened = False
        self._proven = False  # whether the broker is known to be taking messages

    async def open(self) -> None:
        """Raises `ConnectionLost`, `aiomqtt.MqttError` or OSError. Then as always, `abort`."""
        opening: asyncio.Future[Any] = asyncio.ensure_future(self.__aenter__())
        try:
            # The socket is made in a thread, which no cancellation reaches.
            await asyncio.wait([opening, self._disconnected], return_when=asyncio.FIRST_COMPLETED)
            (opening if opening.done() else self._disconnected).result()
            self._opened = True
        finally:
            if not opening.done():
                self._connected.cancel()
                opening.add_done_callback(_retrieve)
                opening.add_done_callback(lambda _: self.abort())

    async def listen(self, filters: Sequence[str]) -> None:
        """Subscribe, and log the filters that the broker refuses."""
        if refused := await self.ask_for(filters):
            log.error("the broker refuses the subscription to %s", ", ".join(refused))

    async def ask_for(self, filters: Sequence[str]) -> list[str]:
        """Subscribe, and return the refused filters. Raises TimeoutError if no answer comes."""
        async with asyncio.timeout(self._patience):
            codes: Sequence[Any] = await self.subscribe([(it, 1) for it in filters])
        return [it for it, code in zip(filters, codes, strict=True) if code.is_failure]

    def send(
        self,
        topic: str,
        payload: bytes,
        *,
        qos: int = 1,
        retain: bool = False,
        correlation: bytes | None = None,
    ) -> asyncio.Future[None]:
        """Messages leave in the order of the calls.

        The future is done once the message needs no more sending: the broker has it or will never
        take it, or at QoS 0, it is written. If the connection is lost first, it is never done.
        """
        receipt: asyncio.Future[None] = self._loop.create_future()
        size = _HEADER + len(topic.encode()) + len(payload) + len(correlation or b"")
        if size > self._max_packet or self._refusals.bars(topic, size):
            why = "are more than it takes" if size > self._max_packet else "there make it hang up"
            self._refusals.refused(topic, f"{size} bytes {why}")
            receipt.set_result(None)
            return receipt
        properties = None
        if correlation is not None and self.version_5:
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.CorrelationData = correlation
        if not self._unacknowledged:
            self._progress_at = self._loop.time()
        info = self._client.publish(topic, payload, qos, retain, properties)
        self._unacknowledged[info.mid] = _Sent(receipt, topic, size if qos else 0)
        return receipt

    async def watch(self) -> None:
        """Raises `ConnectionLost` when the connection ends, or the broker falls silent."""
        while True:
            await asyncio.wait([self._disconnected], timeout=self._keepalive / 4)
            silent = self._loop.time() - self._progress_at
            if self._disconnected.done():
                break
            if self._unacknowledged and silent > 1.5 * self._keepalive:
                raise ConnectionLost("the broker has stopped answering")
            self._refusals.steady()
            self._client._max_inflight_messages = self.window
            self._client._update_inflight()  # or a new message would overtake those it holds back
        oldest = next(iter(self._unacknowledged.values()), None)
        if oldest and oldest.size and self._proven and silent < _AT_ONCE:
            self._refusals.hung_up(oldest.topic, oldest.size)
        raise ConnectionLost(str(self._disconnected.exception() or "closed"))

    async def goodbye(self) -> None:
        """Disconnect in good order, so that the broker discards the will."""
        if not self._disconnected.done():
            with_will = ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message")
            self._client.disconnect(with_will if self.keep_will and self.version_5 else None)
            await asyncio.wait([self._disconnected], timeout=1)

    def abort(self) -> None:
        self._client._sock_close()
        _retrieve(self._connected)
        _retrieve(self._disconnected)

    def _on_connect(  # type: ignore[override]
        self, client: paho.Client, data: Any, flags: Any, code: ReasonCode, properties: Any
    ) -> None:
        if code == "Unsupported protocol version":
            self._fail(ClosedEarly(f"it does not speak MQTT {'5' if self.version_5 else '3.1.1'}"))
        elif code.is_failure:
            self._fail(ConnectionLost(f"it refuses the connection: {str(code).lower()}"))
        else:
            self._max_packet = getattr(properties, "MaximumPacketSize", math.inf)
            if self.version_5:
                self.window = min(getattr(properties, "ReceiveMaximum", _MAX_WINDOW), _MAX_WINDOW)
            client._max_inflight_messages = 1 if self._refusals.careful else self.window
            super()._on_connect(client, data, flags, code, properties)

    def _on_disconnect(  # type: ignore[override]
        self, client: paho.Client, data: Any, flags: Any, code: ReasonCode, properties: Any
    ) -> None:
        if not self._connected.done():
            self._fail(ClosedEarly("it closed the connection without an answer"))
        elif code == "Unspecified error" or not code.is_failure:
            self._fail(ConnectionLost("the connection was closed"))
        else:
            self._fail(ConnectionLost(str(code).lower()))

    def _fail(self, error: ConnectionLost) -> None:
        if not self._disconnected.done():
            self._disconnected.set_exception(error)

    def _on_publish(
        self, client: paho.Client, userdata: Any, mid: int, reason_code: ReasonCode, properties: Any
    ) -> None:
        if reason_code.is_failure and reason_code == "Quota exceeded":
            # That passes, so the message is kept, for a new connection after a pause.
            self._unacknowledged.clear()
            self._fail(ConnectionLost("its quota is exceeded"))
        elif sent := self._unacknowledged.pop(mid, None):
            self._progress_at = self._loop.time()
            self._proven = True
            if reason_code.is_failure:
                self._refusals.refused(sent.topic, str(reason_code).lower())
            else:
                self._refusals.accepted(sent.topic, sent.size)
            if not sent.receipt.done():
                sent.receipt.set_result(None)

    def _on_message(self, client: paho.Client, userdata: Any, message: paho.MQTTMessage) -> None:
        response = getattr(message.properties, "ResponseTopic", None)
        correlation = getattr(message.properties, "CorrelationData", None)
        try:
            self._deliver(
                Incoming(
                    message.topic,
                    bytes(message.payload),
                    bool(message.retain),
                    response,
                    correlation,
                )
            )
        except Exception:
            log.exception("an incoming message met an unexpected error")

    def _on_socket_register_write(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        if self._opened:
            self._loop.call_soon(self._write)
        else:
            self._loop.call_soon_threadsafe(self._write)

    def _write(self) -> None:
        """Write at once, and have the loop watch the socket only if it would not take it all."""
        try:
            if self._client.socket():
                self._client.loop_write()
        except OSError as error:
            self._fail(ConnectionLost(str(error)))
        if (sock := self._client.socket()) and self._client.want_write():
            self._loop.add_writer(sock.fileno(), self._write)


def _shorten_pubacks(client: paho.Client) -> None:
    """paho builds two large objects to say "success" for each PUBACK, which at 500 messages a
    second is a tenth of the gateway's CPU. One pair serves for all that hold nothing but an id."""
    success = ReasonCode(PacketTypes.PUBACK)
    no_properties = Properties(PacketTypes.PUBACK)  # type: ignore[no-untyped-call]
    in_full = client._handle_pubackcomp

    def handle(cmd: Any) -> Any:
        packet = client._in_packet["packet"]
        if len(packet) == 2 and (mid := int.from_bytes(packet)) in client._out_messages:
            return client._do_on_publish(mid, success, no_properties)
        return in_full(cmd)

    client._handle_pubackcomp = handle  # type: ignore[method-assign]


def _retrieve(future: asyncio.Future[Any]) -> None:
    """Keep asyncio from logging an exception that nobody is left to see."""
    with contextlib.suppress(asyncio.CancelledError, asyncio.InvalidStateError):
        future.exception()
