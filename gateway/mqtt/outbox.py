"""Store and forward: messages are delivered in order, at least once.

`backlog` decides where each message is. This joins it to a connection on one side, and on the
other to the spool, whose calls it makes one at a time in a thread.
"""

import asyncio
import contextlib
import logging
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Protocol, TypeVar

from gateway.mqtt.backlog import MAX_MEMORY, Backlog, Message
from gateway.mqtt.losses import Losses
from gateway.mqtt.spool import Spool, SpoolDamaged, SpoolError

log = logging.getLogger(__name__)

SPOOL_AFTER = 0.5
# Sending in batches takes a third less CPU at 500 messages a second, and delays none below 20.
_BATCH_EVERY, _FULL_BATCH = 0.05, 10
_TICK = 0.1
_IDLE_TICK = 5.0
_RETRY_SPOOL_AFTER = 2.0
_OPEN_TIMEOUT = 5.0
_READ_TRIES = 5
_PAGE = 100
_PAGE_PAUSE = 0.02  # leaves the loop to the buses, so that a backlog costs no polls

T = TypeVar("T")


class Outlet(Protocol):
    """One connection, as an outbox sees it."""

    async def room(self) -> int:
        """Wait until it takes more messages, and say how many."""

    def forward(self, message: Message, on_done: Callable[[], None]) -> None:
        """Calls `on_done` once the message needs no more sending."""


