"""One connection to a broker, driven by the event loop.

Only this file and `short_cuts` know paho. This one keeps to its public interface.
"""

import asyncio
import contextlib
import logging
import math
import socket
import ssl
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from gateway.config.settings import BrokerUrl, MqttSettings
from gateway.mqtt import short_cuts

log = logging.getLogger(__name__)

_DEFAULT_WINDOW, _MAX_WINDOW = 20, 64
_MAX_INCOMING = 4 * 2**20
_BATCH = 60_000  # bytes
_ADDRESS_TIMEOUT = 5.0  # for each of a name's addresses, and each step of a handshake
_OPEN_TIMEOUT = 60.0
_CONNACK_TIMEOUT = 10.0
_UNSUPPORTED_VERSION, _NO_RETAIN, _NO_QOS = 0x84, 0x9A, 0x9B  # MQTT 5, 3.2.2.2
_FIRST_FAILURE = 0x80  # of all reason codes (2.4)
_TOO_MUCH = (0x96, 0x97)  # in a DISCONNECT: the message rate, and a quota (3.14.2.1)
_UNUSED_FILTER = "tagbridge-round-trip"


class Terms(NamedTuple):
    """The MQTT features that are asked of a broker, or that it has granted."""

    version_5: bool
    retain: bool
    qos: int


class Will(NamedTuple):
    topic: str
    payload: bytes


class Incoming(NamedTuple):
    topic: str
    payload: bytes
    #: Whether it was replayed from the broker's retained store. For a command on MQTT 5, also
    #: whether it was published to be retained, as a bridge does with what it replays.
    retained: bool
    response_topic: str | None = None
    correlation: bytes | None = None
    #: 0 at QoS 0.
    packet_id: int = 0
    #: The broker may have sent it before.
    duplicate: bool = False


class Refusal(NamedTuple):
    """A PUBACK's reason code (MQTT 5, 3.4.2.1)."""

    code: int
    words: str


class ConnectionLost(Exception):
    pass


class ClosedEarly(ConnectionLost):
    """The broker hung up without an answer to CONNECT. Under MQTT 3.1.1 it has no other way to
    refuse a will."""


class TooFast(ConnectionLost):
    """The broker has hung up, and said that it got more than it allows."""


class TermsRefused(ConnectionLost):
    """The broker has said what it cannot do."""

    def __init__(self, message: str, instead: Terms) -> None:
        super().__init__(message)
        self.instead = instead


