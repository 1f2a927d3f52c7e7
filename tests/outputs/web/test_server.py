import asyncio
import signal
import socket

import pytest
from prometheus_client.parser import text_string_to_metric_families

from gateway.config import load_config
from gateway.simulator import faults
from tests.outputs.web.site import Site, findings, rows, served
from tests.support.gateways import GatewayProcess, running, write_config
from tests.support.waiting import free_port, listening, until

DEVICE = """interval: 50ms, tags: {
    level: {address: 0, scale: 0.1, unit: m, access: rw},
    mode: {address: 1, enum: {0: idle, 2: auto}},
    total: {address: 2, type: uint64},
    spare: {address: 6, invalid: [65535]}}"""
DEAD_PLANT = """
buses: {line: {serial: absent}}
devices:
  a: {bus: line, unit_id: 1, tags: {x: {address: 0}}}
  b: {bus: line, unit_id: 2, tags: {x: {address: 0}}}
"""


def series(text):
    return {
        (it.name, *sorted(it.labels.values())): it.value
        for family in text_string_to_metric_families(text)
        for it in family.samples
    }


async def test_values_come_with_unit_label_quality_and_every_digit(tmp_path, broker):
    async with served(tmp_path, broker, DEVICE) as (bench, site):
        bench.simulator.memory["holding"].update(enumerate([215, 2, *[0xFFFF] * 5]))
        answer = await site.json_when("/api/values", lambda it: it["qualities"].get("bad"))
    level, mode, total, spare = rows(answer).values()
    assert (level["value"], level["unit"], level["quality"]) == ("21.5", "m", "good")
    assert (mode["value"], mode["label"]) == ("2", "auto")
    assert total["value"] == "18446744073709551615"
    assert (spare["value"], spare["quality"], spare["reason"]) == (None, "bad", "not_available")
    assert spare["trend"][-1][1] is None
    assert findings(answer) == ["d has 1 bad value"]
    assert answer["verdict"]["findings"][0]["detail"] == "spare: not available"


async def test_the_verdict_follows_the_device_and_the_broker(tmp_path, broker):
    async with served(tmp_path, broker, DEVICE) as (bench, site):
        await site.json_when("/api/values", lambda it: it["verdict"]["level"] == "good")
        bench.wire.fault = faults.hang_up
        answer = await site.json_when("/api/values", lambda it: findings(it) == ["d is offline"])
        assert {it["value"] for it in rows(answer).values()} == {None}
        bench.wire.fault = faults.faultless
        await broker.stop()
        expected = ["The broker is not connected"]
        answer = await site.json_when(
            "/api/values", lambda it: findings(it) == expected and it["broker"]["fault"]
        )
        assert answer["verdict"]["headline"] == "1 problem needs attention"


async def test_a_dead_bus_is_one_problem_and_no_reason_for_a_restart(tmp_path):
    site = Site()
    async with running(write_config(tmp_path, DEAD_PLANT + site.section)):
        await site.up()
        answer = await site.json_when(
            "/api/values", lambda it: it["devices"] == {"offline": 2} and it["broker"]["fault"]
        )
        health = await site.get("/healthz")
    assert findings(answer) == ["The broker is not connected", "No device on bus line answers"]
    assert "cannot open" in answer["verdict"]["findings"][1]["detail"]
    assert (health.status, health.json["status"]) == (200, "ok")
    assert health.json["offline"] == ["a", "b"]
    assert health.json["broker"]["connected"] is False


async def test_a_stalled_bus_fails_the_health_check(tmp_path, monkeypatch):
    site = Site()
    async with running(write_config(tmp_path, DEAD_PLANT + site.section)) as service:
        await site.up()
        monkeypatch.setattr(service, "stalled", lambda: ["line"])  # a real stall takes 35 s
        health = await site.get("/healthz")
        assert (health.status, health.json["stalled"]) == (503, ["line"])
        assert series((await site.get("/metrics")).text)["tagbridge_bus_stalled", "line"] == 1
        assert "Bus line has stopped making progress" in findings(await site.when_read())


async def test_metrics_count_what_happened(tmp_path, broker):
    sparkplug = "sparkplug: {group: g, primary_host: scada}"
    async with served(tmp_path, broker, DEVICE, sections=sparkplug) as (bench, site):
        bench.wire.fault = faults.exception(4)
        expected = ["The Sparkplug primary host is offline", "d has 4 bad values"]
        await site.json_when("/api/values", lambda it: findings(it) == expected)
        found = series((await site.get("/metrics")).text)
    assert all(name.startswith("tagbridge_") for name, *_ in found)
    assert found["tagbridge_broker_connected",] == found["tagbridge_sparkplug_connected",] == 1
    assert found["tagbridge_sparkplug_born",] == 0
    assert found["tagbridge_sparkplug_skipped_polls_total",] == 0
    assert not any(name.startswith("tagbridge_share") for name, *_ in found)
    assert found["tagbridge_device_online", "b", "d"] == 1
    assert found["tagbridge_device_tags", "bad", "d"] == 4
    assert found["tagbridge_bus_errors_total", "b", "exception"] >= 1
    assert found["tagbridge_bus_errors_total", "b", "bad_reply"] == 0


