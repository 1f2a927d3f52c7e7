import asyncio
import contextlib
import os
import signal
from types import SimpleNamespace

import pytest

from gateway.config import load_config
from gateway.simulator import faults
from gateway.simulator.ports import PtyPort, TcpPort
from gateway.simulator.wire import Wire
from tests.support.brokers import Broker
from tests.support.consumer import BASE, Consumer
from tests.support.gateways import GatewayProcess, running, write_config
from tests.support.rig import unit
from tests.support.waiting import until


@pytest.fixture
async def site(tmp_path, broker):
    async with contextlib.AsyncExitStack() as stack:
        steady = await stack.enter_async_context(TcpPort(Wire("tcp", [unit()])))
        line = await stack.enter_async_context(PtyPort(Wire("rtu", [unit()]), tmp_path / "tty"))

        def write(name="d", address=0, url=broker.url, timeout="20s"):
            keys = f"address: {address}, access: rw"
            text = f"""
                buses:
                  steady: {{tcp: '{steady.address}', timeout: 20s}}
                  line: {{serial: tty, timeout: {timeout}, retries: 0}}
                devices:
                  steady: {{bus: steady, interval: 50ms, tags: {{a: {{address: 0}}}}}}
                  {name}: {{bus: line, interval: 50ms, tags: {{a: {{{keys}}}}}}}
                """
            return write_config(tmp_path, text, url)

        mqtt = await stack.enter_async_context(Consumer(broker.port))
        yield SimpleNamespace(write=write, steady=steady, line=line, mqtt=mqtt)


async def test_sighup_changes_what_changed_and_a_bad_file_changes_nothing(site):
    async with GatewayProcess(site.write()) as gateway:
        await site.mqtt.sample("d", "a", value=100)
        site.write(address="nowhere")
        gateway.process.send_signal(signal.SIGHUP)
        await gateway.logged("not reloaded")
        assert "gateway.yaml:9: devices.d.tags.a.address: must be a number" in gateway.log
        await site.mqtt.sample("d", "a", value=100)

        site.write(name="renamed", address=5)
        gateway.process.send_signal(signal.SIGHUP)
        await site.mqtt.sample("renamed", "a", value=105)
        assert (await site.mqtt.set("renamed", "a", 1))["status"] == "ok"
        assert (await site.mqtt.set("d", "a", 1))["error"] == "unknown_device"
        await until(lambda: site.mqtt.payloads(f"{BASE}/d/meta")[-1] == b"", "the old meta to go")
        await site.mqtt.next("steady/data")
    assert site.steady.accepted == 1
    steady = site.mqtt.json("steady/data")
    assert [it["seq"] for it in steady] == list(range(1, len(steady) + 1))
    assert (
        site.mqtt.payloads(f"{BASE}/steady/status")
        == site.mqtt.payloads(f"{BASE}/status")[:1]
        == [b"online"]
    )


async def test_a_reply_to_the_old_configuration_is_not_taken_by_the_new(site):
    site.line.wire.fault = faults.late(0.4)
    async with running(site.write(timeout="1s")) as service:
        site.line.wire.next_faults.append(faults.late(0.8))
        await until(lambda: site.line.wire.heard)
        service.reload(load_config(site.write(name="new", address=5, timeout="1s"), "run"))
        assert (await site.mqtt.sample("new", "a", quality="good"))["value"] == 105


async def test_a_new_broker_gets_what_the_old_one_never_took(site, tmp_path):
    async with running(site.write(url="mqtt://127.0.0.1:1")) as service:
        await until(lambda: len(site.steady.wire.heard) > 5)
        async with Broker(tmp_path) as other, Consumer(other.port) as mqtt:
            service.reload(load_config(site.write(url=other.url), "run"))
            await until(lambda: len({it["run"] for it in mqtt.json("steady/data")}) == 2)
            assert [it["seq"] for it in mqtt.json("steady/data")[:5]] == [1, 2, 3, 4, 5]
    assert site.steady.accepted == 1


async def test_new_broker_settings_lose_no_answer_and_no_status(site):
    path = site.write()
    path.write_text(path.read_text().replace("50ms", "1h"))
    async with running(path) as service:
        await site.mqtt.status("online", "d")
        site.line.wire.next_faults.append(faults.late(0.5))
        answer = asyncio.create_task(site.mqtt.set("d", "a", 1))
        await until(lambda: len(site.line.wire.heard) == 2)
        path.write_text(path.read_text().replace("mqtt: {", "mqtt: {keepalive: 9s, "))
        service.reload(load_config(path, "run"))
        assert (await answer)["status"] == "ok"
        await until(lambda: site.mqtt.payloads(f"{BASE}/status").count(b"online") == 2)
        await site.mqtt.status("online", "d")


async def test_outputs_that_a_reload_ends_leave_no_value_and_new_ones_get_values_at_once(site):
    def last(subtopic):
        return site.mqtt.payloads(f"{BASE}/{subtopic}")[-1:]

    path = site.write()
    plain = path.read_text().replace("50ms", "1h")
    path.write_text(plain.replace("mqtt: {", "home_assistant:\nmqtt: {tag_topics: true, "))
    async with running(path) as service:
        await until(lambda: last("d/home_assistant") == [b'{"a":100}'] and last("d/tags/a"))
        path.write_text(plain)
        service.reload(load_config(path, "run"))
        await until(lambda: len({it["run"] for it in site.mqtt.json("d/data")}) == 2)
        await until(lambda: last("d/home_assistant") + last("d/tags/a") == [b"{}", b""])


async def test_reading_again_leaves_no_planning_or_describing_to_the_event_loop(site, monkeypatch):
    async with running(site.write()) as service:
        await site.mqtt.sample("d", "a", value=100)
        site.write(address=5)
        config = await service.read_again()
        assert config.devices["steady"] is service.config.devices["steady"]

        monkeypatch.delattr("gateway.polling.poller.planners_for")
        monkeypatch.delattr("gateway.outputs.topics.publisher.describe")
        service.reload(config)
        await site.mqtt.sample("d", "a", value=105)
        assert not service._failed_outputs


async def test_a_stop_does_not_wait_for_the_file_to_be_read(site):
    async with GatewayProcess(path := site.write()) as gateway:
        await site.mqtt.sample("d", "a", value=100)
        path.unlink()
        os.mkfifo(path)
        gateway.process.send_signal(signal.SIGHUP)
        with await asyncio.to_thread(path.open, "w"):  # the gateway is now reading, without end
            assert await gateway.stop() == 0
