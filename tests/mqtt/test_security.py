import asyncio
import json
import re
import ssl
import subprocess
import threading
from pathlib import Path

import pytest

from gateway.simulator.ports import TcpPort
from gateway.simulator.wire import Wire
from tests.support.brokers import Broker, needs, needs_mosquitto
from tests.support.consumer import BASE, Consumer
from tests.support.gateways import GatewayProcess, running, write_config
from tests.support.generated_docs import ROOT
from tests.support.rig import unit
from tests.support.waiting import free_port, until

DEVICE = "timeout: 20s, interval: 50ms, tags: {a: {address: 0, access: rw}}"
CLIENT = "cert_file: {0}/client.pem, key_file: {0}/client.key"


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pki")

    def certificate(name, *more):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        files = ["-keyout", f"{name}.key", "-out", f"{name}.pem", "-subj", f"/CN={name}"]
        command = ["openssl", "req", "-x509", *key, *files, *more]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    for name in ("ca", "other-ca"):
        certificate(name, "-addext", "keyUsage=keyCertSign")
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    certificate("server", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    certificate("client", *signed)
    return folder


def passwords(folder, *users):
    path = folder / "passwords"
    path.write_text("".join(f"{it}:{it}-secret\n" for it in users))
    subprocess.run(["mosquitto_passwd", "-U", path], check=True, capture_output=True)
    return path


def login(user):
    return {"username": user, "password": f"{user}-secret"}


@pytest.fixture
async def plant():
    wire = Wire("tcp", [unit()])
    async with TcpPort(wire) as port:
        port.text = f"buses: {{b: {{tcp: '{port.address}'}}}}\ndevices: {{d: {{bus: b, {DEVICE}}}}}"
        yield port


def second_listener(port, scheme, pki):
    lines = ["allow_anonymous true", f"listener {port} 127.0.0.1"]
    if scheme.startswith("ws"):
        lines += ["protocol websockets", "socket_domain ipv4"]
    if scheme in ("mqtts", "wss"):
        lines += [f"cafile {pki}/ca.pem", f"certfile {pki}/server.pem", f"keyfile {pki}/server.key"]
        lines += ["require_certificate true"]
    return "\n".join(lines)


@needs_mosquitto
@needs("openssl")
@pytest.mark.parametrize("scheme", ["mqtts", "ws", "wss"])
async def test_data_and_commands_pass_over_tls_and_websockets(tmp_path, pki, plant, scheme):
    port = free_port()
    tls = f"tls: {{ca_file: {pki}/ca.pem, {CLIENT.format(pki)}}}" * (scheme != "ws")
    path = write_config(tmp_path, plant.text, f"{scheme}://127.0.0.1:{port}", tls)
    async with (
        Broker(tmp_path, second_listener(port, scheme, pki)) as broker,
        Consumer(broker.port) as mqtt,
        running(path),
    ):
        await mqtt.status("online")
        assert (await mqtt.set("d", "a", 7))["status"] == "ok"
        await mqtt.sample("d", "a", value=7)


@needs_mosquitto
@needs("openssl")
@pytest.mark.parametrize(
    ("host", "tls", "message"),
    [
        ("127.0.0.1", CLIENT, "certificate is not trusted"),
        ("127.0.0.1", "ca_file: {0}/other-ca.pem, " + CLIENT, "certificate is not trusted"),
        ("localhost", "ca_file: {0}/ca.pem, " + CLIENT, "not valid for 'localhost'"),
        ("127.0.0.1", "ca_file: {0}/ca.pem", "client certificate"),
    ],
    ids=["system authorities", "another authority", "another host name", "no client certificate"],
)
async def test_a_tls_fault_is_one_clear_line(tmp_path, pki, plant, host, tls, message, caplog):
    port = free_port()
    path = write_config(
        tmp_path, plant.text, f"mqtts://{host}:{port}", f"tls: {{{tls.format(pki)}}}"
    )
    async with Broker(tmp_path, second_listener(port, "mqtts", pki)) as broker, running(path):
        log = tmp_path / f"mosquitto-{broker.port}.log"
        await until(lambda: caplog.messages)
        attempts = log.read_text().count(f"on port {port}.") + 2
        await until(lambda: log.read_text().count(f"on port {port}.") >= attempts, "more attempts")
    [line] = caplog.messages
    assert message in line


@needs_mosquitto
@pytest.mark.parametrize("version", ["auto", "3.1.1"])
async def test_a_wrong_password_is_one_clear_line_until_it_is_right(
    tmp_path, plant, version, caplog
):
    async with Broker(tmp_path, f"password_file {passwords(tmp_path, 'other')}") as broker:
        keys = f"username: gateway, password: gateway-secret, version: {version}"
        async with running(write_config(tmp_path, plant.text, broker.url, keys)) as service:
            log = tmp_path / f"mosquitto-{broker.port}.log"
            await until(lambda: log.read_text().count("not authorised") >= 3)
            [line] = caplog.messages
            await broker.stop()
            passwords(tmp_path, "gateway")
            await broker.start()
            await until(lambda: service.stats()["broker"]["connected"])
    assert "check `username` and `password`" in line
    assert "secret" not in caplog.text


@needs_mosquitto
async def test_the_documented_acl_separates_readers_from_writers(tmp_path, plant):
    [acl] = re.findall(r"```text\n(.*?)```", (ROOT / "docs/guides/security.md").read_text(), re.S)
    (tmp_path / "acl").write_text(acl.replace("plant1", "test"))
    users = passwords(tmp_path, "gateway", "dashboard", "operator")
    async with (
        Broker(tmp_path, f"password_file {users}\nacl_file {tmp_path}/acl") as broker,
        Consumer(broker.port, **login("dashboard")) as dashboard,
        Consumer(broker.port, **login("operator")) as operator,
        running(
            write_config(
                tmp_path, plant.text, broker.url, "username: gateway, password: gateway-secret"
            )
        ),
    ):
        await dashboard.status("online")
        await dashboard.client.publish(f"{BASE}/d/set/a", "13", qos=1)
        await operator.client.publish(f"{BASE}/d/data", "forged", qos=1)
        assert (await operator.set("d", "a", 7))["status"] == "ok"
        await dashboard.sample("d", "a", value=7)
    assert [it.request.pdu.hex() for it in plant.wire.heard if it.request.pdu[0] == 6] == [
        "0600000007"
    ]
    assert b"forged" not in dashboard.payloads(f"{BASE}/d/data")


@needs_mosquitto
async def test_a_refused_subscription_and_a_refused_message_are_reported(tmp_path, plant, caplog):
    plugin = next(Path("/usr").glob("lib*/**/mosquitto_dynamic_security.so"))
    access = {"publishClientSend": False, "subscribe": False}
    rules = {"defaultACLAccess": access, "groups": [{"groupname": "g"}], "anonymousGroup": "g"}
    (tmp_path / "rules.json").write_text(json.dumps(rules))
    settings = (
        f"allow_anonymous true\nplugin {plugin}\nplugin_opt_config_file {tmp_path}/rules.json"
    )
    async with Broker(tmp_path, settings) as broker:
        async with running(write_config(tmp_path, plant.text, broker.url)) as service:
            await until(lambda: service.stats()["broker"]["refused"] > 5)
        assert f"refuses the subscription to {BASE}/+/set/+" in caplog.text
        assert caplog.text.count("not authorized") == 1


async def test_text_in_a_command_cannot_forge_a_log_line(tmp_path, broker, plant):
    text = plant.text.replace("a: {address: 0,", "a: {address: 0, type: string, length: 40,")
    device = plant.wire.devices[0]
    device.write = lambda *_: None  # so that the read-back, and the log, show the device's text
    forged = b"\n2026-01-01 ERROR forged\x1b[2J".ljust(40)
    device.memory["holding"].update(
        {n: int.from_bytes(forged[2 * n : 2 * n + 2]) for n in range(20)}
    )
    async with (
        Consumer(broker.port) as mqtt,
        GatewayProcess(write_config(tmp_path, text, broker.url)) as gateway,
    ):
        await mqtt.status("online")
        assert (await mqtt.set("d", "a", "x"))["error"] == "verify_mismatch"
        await gateway.logged("forged")
    assert not re.search(r"^2026-01-01|\x1b", gateway.log, re.M)


async def test_certificates_are_not_loaded_on_the_event_loop(tmp_path, plant, monkeypatch):
    threads, load = [], ssl.create_default_context

    def noting(*arguments, **options):
        threads.append(threading.current_thread())
        return load(*arguments, **options)

    monkeypatch.setattr(ssl, "create_default_context", noting)
    async with running(write_config(tmp_path, plant.text, "mqtts://127.0.0.1:1")):
        await until(lambda: len(threads) >= 2)
    assert threading.main_thread() not in threads


@needs("openssl")
async def test_the_protocol_names_are_offered_in_the_handshake(tmp_path, pki, plant):
    chosen = []

    def note(reader, writer):
        chosen.append(writer.get_extra_info("ssl_object").selected_alpn_protocol())
        writer.close()

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pki / "server.pem", pki / "server.key")
    context.set_alpn_protocols(["http/1.1", "x-amzn-mqtt-ca"])
    async with await asyncio.start_server(note, "127.0.0.1", 0, ssl=context) as server:
        url = f"mqtts://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        keys = f"tls: {{ca_file: {pki}/ca.pem, alpn: x-amzn-mqtt-ca}}"
        async with running(write_config(tmp_path, plant.text, url, keys)):
            await until(lambda: chosen)
    assert chosen[0] == "x-amzn-mqtt-ca"
