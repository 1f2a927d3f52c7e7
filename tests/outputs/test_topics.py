import json
import re

import aiomqtt
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from tests.support.bench import bench
from tests.support.brokers import needs_mosquitto
from tests.support.consumer import BASE, Consumer
from tests.support.waiting import until

PUMP = """timeout: 20s, interval: 50ms, poll: [speed, mode], tags: {
    speed: {address: 0, scale: 0.1, unit: Hz, access: rw, min: 0, max: 50},
    mode: {address: 1, enum: {0: off, 2: auto}, access: rw}, hours: {address: 2}}"""


async def test_data_status_meta_and_stats_are_as_documented(tmp_path, broker):
    async with bench(tmp_path, broker, PUMP, "tcp") as b:
        await until(lambda: len(b.mqtt.json("d/data")) >= 3 and b.mqtt.json("stats"))
        await b.mqtt.status("online", "d")
        data = b.mqtt.json("d/data")
        assert [it["seq"] for it in data[:3]] == [1, 2, 3]
        assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", data[0].pop("timestamp"))
        assert re.fullmatch(r"[0-9a-f]{8}", data[0].pop("run"))
        assert data[0] == {
            "seq": 1,
            "values": {
                "speed": {"value": 0, "quality": "good"},
                "mode": {"value": 0, "quality": "good", "label": "off"},
            },
        }
        [meta] = b.mqtt.json("d/meta")
        assert (meta["profile"], list(meta["tags"]), meta["actions"]) == (
            None,
            ["speed", "mode"],
            {},
        )
        limits = {"min": 0, "max": 50}
        speed = {"type": "uint16", "unit": "Hz", "writable": True, "polled": True, **limits}
        assert meta["tags"]["speed"] == speed
        stats = b.mqtt.json("stats")[0]
        assert {"load", "errors", "missed_polls"} <= stats["buses"]["b"].keys()
        assert {"backlog", "dropped"} <= stats["spool"].keys()


@needs_mosquitto
async def test_only_state_is_retained_and_a_clean_stop_says_offline(tmp_path, broker):
    async with bench(tmp_path, broker, PUMP, "tcp", mqtt="tag_topics: true") as b:
        await b.mqtt.set("d", "speed", 5)
        await b.mqtt.sample("d", "speed", value=5)
    async with Consumer(broker.port) as late:
        await late.client.publish("end", b"end")
        await until(lambda: late.payloads("end"))
        retained = {
            it.topic.value.removeprefix(f"{BASE}/"): it.payload for it in late.messages[:-1]
        }
    assert retained.keys() == {"status", "d/status", "d/meta", "d/tags/speed", "d/tags/mode"}
    assert retained["status"] == retained["d/status"] == b"offline"
    assert json.loads(retained["d/tags/speed"]).keys() == {"value", "quality", "timestamp"}


async def test_bare_values_labels_and_get_work(tmp_path, broker):
    async with bench(tmp_path, broker, PUMP, "tcp") as b:
        assert (await b.mqtt.send("d/set/speed", "21.5"))["value"] == 21.5
        assert (await b.mqtt.send("d/set/mode", "auto"))["value"] == 2
        assert (await b.mqtt.send("d/get/hours", b""))["quality"] == "good"
        assert (await b.mqtt.send("nobody/set/x", "1"))["error"] == "unknown_device"


async def test_garbled_commands_are_rejected_and_polling_goes_on(tmp_path, broker):
    async with bench(tmp_path, broker, PUMP, "tcp") as b:
        for payload in (b"", b"{", b"NaN", b"1e999", b"\xff\xfe", b"1" * 2**20, b"1\n2026 ERROR"):
            result = await b.mqtt.send("d/set/speed", payload)
            assert (result["status"], result["error"]) == ("rejected", "invalid_payload")
        await b.mqtt.next("d/data")
    assert not b.writes


@needs_mosquitto
@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_commands_from_before_the_start_are_never_run(tmp_path, broker, version):
    async with bench(tmp_path, broker, PUMP, "tcp", mqtt=f"version: {version}"):
        pass  # a kept session would hold on to the subscription
    async with Consumer(broker.port) as early:
        await early.client.publish(f"{BASE}/d/set/speed", "1", qos=1)
        await early.client.publish(f"{BASE}/d/set/speed", "2", qos=1, retain=True)
    async with bench(tmp_path, broker, PUMP, "tcp", mqtt=f"version: {version}") as b:
        await until(lambda: b.mqtt.json("d/result"))
        await b.mqtt.get("d", "speed")
        assert [it.get("error") for it in b.mqtt.json("d/result")] == ["expired", None]
        assert (await b.mqtt.send("d/set/speed", b"", retain=True))["status"] == "rejected"
    assert not b.writes


@needs_mosquitto
async def test_a_response_topic_is_used_only_if_it_is_safe(tmp_path, broker):
    topics = ["app/replies", "app/#", "app/+/x", f"{BASE}/d/set/mode", f"{BASE}/status", "$SYS/x"]
    async with (
        bench(tmp_path, broker, PUMP, "tcp") as b,
        Consumer(broker.port, protocol=aiomqtt.ProtocolVersion.V5) as app,
    ):
        for topic in topics:
            properties = Properties(PacketTypes.PUBLISH)
            properties.ResponseTopic, properties.CorrelationData = topic, b"\x00\x07"
            assert (await app.send("d/set/speed", "1", properties=properties))["status"] == "ok"
        await app.next("d/data")
    answers = [it for it in app.messages if b'"verified"' in it.payload]
    assert {it.topic.value for it in answers} == {"app/replies", f"{BASE}/d/result"}
    assert {it.properties.CorrelationData for it in answers} == {b"\x00\x07"}
    assert len(b.writes) == len(topics)


async def test_a_broker_that_restarts_with_no_state_gets_everything_again(tmp_path, broker):
    async with bench(tmp_path, broker, f"publish: change, {PUMP}", "tcp") as b:
        await until(lambda: b.mqtt.json("d/data"))
        await broker.stop()
        await until(lambda: not b.service.stats()["broker"]["connected"])
        await broker.start()
        async with Consumer(broker.port) as again:
            await again.status("online")
            await again.status("online", "d")
            await until(lambda: again.json("d/meta"))
            assert (await again.set("d", "speed", 3))["status"] == "ok"


async def test_qos_0_publishes_without_a_spool(tmp_path, broker):
    async with bench(tmp_path, broker, PUMP, "tcp", mqtt="qos: 0") as b:
        await until(lambda: len(b.mqtt.json("d/data")) > 3)
        await broker.stop()
        await until(lambda: b.service.stats()["spool"]["backlog"] > 15)
    assert not (tmp_path / "state").exists()
