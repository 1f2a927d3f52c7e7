"""One run: a plant, its faults and its commands, all drawn from one seed."""

import asyncio
import itertools
import random
import struct
from collections import Counter, deque
from dataclasses import replace
from functools import partial

from gateway.commands.command import Command
from gateway.commands.shared import Client
from gateway.modbus.framing import Frame
from gateway.plant import Bus, SerialLine, Share, TcpAddress
from tests.explore.audit import Audit
from tests.explore.clock import World
from tests.explore.line import Line, Unit
from tests.explore.meter import BLOCK_TAGS, FIXED, SHARED, STAMPED, Meter, configure
from tests.explore.process import COMMAND_TIMEOUT, Process, run_virtually

_KINDS = [(False, "rtu")] * 3 + [(False, "ascii"), (True, "rtu"), (True, "rtu"), (True, "ascii")]
_KINDS += [(True, "tcp")] * 3
_OPTIONAL = [["c"], ["p0", "p1"], ["q0", "q1"], ["zero1", "zero2"], ["lookalike"], ["scaled"]]
_OPTIONAL += [["level", "flag"], [f"r{n}" for n in range(6)]]
_DEATHS = ["silence", "silence", "short", 2, 0x0A, 0x0B]
_PROBED_WITHIN = 65.0  # two probes
_RECOVERY = 1800.0
_LAST_NUMBER = 0xFFFF


