"""The gateway's outboxes, which a reload leaves as they are, and its claim to their spools."""

import asyncio
import contextlib
import logging
import random

from gateway.config import Config
from gateway.mqtt.outbox import Outbox
from gateway.mqtt.spool import Spool
from gateway.mqtt.state_lock import StateLock

log = logging.getLogger(__name__)

_RETRY_PAUSE = 0.2


class Outboxes:
    def __init__(self, tasks: asyncio.TaskGroup) -> None:
        self._tasks = tasks
        self._outboxes: dict[str, Outbox] = {}
        self._runs: list[asyncio.Task[None]] = []
        self._lock: StateLock | None = None

    def claim(self, config: Config) -> bool:
        """Become the owner of this id's state. False if another process is that."""
        lock = StateLock(config.state_dir.resolve(), config.id) if _spools(config) else None
        if lock == self._lock:
            return True
        if lock and not lock.acquire():
            return False
        self.release()
        self._lock = lock
        return True

    async def wait_for_claim(self, config: Config, stopping: asyncio.Event) -> bool:
        """False if the gateway was stopped first."""
        if self.claim(config):
            return True
        log.warning("%s; waiting for it to stop", taken(config))
        while not stopping.is_set():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_RETRY_PAUSE * random.uniform(0.5, 1)):
                    await stopping.wait()
            if not stopping.is_set() and self.claim(config):
                return True
        return False

    def get(self, name: str, config: Config | None = None, suffix: str = "") -> Outbox:
        """With a `config`, it has a spool with this suffix, unless that gives up spooling."""
        if name not in self._outboxes:
            self._outboxes[name] = Outbox(name)
            self._runs.append(self._tasks.create_task(self._outboxes[name].run()))
        spool = None
        if config and _spools(config):
            spool = Spool(
                config.state_dir.resolve() / f"{config.id}{suffix}", config.spool.max_size
            )
        self._outboxes[name].use(spool)
        return self._outboxes[name]

    async def close(self) -> None:
        """Once nothing more will be put: store what is left for the next run."""
        for outbox in self._outboxes.values():
            outbox.close()
        await asyncio.gather(*self._runs)

    def release(self) -> None:
        if self._lock:
            self._lock.release()
        self._lock = None


def taken(config: Config) -> str:
    return f"another gateway with the id {config.id} is using {config.state_dir}"


def _spools(config: Config) -> bool:
    return bool(config.spool.enabled and config.mqtt.qos)
