"""Holding the gateway's reports and results against what the modelled plant knows."""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

from tests.explore.clock import EPOCH
from tests.explore.meter import BLOCK_TAGS, FIXED, STAMPED
from tests.support.promises import Promises


class Confirmed(NamedTuple):
    """A write whose result has been given."""

    time: float
    #: How many writes the device had taken by then, this one included.
    writes: int


class Audit(Promises):
    def __init__(self, world, units, sound, oldest):
        """The `sound` devices have no fault, so all their values must be good. No good value may
        have been read more than `oldest` seconds ago, pauses aside."""
        super().__init__()
        self._world, self._units, self._oldest = world, units, oldest
        self._sound = sound
        self.counts = Counter()
        self._ticks = Counter()
        self._confirmed = defaultdict(list)
        self._floors = Counter()  # by device and tag, the last number that is known to be written
        #: By device: its latest report, and by tag its latest sample and the time of a good one.
        self.latest = {}
        self.samples = defaultdict(dict)
        self.good_at = defaultdict(dict)
        #: By number: the device, and the result once there is one.
        self.asked, self.results = {}, {}

    def violate(self, what, *details):
        super().violate(f"{what} at {self._world.now:.4f} s", *details)

    def report(self, report):
        name, now = report.device, self._world.now
        self.latest[name] = report
        self.samples[name].update(report.samples)
        good_at = self.good_at[name]
        for tag, sample in report.samples.items():
            self.counts[sample["quality"]] += 1
            self.check_sample(sample)
            if sample["quality"] == "good":
                good_at[tag] = now
                self._check_value(name, tag, sample["value"], report.time - EPOCH, "poll")
            elif name in self._sound:
                self.violate("a bad value without a fault", name, tag, sample)

    def result(self, number, command, result):
        name, meter = command.device, self._units[command.device].meter
        self.counts[f"results {result['status']}"] += 1
        first = self.results.setdefault(number, result)
        self.expect(result["status"] == first["status"], "two answers", first, result)
        if first is not result:
            return
        if len(command.tags) > 1:
            self._check_block(number, meter, result)
        elif command.kind == "get":
            if result.get("quality") == "good":
                self._check_value(name, command.name, result["value"], self._world.now, "get")
        elif result["status"] == "ok" and number in meter.written:
            # A later write may have been made already, but no poll has run since.
            writes = len(meter.writes) - meter.writes[::-1].index(number)
            self._confirmed[name].append(Confirmed(self._world.now, writes))
            self._floors[name, "level" if command.name == "level" else "setpoint"] = number

    def relayed(self, name, tag, reply):
        """A client of a shared bus has read a tag."""
        self.counts["relayed reads"] += 1
        if reply[0] == 3:
            self._check_value(name, tag, int.from_bytes(reply[2:]), -math.inf, "client")

    def _check_block(self, number, meter, result):
        """What is said to be written is. What is not may be, only if the result is `unknown`."""
        said = BLOCK_TAGS if result["status"] == "ok" else result.get("written", ())
        done = [meter.written[number]] * 2 + [meter.written_far[number]]
        for tag, times in zip(BLOCK_TAGS, done, strict=True):
            honest = times == (tag in said) or (result["status"] == "unknown" and tag not in said)
            self.expect(honest and times <= 1, "an answer that is not true", number, result)

    def close(self, numbered):
        """`numbered` are the commands that wrote their own number."""
        meters = {name: it.meter for name, it in self._units.items()}
        results = {number: it for number, it in self.results.items() if number in numbered}
        self.check_writes({name: it.written for name, it in meters.items()}, self.asked, results)
        for name, meter in meters.items():
            self.expect(not meter.stray_writes, "a write that nobody asked for", meter.stray_writes)
            numbers = [it for it in meter.writes if it]
            self.expect(numbers == sorted(numbers), "writes out of order", name)

    def _check_value(self, name, tag, value, stamp, by):
        unit = self._units[name]
        meter = unit.meter
        if tag in STAMPED:
            slot, tick = divmod(value, 1 << 24)
            if slot != meter.slot_of(tag) or not 0 < tick < len(meter.reads):
                self.violate("a wrong value", name, tag, f"{value:08X}")
                return
            read, world = meter.reads[tick], self._world
            last, self._ticks[name, tag, by] = self._ticks[name, tag, by], tick
            age = world.now - read.time - (world.paused - read.paused)
            # Where one request follows itself, a copy gives the right register's value again.
            copy = tick == last and tick < unit.repeated_at + 100
            if not (tick > last or copy) or age > self._oldest:
                self.violate("a stale value", name, tag, tick, last, age)
            for write in reversed(self._confirmed[name]):
                if write.writes <= read.writes:
                    break
                if stamp > write.time:
                    self.violate("a value from before a write, stamped after it", name, tag, tick)
        elif tag in ("setpoint", "level"):
            if value and value not in meter.written:
                self.violate("a wrong value", name, tag, value)
            elif value < self._floors[name, tag]:
                self.violate("a value that a confirmed write has outdated", name, tag, value)
        elif tag != "flag" and value != (meter.scaled if tag == "scaled" else FIXED[tag][1]):
            self.violate("a wrong value", name, tag, value)
