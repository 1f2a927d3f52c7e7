"""What a host gets when the polls outrun the connection."""

import asyncio
import contextlib
import dataclasses
import math

import pytest

from gateway.outputs.sparkplug import node
from gateway.outputs.sparkplug import publication as publishing
from gateway.outputs.sparkplug.device_state import DeviceState
from gateway.outputs.sparkplug.metrics import Stamped, declare
from gateway.outputs.sparkplug.publication import Publication, Topics, now
from gateway.outputs.sparkplug.schema import Payload
from gateway.polling.report import Report
from tests.support.gateways import load_device
from tests.support.waiting import until

PRIMARY = "primary_host: scada"


class HeldStream:
    """It writes nothing until it is told to."""

    def __init__(self):
        self.sent, self._receipts = [], []

    def send(self, topic, payload):
        self.sent.append(Payload.FromString(payload))
        self._receipts.append(asyncio.get_running_loop().create_future())
        return self._receipts[-1]

    async def write_all(self):
        while self._receipts:
            self._receipts.pop(0).set_result(None)
            await asyncio.sleep(0)


@pytest.fixture
async def born(tmp_path):
    """A publication, its stream, and its two devices."""
    tags = "tags: {level: {address: 0}, code: {address: 1, access: w}}"
    states = []
    for name in "de":
        device = dataclasses.replace(load_device(tmp_path, tags), name=name)
        states.append(DeviceState(device, declare({name: device})[name]))
        samples = {"level": {"value": 0, "quality": "good"}}
        states[-1].take(Report(name, 1, True, samples, samples))
    stream = HeldStream()
    publication = Publication(Topics("g", "n"), 0, stream, 1)
    publication.birth(states)
    await stream.write_all()
    return publication, stream, *states


def publish(publication, state, tag, value, time=None):
    return publication.update(
        state, state.take_unpolled(tag, Stamped(time or now(), value, "good"))
    )


@pytest.mark.parametrize("tag", ["level", "code"])
async def test_the_last_value_that_was_left_out_follows_without_another_poll(born, tag):
    publication, stream, state, _ = born
    published = [publish(publication, state, tag, value) for value in range(1, 201)]
    assert not published[-1]
    await stream.write_all()
    assert [it.int_value for it in stream.sent[-1].metrics] == [200]


async def test_a_fast_device_does_not_crowd_out_a_slow_one(born):
    publication, _, fast, slow = born
    while publish(publication, fast, "level", 1):
        pass
    assert publish(publication, slow, "level", 1)


async def test_a_poll_that_a_birth_has_overtaken_is_not_stamped_before_it(born, monkeypatch):
    publication, stream, state, _ = born
    birth = stream.sent[1].timestamp
    monkeypatch.setattr(publishing, "now", lambda: birth + 10)
    publish(publication, state, "level", 1, time=birth - 20)
    assert stream.sent[-1].metrics[0].timestamp == birth

    set_back = birth - 3_600_000
    monkeypatch.setattr(publishing, "now", lambda: set_back)
    publish(publication, state, "level", 2, time=set_back)
    assert stream.sent[-1].metrics[0].timestamp == set_back


async def test_under_max_rate_a_rebirth_does_not_wait_behind_seconds_of_data(site, host):
    async with site.gateway(mqtt="max_rate: 20"):
        await host.nth("DBIRTH")
        await site.polls(80)
        seen = len(host.received())
        await host.ask_for_rebirth()
        await host.nth("NBIRTH", 2)
    assert [it.kind for it in host.received()[seen:]].index("NBIRTH") < 30


async def test_rebirth_requests_do_not_pile_up_births(site, host, monkeypatch):
    monkeypatch.setattr(node, "_REBIRTH_SPACING", 0)
    async with site.gateway(mqtt="max_rate: 10", device="publish: change"):
        await host.nth("DBIRTH")
        for _ in range(10):
            await host.ask_for_rebirth()
        await host.command({"name": "mode", "int_value": 1})
        await until(lambda: 1 in [it.values.get("mode") for it in host.received()])
    assert len(host.received("NBIRTH")) < 8


async def test_an_offline_device_is_born_only_once_for_the_samples_that_were_left_out(site, host):
    async with site.gateway(mqtt="max_rate: 20"):
        await host.nth("DBIRTH")
        await site.polls(50)
        await site.port.stop()
        await host.nth("DDEATH")
        await until(lambda: not site.stats["spool"]["backlog"])
        await until(lambda: host.kinds()[-1] == "DDEATH")
        assert host.kinds() == ["NBIRTH", "DBIRTH", "DDEATH", "DBIRTH", "DDEATH"]


@contextlib.asynccontextmanager
async def slow_path(port, bytes_a_second):
    writers = []

    async def carry(reader, writer, rate):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while not writer.is_closing() and (data := await reader.read(1000)):
                writer.write(data)
                await asyncio.sleep(len(data) / rate)

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        writers.extend((writer, far_writer))
        await asyncio.gather(
            carry(reader, far_writer, bytes_a_second), carry(far_reader, writer, math.inf)
        )

    server = await asyncio.start_server(relay, "127.0.0.1", 0)
    try:
        yield f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()
        for writer in writers:
            writer.close()


async def test_history_drains_over_a_link_too_slow_for_a_full_window_in_a_keepalive(
    site, broker, host
):
    site.registers.update(dict.fromkeys(range(30), 0))
    tags = ", ".join(f"t{n}: {{address: {n}}}" for n in range(30))
    keys = {"tags": tags, "sparkplug": PRIMARY, "mqtt": "keepalive: 1s"}
    async with slow_path(broker.port, 8_000) as site.url, site.gateway(**keys):
        await site.polls(20)
        site.reload(**keys, device="publish: change")
        await host.state(True, 1)
        await until(lambda: not site.stats["spool"]["backlog"], "the backlog to drain")
