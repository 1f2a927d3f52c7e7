"""Mosquitto, set up as the brokers are that people have."""

import asyncio
import contextlib
import inspect
import json
import re
import socket
import time

import aiomqtt
import paho.mqtt.client as paho
import pytest

from gateway.config import ConfigError, load_config
from gateway.mqtt import connection, short_cuts
from tests.support.brokers import Broker, needs_mosquitto
from tests.support.consumer import BASE, Consumer
from tests.support.gateways import running
from tests.support.proxy import Proxy
from tests.support.uplink import in_order
from tests.support.waiting import free_port, until

pytestmark = needs_mosquitto
ANYONE = "allow_anonymous true\n"


def seqs(mqtt):
    return [it["seq"] for it in mqtt.json("d/data")]


@pytest.mark.parametrize("version", ["auto", "3.1.1"])
@pytest.mark.parametrize(
    ("limits", "costs"),
    [
        ("retain_available false", ["cannot retain"]),
        ("max_qos 0", ["only QoS 0"]),
        ("retain_available false\nmax_qos 0", ["cannot retain", "only QoS 0"]),
    ],
)
async def test_data_flows_and_the_log_says_what_was_given_up(
    tmp_path, devices, caplog, version, limits, costs
):
    async with Broker(tmp_path, ANYONE + limits) as broker, Consumer(broker.port) as mqtt:
        path = devices.config(broker.url, f"version: {version}", more="sparkplug: {group: g}")
        async with running(path) as service:
            await until(lambda: len(seqs(mqtt)) > 5 and mqtt.payloads("spBv1.0/g/DDATA/test/d"))
            await mqtt.client.publish(f"{BASE}/d/set/t0", "5")
            await until(lambda: mqtt.json("d/result"))
            assert service.stats()["broker"]["refused"] == 0
    assert in_order(seqs(mqtt))
    assert [it for it in ("cannot retain", "only QoS 0") if it in caplog.text] == costs
    assert "TLS" not in caplog.text


@pytest.mark.parametrize("refusals", [[True] * 3, [True, False] * 9], ids=["starting", "balancer"])
async def test_a_broker_that_hangs_up_now_and_then_is_not_taken_for_a_limited_one(
    devices, broker, caplog, refusals
):
    caplog.set_level("INFO")
    async with Proxy(broker.port) as proxy, Consumer(broker.port) as mqtt:
        proxy.refusals = iter(refusals)
        async with running(devices.config(proxy.url)):
            await mqtt.next("d/data")
    assert "connected with MQTT 5" in caplog.text
    assert "MQTT 3.1.1" not in caplog.text


async def test_without_qos_1_a_message_is_kept_until_the_broker_has_read_it(tmp_path, devices):
    async with (
        Broker(tmp_path, ANYONE + "max_qos 0") as broker,
        Proxy(broker.port) as way,
        Consumer(broker.port) as mqtt,
        running(devices.config(way.url)),
    ):
        await mqtt.next("d/data")
        way.swallowing = True
        await devices.polls(10)
        way.swallowing = False
        way.cut()
        await until(lambda: len(seqs(mqtt)) > 15)
    assert in_order(seqs(mqtt))


async def test_with_retain_off_nothing_is_retained_not_even_the_will(devices, broker):
    async with Proxy(broker.port) as proxy, Consumer(broker.port) as mqtt:
        path = devices.config(proxy.url, "retain: false, tag_topics: true", more="home_assistant:")
        async with running(path):
            await mqtt.next("d/data")
            proxy.refusing = True
            proxy.cut()
            await mqtt.status("offline")
    async with Consumer(broker.port) as late:
        await late.client.publish("end", b"end")
        await until(lambda: late.payloads("end"))
    assert len(late.messages) == 1


async def test_a_retained_command_that_a_bridge_replays_is_never_run(
    tmp_path, devices, broker, caplog
):
    dcmd = bytes.fromhex("12 06 0A 02 74 30 50 05")  # the metric t0, with the int_value 5
    async with Proxy(broker.port) as wan, Consumer(broker.port) as far:
        await far.client.publish(f"{BASE}/d/set/t0", "5", qos=1, retain=True)
        await far.client.publish("spBv1.0/g/DCMD/test/d", dcmd, qos=1, retain=True)
        wan.refusing = True
        bridge = f"connection far\naddress {wan.url.removeprefix('mqtt://')}\ntopic # in 1\n"
        bridge += "restart_timeout 1\ncleansession true\n"
        async with (
            Broker(tmp_path, ANYONE + bridge) as near,
            Consumer(near.port) as mqtt,
            running(devices.config(near.url, more="sparkplug: {group: g}")),
        ):
            await until(lambda: mqtt.json("d/data") and mqtt.payloads("spBv1.0/g/DDATA/test/d"))
            wan.refusing = False
            for times in (1, 2):
                await until(lambda n=times: len(mqtt.json("d/result")) == n)
                await until(lambda n=times: caplog.text.count("a retained command is never") == n)
                wan.cut()
    assert {it["error"] for it in mqtt.json("d/result")} == {"expired"}
    assert devices.writes == []


