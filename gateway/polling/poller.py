"""The polls of one bus, without I/O: which is due, and what becomes of each reply."""

import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

from gateway.bus.state import WireState
from gateway.codec.counters import Counters, Period
from gateway.codec.sample import Brief
from gateway.modbus.errors import ExceptionReply
from gateway.modbus.requests import Request
from gateway.plant import Device, Station
from gateway.polling.changes import ChangeFilter
from gateway.polling.health import Health
from gateway.polling.load import LoadMeter
from gateway.polling.plan import Reply, Span
from gateway.polling.planner import Planner, Planners, planners_for
from gateway.polling.reading import Lost, Polled, Reading
from gateway.polling.report import Report
from gateway.polling.routine import Routine
from gateway.polling.schedule import Job, Schedule

MAX_PROBE_SPACING = 30.0
_IDLE_PROBE_PAUSE = 5.0
# The share of a bus's time that probes and the retries of failing requests may take together.
_BUSY_SHARE, _IDLE_SHARE = 0.045, 0.5
_BUSY_DEVICE_PAUSE = 0.05
_SOON = 1.0


class _PolledDevice:
    def __init__(
        self, device: Device, counters: Counters, planners: Planners | None, now: float
    ) -> None:
        self.device = device
        self.counters = counters
        self.polls = [
            Poll(self, planner, interval, now)
            for interval, planner in (planners or planners_for(device)).items()
        ]
        self.health = Health(device.name, [it.planner for it in self.polls])
        self.changes = ChangeFilter(device)
        self.probe_pause = 0.0

    def report(
        self,
        planner: Planner,
        polled: Polled,
        when: float,
        began: float,
        ended: float,
        torn: Sequence[str],
    ) -> Report:
        briefs: Mapping[str, Brief]
        if planner.derivation.is_needed:
            briefs = samples = polled.decode()
            planner.derivation.finish(samples, self.counters, Period(began, ended), torn)
            all_good = False
        else:
            briefs = polled.plan.decode(polled.replies)
            all_good = polled.plan.always_good and not polled.failures
        news = self.changes.select(briefs, ended)
        return Report(self.device.name, when, True, briefs, news, polled, all_good)

    def report_lost(self, lost: Lost, when: float) -> Report:
        self.changes.forget()
        samples = lost.samples(self.device.polled)
        return Report(self.device.name, when, False, samples, samples)


class Poll(Job):
    """The tags of one device that share an interval, and how far their reading has come."""

    def __init__(self, owner: _PolledDevice, planner: Planner, interval: float, due: float) -> None:
        super().__init__(interval, due)
        self.owner = owner
        self.station = owner.device.station
        self.planner = planner
        self.reading: Routine | Reading | None = None
        self.began = due  # infinity while it waits to start over
        self.doubts = 0  # the wire's count for this unit when the reading began