class Outbox:
    """It outlasts connections and reloads. `run` must be running, and ends after `close`."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._loop = asyncio.get_running_loop()
        self.losses = Losses(name, self._loop.time)
        self._backlog = Backlog(self.losses)
        self._spool: Spool | None = None
        self._next_spool: Spool | None = None
        self._thread = ThreadPoolExecutor(1, "spool")
        self._sendable = asyncio.Event()
        self._spool_work = asyncio.Event()
        self._opened = asyncio.Event()
        self._idle = False
        self._closing = False
        self._fault: str | None = None
        self._retry_at = self._look_at = -math.inf
        self._read_failures = 0

    @property
    def backlog(self) -> int:
        return len(self._backlog)

    @property
    def flushed(self) -> bool:
        """Whether all from before `seal` is delivered."""
        return self._backlog.flushed

    def stats(self) -> dict[str, Any]:
        spool = self._spool
        return {
            "backlog": self.backlog,
            "dropped": self.losses.count,
            "size": spool.size if spool else 0,
            "max_size": self._next_spool.max_size if self._next_spool else 0,
            "fault": self._fault,
        }

    def use(self, spool: Spool | None) -> None:
        """Change to this spool, once the one in use has drained or failed."""
        current = self._next_spool
        if spool and current and spool.name == current.name:
            current.max_size = spool.max_size
        elif spool or current:
            self._next_spool = spool
            self._opened.clear()
            self._spool_work.set()

    def put(self, topic: str, payload: bytes, correlation: bytes | None = None) -> None:
        self._backlog.put(Message(topic, payload, self._loop.time(), correlation))
        self._sendable.set()
        if self._idle or self._backlog.memory > MAX_MEMORY // 2:
            self._spool_work.set()

    def seal(self) -> None:
        """What is put from now on is for the next output, which may have another broker."""
        self._backlog.seal(self._loop.time())

    def unseal(self) -> None:
        self._backlog.unseal()

    def close(self) -> None:
        """Have `run` store what is left for the next run, and return."""
        self._closing = True
        self._spool_work.set()

    async def deliver(self, outlet: Outlet) -> None:
        """Send all that is not acknowledged, and all that follows, until cancelled."""
        backlog = self._backlog
        if self._next_spool and not self._opened.is_set():  # an earlier run's messages go first
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_OPEN_TIMEOUT):
                    await self._opened.wait()
        backlog.rewind()
        while True:
            room = await outlet.room()
            self._sendable.clear()
            while room and (message := backlog.next()):
                outlet.forward(message, partial(self._delivered, message))
                room -= 1
            if not room:
                continue
            batch_at = self._loop.time() + _BATCH_EVERY
            if backlog.needs_page:
                await asyncio.sleep(_PAGE_PAUSE)
                self._spool_work.set()
            await self._sendable.wait()
            if backlog.unsent < _FULL_BATCH and (wait := batch_at - self._loop.time()) > 0:
                await asyncio.sleep(wait)

    async def run(self) -> None:
        """Move to the spool what the broker is slow to take, and bring it back in its turn."""
        try:
            while not self._closing:
                self._spool_work.clear()
                await self._update_spool()
                self._opened.set()
                self.losses.log_total()
                await self._wait_for_work()
            for _ in range(2):  # the first try may only set a damaged file aside
                self._retry_at = -math.inf
                await self._update_spool()
            self._report_stranded()
            self._backlog.abandon("the gateway has stopped with nowhere to keep them")
            self.losses.log_total(final=True)
        finally:
            if self._spool:
                await self._in_thread(self._spool.close)
            self._thread.shutdown(wait=False)

    def _delivered(self, message: Message) -> None:
        self._backlog.delivered(message)
        if self._idle and message.row is not None:
            self._spool_work.set()

    async def _wait_for_work(self) -> None:
        oldest = next(iter(self._backlog.unstored()), None)
        self._idle = not (self._spool and (oldest or self._backlog.finished_rows or self._fault))
        now = self._loop.time()
        due = oldest.created + SPOOL_AFTER if oldest and not self._backlog.finished_rows else now
        wait = _IDLE_TICK if self._idle else max(_TICK, due - now, self._retry_at - now)
        self._idle &= self._spool is not None
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(wait):
                await self._spool_work.wait()
        self._idle = False

    async def _update_spool(self) -> None:
        if self._spool is not self._next_spool and (self._fault or not self._backlog.needs_spool):
            await self._change_spool()
        if spool := self._spool:
            # A spool that takes no more may still give what it has.
            if self._backlog.needs_page and not self._closing:
                await self._read_page(spool)
            if self._loop.time() >= self._retry_at:
                try:
                    await self._write(spool)
                except SpoolError as error:
                    self._failed(spool, error)

    async def _change_spool(self) -> None:
        if old := self._spool:
            self._report_stranded()
            with contextlib.suppress(SpoolError):
                if self._backlog.needs_spool:
                    await self._delete_finished(old)
                elif old.is_open:
                    await self._in_thread(old.clear)
            await self._in_thread(old.close)
        self._backlog.spool_gone(None)
        self._spool, self._fault = self._next_spool, None
        self._retry_at = self._look_at = -math.inf
        self._sendable.set()

    def _report_stranded(self) -> None:
        if self._spool and self._spool is not self._next_spool and self._backlog.needs_spool:
            log.warning(
                "%s: up to %d undelivered messages stay in %s, which is no longer the spool",
                *(self._name, self.backlog, self._spool.path),
            )

    async def _write(self, spool: Spool) -> None:
        backlog, now = self._backlog, self._loop.time()
        oldest = next(iter(backlog.unstored()), None)
        urgent = self._closing or backlog.memory > MAX_MEMORY // 2
        store = oldest is not None and (urgent or now - oldest.created >= SPOOL_AFTER)
        if not spool.is_open and (store or now >= self._look_at):
            # Now and then, since an older release takes no lock and may leave a file at any time.
            self._look_at = now + _IDLE_TICK
            backlog.found(rows := await self._in_thread(partial(spool.open, create=store)))
            if rows:
                log.info("%s: %d messages wait in the spool", self._name, rows)
                self._sendable.set()
            self._works(unless=store)
        if not spool.is_open:
            return
        if not (store or backlog.needs_spool):
            await self._in_thread(spool.clear)
            backlog.spool_gone(None)
            self._works()
            return
        await self._delete_finished(spool)
        if store and (messages := list(backlog.unstored())):
            rows_to_add = [(it.topic, it.payload) for it in messages]
            backlog.stored(messages, await self._in_thread(partial(spool.append, rows_to_add)))
            self._sendable.set()
            self._works()
            backlog.trimmed(await self._in_thread(spool.trim))

    async def _delete_finished(self, spool: Spool) -> None:
        if finished_rows := sorted(self._backlog.finished_rows):
            await self._in_thread(partial(spool.delete, finished_rows))
            self._backlog.deleted(finished_rows)

    async def _read_page(self, spool: Spool) -> None:
        """An I/O error may pass. A file on which it does not is kept, out of the way."""
        try:
            page = await self._in_thread(partial(spool.read, self._backlog.read_to, _PAGE))
        except SpoolDamaged as error:
            self._failed(spool, error)
        except SpoolError as error:
            self._read_failures += 1
            if self._read_failures < _READ_TRIES:
                await asyncio.sleep(_RETRY_SPOOL_AFTER)
            else:
                self._read_failures = 0
                self._failed(spool, await self._in_thread(partial(spool.set_aside, error)))
        else:
            self._read_failures = 0
            self._backlog.loaded(page)
        self._sendable.set()

    def _works(self, *, unless: bool = False) -> None:
        if self._fault and not unless:
            log.info("%s: the spool works again", self._name)
            self._fault = None

    def _failed(self, spool: Spool, error: SpoolError) -> None:
        if isinstance(error, SpoolDamaged):
            log.error("%s: the spool %s is damaged: %s", self._name, spool.path, error)
            self._backlog.spool_gone("the spool was damaged")
            self._sendable.set()
            return
        if not spool.is_open:  # its rows are counted afresh when it opens
            self._backlog.spool_gone(None)
            self._sendable.set()
        if self._fault is None:
            log.error(
                "%s: the spool %s cannot be used: %s; up to %d MiB wait in memory instead",
                *(self._name, spool.path, error, MAX_MEMORY // 2**20),
            )
        self._fault = str(error)
        self._retry_at = self._look_at = self._loop.time() + _RETRY_SPOOL_AFTER

    async def _in_thread(self, work: Callable[[], T]) -> T:
        return await self._loop.run_in_executor(self._thread, work)