class Connection:
    """Made for one attempt. The will is retained, and at QoS 1, as far as `terms` allow."""

    def __init__(
        self, url: BrokerUrl, settings: MqttSettings, client_id: str, will: Will, terms: Terms
    ) -> None:
        self.terms = terms
        #: How many messages are worth having in flight, and the largest packet that is taken.
        self.window = _DEFAULT_WINDOW
        self.max_packet = math.inf
        #: Whether the CONNECT packet has left.
        self.sent_connect = False
        self.on_message: Callable[[Incoming], None] = lambda message: None
        #: Gets a message's packet id when the broker has answered, or at QoS 0, it is written.
        self.on_answer: Callable[[int, Refusal | None], None] = lambda packet_id, refusal: None
        self._loop = asyncio.get_running_loop()
        #: Gets the cause when the connection ends.
        self.ended: asyncio.Future[ConnectionLost] = self._loop.create_future()
        self._url = url
        self._keepalive = settings.keepalive
        self._accepted: asyncio.Future[None] = self._loop.create_future()
        self._answers: dict[int, asyncio.Future[Sequence[ReasonCode]]] = {}
        self._unconfirmed: dict[int, None] = {}  # packet ids, in order
        self._confirming = False
        self._socket: Any = None
        self._timer: asyncio.TimerHandle | None = None
        # Always a clean session: a kept one would deliver commands sent while we were away.
        client = self._client = paho.Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if terms.version_5 else True,
            protocol=paho.MQTTv5 if terms.version_5 else paho.MQTTv311,
            transport="websockets" if url.websocket else "tcp",
            reconnect_on_failure=False,
        )
        client.connect_timeout = min(_ADDRESS_TIMEOUT, 2 * settings.keepalive)
        client.will_set(will.topic, will.payload, terms.qos, terms.retain)
        client.ws_set_options(url.websocket_target)
        username, password = settings.login(url)
        if username:
            client.username_pw_set(username, password)
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_publish = self._on_written
        client.on_message = self._on_message
        client.on_subscribe = client.on_unsubscribe = self._on_subscribe
        client.on_socket_register_write = self._on_output
        client.on_socket_close = self._on_socket_close
        # Not every broker may take a websocket frame that holds several packets.
        self._output = short_cuts.Output(client, 1 if url.websocket else _BATCH, self._on_output)
        self._input = short_cuts.Input(client, self._on_puback)

    async def open(self, tls: ssl.SSLContext | None) -> None:
        """Raises `ConnectionLost` or OSError. Then as always, `abort`."""
        # No cancellation reaches the thread. It sends no CONNECT, so it can be left to itself.
        opening = self._loop.run_in_executor(None, self._open_socket, tls)
        try:
            async with asyncio.timeout(_OPEN_TIMEOUT):
                self._socket = await asyncio.shield(opening)
        finally:
            if self._socket is None:
                opening.add_done_callback(_close_when_made)
        self._loop.add_reader(self._socket.fileno(), self._read)
        self.sent_connect = True
        self._write()
        async with asyncio.timeout(min(_CONNACK_TIMEOUT, 2 * self._keepalive)):
            await self._unless_ended(self._accepted)
        self._keep_alive()  # not sooner: paho would count the time lost on dead addresses

    async def subscribe(self, filters: Sequence[str], commands: Sequence[str] = ()) -> list[str]:
        """Returns those that are refused. Raises TimeoutError if no answer comes.

        On MQTT 5, what arrives for `commands` keeps the retain flag that it was published with.
        """
        every = [*commands, *filters]
        wanted: list[Any] = [(it, 1) for it in every]
        if self.terms.version_5:
            wanted = [(it, SubscribeOptions(1, retainAsPublished=it in commands)) for it in every]
        codes = await self._answer_to(self._client.subscribe(wanted)[1])
        return [it for it, code in zip(every, codes, strict=False) if code.is_failure]

    async def unsubscribe(self, topic_filter: str) -> None:
        await self._answer_to(self._client.unsubscribe(topic_filter)[1])

    def publish(
        self, topic: str, payload: bytes, qos: int, retain: bool, correlation: bytes | None
    ) -> int:
        """Returns the packet id. Messages leave in the order of the calls.

        Where the broker has no QoS 1, the answer to a later request stands in for the PUBACK,
        since it reads the connection in order.
        """
        retain &= self.terms.retain
        if qos and self.terms.qos:
            return self._output.publish(topic, payload, retain, correlation)
        properties = None
        if correlation is not None and self.terms.version_5:
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.CorrelationData = correlation
        packet_id = self._client.publish(topic, payload, 0, retain, properties).mid
        if qos:
            self._unconfirmed[packet_id] = None
            self._loop.call_soon(self._ask_for_confirmation)
        return packet_id

    async def disconnect(self, *, keep_will: bool) -> None:
        """Disconnect in good order. The broker discards the will, unless MQTT 5 lets us keep it."""
        if not self.ended.done():
            with_will = ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message")
            self._client.disconnect(with_will if keep_will and self.terms.version_5 else None)
            await asyncio.wait([self.ended], timeout=1)

    def end(self, cause: ConnectionLost) -> None:
        if not self.ended.done():
            self.ended.set_result(cause)

    def abort(self) -> None:
        self.end(ConnectionLost("the connection was closed"))
        if sock := self._socket:
            self._unwatch()
            sock.close()

    def _open_socket(self, tls: ssl.SSLContext | None) -> Any:
        """In a thread. It only queues the CONNECT."""
        client, address = self._client, self._url.address
        properties = None
        if self.terms.version_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = _MAX_INCOMING
        if tls:
            client.tls_set_context(tls)
        try:
            client.connect(
                address.host, address.port, round(self._keepalive), properties=properties
            )
        except (paho.WebsocketConnectionError, UnicodeError) as error:
            raise OSError(str(error)) from None
        sock: Any = client.socket()
        with socket.socket(fileno=socket.dup(sock.fileno())) as plain:
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return sock

    def _ask_for_confirmation(self) -> None:
        def confirmed(_: object) -> None:
            self._confirming = False
            for packet_id in sent:
                del self._unconfirmed[packet_id]
                self.on_answer(packet_id, None)
            self._ask_for_confirmation()

        if not self._confirming and (sent := list(self._unconfirmed)):
            self._confirming = True
            answer: asyncio.Future[Sequence[ReasonCode]] = self._loop.create_future()
            self._answers[self._client.unsubscribe(_UNUSED_FILTER)[1] or 0] = answer
            answer.add_done_callback(confirmed)

    async def _answer_to(self, packet_id: int | None) -> Sequence[ReasonCode]:
        answer: asyncio.Future[Sequence[ReasonCode]] = self._loop.create_future()
        self._answers[packet_id or 0] = answer
        async with asyncio.timeout(2 * self._keepalive):
            await self._unless_ended(answer)
        return answer.result()

    async def _unless_ended(self, future: asyncio.Future[Any]) -> None:
        await asyncio.wait([future, self.ended], return_when=asyncio.FIRST_COMPLETED)
        if not future.done():
            raise self.ended.result()

    def _read(self) -> None:
        try:
            # Each call reads one packet. TLS may hold bytes that the socket no longer shows.
            while self._socket:
                self._client.loop_read()
                hidden = hasattr(self._socket, "pending") and self._socket.pending()
                if not (hidden or self._input.has_packet):
                    break
        except Exception as error:  # paho lets through what a malformed packet causes
            self.end(ConnectionLost(f"it sent what cannot be read: {error!r}"))
            self.abort()

    def _on_output(self, *_: object) -> None:
        if self._socket:
            self._loop.call_soon(self._write)

    def _write(self) -> None:
        """Write at once, and have the loop watch the socket only if it would not take it all."""
        while self._socket:
            self._client.loop_write()
            try:
                if self._socket and not self._output.flush(self._socket):
                    self._loop.add_writer(self._socket.fileno(), self._write_more)
                    return
            except OSError:
                self._read()  # the broker may have said why
                self._on_disconnect(None, None, None, ReasonCode(PacketTypes.DISCONNECT), None)
                self.abort()
            if not self._client.want_write():
                return

    def _write_more(self) -> None:
        self._loop.remove_writer(self._socket.fileno())
        self._write()

    def _keep_alive(self) -> None:
        if self._socket:
            self._timer = self._loop.call_later(min(1, self._keepalive / 4), self._keep_alive)
            self._client.loop_misc()

    def _on_socket_close(self, *_: object) -> None:
        """paho closes it as soon as it has handed over a DISCONNECT."""
        if self._socket:
            with contextlib.suppress(OSError):
                self._output.flush(self._socket)
        self._unwatch()

    def _unwatch(self) -> None:
        sock, self._socket = self._socket, None
        if sock:
            self._loop.remove_reader(sock.fileno())
            self._loop.remove_writer(sock.fileno())
        if self._timer:
            self._timer.cancel()

    def _on_connect(self, _: Any, __: Any, flags: Any, code: ReasonCode, properties: Any) -> None:
        terms, words = self.terms, f"it refuses the connection: {str(code).lower()}"
        if code.value == _UNSUPPORTED_VERSION:
            words = f"it does not speak MQTT {'5' if terms.version_5 else '3.1.1'}"
            self.end(TermsRefused(words, terms._replace(version_5=False)))
        elif code.value == _NO_RETAIN:
            self.end(TermsRefused(words, terms._replace(retain=False)))
        elif code.value == _NO_QOS:
            self.end(TermsRefused(words, terms._replace(qos=0)))
        elif code.is_failure:
            self.end(ConnectionLost(words))
        elif not self._accepted.done():
            self.max_packet = getattr(properties, "MaximumPacketSize", math.inf)
            if terms.version_5:
                self.window = min(getattr(properties, "ReceiveMaximum", _MAX_WINDOW), _MAX_WINDOW)
            self.terms = terms._replace(
                retain=terms.retain and bool(getattr(properties, "RetainAvailable", True)),
                qos=min(terms.qos, getattr(properties, "MaximumQoS", 1)),
            )
            self._accepted.set_result(None)

    def _on_disconnect(
        self, _: Any, __: Any, flags: Any, code: ReasonCode, properties: Any
    ) -> None:
        if not self._accepted.done():
            self.end(ClosedEarly("it closed the connection without an answer"))
        elif code.value in _TOO_MUCH:
            self.end(TooFast(str(code).lower()))
        elif code == "Unspecified error" or not code.is_failure:
            self.end(ConnectionLost("the connection was closed"))
        else:
            self.end(ConnectionLost(str(code).lower()))

    def _on_subscribe(
        self, _: Any, __: Any, packet_id: int, codes: Sequence[ReasonCode], properties: Any
    ) -> None:
        if answer := self._answers.pop(packet_id, None):
            answer.set_result(codes)

    def _on_written(self, _: Any, __: Any, packet_id: int, code: Any, properties: Any) -> None:
        """Of a message at QoS 0."""
        if packet_id not in self._unconfirmed:
            self.on_answer(packet_id, None)

    def _on_puback(self, packet_id: int, code: int) -> None:
        refusal = None
        if code >= _FIRST_FAILURE:
            refusal = Refusal(code, f"reason code {code:#x}")
            with contextlib.suppress(KeyError, ValueError):  # a code that no PUBACK should have
                refusal = Refusal(
                    code, str(ReasonCode(PacketTypes.PUBACK, identifier=code)).lower()
                )
        self.on_answer(packet_id, refusal)

    def _on_message(self, _: Any, __: Any, message: paho.MQTTMessage) -> None:
        try:
            self.on_message(
                Incoming(
                    message.topic,
                    bytes(message.payload),
                    bool(message.retain),
                    getattr(message.properties, "ResponseTopic", None),
                    getattr(message.properties, "CorrelationData", None),
                    message.mid if message.qos else 0,
                    bool(message.dup),
                )
            )
        except Exception:
            log.exception("an incoming message met an unexpected error")


def _close_when_made(opening: asyncio.Future[Any]) -> None:
    with contextlib.suppress(Exception, asyncio.CancelledError):
        opening.result().close()
