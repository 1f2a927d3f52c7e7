"""The task that runs one bus. It gives each turn to a command, a client or a poll's request."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

from gateway.action import Rejected
from gateway.bus import Link
from gateway.codec.counters import Counters
from gateway.commands.pending import PendingCommand
from gateway.commands.queue import MAX_WAITING, CommandQueue
from gateway.commands.shared import SharedRequest
from gateway.modbus.errors import ModbusError
from gateway.modbus.requests import Request
from gateway.plant import Device
from gateway.polling.plan import Reply
from gateway.polling.planner import Planners
from gateway.polling.poller import Poll, Poller
from gateway.polling.report import Report
from gateway.polling.report_queue import ReportQueue

log = logging.getLogger(__name__)

_Queued = PendingCommand | SharedRequest

_STOP_GRACE = 0.5
_STALL_MARGIN = 30.0


class _GaveWay(Exception):
    pass


class Master:
    def __init__(
        self,
        link: Link,
        devices: Sequence[Device],
        counters: Mapping[str, Counters],
        listener: Callable[[Report], None],
        planned: Mapping[str, Planners] = {},
    ) -> None:
        self.link = link
        self.devices = devices
        self.counters = counters
        self._loop = asyncio.get_running_loop()
        self._reports = ReportQueue(listener)
        self.poller = Poller(
            devices, counters, link.state, self._reports.add, self._loop.time, planned
        )
        self._commands = CommandQueue[_Queued](link.state, self.poller.must_finish)
        self._running: _Queued | None = None
        self._gave_way = False
        self._stopping = False
        self._task: asyncio.Task[Any] | None = None
        self._alarm: asyncio.Future[None] = self._loop.create_future()
        self._asleep_until = -math.inf
        self._turns = 0
        self._last_seen = self._loop.time(), 0  # for `stalled`: a time, and the progress by then

    def submit(self, command: _Queued) -> None:
        if self._stopping:
            raise Rejected("busy", f"bus {self.link.bus.name} is stopping or reloading")
        if not self._commands.add(command):
            raise Rejected("busy", f"the device has {MAX_WAITING} commands waiting")
        self._wake()

    def poll_now(self) -> None:
        self.poller.poll_now()
        self._wake()

    def stats(self) -> dict[str, Any]:
        """The counts run from the bus's start."""
        errors = self.link.errors
        return {
            "connected": self.link.connected,
            "load": round(self.poller.load.read(self._loop.time()), 3),
            "polls": self.poller.finished_polls,
            "missed_polls": self.poller.missed_polls,
            "requests": self.link.requests,
            "errors": {
                it: errors[it] for it in ("timeout", "disconnected", "bad_reply", "exception")
            },
            "waiting_commands": len(self._commands) - (self._running is not None),
        }

    def stalled(self) -> bool:
        """Whether the bus has had work and made no progress for longer than any fault explains."""
        now, progress = self._loop.time(), self._turns + self.link.requests
        if self._asleep_until > now or progress != self._last_seen[1]:
            self._last_seen = now, progress
        slowest = max(it.station.timeout + it.station.request_delay for it in self.devices)
        return now - self._last_seen[0] > _STALL_MARGIN + 5 * slowest + self.link.bus.connect_delay

    async def run(self) -> None:
        self._task = asyncio.current_task()
        try:
            while not self._stopping:
                self._turns += 1
                try:
                    await self._turn()
                except Exception:
                    log.exception("bus %s: unexpected error; starting afresh", self.link.bus.name)
                    self.link.close()
                    await asyncio.sleep(1)
                    self.poller.restart()
        finally:
            self._reports.flush()
            self.link.close()

    async def stop(self) -> None:
        """Let a running command finish, reject the waiting ones, and close the port."""
        self._stopping = True
        self._wake()
        await self._reject_waiting(keep=self._running)
        if self._task:
            await asyncio.wait([self._task], timeout=None if self._running else _STOP_GRACE)
            self._task.cancel()
            await asyncio.wait([self._task])
        await self._reject_waiting(keep=None)

    async def _reject_waiting(self, keep: _Queued | None) -> None:
        for command in self._commands.drain(keep):
            await command.abandon()

    def _turn(self) -> Awaitable[None]:
        now = self._loop.time()
        command, command_at = self._commands.next(now)
        if command:
            return self._run_command(command, now)
        if due := self.poller.next(now):
            poll, request = due
            return self._run_request(poll, request, now)
        return self._sleep(min(self.poller.wake_at, command_at, self.link.close_if_idle(now)))

    async def _run_command(self, command: _Queued, started: float) -> None:
        self._reports.flush()  # what was read before a write is published before its result
        before = time.time()
        self._running = command
        try:
            await command.take_turn(self.link)
        finally:
            self._running = None
        if command.has_written:
            self.poller.written(command.station, command.addresses, before)
        now = self._loop.time()
        self.poller.load.busy += now - started
        self._commands.used(command, started, now, polls_waiting=self.poller.wake_at <= now)
        if command.answer.done():
            self._commands.remove(command)

    async def _run_request(self, poll: Poll, request: Request, started: float) -> None:
        self._reports.flush_soon()
        reading, requests = poll.reading, self.link.requests
        reply: Reply | None
        try:
            reply = await self.link.transact(
                poll.station, request, repeatable=True, last_check=self._give_way
            )
        except _GaveWay:
            reply = None
        except ModbusError as error:
            reply = error.with_traceback(None)
        now = self._loop.time()
        self.poller.load.busy += now - started
        if reply is not None and poll.reading is reading:
            self.poller.take(poll, reply, started, now)
        if self.link.requests == requests:  # nothing was sent, so nothing may have been awaited
            await asyncio.sleep(0)

    def _give_way(self) -> None:
        """A command may have come while the poll waited for a connection or a silent line.

        The poll then lets it go first, but not twice in a row. Each command starts that wait
        afresh, so a stream of them could otherwise keep the poll out for ever.
        """
        self._gave_way = not self._gave_way and bool(self._commands.next(self._loop.time())[0])
        if self._stopping or self._gave_way:
            raise _GaveWay

    async def _sleep(self, until: float) -> None:
        self._reports.flush()
        self._alarm, self._asleep_until = self._loop.create_future(), until
        timer = self._loop.call_at(until, self._wake) if until < math.inf else None
        try:
            await self._alarm
        finally:
            self._asleep_until = -math.inf
            if timer:
                timer.cancel()

    def _wake(self) -> None:
        if not self._alarm.done():
            self._alarm.set_result(None)
