"""The owner of one bus: it runs the waiting commands, and then whichever poll's turn it is."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

from gateway.bus import Link, link_for
from gateway.codec.sample import unread
from gateway.modbus.errors import ExceptionReply, ModbusError
from gateway.modbus.requests import Request
from gateway.plant import Bus, Device, Station
from gateway.polling import reading
from gateway.polling.changes import ChangeFilter
from gateway.polling.health import Health
from gateway.polling.load import LoadMeter
from gateway.polling.plan import Reply
from gateway.polling.planner import Planner
from gateway.polling.report import Report
from gateway.polling.report_queue import ReportQueue
from gateway.polling.schedule import Job, Schedule

log = logging.getLogger(__name__)

MAX_WAITING_COMMANDS = 1000
_BUSY_DEVICE_PAUSE = 0.05
_SOON = 1.0
_STOP_GRACE = 0.5
_STALL_MARGIN = 30.0


class Errand(Protocol):
    """Work that wants the bus to itself. Exactly one of the two methods is called."""

    @property
    def station(self) -> Station: ...
    async def run(self, link: Link) -> None: ...
    def abandon(self) -> None: ...


class _GaveWay(Exception):
    pass


class _Member:
    """A device on the bus."""

    def __init__(self, device: Device, now: float) -> None:
        self.device = device
        self.health = Health(device.name)
        self.changes = ChangeFilter(device)
        self.polls = [
            _Poll(self, Planner(device, tags), interval, now)
            for interval, tags in device.polled_by_interval().items()
        ]

    def polled(self, result: reading.Reading, when: float, now: float) -> Report:
        samples = result.decode()
        return Report(self.device.name, when, True, samples, self.changes.select(samples, now))

    def lost(self, error: ModbusError, when: float) -> Report:
        self.changes.forget()
        samples = dict.fromkeys(self.device.polled, unread(error))
        return Report(self.device.name, when, False, samples, samples)


class _Poll(Job):
    """The tags of one device that share an interval, and how far their reading has come."""

    def __init__(self, member: _Member, planner: Planner, interval: float, due: float) -> None:
        super().__init__(interval, due)
        self.member = member
        self.planner = planner
        self.progress: tuple[reading.Steps, Request] | None = None
        self.retries = 0


class Poller:
    def __init__(
        self, bus: Bus, devices: Sequence[Device], listener: Callable[[Report], None]
    ) -> None:
        self.link = link_for(bus)
        self.devices = devices
        self._reports = ReportQueue(listener)
        self._loop = asyncio.get_running_loop()
        now = self._loop.time()
        self._members = [_Member(device, now) for device in devices]
        self._schedule: Schedule[_Poll] = Schedule()
        self._errands: deque[Errand] = deque()
        self._resting: dict[int, float] = {}  # by unit id, until when its errands wait
        self._on_errand = False
        self._stopping = False
        self._task: asyncio.Task[Any] | None = None
        self._alarm: asyncio.Future[None] = self._loop.create_future()
        self._polls = self._missed = 0
        self._load = LoadMeter(now)
        self._last_seen = now, 0  # for `stalled`: a time, and the count of turns and requests
        self._turns = 0

    def submit(self, errand: Errand) -> bool:
        """Queue an errand ahead of all polls. False if too many wait, or the bus is stopping."""
        if self._stopping or len(self._errands) >= MAX_WAITING_COMMANDS:
            return False
        self._errands.append(errand)
        self._wake()
        return True

    def republish(self) -> None:
        """Have each tag published at its next poll, changed or not."""
        for member in self._members:
            member.changes.forget()

    def poll_now(self) -> None:
        """Bring forward each poll of a live device that is not about to run anyway."""
        now = self._loop.time()
        for member in self._members:
            for poll in member.polls if member.health.online else ():
                if poll.due > now + _SOON:
                    self._restart(poll, now)
        self.republish()
        self._wake()

    def health(self) -> dict[str, Health]:
        return {member.device.name: member.health for member in self._members}

    def stats(self) -> dict[str, Any]:
        """The counts run from the bus's start."""
        errors = self.link.errors
        return {
            "connected": self.link.connected,
            "load": round(self._load.read(self._loop.time()), 3),
            "polls": self._polls,
            "missed_polls": self._missed,
            "requests": self.link.requests,
            "errors": {
                it: errors[it] for it in ("timeout", "disconnected", "bad_reply", "exception")
            },
            "waiting_commands": len(self._errands),
        }

    def stalled(self) -> bool:
        """Whether the bus has had work and made no progress for longer than any fault explains."""
        now, count = self._loop.time(), self._turns + self.link.requests
        idle = not self._alarm.done() and self._schedule.wake_at > now
        if idle or count != self._last_seen[1]:
            self._last_seen = now, count
        slowest = max(it.station.timeout + it.station.request_delay for it in self.devices)
        return now - self._last_seen[0] > _STALL_MARGIN + 5 * slowest + self.link.bus.connect_delay

    async def run(self) -> None:
        self._task = asyncio.current_task()
        self._start_polls()
        while not self._stopping:
            self._turns += 1
            self._wake()
            try:
                await self._turn()
            except Exception:
                log.exception("bus %s: unexpected error; starting afresh", self.link.bus.name)
                await self.link.close()
                await asyncio.sleep(1)
                self._start_polls()

    async def stop(self) -> None:
        """Let a running command finish, turn the waiting ones away, and close the port."""
        self._stopping = True
        self._wake()
        while self._errands:
            self._errands.popleft().abandon()
        if self._task:
            await asyncio.wait([self._task], timeout=None if self._on_errand else _STOP_GRACE)
            self._task.cancel()
            await asyncio.wait([self._task])
        self._reports.flush()
        await self.link.close()

    def _start_polls(self) -> None:
        for member in self._members:
            for poll in member.polls:
                self._restart(poll, self._loop.time())

    def _restart(self, poll: _Poll, due: float) -> None:
        poll.progress, poll.due = None, due
        self._schedule.put(poll, due)

    async def _turn(self) -> None:
        now = self._loop.time()
        errand_at = self._errand_at()
        if errand_at <= now:
            await self._run_errand(self._errands.popleft(), now)
        elif poll := self._schedule.next(now):
            ready_at = self.link.ready_at(poll.member.device.station)
            if ready_at > now:
                self._schedule.put(poll, ready_at)
            else:
                await self._step(poll, now)
        else:
            await self._sleep(min(self._schedule.wake_at, errand_at))

    def _errand_at(self) -> float:
        """When the next errand may start. Polls have the bus until then."""
        if not self._errands:
            return math.inf
        station = self._errands[0].station
        return max(self.link.ready_at(station), self._resting.get(station.unit_id, -math.inf))

    async def _run_errand(self, errand: Errand, started: float) -> None:
        self._reports.flush()
        errors = self.link.errors.total()
        self._on_errand = True
        try:
            await errand.run(self.link)
        finally:
            self._on_errand = False
        now = self._loop.time()
        self._load.busy += now - started
        if self.link.errors.total() > errors:
            # Commands to a dead device get half of the bus at most, however many there are.
            self._resting[errand.station.unit_id] = now + min(now - started, errand.station.timeout)

    async def _sleep(self, until: float) -> None:
        self._reports.flush()
        self._alarm = self._loop.create_future()
        timer = self._loop.call_at(until, self._wake) if until < math.inf else None
        try:
            await self._alarm
        finally:
            if timer:
                timer.cancel()

    def _wake(self) -> None:
        if not self._alarm.done():
            self._alarm.set_result(None)

    async def _step(self, poll: _Poll, started: float) -> None:
        """Send the poll's next request."""
        self._reports.flush_soon()
        member = poll.member
        station = member.device.station
        if poll.progress is None:
            steps = reading.read(poll.planner, started)
            poll.progress = steps, next(steps)
            poll.retries = 0 if member.health.online is False else station.retries
        steps, request = poll.progress
        reply: Reply
        try:
            reply = await self.link.transact(
                station, request, repeatable=True, last_check=self._give_way
            )
        except _GaveWay:
            self._load.busy += self._loop.time() - started
            return
        except ModbusError as error:
            reply = error.with_traceback(None)
        now = self._loop.time()
        self._load.busy += now - started

        if isinstance(reply, ModbusError) and reply.transient and poll.retries:
            poll.retries -= 1
            if isinstance(reply, ExceptionReply):
                self._schedule.put(poll, now + _BUSY_DEVICE_PAUSE)
        elif member.health.is_lost(reply):
            assert isinstance(reply, ModbusError)
            self._lose(poll, request, reply, cost=now - started)
        else:
            poll.retries = station.retries
            try:
                poll.progress = steps, steps.send(reply)
            except StopIteration as end:
                result: reading.Reading = end.value
                if member.health.answering:
                    self._finish(poll, result, now)
                else:
                    self._lose(poll, *result.failures[0], cost=now - started)

    def _give_way(self) -> None:
        """A command may have come while the poll waited for a connection or a silent line."""
        if self._errands and self._errand_at() <= self._loop.time():
            raise _GaveWay

    def _finish(self, poll: _Poll, result: reading.Reading, now: float) -> None:
        member = poll.member
        if member.health.online is False:
            for other in member.polls:
                self._restart(other, now)
        member.health.polled(result.failures, now, poll.interval)
        self._polls += 1
        self._missed += poll.advance(now)
        self._restart(poll, poll.due)
        self._reports.add(partial(member.polled, result, time.time(), now))

    def _lose(self, poll: _Poll, request: Request, error: ModbusError, cost: float) -> None:
        """All the device's tags go bad, and this poll alone stays on, as the probe."""
        member = poll.member
        member.health.lost(request, error)
        for other in member.polls:
            self._schedule.remove(other)
        live = [it for it in self._members if it.health.online is not False and it.polls]
        # A probe disturbs a bus that is well used, or whose polls come faster than it ends.
        busy = bool(live) and (
            self._load.read(self._loop.time()) > 0.5
            or any(it.polls[0].interval < 2 * cost for it in live)
        )
        silent = sum(it.health.online is False for it in self._members)
        pause = member.health.probe_pause(poll.interval, cost, silent, busy=busy)
        self._restart(poll, self._loop.time() + pause)
        self._reports.add(partial(member.lost, error, time.time()))
