"""Whether the primary host application is online, according to its STATE messages."""

import asyncio

import orjson

from gateway.outputs.sparkplug.ignored import Ignored


class PrimaryHost:
    def __init__(self, name: str) -> None:
        self.name = name
        self.topic = f"spBv1.0/STATE/{name}"
        self._timestamps: dict[str, int] = {}  # by broker, since the host has a session on each
        self._online = asyncio.Event()
        self._went_offline = asyncio.Event()

    @property
    def online(self) -> bool:
        return self._online.is_set()

    def on_state(self, payload: bytes, broker: str) -> None:
        online, timestamp = _state(payload)
        # A host's will has the timestamp of its birth, so an equal one counts. An older one is
        # the will of a session that the host has since replaced.
        if timestamp < (last := self._timestamps.get(broker, 0)):
            raise Ignored(f"its timestamp {timestamp} is before the last one, {last}")
        self._timestamps[broker] = timestamp
        if online:
            self._online.set()
        else:
            self._online.clear()
            self._went_offline.set()

    def forget(self) -> None:
        """Called when a connection ends. On the next, the host must be seen online again."""
        self._online.clear()

    async def wait_online(self) -> None:
        while not self.online:
            await self._online.wait()
        self._went_offline.clear()

    async def wait_offline(self) -> None:
        """Returns once the host has gone offline since `wait_online`, even if it is back."""
        await self._went_offline.wait()


def _state(payload: bytes) -> tuple[bool, int]:
    try:
        state = orjson.loads(payload)
    except orjson.JSONDecodeError:
        state = None
    match state:
        case {"online": bool(online), "timestamp": int(timestamp)}:
            return online, timestamp
    raise Ignored('it is not the {"online": ..., "timestamp": ...} of Sparkplug 3.0')