class Scenario:
    """Each bus has one steady device, which has no faults but its dead addresses. One more bus is
    sound: all that befalls it is what befalls the process."""

    def __init__(self, seed, transactions=5000, transcript=None):
        rng = self._rng = random.Random(seed)
        self.world = World(random.Random(rng.random()))
        self._wanted = transactions
        self._timeout = rng.choice([0.15, 0.15, 0.3, 1.0])
        self.lines, self.units, self.devices, self._steady = {}, {}, {}, {}
        self._faulty = [self._add_bus(f"bus{n}", transcript) for n in range(rng.choice([1, 1, 2]))]
        sound = self._on(self._add_bus("sound", transcript, sound=True))
        self.audit = Audit(self.world, self.units, sound, oldest=15 + 60 * self._timeout)
        self.upsets = Counter()
        self._client_rng = random.Random(rng.random())
        self._numbers = itertools.count(1)
        self._numbered = set()
        self._waiting = {}  # by number, the answers that are still to come
        self._excused_until = Counter()  # by steady device, in time less pauses
        self._flooded_until = Counter()

    @property
    def transactions(self):
        return sum(it.transactions for it in self.lines.values())

    @property
    def counts(self):
        counts = Counter(transactions=self.transactions, pauses=self.world.pauses)
        return counts + self.audit.counts + self.upsets

    @property
    def digest(self):
        return [it.digest for it in self.lines.values()]

    @property
    def transcript(self):
        """The latest traffic: times, and what happened."""
        return sorted(it for line in self.lines.values() for it in line.transcript)

    @property
    def faults(self):
        return sum((it.faults for it in self.lines.values()), Counter())

    def run(self):
        """Returns the violations."""
        run_virtually(self.world, self._run(), self.audit.violate)
        return self.audit.violations

    def describe(self):
        for line in self.lines.values():
            yield f"{line.bus}, echoes={line.echoes}, collides={line.collides}"
            for unit in line.units.values():
                device = self.devices[unit.meter.name]
                yield f"  {device.station}, every {device.interval} s, {' '.join(device.polled)}"
                yield f"    {unit.when_busy}, {unit.latency} s, dead addresses {unit.meter.dead}"

    def _add_bus(self, name, transcript, *, sound=False):
        rng = self._rng
        over_tcp, framing = rng.choice(_KINDS)
        echoes = framing != "tcp" and rng.random() < 0.3
        port = TcpAddress(name, 502) if over_tcp else SerialLine(name, rng.choice([38400, 115200]))
        share = Share(TcpAddress(name, 5020), writes=True, timeout=self._timeout)
        bus = Bus(name, port, framing, echo=echoes and rng.random() < 0.5, share=share)
        line = self.lines[port] = Line(bus, self._timeout, self.world, random.Random(rng.random()))
        line.echoes, line.transcript = echoes, deque(maxlen=transcript) if transcript else None
        line.collides = not over_tcp and rng.random() < 0.4
        line.stray = b"\0" * (framing != "tcp" and rng.random() < 0.15)
        ids = rng.sample([1, 1, 2, 3, 4, 6, 16, 247], 1 if sound else rng.choice([1, 2, 3, 4]))
        for n, unit_id in enumerate(dict.fromkeys(ids)):
            meter = Meter(f"{name}.{unit_id}", unit_id, len(self.units), self.world)
            steady = sound or n == 1
            unit = self.units[meter.name] = line.units[unit_id] = Unit(
                meter,
                latency=rng.choice([0.002, 0.005, 0.02]),
                when_busy="queues" if sound else rng.choice(["queues", "ignores", "overtakes"]),
                fault_rate=0 if steady else rng.choice([0.2, 0.3, 0.45]),
            )
            polled = ["a", "b", "setpoint", *itertools.chain(*rng.sample(_OPTIONAL, 3))]
            interval = rng.choice([0, 0, 0.1, 1]) if not steady else rng.choice([0.3, 1])
            if sound:
                interval, polled = 10 * self._timeout, ["a", "b", "setpoint", "lookalike"]
            retries, slow = rng.choice([0, 1, 2]), rng.choice([None, 3])
            self.devices[meter.name] = configure(
                unit.meter, bus, polled, interval, self._timeout, retries, slow
            )
            if steady and not line.collides:
                self._steady[meter.name] = line
        return line

    async def _run(self):
        world, rng = self.world, self._rng
        world.pause_chance = rng.choice([0, 1e-5, 1e-4, 4e-4])
        world.longest_pause = 5 * self._timeout
        chores = [asyncio.create_task(it) for it in (self._command(), self._watch())]
        await self._start()
        upsets = [self._sleep, self._kill_address, self._replug, self._half_open, self._flood]
        upsets += [self._clients]
        upsets += [self._reload, self._reload, self._restart, self._restart]
        while self.transactions < self._wanted and not self.audit.violations:
            await asyncio.sleep(rng.uniform(0, 60 * self._timeout))
            upset = rng.choice(upsets)
            self.upsets[upset.__name__.strip("_").replace("_", " ")] += 1
            await upset(rng.choice(self._faulty))
        chores[0].cancel()
        if not self.audit.violations:
            await self._recover()
        chores[1].cancel()
        await self._process.stop()
        await asyncio.sleep(0)
        self.audit.expect(not self._waiting, "commands without an answer", list(self._waiting))
        self.audit.close(self._numbered)

    async def _start(self):
        self._process = Process(self.world, self.lines, self.devices, self.audit.report)
        self._excuse(self._steady, 3)
        await self._process.started()

    async def _recover(self):
        """Once the faults end, all is good but the tags on dead addresses."""
        await asyncio.sleep(0.2)
        for line in self.lines.values():
            line.calm = True
        for unit in self.units.values():
            unit.asleep = False
        began = self.world.now
        while wrong := self._not_recovered(began):
            if self.world.now > began + _RECOVERY or self.audit.violations:
                self.audit.violate("no recovery", *wrong)
                return
            await asyncio.sleep(1)

    def _not_recovered(self, since):
        wrong = []
        for name, device in self.devices.items():
            dead = self.units[name].meter.dead
            for tag in device.polled:
                place = device.tags[tag].field
                alive = not any(at in dead for at in range(place.address, place.end))
                if alive and self.audit.good_at[name].get(tag, 0) < since:
                    wrong.append((name, tag, self.audit.samples[name].get(tag)))
        return wrong

    async def _watch(self):
        """A steady device keeps flowing, whatever its neighbours and its other addresses do."""
        seen, since = {}, {}
        while True:
            await asyncio.sleep(0.5)
            now = self._unpaused()
            for name in self._steady:
                good_at = self.audit.good_at[name].get("a")
                if good_at != seen.get(name) or name not in since:
                    seen[name], since[name] = good_at, now
                if now < self._excused_until[name]:
                    since[name] = now
                    continue
                patience = 4 + 25 * self._timeout * (1 + bool(self.units[name].meter.dead))
                self.audit.expect(now - since[name] < patience, "a healthy tag stands still", name)
                if (report := self.audit.latest.get(name)) and not report.online:
                    self.audit.violate(
                        "a device that answers is offline", name, report.samples["a"]
                    )

    def _unpaused(self):
        return self.world.now - self.world.paused

    def _excuse(self, names, seconds):
        for name in names:
            self._excused_until[name] = max(self._excused_until[name], self._unpaused() + seconds)

    def _on(self, line):
        return [it.meter.name for it in line.units.values()]

    async def _command(self):
        rng = random.Random(self._rng.random())
        while True:
            await asyncio.sleep(rng.expovariate(1 / (8 * self._timeout)))
            self._submit(rng, rng.choice([*self.devices]))

    def _submit(self, rng, name):
        number = next(self._numbers)
        if number > _LAST_NUMBER:
            return
        command = rng.choice(
            [
                Command(name, "set", "setpoint", number, id=number),
                Command(name, "set", "level", number, id=number),
                Command(name, "set", "level", number, expires=self.world.wall_clock() + 0.2),
                Command(name, "set", "setpoint", -number),
                Command(name, "call", "load", {"number": number}, id=number),
                Command(name, "set", ",".join(BLOCK_TAGS), [number] * 3),
                Command(name, "set", "flag", rng.random() < 0.5),
                Command(name, "get", rng.choice([*STAMPED, *FIXED, "scaled"])),
            ]
        )
        if command.kind != "get" and command.name != "flag":
            self._numbered |= {number} if len(command.tags) == 1 else set()
            self.audit.asked[number] = name
        unsure = command.id and rng.random() < 0.2  # a client that sends it again
        for _ in range(2 if unsure else 1):
            answer = self._waiting[number] = self._process.buses.submit(command)
            answer.add_done_callback(partial(self._answered, number, command, self.world.paused))

    def _answered(self, number, command, paused, answer):
        self._waiting.pop(number, None)
        result, name = answer.result(), command.device
        self.audit.result(number, command, result)
        waited_out = result.get("error") == "expired" and command.expires is None
        if waited_out and name in self._steady and not self.units[name].meter.dead:
            excused = max(self._excused_until[name], self._flooded_until[name]) > self._unpaused()
            if not excused and self.world.paused - paused < COMMAND_TIMEOUT / 4:
                self.audit.violate("a command to a healthy device has expired", name, number)

    async def _sleep(self, line):
        unit = self._rng.choice([*line.units.values()])
        if unit.fault_rate:
            unit.asleep = True
            self.world.at(self.world.now + self._rng.uniform(0, 60), setattr, unit, "asleep", False)

    async def _kill_address(self, line):
        """Or bring them all back. Address 0 always lives."""
        rng, meter = self._rng, self._rng.choice([*line.units.values()]).meter
        if meter.dead and rng.random() < 0.5:
            self._excuse([meter.name], 50 * self._timeout)
            meter.dead.clear()
        elif len(meter.dead) < 2:
            addresses = [*list(STAMPED.values())[1:], 1202, 1210, 1218]
            meter.dead[rng.choice(addresses)] = rng.choice(_DEATHS)

    async def _replug(self, line):
        seconds = self._rng.uniform(0.2, 3)
        self._excuse(self._on(line), seconds + _PROBED_WITHIN)
        line.unplug()
        self.world.at(self.world.now + seconds, setattr, line, "plugged", True)

    async def _half_open(self, line):
        if isinstance(line.bus.port, TcpAddress):
            self._excuse(self._on(line), _PROBED_WITHIN)
            line.go_half_open()

    async def _flood(self, line):
        name = self._rng.choice(self._on(line))
        self._flooded_until[name] = self._unpaused() + 4 * COMMAND_TIMEOUT
        for _ in range(self._rng.choice([3, 3, 30, 30, 300, 1200])):
            self._submit(self._rng, name)

    async def _clients(self, line):
        """Other programs use the bus for a while, each as fast as it can."""
        for _ in range(self._rng.choice([1, 1, 4])):
            self._ask_as(Client("a client"), line, self._rng.choice([5, 50]), self._process)

    def _ask_as(self, client, line, times, process):
        def answered(answer):
            reply = answer.result()
            if tag:
                self.audit.relayed(unit.meter.name, tag, reply)
            elif number:
                status = "ok" if reply == pdu else "unknown" if reply[1] == 0x0B else "failed"
                self.audit.results[number] = {"status": status}
            if times and process is self._process and not line.calm:
                self._ask_as(client, line, times - 1, process)

        rng, tag, number = self._client_rng, None, None
        unit = rng.choice([*line.units.values()])
        if rng.random() < 0.2 and (next_number := next(self._numbers)) <= _LAST_NUMBER:
            number, pdu = next_number, struct.pack(">BHH", 6, SHARED, next_number)
            self._numbered.add(number)
            self.audit.asked[number] = unit.meter.name
        else:
            tag = rng.choice([*STAMPED])
            pdu = struct.pack(">BHH", 3, STAMPED[tag], 2)
        frame = Frame(unit.meter.unit, pdu)
        process.buses.relay(line.bus.name, client, frame, self.world.now).add_done_callback(
            answered
        )

    async def _reload(self, line):
        """With another order of the tags, so that the first request is another one."""
        for name in self._on(line):
            device = self.devices[name]
            polled = {*device.polled} ^ {self._rng.choice(["b", "c", "zero1"])}
            self.devices = self.devices | {name: replace(device, polled=tuple(sorted(polled)))}
        await self._until(lambda: self._is_answering(line))
        self._excuse(self._on(line), 1)
        await self._process.reload(self.devices)

    async def _until(self, condition):
        """Aims an upset at an awkward moment, if one comes soon."""
        for _ in range(100):
            if condition():
                return
            await asyncio.sleep(self._timeout / 5)

    def _is_answering(self, line):
        return any(it.busy_until > self.world.now + self._timeout / 3 for it in line.units.values())

    async def _restart(self, aimed_at):
        await self._until(
            lambda: self._is_answering(aimed_at) and aimed_at.late_until < self.world.now
        )
        # A new process waits for one timeout, and knows nothing of a reply that is later still.
        while any(it.late_until > self.world.now for it in self.lines.values()):
            await asyncio.sleep(0.01)
        for line in self.lines.values():
            line.calm = True
        await (self._process.kill() if self._rng.random() < 0.5 else self._process.stop())
        await asyncio.sleep(0)
        self._waiting.clear()
        for line in self.lines.values():  # a request may be on its way
            self.world.at(self.world.now + 0.1, setattr, line, "calm", False)
        await self._start()
