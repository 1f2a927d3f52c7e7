"""How a line's time is shared, measured on the virtual clock. It runs at 9600 baud."""

import asyncio
import random
from dataclasses import replace
from itertools import pairwise

import pytest

from gateway.commands.command import Command
from gateway.commands.shared import Client
from gateway.modbus.framing import Frame
from gateway.plant import Bus, SerialLine, Share, TcpAddress
from tests.explore.clock import World
from tests.explore.line import Line, Unit
from tests.explore.meter import Meter, configure
from tests.explore.process import Process, run_virtually

BUS = Bus("line", SerialLine("line"), "rtu", share=Share(TcpAddress("share", 502)))


class Site:
    """Meters that are named by their unit ids. Only the first two are polled."""

    def __init__(self, count=2, interval=0):
        self.world = World(random.Random(1))
        self.line = Line(BUS, 1.0, self.world, random.Random(1))
        self.reports, self.devices = [], {}
        for n in range(1, count + 1):
            meter = Meter(str(n), n, n, self.world)
            self.line.units[n] = Unit(meter, 0.005, "queues", 0)
            self.devices[str(n)] = configure(meter, BUS, "abc" * (n <= 2), interval, 1.0, 1)

    def run(self, script):
        async def main():
            process = Process(self.world, {BUS.port: self.line}, self.devices, self.reports.append)
            await process.started()
            self.submit, self.relay = process.buses.submit, process.buses.relay
            await asyncio.sleep(2)
            try:
                return await script()
            finally:
                await process.stop()

        return run_virtually(self.world, main(), pytest.fail)

    async def rate(self, device, seconds):
        """Polls a second."""
        self.reports.clear()
        await asyncio.sleep(seconds)
        return sum(it.device == device for it in self.reports) / seconds


@pytest.mark.parametrize("dead", [{200: "silence"}, {200: "silence", 400: "short"}])
def test_failing_requests_cost_their_own_device_little_and_its_neighbour_less(dead):
    site = Site(interval=0.25)

    async def script():
        site.line.units[1].meter.dead = dead
        await asyncio.sleep(120)
        return await site.rate("1", 200), await site.rate("2", 200)

    own, neighbour = site.run(script)
    assert own > 0.93 * 4
    assert neighbour > 0.97 * 4


def test_a_failing_request_is_retried_at_growing_intervals():
    site = Site(count=1, interval=5)
    site.devices["1"] = replace(
        site.devices["1"], station=replace(site.devices["1"].station, timeout=0.1)
    )
    site.line.units[1].meter.dead = {200: "silence"}
    site.line.transcript = []
    site.run(lambda: asyncio.sleep(200))
    tries = [when for when, event in site.line.transcript if "> 01 03 00 C8" in event]
    pauses = [round(b - a) for a, b in pairwise(tries)][3:]
    assert pauses == sorted(pauses)
    assert (pauses[0], pauses[-1]) == (1, 31)


def test_a_dead_device_costs_under_a_twentieth_of_a_busy_line():
    site = Site(count=2)

    async def script():
        alone = 2 * await site.rate("1", 20)
        site.line.units[2].asleep = True
        await asyncio.sleep(60)
        return await site.rate("1", 150) / alone

    assert site.run(script) > 0.93  # polled alone, a device also rests for 2% of the time


def test_under_a_flood_of_writes_the_polls_keep_half_of_the_line():
    site = Site(count=3)

    async def script():
        before = await site.rate("2", 20)
        for n in range(5000):
            site.submit(Command("3", "set", "level", n + 1))
        during = await site.rate("2", 9)
        began = site.world.now
        assert (await site.submit(Command("2", "set", "level", 1)))["status"] == "ok"
        return during / before, site.world.now - began

    kept, lone_write = site.run(script)
    assert 0.45 < kept < 0.6
    assert lone_write < 0.2


def test_commands_to_dead_devices_delay_a_live_ones_by_little_more_than_a_timeout():
    site = Site(count=8, interval=1)

    async def script():
        for n in range(3, 9):
            site.line.units[n].asleep = True
        await asyncio.gather(*(site.submit(Command(str(n), "get", "a")) for n in range(3, 9)))
        for n in [*range(3, 9)] * 3:
            site.submit(Command(str(n), "get", "a"))
        await asyncio.sleep(3)
        began = site.world.now
        assert (await site.submit(Command("1", "set", "level", 1)))["status"] == "ok"
        return site.world.now - began

    assert site.run(script) < 1.5


def test_commands_to_a_neighbour_do_not_starve_a_device_with_a_request_delay():
    site = Site(count=3, interval=1)
    station = replace(site.devices["1"].station, request_delay=0.25)
    site.devices["1"] = replace(site.devices["1"], station=station, polled=("a",))

    async def write_often():
        while True:
            site.submit(Command("3", "set", "level", 1))
            await asyncio.sleep(0.2)

    async def script():
        writing = asyncio.create_task(write_often())
        rates = await site.rate("1", 20), await site.rate("2", 20)
        writing.cancel()
        return rates

    assert min(site.run(script)) > 0.45


def test_tags_that_a_short_silence_made_bad_do_not_wait_out_a_long_interval():
    site = Site(count=1, interval=900)
    dead = site.line.units[1].meter.dead = {0: "silence"}

    async def script():
        await asyncio.sleep(100)
        assert len(site.reports) == 2  # failed retries publish nothing
        dead.clear()
        await asyncio.sleep(35)

    site.run(script)
    assert [it.samples["a"]["quality"] for it in site.reports] == ["bad", "bad", "good"]


@pytest.mark.parametrize(
    ("unit", "address", "least"),
    [(3, 0, 0.45), (4, 0, 0.45), (2, 9000, 0.35)],
    ids=["a live unit", "a dead unit", "an address that a polled unit ignores"],
)
def test_busy_clients_share_their_part_evenly_and_starve_nobody(unit, address, least):
    site, served = Site(count=4), [0] * 8
    site.line.units[4].asleep = True
    site.line.units[2].meter.dead = {9000: "silence"}

    async def keep_asking(number):
        client, frame = Client(str(number)), Frame(unit, bytes([3, *address.to_bytes(2), 0, 2]))
        while True:
            await asyncio.shield(site.relay("line", client, frame, site.world.now))
            served[number] += 1

    async def script():
        before = await site.rate("2", 20)
        clients = [asyncio.create_task(keep_asking(n)) for n in range(len(served))]
        during = await site.rate("2", 65)
        began = site.world.now
        assert (await site.submit(Command("1", "set", "level", 1)))["status"] == "ok"
        for it in clients:
            it.cancel()
        return during / before, site.world.now - began

    kept, lone_write = site.run(script)
    assert kept > least
    assert lone_write < 1.5
    assert 0 < min(served) >= max(served) - 1
