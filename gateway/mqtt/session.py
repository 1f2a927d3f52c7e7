"""Staying connected to a broker: the first of the configured ones that answers."""

import asyncio
import logging
import random
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any, Literal

from gateway.config.settings import MqttSettings
from gateway.mqtt.connection import ClosedEarly, ConnectionLost, Incoming, Will
from gateway.mqtt.dialer import Dialer
from gateway.mqtt.pace import Pace
from gateway.mqtt.redeliveries import Redeliveries
from gateway.mqtt.refusals import Refusals
from gateway.mqtt.sender import Sender

log = logging.getLogger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 5.0
_SEARCH_PAUSE = 0.5  # while finding the message on which the broker hangs up
_STABLE_AFTER = 5.0
_LAST_MESSAGE_TIMEOUT = 1.0
_PUBLISH_ONLY = "if this account may only publish, set `commands: false`"


class Session:
    """Runs `serve` on each new connection, and cancels it when that is lost.

    If `serve` returns, the session disconnects cleanly and tries the next broker. `will` is called
    before each attempt. With `keep_will`, MQTT 5 has the will published after a clean disconnect.
    """

    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        will: Callable[[], Will],
        serve: Callable[[Sender], Coroutine[Any, Any, None]],
        on_message: Callable[[Incoming], None],
        *,
        retain: bool,
        keep_will: bool = False,
    ) -> None:
        self._settings = settings
        self._serve = serve
        self._on_message = on_message
        self._keep_will = keep_will
        self._loop = asyncio.get_running_loop()
        self._dialers = [
            Dialer(it, settings, client_id, retain, will, self._count_connect)
            for url in settings.urls
            for it in url.variants()
        ]
        self._dialer = self._dialers[0]
        self._redeliveries = Redeliveries()
        self._pace = Pace(settings.max_rate)
        self._logged: dict[Dialer, str] = {}  # each broker's fault, until it works again
        self._warned: set[tuple[Dialer, str]] = set()
        self._stopping = False
        self.refusals = Refusals(client_id, self._loop.time)
        self.sender: Sender | None = None
        #: How many CONNECT packets have been sent.
        self.connects = 0
        #: Why there is no connection, once an attempt has failed.
        self.fault: str | None = None

    def take_over(self, predecessor: "Session") -> None:
        """A reload has replaced it, and its commands may yet be delivered again."""
        self._redeliveries = predecessor._redeliveries

    def stats(self) -> dict[str, Any]:
        return {
            "url": str(self._dialer.url),
            "connected": self.sender is not None,
            "fault": self.fault,
            "refused": self.refusals.count,
        }

    async def run(
        self,
        finished: Callable[[], Awaitable[None]],
        last_message: Callable[[Sender], asyncio.Future[None]],
    ) -> None:
        """Until `finished` returns. Then it sends what the will would have said, and disconnects.
        If that fails, the will says it."""
        async with asyncio.TaskGroup() as tasks:
            connecting = tasks.create_task(self._stay_connected())
            await finished()
            # A cancellation alone will not do: a task group drops it if a task fails just then.
            self._stopping = True
            if sender := self.sender:
                said, _ = await asyncio.wait([last_message(sender)], timeout=_LAST_MESSAGE_TIMEOUT)
                if said:
                    await sender.connection.disconnect(keep_will=self._keep_will)
            connecting.cancel()
        self.refusals.losses.log_total(final=True)

    async def _stay_connected(self) -> None:
        pause = _FIRST_PAUSE
        while not self._stopping:
            hang_ups = self.refusals.hang_ups
            for self._dialer in self._dialers:  # noqa: B020
                if (ending := await self._use_broker()) != "failed":
                    pause = _FIRST_PAUSE
                if ending == "served" or self._stopping:
                    break
            if self.refusals.hang_ups > hang_ups:
                pause = min(pause, _SEARCH_PAUSE)
            # The jitter keeps a site's gateways from all returning in the same instant.
            await asyncio.sleep(pause * random.uniform(0.75, 1))
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def listen(self, sender: Sender, filters: Sequence[str], commands: Sequence[str]) -> None:
        """Subscribe, and log what the broker refuses."""
        if not (filters or commands):
            return
        try:
            refused = await sender.connection.subscribe(filters, commands)
        except ConnectionLost as error:
            raise _HungUpOnSubscribe(f"{error} when we subscribed; {_PUBLISH_ONLY}") from None
        if refused:
            log.error(
                "the broker refuses the subscription to %s; %s", ", ".join(refused), _PUBLISH_ONLY
            )

    def _count_connect(self) -> None:
        self.connects += 1

    async def _use_broker(self) -> Literal["served", "left", "failed"]:
        """After "served", which means a stable connection, the list starts again from its top."""
        sender, connected_at, left = None, self._loop.time(), False
        try:
            connection = await self._dialer.dial()
            connected_at = self._loop.time()
            keepalive, may_leave = self._settings.keepalive, len(self._settings.urls) > 1
            sender = Sender(connection, self._pace, self.refusals, keepalive, may_leave=may_leave)
            await self._serve_on(sender)
            left = True
        except* (ConnectionLost, OSError) as failures:
            if sender and sender.has_delivered:
                self._logged.clear()
            self._report(failures)
        except* Exception:
            log.exception("%s: unexpected error", self._dialer.name)
        stable = self._loop.time() - connected_at > _STABLE_AFTER
        if left:
            return "left"
        return "served" if sender and sender.has_delivered and stable else "failed"

    async def _serve_on(self, sender: Sender) -> None:
        connection, dialer = sender.connection, self._dialer
        version = "5" if connection.terms.version_5 else "3.1.1"
        log.info("%s: connected with MQTT %s", dialer.name, version)
        for cost in dialer.given_up(connection.terms):
            if (dialer, cost) not in self._warned:
                self._warned.add((dialer, cost))
                log.warning("%s: %s", dialer.name, cost)
        connection.on_message = self._receive
        self.sender, self.fault = sender, None
        try:
            async with asyncio.TaskGroup() as tasks:
                serving = tasks.create_task(self._serve(sender))
                watching = tasks.create_task(_watch(sender))
                await serving
                watching.cancel()
            await connection.disconnect(keep_will=self._keep_will)
        finally:
            self.sender = None
            connection.abort()

    def _receive(self, message: Incoming) -> None:
        if self._redeliveries.is_new(message):
            self._on_message(message)

    def _report(self, failures: BaseExceptionGroup[Exception]) -> None:
        self.fault = self._in_words(failures.subgroup(_HungUpOnSubscribe) or failures)
        if self.fault != self._logged.get(self._dialer) and not self._stopping:
            log.error("%s: %s; retrying", self._dialer.name, self.fault)
        self._logged[self._dialer] = self.fault

    def _in_words(self, error: BaseException) -> str:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        text = str(error) or "no answer"
        if "CERTIFICATE_VERIFY_FAILED" in text:
            cause = text.partition("verify failed: ")[2].partition(" (_ssl")[0].rstrip(".")
            return f"its certificate is not trusted: {cause}; check `tls.ca_file` and the host name"
        if isinstance(error, _HungUpOnSubscribe):
            return text
        if "not authorized" in text or "bad user name" in text:
            return f"{text}; check `username` and `password`"
        if "taken over" in text:
            return f"{text}; is another gateway running with the same id?"
        if isinstance(error, ClosedEarly):
            tls = self._dialer.url.tls
            wanted = "a client certificate" if tls else "TLS"
            return f"{text}; does it expect {wanted}? Or it is away, or refuses the will's topic"
        return text.partition("] ")[2] if text.startswith("[Errno") else text


class _HungUpOnSubscribe(ConnectionLost):
    pass


async def _watch(sender: Sender) -> None:
    try:
        await sender.watch()
    except ConnectionLost:
        await asyncio.sleep(0)  # whoever was waiting for an answer can say more about it
        raise
