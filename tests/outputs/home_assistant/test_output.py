import json

import pytest

from gateway.config import load_config
from tests.support.bench import bench
from tests.support.brokers import needs_mosquitto
from tests.support.consumer import BASE, Consumer
from tests.support.gateways import running, write_config
from tests.support.waiting import until

ON = "home_assistant: {}"
PUMP = """timeout: 20s, interval: 50ms, tags: {
    fast: {address: 0, invalid: [9], status: {from: doubt, quality: uncertain}},
    slow: {address: 1, interval: 1h}, doubt: {address: 2, bit: 0}}"""
X, Y = "x: {address: 0}", "y: {address: 1}"


def topic(device, gateway="test"):
    return f"homeassistant/device/tagbridge--{gateway}--{device}/config"


def components(mqtt, device):
    """Of each discovery message so far, or None for one that removes the device."""
    return [json.loads(it)["components"] if it else None for it in mqtt.payloads(topic(device))]


async def state(mqtt, **wanted):
    def latest():
        return [it for it in mqtt.json("d/home_assistant")[-1:] if wanted.items() <= it.items()]

    return (await until(latest, wanted))[0]


def config(folder, broker, **devices):
    text = f"{ON}\nbuses: {{b: {{tcp: '127.0.0.1:1'}}}}\ndevices:\n"
    for unit, (name, tags) in enumerate(devices.items(), 1):
        text += f"  {name}: {{bus: b, unit_id: {unit}, tags: {{{tags}}}}}\n"
    return load_config(write_config(folder, text, broker.url), "run")


async def test_each_state_message_holds_all_tags_and_a_bad_one_is_null(tmp_path, broker):
    async with bench(tmp_path, broker, PUMP, "tcp", sections=ON) as b:
        holding = b.simulator.memory["holding"]
        holding |= {0: 5, 2: 1}
        doubted = await state(b.mqtt, fast=5, slow=holding[1], doubt="ON")
        assert doubted["fast/quality"]["quality"] == "uncertain"
        holding[0] = 9
        await state(b.mqtt, fast=None, slow=holding[1])
        message = json.loads(b.mqtt.payloads(topic("d"))[0])
        assert message["state_topic"] == f"{BASE}/d/home_assistant"
        assert message["availability_mode"] == "all"
        for it in message["availability"]:
            assert b.mqtt.payloads(it["topic"]) == [b"online"]


async def test_all_is_sent_again_when_home_assistant_starts(tmp_path, broker):
    async with bench(
        tmp_path, broker, f"timeout: 20s, interval: 1h, tags: {{{X}}}", "tcp", sections=ON
    ) as b:
        latest = await state(b.mqtt, x=b.simulator.memory["holding"][0])
        b.mqtt.messages.clear()
        await b.mqtt.client.publish("homeassistant/status", b"online")
        await until(lambda: components(b.mqtt, "d"))
        await state(b.mqtt, **latest)


@needs_mosquitto
async def test_a_restarted_broker_gets_the_latest_state_and_no_backlog(tmp_path, broker):
    async with bench(tmp_path, broker, PUMP, "tcp", sections=ON) as b:
        holding = b.simulator.memory["holding"]
        await state(b.mqtt, slow=holding[1])
        await broker.stop()
        for value in (1, 2, 3):
            holding[0], enough = value, len(b.requests) + 4
            await until(lambda enough=enough: len(b.requests) >= enough)
        await broker.start()
        async with Consumer(broker.port) as late:
            await state(late, fast=3, slow=holding[1])
            await until(lambda: components(late, "d"))
            assert {it["fast"] for it in late.json("d/home_assistant")} == {3}


async def test_a_reload_removes_a_component_in_two_steps_and_a_device_in_one(tmp_path, broker):
    first = config(tmp_path, broker, a=f"{X}, {Y}", b=X)
    async with Consumer(broker.port) as mqtt, running(first) as service:
        await until(lambda: components(mqtt, "a") and components(mqtt, "b"))
        service.reload(config(tmp_path, broker, a=X))
        await until(lambda: list(components(mqtt, "a")[-1]) == ["sensor--x"])
        assert components(mqtt, "a")[-2]["sensor--y"] == {"platform": "sensor"}
        await until(lambda: components(mqtt, "b")[-1] is None)
        await until(lambda: mqtt.payloads(f"{BASE}/b/home_assistant")[-1] == b"")


@needs_mosquitto
async def test_a_new_run_removes_what_the_last_one_left_and_nothing_else(tmp_path, broker):
    foreign = [topic("b", "test-2d2"), topic("b", "other"), "homeassistant/device/lamp/config"]
    async with Consumer(broker.port) as mqtt:
        for it in foreign:
            await mqtt.client.publish(it, b'{"components": {}}', qos=1, retain=True)
        async with running(config(tmp_path, broker, a=f"{X}, {Y}", **{"b.1": X})):
            await until(lambda: components(mqtt, "a") and components(mqtt, "b-2e1"))
        async with running(config(tmp_path, broker, a=X)):
            await until(lambda: {"platform": "sensor"} in components(mqtt, "a")[-2:][0].values())
            assert list(components(mqtt, "a")[-1]) == ["sensor--x"]
            await until(lambda: components(mqtt, "b-2e1")[-1] is None)
            await until(lambda: mqtt.payloads(f"{BASE}/b.1/home_assistant")[-1] == b"")
        await mqtt.status("offline")
        assert [len(mqtt.payloads(it)) for it in foreign] == [1, 1, 1]


@needs_mosquitto
@pytest.mark.parametrize("junk", [b"\xff", b"[]", b'{"components": {"a": 1}}'])
async def test_junk_on_its_discovery_topic_is_replaced(tmp_path, broker, caplog, junk):
    async with Consumer(broker.port) as mqtt:
        await mqtt.client.publish(topic("a"), junk, qos=1, retain=True)
        async with running(config(tmp_path, broker, a=X)):
            await until(lambda: b"sensor--x" in b"".join(mqtt.payloads(topic("a"))))
    assert "unexpected error" not in caplog.text