async def test_a_share_shows_its_fault_and_then_its_clients(tmp_path):
    site, port = Site(), free_port()
    plant = DEAD_PLANT.replace("absent", f"absent, share: {port}")
    with socket.create_server(("127.0.0.1", port)) as squatter:
        async with running(write_config(tmp_path, plant + site.section)):
            await site.up()
            await site.json_when(
                "/api/values", lambda it: "Bus line cannot be shared" in findings(it)
            )
            assert series((await site.get("/metrics")).text)["tagbridge_share_faulty", "line"] == 1
            squatter.close()
            await site.json_when("/api/values", lambda it: not it["buses"][0]["share"]["fault"])
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            writer.write(bytes.fromhex("0001 0000 0006 01 06 0000 0001"))
            await reader.readexactly(9)
            found = series((await site.get("/metrics")).text)
            writer.close()
    names = "clients", "requests_total", "closed_clients_total", "faulty"
    assert [found[f"tagbridge_share_{it}", "line"] for it in names] == [1, 1, 0, 0]


async def test_frames_show_reads_in_full_and_keep_written_data_back(tmp_path, broker):
    keys = "interval: 1h, verify: false, tags: {x: {address: 0}, pin: {address: 9, access: w}}"
    async with served(tmp_path, broker, keys, "rtu") as (bench, site):
        await site.when_read()
        await bench.mqtt.client.publish("tagbridge/test/d/set/pin", "43981")
        answer = await site.json_when(
            "/api/frames", lambda it: "write" in it["frames"][0]["meaning"]
        )
        assert (await site.get("/api/frames?bus=other")).json["frames"] == []
    write, read = answer["frames"][:2]
    assert bench.writes == [bytes.fromhex("06 0009 ABCD")]
    assert write["meaning"] == "write register 9"
    assert "ABCD" not in str(write).replace(" ", "")
    assert read["sent"] == "01 03 00 00 00 01 84 0A"
    assert read["received"].startswith("01 03 02")


async def test_it_is_read_only_and_answers_only_to_loopback_names(tmp_path):
    site = Site()
    async with running(write_config(tmp_path, DEAD_PLANT + site.section)):
        await site.up()
        for host in ("localhost", "LOCALHOST:9000", "127.0.0.1:1", "[::1]:8080"):
            assert (await site.get("/healthz", Host=host)).status == 200, host
        for host in ("example.com", "localhost.example.com", "127.0.0.1.example.com", "[", ""):
            assert (await site.get("/api/values", Host=host)).status == 403, host
        for method in ("POST", "PUT", "DELETE"):
            assert (await site.get("/api/values", method)).status == 405
        for path, status in {"/": 200, "/app.js": 200, "/../server.py": 404}.items():
            reply = await site.get(path)
            assert reply.status == status
            assert reply.headers["Content-Security-Policy"].startswith("default-src 'none';")
        mistake = await site.get("/api/values?page=last")
        assert mistake.status == 400
        assert mistake.text.startswith("page: ")


@pytest.mark.parametrize(
    ("url", "keys"),
    [
        ("mqtt://me:hunter2@127.0.0.1:1", ""),
        ("mqtt://127.0.0.1:1", "username: me, password: hunter2"),
    ],
)
async def test_the_brokers_password_is_nowhere(tmp_path, url, keys):
    site = Site()
    async with running(write_config(tmp_path, DEAD_PLANT + site.section, url, keys)):
        await site.up()
        answer = await site.json_when("/healthz", lambda it: it["broker"]["fault"])
        assert answer["broker"]["url"] == "mqtt://127.0.0.1:1"
        for path in ("/", "/healthz", "/metrics", "/api/values", "/api/frames", "/api/warnings"):
            assert "hunter2" not in (await site.get(path)).text


async def test_a_taken_port_is_logged_and_tried_again_and_the_signals_stay_ours(tmp_path):
    site = Site()
    with socket.create_server(("127.0.0.1", site.port)) as squatter:
        async with GatewayProcess(write_config(tmp_path, DEAD_PLANT + site.section)) as gateway:
            complaint = f"cannot listen on 127.0.0.1:{site.port}: Address already in use; retrying"
            await gateway.logged(complaint)
            await gateway.logged("device a is offline")
            squatter.close()
            await gateway.logged(f"status page: {site.url}")
            assert (await site.get("/healthz")).status == 200
            _, idle = await asyncio.open_connection("127.0.0.1", site.port)
            assert await gateway.stop(signal.SIGTERM) == 0
            idle.close()
            assert gateway.log.count(complaint) == gateway.log.count("stopping") == 1
            assert "Traceback" not in gateway.log


async def test_the_gateway_stops_while_its_port_is_still_taken(tmp_path, caplog):
    site = Site()
    with socket.create_server(("127.0.0.1", site.port)):
        async with running(write_config(tmp_path, DEAD_PLANT + site.section)):
            await until(lambda: "cannot listen" in caplog.text)
    assert "output has stopped" not in caplog.text


async def test_a_reload_changes_the_devices_and_moves_the_page(tmp_path):
    old, new = Site(), Site()
    async with running(write_config(tmp_path, DEAD_PLANT + old.section)) as service:
        await old.up()
        before = await old.when_read()
        renamed = DEAD_PLANT.replace("  b:", "  c:")
        service.reload(load_config(write_config(tmp_path, renamed + old.section), "run"))
        after = await old.json_when("/api/values", lambda it: list(rows(it)) == ["a.x", "c.x"])
        assert after["epoch"] != before["epoch"]
        service.reload(load_config(write_config(tmp_path, renamed + new.section), "run"))
        await new.up()
        assert not listening(old.port)
        warnings = (await new.get("/api/warnings")).json["warnings"]
        assert any(it["message"].startswith("device b is offline") for it in warnings)
        assert (await new.get("/healthz")).status == 200