async def test_all_arrives_over_a_websocket_that_takes_part_of_a_frame(
    tmp_path, devices, monkeypatch
):
    def with_a_small_buffer(*arguments, **options):
        sock = connect(*arguments, **options)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        return sock

    connect, port = socket.create_connection, free_port()
    settings = f"{ANYONE}listener {port} 127.0.0.1\nprotocol websockets"
    async with (
        Broker(tmp_path, settings) as broker,
        Proxy(port) as slow,
        Consumer(broker.port) as mqtt,
    ):
        monkeypatch.setattr(socket, "create_connection", with_a_small_buffer)
        slow.refusing, slow.latency = True, 0.02
        path = devices.config(slow.url.replace("mqtt", "ws"), "keepalive: 1h", tags=250)
        async with running(path):
            await devices.polls(200)
            slow.refusing, before = False, slow.accepted
            await until(lambda: len(seqs(mqtt)) > 60)
    assert in_order(seqs(mqtt))
    assert slow.accepted - before <= 2  # one, unless the refusals ended within a negotiation


@pytest.mark.parametrize(
    ("written", "targets"),
    [
        ("", ["/mqtt"]),
        ("/mqtt?x=1&token=a%20b", ["/mqtt?x=1&token=a%20b"]),
        ("/ws/", ["/ws"]),
        ("/", ["/mqtt", "/"]),
        ("//", ["/"]),
    ],
)
async def test_a_websockets_path_and_query_are_sent(devices, caplog, written, targets):
    asked = []

    async def refuse(reader, writer):
        with contextlib.closing(writer):
            asked.append((await reader.readuntil(b"\r\n\r\n")).split()[1].decode())
            writer.write(b"HTTP/1.1 404 Not Found\r\n\r\n")

    async with await asyncio.start_server(refuse, "127.0.0.1", 0) as server:
        url = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}{written}"
        async with running(devices.config(url)):
            await until(lambda: len(asked) >= 2 * len(targets))
    assert asked[: 2 * len(targets)] == 2 * targets
    assert "token" not in caplog.text


async def test_a_list_of_brokers_is_tried_in_order_and_the_data_follows(tmp_path, devices):
    async with (
        Broker(tmp_path) as first,
        Broker(tmp_path) as second,
        Proxy(first.port) as way,
        Consumer(first.port) as at_first,
        Consumer(second.port) as at_second,
        running(devices.config(["mqtt://127.0.0.1:1", way.url, second.url])) as service,
    ):
        await at_first.next("d/data")
        assert not at_second.messages
        way.refusing = True
        way.cut()
        await at_second.next("d/data")
        assert (await at_second.set("d", "t0", 1))["status"] == "ok"
        assert service.stats()["broker"]["url"] == second.url
    assert in_order(seqs(at_first) + seqs(at_second))


async def test_a_name_whose_first_addresses_never_answer_connects(devices, broker, monkeypatch):
    with socket.create_server(("127.0.0.1", 0), backlog=0) as full:
        # With its queue full, a listener lets each further attempt run into its timeout.
        filler = socket.create_connection(full.getsockname())
        places = [full.getsockname(), full.getsockname(), ("127.0.0.1", broker.port)]
        found = [(socket.AF_INET, socket.SOCK_STREAM, 0, "", it) for it in places]
        async with Consumer(broker.port) as mqtt:
            monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
            with filler:
                async with running(devices.config("mqtt://broker.test", "keepalive: 1s")):
                    await mqtt.next("d/data")


async def test_the_compact_payload_has_bare_values_and_names_only_the_problems(devices, broker):
    path = devices.config(broker.url, "payload: compact, tag_topics: true", tags=2)
    text = path.read_text().replace("address: 1,", "address: 1, enum: {101: warm},")
    path.write_text(text.replace("t0: {address: 0,", "t0: {address: 0, invalid: 100,", 1))
    async with Consumer(broker.port, protocol=aiomqtt.ProtocolVersion.V5) as mqtt, running(path):
        await until(lambda: mqtt.json("d/data") and mqtt.json("e/data") and mqtt.json("d/tags/t1"))
    troubled, sound = mqtt.json("d/data")[0], mqtt.json("e/data")[0]
    assert troubled["values"] == {"t0": None, "t1": 101}
    assert troubled["problems"] == {"t0": {"quality": "bad", "reason": "not_available"}}
    assert list(sound) == ["timestamp", "run", "seq", "values"]
    assert [mqtt.payloads(f"{BASE}/d/tags/{it}")[0] for it in ("t0", "t1")] == [b"null", b"101"]
    assert json.loads(mqtt.payloads(f"{BASE}/d/meta")[0])["tags"]["t1"]["enum"] == {"101": "warm"}


@pytest.mark.parametrize(
    ("url", "keys", "complaint"),
    [
        ([], "", "mqtt.url"),
        (["mqtt://a", "http://b"], "", "must be mqtt://"),
        ("mqtt://a", "max_rate: 0", "from 0.1"),
        ("mqtt://a", "payload: small", "compact"),
        ("mqtts://a", "tls: {alpn: ''}", "protocol name"),
    ],
)
async def test_a_wrong_setting_is_named(devices, url, keys, complaint):
    with pytest.raises(ConfigError, match=complaint):
        load_config(devices.config(url, keys))


def test_paho_has_each_private_part_that_the_connection_relies_on():
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    assert callable(client._packet_queue)
    assert client._mid_generate() == 1
    assert callable(client._sock_send)
    assert callable(client._sock_recv)
    assert 0 <= time.monotonic() - client._last_bytes_received < 100
    assert not re.findall(r"client\._", inspect.getsource(connection))
    assert set(re.findall(r"client\.(_\w+)", inspect.getsource(short_cuts))) == {
        "_packet_queue",
        "_mid_generate",
        "_sock_send",
        "_sock_recv",
        "_last_bytes_received",
    }
