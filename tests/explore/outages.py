"""One run of the whole service against a modelled broker and disk, all drawn from one seed."""

import asyncio
import contextlib
import itertools
import random
import secrets
import tempfile
from collections import Counter, deque
from dataclasses import replace
from pathlib import Path
from unittest import mock

import orjson

from gateway import service
from gateway.buses import Buses
from gateway.config import load_config
from gateway.mqtt import backlog, dialer, outbox, stream
from gateway.plant import Bus, TcpAddress
from tests.explore.broker import Broker
from tests.explore.clock import World
from tests.explore.deliveries import Deliveries
from tests.explore.disk import Disk
from tests.explore.line import Line, Unit
from tests.explore.meter import Meter, configure
from tests.explore.process import cancel_all_but, run_virtually

_BASE = "tagbridge/g"
_HOSTS = ["first", "second"]
_DRAINED_WITHIN = 600.0
_NEXT_SAMPLE_WITHIN = 90.0
_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None


class Outages:
    def __init__(self, seed, seconds=1800, transcript=None):
        rng = self._rng = random.Random(seed)
        self.world = World(random.Random(rng.random()))
        self.audit = Deliveries(self.world)
        self.broker = Broker(self.world, random.Random(rng.random()), self.audit)
        self.upsets = Counter()
        self.transcript = self.audit.transcript = deque(maxlen=transcript or 0)
        self._seed, self._seconds = seed, seconds
        self._disk = Disk(random.Random(rng.random()))
        self._outputs = ["mqtt", *["sparkplug"] * (rng.random() < 0.3)]
        self._small_spool, self._small_memory = rng.random() < 0.2, rng.random() < 0.2
        bus = Bus("bus", TcpAddress("bus", 502), "tcp")
        self._line = Line(bus, 1.0, self.world, random.Random(rng.random()))
        self._devices = {}
        for unit_id, name in enumerate("de", 1):
            meter = Meter(name, unit_id, unit_id, self.world)
            self._line.units[unit_id] = Unit(meter, 0.002, "queues", fault_rate=0)
            self._devices[name] = configure(meter, bus, ["a"], rng.choice([0.5, 2, 5]), 1.0, 0)
        self._asked = {}  # by number, the device
        self._owed = set()  # the numbers of the commands that this process has run
        self._full_since = 0.0  # pauses aside

    @property
    def counts(self):
        dropped = sum(it.total() for it in self.audit.counted.values())
        samples = sum(map(len, self.audit.polled.values()))
        counts = Counter(samples=samples, messages=self.audit.messages, dropped=dropped)
        return counts + self.upsets + Counter(commands=len(self._asked))

    @property
    def faults(self):
        return self.broker.faults + Counter({"disk full": self._disk.refusals})

    @property
    def digest(self):
        return self.audit.digest

    def describe(self):
        broker = self.broker
        yield f"{self._outputs}, small spool: {self._small_spool}, memory: {self._small_memory}"
        yield f"{broker.latency} s, {broker.bytes_a_second:g} bytes/s, window {broker.window}"

    def run(self):
        """Returns the violations."""
        replacements = [(dialer, "Connection", self.broker.connection)]
        replacements += [(service, "Buses", self._buses)]
        replacements += [(secrets, "token_hex", lambda size: random.randbytes(size).hex())]
        if self._small_memory:
            replacements += [(it, "MAX_MEMORY", 30_000) for it in (backlog, outbox)]
            replacements += [(stream, "MAX_HELD", 15_000)]
        with contextlib.ExitStack() as stack:
            self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=_MEMORY)))
            for replacement in replacements + self._disk.replacements():
                stack.enter_context(mock.patch.object(*replacement))
            stack.callback(random.setstate, random.getstate())
            random.seed(self._seed)  # for the gateway's own jitter
            run_virtually(self.world, self._run(), self.audit.violate)
        return self.audit.violations

    def _buses(self, listener):
        def report(report):
            self.audit.report(report)
            listener(report)

        def submit(command):
            self._owed.add(int(command.value))
            return Buses.submit(buses, command)

        buses = Buses(report, lambda bus: self._line, started=self.world.now)
        buses.submit = submit
        return buses

    def _configuration(self):
        rng = self._rng
        mqtt = {
            "url": [f"mqtt://{it}" for it in rng.sample(_HOSTS, rng.choice([1, 2]))],
            "keepalive": rng.choice([5, 15, 60]),
            "payload": rng.choice(["full", "compact"]),
            "tag_topics": rng.random() < 0.3,
        }
        self._max_rate = rng.choice([None, None, 30])
        text = {
            "gateway": {"id": "g", "state_dir": "state"},
            "mqtt": mqtt | ({"max_rate": self._max_rate} if self._max_rate else {}),
            "spool": {"max_size": "40kB" if self._small_spool else "1GB"},
            "buses": {"bus": {"tcp": "bus"}},
            "devices": {"d": {"bus": "bus", "tags": {"a": {"address": 0}}}},
        } | {it: {"group": "plant"} for it in self._outputs[1:]}
        path = self._folder / "gateway.yaml"
        path.write_bytes(orjson.dumps(text))
        return replace(load_config(path, "run"), devices=self._devices)

    async def _run(self):
        world, rng = self.world, self._rng
        world.pause_chance, world.longest_pause = rng.choice([0, 1e-5]), 3.0
        if self._small_spool:
            self.audit.causes.add("the spool is at its `max_size`")
        chores = [asyncio.create_task(it) for it in (self._command(), self._check_backlogs())]
        await self._start()
        upsets = [self._cut, self._cut, self._stall, self._outage, self._withhold, self._quota]
        upsets += [self._refuse, self._bar_a_topic, self._fill_disk, self._calm]
        upsets += [self._reload, self._reload, self._restart, self._kill]
        while world.now < self._seconds and not self.audit.violations:
            await asyncio.sleep(rng.uniform(0, rng.choice([0.5, 5, 60])))
            upset = rng.choice(upsets)
            self.upsets[upset.__name__.strip("_").replace("_", " ")] += 1
            self.transcript.append((world.now, f"({upset.__name__.strip('_')})"))
            await upset()
        chores[0].cancel()
        await self._recover()
        self.audit.closing = True
        await asyncio.sleep(30)
        chores[1].cancel()
        await self._stop()
        self.audit.close(self._outputs)
        written = {it.meter.name: it.meter.written for it in self._line.units.values()}
        results = {number: it for number, it in self.audit.results.items() if number in self._asked}
        self.audit.check_writes(written, self._asked, results)

    async def _start(self):
        self._others = asyncio.all_tasks()
        self._service = service.Service(self._configuration())
        self._sessions = {}
        self._task = asyncio.create_task(self._service.run())
        await self._service.started.wait()
        self._note_sessions()

    def _note_sessions(self):
        for name, running in self._service._outputs.items():
            self._sessions[running.output._session] = name

    def _outboxes(self):
        boxes = self._service._outboxes._outboxes
        return {name: boxes["data" if name == "mqtt" else name] for name in self._outputs}

    def _ended(self):
        counted = self.audit.counted["mqtt"].total()
        for name, box in self._outboxes().items():
            self.audit.counted[name] += box.losses.by_cause
        for session, name in self._sessions.items():
            self.audit.counted[name] += session.refusals.losses.by_cause
        if self.audit.counted["mqtt"].total() > counted:
            self.audit.expect_dropped_ones()
        self._owed.clear()  # results do not outlast a process

    async def _stop(self):
        self._service.stop()
        await self._task
        self._ended()

    async def _recover(self):
        """Once the faults end, all is delivered and the retained topics are true."""
        await self._calm()
        self._disk.full = False
        began, audit, retained = self.world.now, self.audit, self.broker.retained
        await asyncio.sleep(10)
        wanted = {name: max(samples, default=0) for name, samples in audit.polled.items()}
        while amiss := [
            *(name for name, it in self._outboxes().items() if it.backlog > 10),
            *(it for it in wanted if max(audit.arrived["mqtt"][it][-9:], default=0) < wanted[it]),
            *(it for it in ("", "d/", "e/") if retained.get(f"{_BASE}/{it}status") != b"online"),
            *(self._owed - audit.results.keys()),
        ]:
            if self.world.now > began + _DRAINED_WITHIN or audit.violations:
                audit.violate("no recovery", *amiss)
                return
            await asyncio.sleep(1)

    async def _check_backlogs(self):
        while True:
            await asyncio.sleep(3)
            for box in self._outboxes().values():
                box._backlog.check()
            for connection in self.broker.connections:
                limit = connection._settings.max_rate
                if limit and connection.highest_rate > limit + bool(self.world.pauses):
                    self.audit.violate("faster than max_rate", connection.highest_rate)
                waited = self._unpaused() - connection.withheld_at
                if waited > 4 * connection._settings.keepalive and not connection.ended.done():
                    self.audit.violate("an unanswered message does not time out", waited)

    async def _command(self):
        rng = random.Random(self._rng.random())
        for number in itertools.count(1):
            await asyncio.sleep(rng.expovariate(1 / 10))
            device, retained = rng.choice("de"), rng.random() < 0.2
            topic, payload = f"{_BASE}/{device}/set/level", b"%d" % number
            again = rng.random() < 0.3
            if self.broker.command(topic, payload, retained=retained, again=again) and not retained:
                self._asked[number] = device

    def _later(self, longest, action, *arguments):
        seconds = self._rng.uniform(0, self._rng.choice([3, 30, longest]))
        self.world.at(self.world.now + seconds, action, *arguments)

    def _any_connection(self):
        connections = self.broker.connections
        return self._rng.sample(connections, min(1, len(connections)))

    async def _calm(self):
        self.broker.calm()

    async def _cut(self):
        for connection in self._any_connection():
            connection.cut()

    async def _stall(self):
        for connection in self._any_connection():
            connection.stall(self._rng.uniform(0, self._rng.choice([3, 30, 200])))

    async def _outage(self):
        hosts = self._rng.sample(_HOSTS, self._rng.choice([1, 2, 2]))
        self.broker.away.update(hosts)
        self._later(400, self.broker.away.clear)
        for connection in [it for it in self.broker.connections if it.host in hosts]:
            connection.cut()
        if len(hosts) == 2 and self._rng.random() < 0.5:  # it comes back without its state
            self.broker.retained.clear()

    async def _withhold(self):
        self.broker.withholding = 1

    async def _quota(self):
        self.broker.quota = self._rng.choice([2, 10, 30])

    async def _refuse(self):
        """As when a queue behind the broker is full."""
        end, code = self._rng.choice(["", "/data"]), self._rng.choice([0x80, 0x83])
        self.broker.refusing[end] = code
        if self._small_memory:  # a busy device may fill it before the other is refused too
            self.audit.causes.add(f"code {code:#x}")
        self._later(100, self.broker.refusing.pop, end, None)

    async def _bar_a_topic(self):
        """The other device must go on."""
        if self._rng.random() < 0.7:
            return
        await self._recover()
        code = self.broker.refusing["/e/data"] = self._rng.choice([0x83, 0x87])
        self.audit.causes.add(f"code {code:#x}")
        await asyncio.sleep(_NEXT_SAMPLE_WITHIN)
        behind = max(self.audit.polled["d"]) - max(self.audit.arrived["mqtt"]["d"][-9:])
        self.audit.expect(behind < 30, "a refused topic holds up another", behind)
        del self.broker.refusing["/e/data"]

    async def _fill_disk(self):
        if not self._spool_is_behind():
            self._full_since = self._unpaused()
        self._disk.full = True
        self.audit.no_room()
        self._later(200, setattr, self._disk, "full", False)

    def _spool_is_behind(self):
        return self._disk.full or any(it.stats()["fault"] for it in self._outboxes().values())

    def _unpaused(self):
        return self.world.now - self.world.paused

    async def _reload(self):
        self._service.reload(self._configuration())
        await asyncio.sleep(0.1)
        self._note_sessions()

    async def _restart(self):
        await self._stop()
        await self._start()

    async def _kill(self):
        stored_until = self._full_since if self._spool_is_behind() else self._unpaused()
        await cancel_all_but(self._others)
        for box in self._outboxes().values():
            if box._spool:
                box._spool.close()  # as the kernel would
        self.audit.killed(stored_until)
        self._ended()
        await self._start()