class Poller:
    """`deliver` gets a function for each finished poll. Calling it decodes the poll, so the
    decoding can be put off. A device that is not in `planned` is planned here."""

    def __init__(
        self,
        devices: Sequence[Device],
        counters: Mapping[str, Counters],
        wire: WireState,
        deliver: Callable[[Callable[[], Report]], None],
        clock: Callable[[], float],
        planned: Mapping[str, Planners] = {},
    ) -> None:
        self._wire = wire
        self._deliver = deliver
        self._clock = clock
        now = clock()
        self._devices = [
            _PolledDevice(it, counters[it.name], planned.get(it.name), now) for it in devices
        ]
        self._polls = [poll for it in self._devices for poll in it.polls]
        self._schedule: Schedule[Poll] = Schedule()
        self.load = LoadMeter(now)
        self.finished_polls = self.missed_polls = 0
        self.restart()

    @property
    def wake_at(self) -> float:
        """When a poll next wants the bus, which may be in the past."""
        return self._schedule.wake_at

    def health(self) -> dict[str, Health]:
        return {it.device.name: it.health for it in self._devices}

    def restart(self) -> None:
        for poll in self._polls:
            self._restart(poll, self._clock())

    def drop_a_device(self) -> None:
        """Free one device's plans, once the bus has stopped.

        Left to the garbage collector, those of a large bus would all go in one long pause.
        """
        self._polls, self._schedule = [], Schedule()
        self._devices.pop().polls.clear()

    def republish(self) -> None:
        """Have each tag published at its next poll, changed or not."""
        for it in self._devices:
            it.changes.forget()

    def poll_now(self) -> None:
        """Bring forward each poll of a live device that is not about to run anyway."""
        now = self._clock()
        for poll in self._polls:
            if poll.owner.health.state == "online" and poll.due > now + _SOON:
                self._restart(poll, now)
        self.republish()

    def next(self, now: float) -> tuple[Poll, Request] | None:
        """The poll whose turn it is, and its request. Until `take`, it keeps that turn."""
        while poll := self._schedule.next(now):
            if (ready_at := self._wire.ready_at(poll.station)) > now:
                self._schedule.put(poll, ready_at)
                continue
            if poll.reading is None:
                poll.began, poll.doubts = now, self._wire.doubts[poll.station.unit_id]
                planner, health = poll.planner, poll.owner.health
                routine = Routine.suits(planner, health)
                poll.reading = Routine(planner.plan, health) if routine else self._in_full(poll)
            elif poll.began > now:
                poll.began = now
            if request := poll.reading.request:
                return poll, request
            # All of its requests are failing, and none is due. At `interval: 0` that would spin.
            self._finish(poll, now, cost=0.0, not_before=0.0 if poll.interval else now + _SOON)
        return None

    def take(self, poll: Poll, reply: Reply, started: float, now: float) -> None:
        if isinstance(poll.reading, Routine) and isinstance(reply, bytes):
            if polled := poll.reading.take(reply):
                self._conclude(poll, polled, time.time(), now)
                self._restart(poll, poll.due)
            return
        assert poll.reading
        reading = self._in_full(poll)
        reading.take(reply)
        if reading.request is None:
            self._finish(poll, now, cost=now - started)
        elif not isinstance(reply, bytes):  # the others go before a device that is in trouble
            busy = isinstance(reply, ExceptionReply) and reply.transient
            self._schedule.put(poll, now + busy * _BUSY_DEVICE_PAUSE)

    def written(self, station: Station, spans: Collection[Span] | None, before: float) -> None:
        """A command that began at the wall-clock time `before` has written to a device.

        The first time that a poll has to start over, it goes to the back, or the others would wait
        for it twice. If it did so each time, it might never end.
        """
        for poll in self._under_way(station):
            if self._in_full(poll).outdate(spans, before):
                poll.began = math.inf
                self._schedule.put(poll, max(self._clock(), poll.turns_from))

    def must_finish(self, station: Station) -> bool:
        """Whether commands to this device have to wait for a poll that is nearly done."""
        return any(it.reading and it.reading.must_finish for it in self._under_way(station))

    def _in_full(self, poll: Poll) -> Reading:
        """The poll's `Reading`. If there is none, one begins or takes over from its routine."""
        if isinstance(before := poll.reading, Reading):
            return before
        early = poll.began < poll.due
        poll.reading = Reading(
            poll.planner,
            poll.owner.health,
            self._clock,
            poll.began + (0 if early else poll.interval / 2),
            self._retry_pause,
            retries_only=early and not (before or poll.planner.narrowing.has_recent_failures),
            known=before.replies if before else {},
        )
        assert before is None or poll.reading.request is before.request
        return poll.reading

    def _wait_for_next(self, poll: Poll, now: float) -> None:
        """Schedule the next poll. If tags have failed and the interval is long, it comes early."""
        narrowing, at = poll.planner.narrowing, poll.due
        if narrowing.failing or narrowing.has_recent_failures:
            retry_at = max(
                now + _SOON, now if narrowing.has_recent_failures else narrowing.retry_at
            )
            if retry_at + _SOON < poll.due:
                at = retry_at
        poll.reading = None
        self._schedule.put(poll, at)

    def _under_way(self, station: Station) -> list[Poll]:
        return [
            it
            for it in self._polls
            if it.reading and (station.broadcast or it.station.unit_id == station.unit_id)
        ]

    def _restart(self, poll: Poll, due: float) -> None:
        poll.reading, poll.due = None, due
        self._schedule.put(poll, due)

    def _finish(
        self, poll: Poll, now: float, *, cost: float, not_before: float = -math.inf
    ) -> None:
        assert isinstance(poll.reading, Reading)
        owner, outcome, when = poll.owner, poll.reading.outcome, poll.reading.as_of or time.time()
        if isinstance(outcome, Lost):
            self._lose(poll, outcome, cost, now)
            return
        if outcome:
            if owner.health.state == "offline":
                owner.probe_pause = 0.0
                for other in owner.polls:
                    self._restart(other, now)
            self._conclude(poll, outcome, when, now)
            poll.due = max(poll.due, not_before)
        self._wait_for_next(poll, now)

    def _conclude(self, poll: Poll, polled: Polled, when: float, now: float) -> None:
        """Count and deliver a poll, and move it on to its next slot."""
        owner, planner = poll.owner, poll.planner
        if self._wire.doubts[poll.station.unit_id] != poll.doubts:
            polled = polled.in_doubt()
        torn = planner.doubtful_formulas
        if planner.split_formulas and not torn:
            owner.health.reads_apart(planner.split_formulas)
        owner.health.polled(polled.failures, now, poll.interval)
        self.finished_polls += 1
        if now >= poll.due:
            self.missed_polls += poll.advance(now)
        self._deliver(partial(owner.report, planner, polled, when, poll.began, now, torn))

    def _lose(self, poll: Poll, lost: Lost, cost: float, now: float) -> None:
        """The device is offline. Its other polls stop, and this one goes on as the probe."""
        owner = poll.owner
        owner.health.lost(lost.request, lost.error)
        for other in owner.polls:
            other.reading = None
            self._schedule.remove(other)
        owner.probe_pause = probe_pause(
            owner.probe_pause, poll.interval, cost, self._retry_pause(cost)
        )
        self._restart(poll, now + owner.probe_pause)
        self._deliver(partial(owner.report_lost, lost, time.time()))

    def _retry_pause(self, cost: float) -> float:
        """The pause after a probe or a retry that keeps all of them within their share."""
        live = [it for it in self._polls if it.owner.health.state != "offline"]
        # A bus is busy if it is half full, or if one probe would make a poll miss its slot.
        busy = bool(live) and (
            self.load.read(self._clock()) > 0.5 or any(it.interval < 2 * cost for it in live)
        )
        sharing = sum(it.health.state == "offline" for it in self._devices)
        sharing += sum(bool(it.planner.narrowing.failing) for it in live)
        return max(1, sharing) * cost / (_BUSY_SHARE if busy else _IDLE_SHARE)


def probe_pause(last: float, interval: float, cost: float, fair: float) -> float:
    """The wait before the next probe. It doubles until it is the `fair` one for that `cost`."""
    first = max(0.1, cost, min(interval, 1.0))
    longest = max(1.0, MAX_PROBE_SPACING - 1.0 - cost)  # a second for the wait for its turn
    return min(max(2 * last, first), max(_IDLE_PROBE_PAUSE, fair), longest)
