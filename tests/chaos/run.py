"""The chaos run. `make chaos` starts a long one; the test suite has a short one.

The seed fixes the dice. Which request meets which throw also depends on the machine's timing.
"""

import argparse
import asyncio
import contextlib
import itertools
import json
import os
import random
import sys
import tempfile
import time
from pathlib import Path

from tests.chaos.audit import Audit
from tests.chaos.plant import Plant
from tests.support.brokers import Broker
from tests.support.consumer import BASE, Consumer
from tests.support.gateways import GatewayProcess, write_config
from tests.support.proxy import Proxy
from tests.support.waiting import until


class Listener(Consumer):
    """Audits messages as they come instead of keeping them."""

    def __init__(self, port, audit):
        super().__init__(port)
        self._audit = audit
        self.onlines = self.marks = 0

    @property
    def has_stopped(self):
        return self._listening.done()

    def heard(self, message):
        topic = message.topic.value
        self.onlines += (topic, message.payload) == (f"{BASE}/status", b"online")
        self.marks += topic == "chaos/mark"
        self._audit.hear(topic, message.payload)

    async def catch_up(self):
        marks = self.marks
        await self.client.publish("chaos/mark", qos=1)
        await until(lambda: self.marks > marks, "the broker to pass on what it has")


class Chaos:
    def __init__(self, folder, seed, pace):
        self._folder = folder
        self._rng = random.Random(seed)
        self._pace = pace  # the mean seconds between two upsets
        self.plant = Plant(folder, random.Random(seed + 1))
        self.audit = Audit(self.plant)
        self.footprint = []  # seconds, resident MiB, descriptors
        self._connection = 0
        self._speaking = asyncio.Lock()

    async def run(self, done, interval):
        async with contextlib.AsyncExitStack() as stack:
            for port in self.plant.ports.values():
                await stack.enter_async_context(port)
            self._broker = await stack.enter_async_context(Broker(self._folder))
            self._proxy = await stack.enter_async_context(Proxy(self._broker.port))
            self._mqtt = await Listener(self._broker.port, self.audit).__aenter__()
            stack.push_async_callback(lambda: self._mqtt.__aexit__())
            text = self.plant.configuration(interval)
            path = write_config(self._folder, text, self._proxy.url, "keepalive: 2s")
            gateway = await stack.enter_async_context(GatewayProcess(path, quiet=True))
            async with asyncio.TaskGroup() as tasks:
                chores = [self.plant.keep_time(), self._measure(gateway.process.pid)]
                chores = [tasks.create_task(it) for it in chores]
                await until(lambda: self._mqtt.onlines, "the gateway")
                commanding = tasks.create_task(self._command())
                await self._upset(done)
                commanding.cancel()
                await self._settle()
                for chore in chores:
                    chore.cancel()
            assert await gateway.stop() == 0
            assert "Traceback" not in gateway.log, gateway.log
        self.audit.close()

    async def _upset(self, done):
        upsets = [self._restart_device, self._replug, self._restart_broker, self._cut, self._mute]
        while not done(self):
            self._rng.shuffle(upsets)
            for upset in upsets:
                await asyncio.sleep(self._rng.uniform(0, 2 * self._pace))
                await upset(self._rng.uniform(0.2, 1) * self._pace)
                self.audit.counts[upset.__name__.strip("_").replace("_", " ")] += 1

    async def _settle(self):
        """Wait for a reading of every meter from after this moment, and for every answer."""
        ticks = {name: it.tick for name, it in self.plant.meters.items()}
        for name, tick in ticks.items():
            await until(
                lambda n=name, t=tick: self.audit.ticks[n] > t or self._mqtt.has_stopped,
                f"a new reading of {name}",
            )
        assert not self._mqtt.has_stopped, "the audit's own client has stopped listening"
        with contextlib.suppress(AssertionError):  # the audit names what is missing
            await until(lambda: not self.audit.unanswered())

    async def _restart_device(self, seconds):
        self.plant.asleep.add(self._rng.choice(sorted(self.plant.meters)))
        await asyncio.sleep(seconds)
        self.plant.asleep.clear()

    async def _replug(self, seconds):
        port = self.plant.ports[self._rng.choice(sorted(self.plant.ports))]
        await port.stop()
        await asyncio.sleep(seconds)
        await port.start()

    async def _restart_broker(self, seconds):
        # What a broker has acknowledged and then loses is not the gateway's loss. So the uplink
        # goes first and returns last, and the listener has everything before the broker is killed.
        async with self._uplink_down("refusing"):
            self._proxy.cut()
            async with self._speaking:
                await asyncio.sleep(seconds)
                for _ in range(2):
                    await self._mqtt.catch_up()
                await self._mqtt.__aexit__()
                await self._broker.stop()
                await self._broker.start()
                self._mqtt = await Listener(self._broker.port, self.audit).__aenter__()

    async def _cut(self, seconds):
        async with self._uplink_down("refusing"):
            self._proxy.cut()
            await asyncio.sleep(seconds)

    async def _mute(self, seconds):
        async with self._uplink_down("swallowing"):
            await asyncio.sleep(seconds)

    @contextlib.asynccontextmanager
    async def _uplink_down(self, how):
        # Commands go on meanwhile, and nothing follows from their order until it is back.
        self._connection = -abs(self._connection) - 1
        setattr(self._proxy, how, True)
        yield
        onlines = self._mqtt.onlines
        setattr(self._proxy, how, False)
        await until(lambda: self._mqtt.onlines > onlines, "the gateway to return")
        self._connection = abs(self._connection)

    async def _command(self):
        rng = random.Random(self._rng.random())
        for number in itertools.count(1):
            device = rng.choice(sorted(self.plant.meters))
            body = {"id": number, "value": number if rng.random() < 0.9 else -number}
            connection = self._connection
            for _ in range(1 + (rng.random() < 0.2)):  # a client that is unsure sends it again
                async with self._speaking:
                    self.audit.commands[number] = device, object()
                    topic = f"{BASE}/{device}/set/setpoint"
                    await self._mqtt.client.publish(topic, json.dumps(body), qos=1)
            if 0 <= connection == self._connection:
                self.audit.commands[number] = device, connection
            await asyncio.sleep(rng.uniform(0, 0.2))

    async def _measure(self, pid):
        began = time.monotonic()
        while True:
            pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
            resident = pages * os.sysconf("SC_PAGE_SIZE") / 2**20
            self.footprint.append(
                (time.monotonic() - began, resident, len(os.listdir(f"/proc/{pid}/fd")))
            )
            await asyncio.sleep(1)


