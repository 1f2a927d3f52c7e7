"""What is sampled while no host can hear it follows as historical data."""

import asyncio
import contextlib
import itertools

import pytest

from gateway.config import load_config
from gateway.outputs.sparkplug import EdgeNode
from tests.outputs.sparkplug.host import TAGS, Host
from tests.support.waiting import until

PRIMARY = "primary_host: scada"


def levels(host):
    """The steps in the history, without the 7 that a first poll may have found."""
    steps = itertools.groupby(it.value for it in host.history("level"))
    return [value for value, _ in steps if value != 7]


async def delivered(site, host):
    await until(lambda: site.stats["born"] and not site.stats["spool"]["backlog"], "delivery")
    seen = len(host.received("NBIRTH"))
    await host.ask_for_rebirth()  # once the birth arrives, so has all that came before it
    await host.nth("NBIRTH", max(seen, 1) + 1)


@contextlib.asynccontextmanager
async def lossy_path(port):
    """A proxy to the broker. While `swallowing` is set, it drops all data and stays connected."""
    swallowing = asyncio.Event()
    writers = []

    async def carry(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(65536):
                if not swallowing.is_set():
                    writer.write(data)

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        writers.extend((writer, far_writer))
        await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))

    server = await asyncio.start_server(relay, "127.0.0.1", 0)
    try:
        yield f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}", swallowing
    finally:
        server.close()
        for writer in writers:
            writer.close()


async def test_samples_from_a_broker_outage_follow_the_births_in_order(site, broker):
    async with site.gateway(sparkplug=PRIMARY, device="publish: change"):
        async with Host(broker.port) as host:
            await host.state(True, 1)
            await delivered(site, host)
        await broker.stop()
        await until(lambda: not site.stats["connected"])
        await site.levels(1, 2, 3)
        await broker.start()
        async with Host(broker.port) as host:
            await host.state(True, 2)
            await delivered(site, host)
            await host.nth("DBIRTH", 2)

    assert [it.kind for it in host.received()[:2]] == ["NBIRTH", "DBIRTH"]
    assert [it.values["level"] for it in host.received("DBIRTH")] == [3, 3]
    assert levels(host) == [1, 2, 3]
    times = [it.time for it in host.history("level")]
    assert times == sorted(times)
    assert times[0] < host.received("NBIRTH")[0].metrics["bdSeq"].time


async def test_what_was_sent_to_a_silent_broker_is_sent_again(site, broker, host):
    async with (
        lossy_path(broker.port) as (site.url, swallowing),
        site.gateway(mqtt="keepalive: 1s"),
    ):
        await host.data()
        swallowing.set()
        await site.levels(1, 2, 3)
        await until(lambda: not site.stats["connected"])
        swallowing.clear()
        await until(lambda: levels(host)[-3:] == [1, 2, 3], "the history")


async def test_with_a_healthy_broker_nothing_is_sent_twice(site, host):
    async with site.gateway(device="publish: change"):
        await delivered(site, host)
        await site.levels(1, 2, 3)
        await delivered(site, host)
    current = [it.values["level"] for it in host.received("DDATA") if not it.historical]
    assert [it for it in current if it != 7] == [1, 2, 3]
    assert levels(host) == []


async def test_history_outlives_the_process_and_loses_only_tags_that_have_changed(site, host):
    async with site.gateway(sparkplug=PRIMARY):
        await site.levels(1, 2)
    assert (site.folder / "state/test.sparkplug.spool").exists()

    site.registers[0] = 3
    tags = "level: {address: 0, unit: mm}, speed: {address: 1, scale: 0.1, unit: rpm}"
    async with site.gateway(tags=tags):
        await until(lambda: 2 in levels(host))
        assert site.stats["obsolete"] >= 4
        assert [it for it in host.kinds() if it != "NDEATH"] == ["NBIRTH", "DBIRTH"]
    assert levels(host)[:2] == [1, 2]
    assert host.received("DBIRTH")[0].values["level"] == 3
    assert len(host.history("speed")) == sum(it.value == 3 for it in host.history("level"))


async def test_the_history_of_an_offline_device_comes_between_an_empty_birth_and_a_death(
    site, host
):
    async with site.gateway(sparkplug=PRIMARY):
        await site.levels(1, 2)
        await site.port.stop()
        await until(lambda: site.service.health()["d"].state == "offline")
        await host.state(True, 1)
        await host.nth("DDEATH")
        assert host.kinds() == ["NBIRTH", "DBIRTH", "DDEATH"]
    assert {(it.value, it.quality) for it in host.received("DBIRTH")[0].metrics.values()} == {
        (None, 0)
    }
    assert levels(host) == [1, 2, None]


async def test_the_history_of_a_device_that_is_gone_is_dropped(site, host):
    async with site.gateway(sparkplug=PRIMARY):
        await site.levels(1)
        path = site.config(sparkplug=PRIMARY)
        path.write_text(path.read_text().replace("{d: ", "{e: "))
        site.service.reload(load_config(path, "run"))
        await until(lambda: "e" in site.service.health())
        await host.state(True, 1)
        await until(lambda: site.stats["obsolete"])
        await host.data()
    assert {it.device for it in host.received()} == {None, "e"}


@pytest.mark.parametrize(
    ("keys", "expected"),
    [({"sections": "spool: {enabled: false}"}, [1, 2]), ({"mqtt": "qos: 0"}, [])],
    ids=["in memory", "not at all"],
)
async def test_without_a_spool_history_is_kept(site, host, keys, expected):
    async with site.gateway(sparkplug=PRIMARY, **keys):
        await site.levels(1, 2)
        await host.state(True, 1)
        await host.data()
        await until(lambda: levels(host) == expected)
        await host.state(False, 1)
        await host.nth("NDEATH")
        await site.levels(3)
    assert levels(host) == expected
    assert not (site.folder / "state/test.sparkplug.spool").exists()


async def test_with_qos_0_the_polls_that_no_host_gets_are_counted(site):
    async with site.gateway(sparkplug=PRIMARY, mqtt="qos: 0"):
        await site.polls(3)
        await until(lambda: site.stats["skipped"] >= 3)


@pytest.mark.parametrize("end", ["birth", "death", "reload", "restart"])
async def test_polls_from_before_a_devices_birth_follow_as_history(site, host, monkeypatch, end):
    """The birth waits for a slow tag, whose polls are kept from the node."""
    report, slow_polls = EdgeNode.report, []

    def hold_slow_polls(node, poll):
        if poll.online and "slow" in poll.samples:
            slow_polls.append((node, poll))
        else:
            report(node, poll)

    tags = TAGS + "slow: {address: 3, interval: 1h}"
    monkeypatch.setattr(EdgeNode, "report", hold_slow_polls)
    tags = TAGS + "slow: {address: 3, interval: 1h}"
    async with site.gateway(tags=tags, device="publish: change"):
        await host.nth("NBIRTH")
        await site.levels(1, 2, 3)
        if end == "birth":
            report(*slow_polls[0])
        elif end == "death":
            await site.port.stop()
            await host.nth("DDEATH")
        elif end == "reload":
            site.reload()
        if end != "restart":
            await until(lambda: levels(host)[:2] == [1, 2])
            return
    async with site.gateway():
        await until(lambda: levels(host)[:3] == [1, 2, 3])
