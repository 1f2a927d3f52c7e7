"""Staying connected to the broker."""

import asyncio
import logging
import random
from collections.abc import Callable, Coroutine
from typing import Any

import aiomqtt

from gateway.config.loader import tls_context
from gateway.config.settings import MqttSettings
from gateway.mqtt.connection import ClosedEarly, Connection, ConnectionLost, Incoming
from gateway.mqtt.refusals import Refusals

log = logging.getLogger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 5.0
_INQUIRY_PAUSE = 0.5  # while finding the message on which the broker hangs up
_CONNECT_TIMEOUT = 10.0
_STABLE_AFTER = 5.0
_LAST_WORD_TIMEOUT = 1.0
_FAILURES = (ConnectionLost, aiomqtt.MqttError, OSError)


class Session:
    """Runs `serve` on each new connection, and cancels it when that is lost.

    If `serve` returns, the session disconnects cleanly and connects again. `will` is called
    before each attempt.
    """

    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        will: Callable[[], aiomqtt.Will],
        serve: Callable[[Connection], Coroutine[Any, Any, None]],
        on_message: Callable[[Incoming], None],
    ) -> None:
        self._settings = settings
        self._client_id = client_id
        self._will = will
        self._serve = serve
        self._on_message = on_message
        self._name = f"broker {settings.url} (as {client_id})"
        self._task: asyncio.Task[Any] | None = None
        self._stopping = False
        self.refusals = Refusals()
        self.connection: Connection | None = None
        #: Why there is no connection, once an attempt has failed.
        self.fault: str | None = None

    async def run(self) -> None:
        """Until `stop`."""
        self._task = asyncio.current_task()
        loop = asyncio.get_running_loop()
        pause = _FIRST_PAUSE
        while not self._stopping:
            began, hang_ups = loop.time(), self.refusals.hang_ups
            try:
                await self._connect_and_serve()
            except* _FAILURES as failures:
                self._report(failures.exceptions[0])
            except* Exception:
                log.exception("%s: unexpected error", self._name)
            if loop.time() - began > _STABLE_AFTER:
                pause = _FIRST_PAUSE
            elif self.refusals.hang_ups > hang_ups:
                pause = min(pause, _INQUIRY_PAUSE)
            # The jitter keeps a site's gateways from all returning in the same instant.
            await asyncio.sleep(pause * random.uniform(0.75, 1))
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def stop(self, last_word: Callable[[Connection], asyncio.Future[None]]) -> None:
        """Send what the will would have said and disconnect; if that fails, the will says it."""
        # A cancellation alone will not do: a task group drops it if a task fails at that moment.
        self._stopping = True
        if connection := self.connection:
            said, _ = await asyncio.wait([last_word(connection)], timeout=_LAST_WORD_TIMEOUT)
            if said:
                await connection.goodbye()
        if self._task:
            self._task.cancel()

    async def _connect_and_serve(self) -> None:
        version = self._settings.version
        try:
            connection = await self._open(version_5=version != "3.1.1")
        except ClosedEarly:
            if version != "auto":
                raise
            connection = await self._open(version_5=False)
        log.info("%s: connected with MQTT %s", self._name, "5" if connection.version_5 else "3.1.1")
        self.connection, self.fault = connection, None
        try:
            async with asyncio.TaskGroup() as tasks:
                watching = tasks.create_task(connection.watch())
                await tasks.create_task(self._serve(connection))
                watching.cancel()
            await connection.goodbye()
        finally:
            self.connection = None
            connection.abort()

    async def _open(self, *, version_5: bool) -> Connection:
        # At each attempt, so that a renewed certificate is used. It takes tens of milliseconds.
        settings = self._settings
        tls = await asyncio.to_thread(tls_context, settings.tls) if settings.url.tls else None
        connection = Connection(
            self._settings,
            self._client_id,
            self._will(),
            self._on_message,
            self.refusals,
            tls,
            version_5=version_5,
        )
        try:
            async with asyncio.timeout(min(_CONNECT_TIMEOUT, 2 * self._settings.keepalive)):
                await connection.open()
        except BaseException:
            connection.abort()
            raise
        return connection

    def _report(self, error: BaseException) -> None:
        fault = self._in_words(error)
        if fault != self.fault and not self._stopping:
            log.error("%s: %s; retrying", self._name, fault)
        self.fault = fault

    def _in_words(self, error: BaseException) -> str:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        text = str(error) or "no answer"
        if "CERTIFICATE_VERIFY_FAILED" in text:
            cause = text.partition("verify failed: ")[2].partition(" (_ssl")[0].rstrip(".")
            return f"its certificate is not trusted: {cause}; check `tls.ca_file` and the host name"
        if "not authorized" in text or "bad user name" in text:
            return f"{text}; check `username` and `password`"
        if "taken over" in text:
            return f"{text}; is another gateway running with the same id?"
        if isinstance(error, ClosedEarly) and "closed" in text:
            tls = self._settings.url.tls
            return f"{text}; does it expect {'a client certificate' if tls else 'TLS'}?"
        return text.partition("] ")[2] if text.startswith("[Errno") else text
