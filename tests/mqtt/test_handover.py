"""Overlapping restarts and reloads."""

import asyncio
import json
import shutil
import signal
from pathlib import Path

import pytest

from gateway.config import load_config
from gateway.mqtt import backlog
from gateway.mqtt.spool import Spool
from gateway.mqtt.state_lock import StateLock
from gateway.simulator import faults
from tests.outputs.sparkplug.host import Host
from tests.support.consumer import BASE, Consumer
from tests.support.gateways import GatewayProcess, running
from tests.support.proxy import Proxy
from tests.support.strict_broker import WITHHOLD, StrictBroker
from tests.support.uplink import in_order
from tests.support.waiting import until

RELEASED = Path(__file__).with_name("format-1")


def by_run(messages):
    runs = {}
    for it in messages:
        runs.setdefault(it["run"], []).append(it["seq"])
    return list(runs.values())


def test_the_lock_is_for_one_id_and_leaves_no_file(tmp_path):
    first, second = StateLock(tmp_path, "a"), StateLock(tmp_path, "a")
    other = StateLock(tmp_path, "b")
    assert [it.acquire() for it in (first, second, other)] == [True, False, True]
    first.release()
    assert second.acquire()
    assert not list(tmp_path.iterdir())
    second.release()
    other.release()


async def test_a_second_copy_waits_and_then_delivers_what_the_first_left(tmp_path, devices, broker):
    async with Proxy(broker.port) as way, Consumer(broker.port) as mqtt:
        way.refusing = True
        path = devices.config(way.url)
        async with (
            GatewayProcess(path) as first,
            GatewayProcess(Path(shutil.copy(path, tmp_path / "second.yaml"))) as second,
        ):
            # Two that start at the same instant may both wait, until one tries again.
            await until(lambda: "polls 2 tags" in first.log + second.log)
            if "polls 2 tags" in second.log:
                first, second = second, first
            await second.logged("waiting for it to stop")
            await devices.polls(60)
            assert await first.stop() == 0
            await second.logged("messages wait in the spool")
            way.refusing = False
            await until(lambda: len(by_run(mqtt.json("d/data"))) == 2)
            way.cut()
            await mqtt.next("d/data", lambda it: it["seq"] > 40)
    old, new = by_run(mqtt.json("d/data"))
    assert len(old) >= 29
    assert in_order(old)
    assert in_order(new)


async def test_a_copy_that_waits_can_be_stopped(tmp_path, devices):
    lock = StateLock(tmp_path / "state", "test")
    assert lock.acquire()
    async with GatewayProcess(devices.config("mqtt://127.0.0.1:1")) as gateway:
        await gateway.logged("another gateway with the id test is using")
        assert await gateway.stop(signal.SIGTERM) == 0
    lock.release()
    assert not devices.wire.heard


async def test_a_spool_that_a_copy_without_the_lock_leaves_is_delivered_too(
    tmp_path, devices, broker
):
    async with Proxy(broker.port) as way, Consumer(broker.port) as mqtt:
        path = devices.config(way.url)
        async with running(path) as service:
            await mqtt.next("d/data", lambda it: it["seq"] > 10)
            way.refusing = True
            spool = Spool(tmp_path / "elsewhere", 2**24)
            spool.open(create=True)
            spool.append([(f"{BASE}/old/data", b'{"seq": %d}' % n) for n in range(1, 501)])
            spool.close()
            await until(lambda: not (tmp_path / "state" / "test.spool").exists())
            spool.path.rename(tmp_path / "state" / "test.spool")
            way.cut()
            await devices.polls(40)
            way.refusing = False
            await mqtt.next("d/data", lambda it: it["seq"] > 40)
            assert service.stats()["spool"]["dropped"] == 0
    assert in_order([it["seq"] for it in mqtt.json("d/data")])
    assert [it["seq"] for it in mqtt.json("old/data")] == list(range(1, 501))


