"""The gateway as a process, behind a proxy, so that the broker and the consumer see everything."""

import asyncio
import contextlib
import signal
import time
from datetime import datetime
from types import SimpleNamespace

import pytest

from gateway.mqtt.spool import Spool
from gateway.simulator.ports import TcpPort
from gateway.simulator.wire import Wire
from tests.support.brokers import Broker, needs_mosquitto
from tests.support.consumer import Consumer
from tests.support.gateways import GatewayProcess, running, write_config
from tests.support.proxy import Proxy
from tests.support.rig import unit
from tests.support.waiting import until


@contextlib.asynccontextmanager
async def site(folder, broker, keys="interval: 20ms", mqtt="keepalive: 2s", more=""):
    wire = Wire("tcp", [unit()])
    async with (
        TcpPort(wire) as port,
        Proxy(broker.port) as proxy,
        Consumer(broker.port) as consumer,
    ):
        text = f"buses: {{b: {{tcp: '{port.address}', timeout: 20s}}}}\ndevices:\n"
        text += f"  d: {{bus: b, {keys}, tags: {{a: {{address: 0, access: rw}}}}}}\n{more}"
        path = write_config(folder, text, proxy.url, mqtt)

        async def polls(count):
            wanted = len(wire.heard) + count
            await until(lambda: len(wire.heard) >= wanted, "more polls")

        yield SimpleNamespace(path=path, wire=wire, proxy=proxy, mqtt=consumer, polls=polls)


def first_arrivals(messages):
    return list({(it["run"], it["seq"]): it for it in messages}.values())


@pytest.mark.parametrize("outage", ["refusing", "swallowing"])
async def test_an_outage_loses_no_sample(tmp_path, broker, outage):
    async with site(tmp_path, broker) as s, running(s.path) as service:
        await s.mqtt.next("d/data")
        setattr(s.proxy, outage, True)
        if outage == "refusing":
            s.proxy.cut()
        await until(lambda: not service.stats()["broker"]["connected"], "the loss to be noticed")
        await until(lambda: service.stats()["spool"]["size"], "the spool to be used")
        await s.polls(20)
        polls, ended = len(s.wire.heard), time.time()
        setattr(s.proxy, outage, False)
        await s.mqtt.next("d/data", lambda it: it["seq"] > polls)
        assert (await s.mqtt.set("d", "a", 1))["status"] == "ok"
    data = first_arrivals(s.mqtt.json("d/data"))
    assert [it["seq"] for it in data] == list(range(1, len(data) + 1))
    assert datetime.fromisoformat(data[polls - 2]["timestamp"]).timestamp() <= ended


async def test_unchanged_values_are_published_again_after_a_reconnection(tmp_path, broker):
    async with site(tmp_path, broker, "interval: 20ms, publish: change") as s, running(s.path):
        await s.mqtt.status("online")
        await s.polls(10)
        again = asyncio.create_task(s.mqtt.next("d/data"))
        await asyncio.sleep(0)
        s.proxy.cut()
        assert (await again)["values"]["a"]["value"] == 100


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
async def test_a_restart_during_an_outage_keeps_the_samples(tmp_path, broker, how):
    async with site(tmp_path, broker) as s:
        s.proxy.refusing = True
        async with GatewayProcess(s.path) as first:
            await s.polls(10)
            safe = len(s.wire.heard) - 1
            await s.polls(150 if how == signal.SIGKILL else 1)
            assert await first.stop(how) == (0 if how == signal.SIGTERM else -9)
        polls = len(s.wire.heard)
        s.proxy.refusing = False
        async with GatewayProcess(s.path):
            await until(lambda: len({it["run"] for it in s.mqtt.json("d/data")}) == 2)
    data = s.mqtt.json("d/data")
    kept = [it["seq"] for it in data if it["run"] == data[0]["run"]]
    assert kept == [it["seq"] for it in data[: len(kept)]] == list(range(1, len(kept) + 1))
    assert len(kept) >= (polls if how == signal.SIGTERM else safe)


async def test_the_will_says_offline_when_the_gateway_dies(tmp_path, broker):
    async with site(tmp_path, broker) as s, GatewayProcess(s.path) as gateway:
        await s.mqtt.status("online")
        await gateway.stop(signal.SIGKILL)
        await s.mqtt.status("offline")


async def test_order_holds_when_a_slow_link_is_cut(tmp_path, broker):
    async with site(tmp_path, broker, "interval: 200ms", "keepalive: 6s") as s:
        s.proxy.latency = 0.2
        async with running(s.path):
            await s.mqtt.next("d/data", lambda it: it["seq"] >= 3)
            s.proxy.cut()
            polls = len(s.wire.heard)
            await s.mqtt.next("d/data", lambda it: it["seq"] > polls + 16)
    data = first_arrivals(s.mqtt.json("d/data"))
    assert [it["seq"] for it in data] == list(range(1, len(data) + 1))


async def test_connections_that_die_at_their_first_message_cost_none(tmp_path, broker):
    async with site(tmp_path, broker) as s:
        s.proxy.cut_at = b"online"
        async with running(s.path) as service:
            await until(lambda: s.proxy.accepted >= 5)
            s.proxy.cut_at = None
            await s.mqtt.next("d/data")
            assert service.stats()["broker"]["refused"] == 0
    assert s.mqtt.json("d/data")[0]["seq"] == 1


@needs_mosquitto
async def test_a_result_does_not_wait_behind_a_backlog(tmp_path, broker):
    spool = Spool(tmp_path / "state" / "test.spool", 2**26)
    spool.open(create=True)
    spool.append([("old", b"%d" % n) for n in range(1, 40_001)])
    spool.close()
    async with site(tmp_path, broker, "interval: 1h", mqtt="") as s, running(s.path) as service:
        await s.mqtt.status("online")
        assert (await s.mqtt.set("d", "a", 1))["status"] == "ok"
        assert service.stats()["spool"]["backlog"] > 0


@needs_mosquitto
@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_a_message_too_large_for_the_broker_holds_up_no_other(tmp_path, version, caplog):
    tags = ", ".join(f"tag_{n}: {{address: {n}}}" for n in range(100))
    large = f"  large: {{bus: b, interval: 1h, tags: {{{tags}}}}}\n"
    async with (
        Broker(tmp_path, "allow_anonymous true\nmax_packet_size 2000") as broker,
        site(tmp_path, broker, mqtt=f"version: {version}", more=large) as s,
        running(s.path) as service,
    ):
        await until(lambda: service.stats()["broker"]["refused"] >= 2)
        await s.mqtt.next("d/data", lambda it: it["seq"] > 20)
    data = first_arrivals(s.mqtt.json("d/data"))
    assert [it["seq"] for it in data] == list(range(1, len(data) + 1))
    assert caplog.text.count("the broker refuses a message") == 1