async def long_run(folder, seed, minutes, transactions):
    end = time.monotonic() + 60 * minutes
    chaos = Chaos(folder, seed, pace=5)
    await chaos.run(
        lambda it: time.monotonic() > end and it.plant.transactions >= transactions, 0.1
    )
    plant, problems = chaos.plant, chaos.audit.violations
    share = plant.faults.total() / plant.transactions
    print(
        f"seed {seed}: {plant.transactions} transactions, {share:.1%} faulted: {dict(plant.faults)}"
    )
    print(f"{len(chaos.audit.commands)} commands;", dict(sorted(chaos.audit.counts.items())))
    size = len(chaos.footprint) // 4
    quarters = [chaos.footprint[n * size : (n + 1) * size] for n in range(4)]
    peaks = [[max(column) for column in zip(*it, strict=True)] for it in quarters]
    for second, resident, descriptors in peaks:
        print(f"peak by minute {second / 60:4.1f}: {resident:.1f} MiB, {descriptors} descriptors")
    # Command ids are remembered for ten minutes, so memory is judged on the second half.
    if peaks[3][1] > peaks[2][1] + 1 or peaks[3][2] > peaks[0][2] + 2:
        problems.append("memory or descriptors grow")
    if share < 0.05:
        problems.append("too few faults")
    print(*problems[:20], f"{len(problems)} violations", sep="\n")
    return bool(problems)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--minutes", type=float, default=20, help="run at least this long")
    parser.add_argument("--transactions", type=int, default=100_000, help="and at least this many")
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(asyncio.run(long_run(Path(scratch), **vars(parser.parse_args()))))