async def test_a_reload_while_the_broker_is_silent_hands_over_data_and_results(
    devices, broker, monkeypatch
):
    monkeypatch.setattr(backlog, "MAX_MEMORY", 40_000)  # what 50,000 values a second do to 8 MiB
    monkeypatch.setattr("gateway.mqtt.outbox.MAX_MEMORY", 40_000)
    async with Proxy(broker.port) as way, Consumer(broker.port) as mqtt:
        path = devices.config(way.url, "keepalive: 1h", "interval: 20ms")
        async with running(path) as service:
            await mqtt.next("d/data")

            def fall_silent(turn):
                way.swallowing |= turn.request.pdu[0] == 6
                return faults.late(0)(turn)

            devices.wire.fault = fall_silent
            answer = asyncio.create_task(mqtt.set("d", "t0", 5))
            await until(lambda: devices.writes)
            await devices.polls(20)
            path = devices.config(broker.url, "keepalive: 30min", "interval: 20ms")
            service.reload(load_config(path, "run"))
            assert (await answer)["status"] == "ok"
            await until(lambda: len([*by_run(mqtt.json("d/data")), [], []][1]) > 200)
            assert service.stats()["spool"]["dropped"] == 0
    assert all(map(in_order, by_run(mqtt.json("d/data"))))
    assert len(devices.writes) == 1


async def test_what_is_polled_after_a_reload_goes_to_the_new_broker_only(devices, strict):
    async with StrictBroker() as new, running(devices.config(strict.url)) as service:
        await until(strict.seqs)
        strict.judge = lambda it: WITHHOLD if it.topic.endswith("/d/status") else 0  # a slow stop
        service.reload(load_config(devices.config(new.url)))
        await until(lambda: len(new.seqs()) > 50)
    assert len(by_run(json.loads(it.payload) for it in strict.on("/d/data"))) == 1
    assert in_order(new.seqs())


@pytest.mark.parametrize("folder", ["elsewhere", "link"])
async def test_a_reload_to_another_state_folder_strands_nothing(tmp_path, devices, folder):
    (tmp_path / "link").symlink_to("state")
    broker = StrictBroker()
    async with broker:
        path = devices.config(broker.url)
    async with running(path) as service:
        await until(lambda: service.stats()["spool"]["size"])
        path.write_text(path.read_text().replace("state_dir: state", f"state_dir: {folder}"))
        service.reload(load_config(path))
        await until(lambda: service.config.state_dir.name == folder)
        async with broker:
            await until(lambda: broker.seqs().count(1) >= 2 and not [*tmp_path.glob("*/*.spool")])
    assert all(map(in_order, by_run(json.loads(it.payload) for it in broker.on("/d/data"))))


async def test_a_reload_that_gives_up_retaining_leaves_no_false_state(devices, strict):
    async with running(devices.config(strict.url, "tag_topics: true")) as service:
        await until(lambda: strict.on("/e/tags/t0"))
        service.reload(load_config(devices.config(strict.url, "tag_topics: true, retain: false")))
        await until(lambda: len(strict.clients) == 2)
    assert set({it.topic: it.payload for it in strict.taken if it.retain}.values()) == {b""}


async def test_what_a_stop_cannot_keep_is_counted_and_logged(devices, caplog):
    path = devices.config("mqtt://127.0.0.1:1", more="spool: {enabled: false}")
    async with running(path) as service:
        await devices.polls(10)
    polls = service.stats()["buses"]["b"]["polls"]
    assert service.stats()["spool"]["dropped"] == polls
    assert f"nowhere to keep them ({polls} so far)" in caplog.text


async def test_spools_that_the_first_release_wrote_drain_whole(tmp_path, devices, broker):
    """It polled `d` and `e` with no broker, and was killed, so part is in the write-ahead log."""
    shutil.copytree(RELEASED, tmp_path / "state")
    path = devices.config(broker.url, more="sparkplug: {group: g}")
    async with Consumer(broker.port) as mqtt, Host(broker.port) as host, running(path) as service:
        await until(lambda: len(by_run(mqtt.json("d/data"))) == 2)
        await until(lambda: not list((tmp_path / "state").iterdir()), "the spools to go")
        await host.data()
        assert service.stats()["sparkplug"]["obsolete"] == 0
    assert by_run(mqtt.json("d/data"))[0] == by_run(mqtt.json("e/data"))[0] == list(range(1, 21))
    assert [it.value for it in host.history("t0") if it.value > 1000] == [
        1000 + n for n in range(1, 21) for _ in "de"
    ]
