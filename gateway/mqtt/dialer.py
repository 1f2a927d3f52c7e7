"""Getting a connection to one broker, with the best MQTT version, retain and QoS it has."""

import asyncio
import logging
from collections.abc import Callable

from gateway.config.loader import tls_context
from gateway.config.settings import BrokerUrl, MqttSettings
from gateway.mqtt.connection import ClosedEarly, Connection, Terms, TermsRefused, Will

log = logging.getLogger(__name__)

_TRIES_TO_BE_SURE = 4
_GUESS_EVERY = 8  # failures, once the broker's terms are known


class Dialer:
    """`will` is called before each attempt, and `sent_connect` when one has sent its CONNECT."""

    def __init__(
        self,
        url: BrokerUrl,
        settings: MqttSettings,
        client_id: str,
        retain: bool,
        will: Callable[[], Will],
        sent_connect: Callable[[], None],
    ) -> None:
        self.url = url
        self.name = f"broker {url} (as {client_id})"
        self._settings = settings
        self._client_id = client_id
        self._best = Terms(settings.version != "3.1.1", retain, qos=1)
        self._will = will
        self._sent_connect = sent_connect
        self._granted: Terms | None = None
        self._failures = 0

    async def dial(self) -> Connection:
        """Raises `ConnectionLost` or OSError."""
        try:
            connection, guessed = await self._negotiate(tries=1)
            if guessed and connection.terms != self._granted:
                # A broker that is just starting looks the same, as does a dead one among several
                # behind a balancer. So each hang-up has to happen several times in a row.
                self._granted = connection.terms
                try:
                    await connection.disconnect(keep_will=False)
                finally:
                    connection.abort()
                connection, _ = await self._negotiate(_TRIES_TO_BE_SURE)
        except Exception:
            self._failures += 1
            raise
        self._failures, self._granted = 0, connection.terms
        return connection

    def given_up(self, terms: Terms) -> list[str]:
        """What the user loses with these terms, in words for the log."""
        costs = []
        if self._best.retain and not terms.retain:
            costs.append("it cannot retain, so only those who are listening learn status and meta")
        if not terms.qos:
            costs.append("it takes only QoS 0, so it may discard a message without saying so")
        return costs

    async def _negotiate(self, tries: int) -> tuple[Connection, bool]:
        """Also returns whether a hang-up has been taken for a refusal."""
        terms, guessed, hang_ups = self._best, False, 0
        while True:
            try:
                return await self._open(terms), guessed
            except TermsRefused as refusal:
                if refusal.instead == terms or not self._allows(refusal.instead):
                    raise
                terms = refusal.instead
            except ClosedEarly:
                if (hang_ups := hang_ups + 1) % tries:
                    continue
                # Behind a proxy, a broker that is away hangs up too. Spare it most of the guesses.
                known = terms == self._granted and (self._failures + 1) % _GUESS_EVERY
                if known or (lower := self._lower(terms)) is None:
                    raise
                terms, guessed = lower, True

    def _allows(self, terms: Terms) -> bool:
        return terms.version_5 or self._settings.version != "5"

    def _lower(self, terms: Terms) -> Terms | None:
        """MQTT 5 says what it lacks. Under 3.1.1 we try without retain, QoS 1, and then both."""
        if terms.version_5:
            older = terms._replace(version_5=False)
            return older if self._allows(older) else None
        if terms.retain:
            return terms._replace(retain=False)
        return Terms(False, self._best.retain, qos=0) if terms.qos else None

    async def _open(self, terms: Terms) -> Connection:
        # At each attempt, so that a renewed certificate is used. It takes tens of milliseconds.
        settings = self._settings
        tls = await asyncio.to_thread(tls_context, settings.tls) if self.url.tls else None
        connection = Connection(self.url, settings, self._client_id, self._will(), terms)
        try:
            await connection.open(tls)
        except BaseException:
            connection.abort()
            raise
        finally:
            if connection.sent_connect:
                self._sent_connect()
        return connection
